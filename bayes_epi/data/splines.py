"""Cubic spline bases with the columns of R's `bs` and `ns`. Missing values give rows of NaN."""

import numpy as np
import scipy

from bayes_epi.errors import InputError

DEGREE = 3


def b_spline(values: np.ndarray, df: int) -> np.ndarray:
    if df < DEGREE:
        raise InputError(f"a cubic B-spline needs at least {DEGREE} df. Use more, or `ns`.")
    return _basis(values, _knots(values, df - DEGREE))[:, 1:]


def natural_spline(values: np.ndarray, df: int, intercept: bool = False) -> np.ndarray:
    """B-splines restricted to have no curvature at either end."""
    knots, first = _knots(values, df - 1 - intercept), int(not intercept)
    splines = scipy.interpolate.BSpline(knots, np.eye(len(knots) - DEGREE - 1), DEGREE)
    curvature = splines(knots[[0, -1]], nu=2)[:, first:]
    flat_ended = np.linalg.qr(curvature.T, mode="complete").Q[:, 2:]
    # einsum keeps this small product off BLAS, whose idle threads would then compete with torch's.
    return np.einsum("ij,jk->ik", _basis(values, knots)[:, first:], flat_ended)


def _knots(values: np.ndarray, interior: int) -> np.ndarray:
    breaks = np.quantile(values[~np.isnan(values)], np.linspace(0, 1, interior + 2))
    if breaks[1] == breaks[0] or breaks[-2] == breaks[-1]:
        raise InputError("so many values are equal that a knot falls on the boundary. Use fewer df, or `C()`.")
    return np.pad(breaks, DEGREE, mode="edge")


def _basis(values: np.ndarray, knots: np.ndarray) -> np.ndarray:
    known = ~np.isnan(values)
    basis = np.full((len(values), len(knots) - DEGREE - 1), np.nan)
    basis[known] = scipy.interpolate.BSpline.design_matrix(values[known], knots, DEGREE).toarray()
    return basis
