"""Telling codes for a missing value, such as -999, from readings."""

import numpy as np

LEAST_OTHERS = 10
_NINES = [float("9" * whole + "." + "9" * decimals) for whole in range(2, 9) for decimals in range(4)]
_RARER = [float(digit * whole) for digit in "78" for whole in range(3, 7)] + [998, 9998, 32767, 32768]
_CODES = np.array([*_NINES, *_RARER, *(-code for code in _NINES + _RARER), -9])


def find_sentinels(values: np.ndarray) -> tuple[list[float], list[float]]:
    """The values that can only be codes, and those that may be."""
    suspect = np.isin(values, _CODES)
    if not suspect.any():
        return [], []
    others = values[~suspect & ~np.isnan(values)]
    counts = dict(zip(*(part.tolist() for part in np.unique(values[suspect], return_counts=True)), strict=True))
    certain = [code for code in counts if abs(code) in _NINES and _is_far_out(code, others)]
    return certain, [code for code, count in counts.items() if _stands_out(code, count, others)]


def _is_far_out(code: float, others: np.ndarray) -> bool:
    if not len(others):
        return code < 0
    factor = 3 if len(others) >= LEAST_OTHERS else 10
    return abs(code) > factor * (np.abs(others).max() if code > 0 else -others.min())


def _stands_out(code: float, count: int, others: np.ndarray) -> bool:
    """Beyond all the others, or far more common than its neighbours."""
    if not len(others):
        return abs(code) > 100
    gap = max(others.min() - code, code - others.max())
    if abs(code) < 100:  # these are ordinary temperatures and counts
        return len(others) >= LEAST_OTHERS and gap > np.ptp(others) / 2
    # A site's population repeats on all its rows, and so do the other sites'.
    commonest = np.unique(others[np.abs(others) > abs(code) / 10], return_counts=True)[1].max(initial=0)
    return gap > np.ptp(others) / 4 or count > 2 + 2 * commonest
