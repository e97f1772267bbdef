"""The lag basis U `[lag, effect]`. A curve is U times its coefficients."""

from itertools import pairwise

import numpy as np

from bayes_epi.data.splines import natural_spline
from bayes_epi.models.distributed_lag.settings import Lags


def lag_basis(lags: Lags) -> np.ndarray:
    days = np.array(lags.days, dtype=float)
    if lags.starts is not None:
        return _nested_means(days, [*lags.starts[1:], lags.max + 1])
    if lags.df is not None:
        return natural_spline(days, lags.df, intercept=True)
    if lags.degree is not None:
        return np.polynomial.legendre.legvander(np.linspace(-1, 1, len(days)), lags.degree)
    return np.eye(len(days))


def contrast_names(lags: Lags) -> list[str]:
    """For `bins`, what each coefficient after the first compares, as in `0-2 vs 0-6`."""
    ends = [lags.max, *(start - 1 for start in reversed(lags.starts[1:]))] if lags.starts else []
    spans = [f"{lags.min}-{end}" if end > lags.min else str(end) for end in ends]
    return [f"{shorter} vs {longer}" for longer, shorter in pairwise(spans)]


def _nested_means(days: np.ndarray, ends: list[int]) -> np.ndarray:
    """Step curves as in equation 2 of Caffo et al.: the mean of all lags, then each shorter mean less the last.

    So the first coefficient is the cumulative effect, and the others are contrasts.
    """
    means = np.stack([(days < end) / (days < end).sum() for end in reversed(ends)], axis=1)
    return np.diff(means, axis=1, prepend=0)
