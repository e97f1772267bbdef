"""The smooth trends of a county's monitors, fitted together.

    reading[monitor, day] = shared(day) + offset[monitor](day) + swing[day] + noise

A monitor's trend is the shared curve plus its own offset. Both are cubic splines whose neighbouring coefficients are
tied, so an offset stays level wherever its monitor has no readings. The day's swing is common to all monitors, so
offsets come from comparing monitors on the same days, and not from the weather on the days that one happens to sample.
"""

import numpy as np
import scipy
from scipy import sparse
from scipy.sparse.linalg import splu

from bayes_epi.data.calendar import DAYS_A_YEAR
from bayes_epi.data.splines import DEGREE

KNOTS_A_YEAR = 4
# Prior variances, as multiples of the noise's, so that no unit matters.
SWING_VARIANCE, SHARED_STEP_VARIANCE, OFFSET_STEP_VARIANCE, OFFSET_VARIANCE = 100, 400, 1, 1000
OUTLYING = 6  # median absolute residuals, or about four standard deviations
REWEIGHTINGS = 4


def monitor_offsets(days: np.ndarray, day: np.ndarray, monitor: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`[day, monitor]`, on all the distinct day numbers `days`. Each reading has an index `day` and `monitor`."""
    basis, monitors = _basis(days), monitor.max() + 1
    design = sparse.hstack([_indicators(day), basis[day], _by_monitor(basis[day], monitor)], format="csr")
    penalty = _penalty(len(days), basis.shape[1], monitors)
    centred, weights = values - np.median(values), np.ones(len(values))
    compared = np.bincount(day)[day] > 1
    for _ in range(1 + REWEIGHTINGS * compared.any()):
        coefficients = _solve(design, weights, penalty, centred)
        weights[compared] = _huber_weights((centred - design @ coefficients)[compared])
    return basis @ coefficients[len(days) + basis.shape[1] :].reshape(monitors, -1).T


def _basis(days: np.ndarray) -> sparse.csr_array:
    spacing = DAYS_A_YEAR / KNOTS_A_YEAR
    intervals = int((days[-1] - days[0]) // spacing) + 1
    knots = (days[0] + days[-1]) / 2 + spacing * (np.arange(-DEGREE, intervals + DEGREE + 1) - intervals / 2)
    return scipy.interpolate.BSpline.design_matrix(days.astype(float), knots, DEGREE)


def _indicators(codes: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))


def _by_monitor(basis: sparse.csr_array, monitor: np.ndarray) -> sparse.csr_array:
    """Each row of the basis, moved into its monitor's own block of columns."""
    cells, width = basis.tocoo(), basis.shape[1]
    places = (cells.row, monitor[cells.row] * width + cells.col)
    return sparse.csr_array((cells.data, places), shape=(len(monitor), (monitor.max() + 1) * width))


def _penalty(days: int, width: int, monitors: int) -> sparse.csr_array:
    differences = np.diff(np.eye(width), axis=0)
    steps = sparse.csr_array(differences.T @ differences)
    offset = steps / OFFSET_STEP_VARIANCE + sparse.eye_array(width) / (OFFSET_VARIANCE * width)
    blocks = [sparse.eye_array(days) / SWING_VARIANCE, steps / SHARED_STEP_VARIANCE, *[offset] * monitors]
    return sparse.block_diag(blocks, format="csr")


def _solve(design: sparse.csr_array, weights: np.ndarray, penalty: sparse.csr_array, values: np.ndarray) -> np.ndarray:
    weighted = design.T @ sparse.diags_array(weights)
    # The matrix is positive definite, so it needs no pivoting, which would spoil its sparsity.
    factor = splu((weighted @ design + penalty).tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0)
    return factor.solve(weighted @ values)


def _huber_weights(residuals: np.ndarray) -> np.ndarray:
    """So that a day of smoke at one monitor does not bend its trend for months."""
    sizes = np.abs(residuals)
    limit = OUTLYING * np.median(sizes) if len(sizes) else 0
    return limit / np.maximum(sizes, limit) if limit else np.ones(len(sizes))
