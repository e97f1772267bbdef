"""Stationary autoregressions, by way of their partial autocorrelations."""

import torch
from torch import Tensor


def raise_order(coefficients: Tensor, partial: Tensor) -> Tensor:
    """The Durbin-Levinson step, from order k and the next partial autocorrelation to order k + 1."""
    return torch.cat([coefficients - partial[..., None] * coefficients.flip(-1), partial[..., None]], -1)


def partial_autocorrelations(autocovariance: Tensor) -> Tensor:
    """From lags 0 to p, the partial autocorrelations at lags 1 to p."""
    coefficients, variance, partials = autocovariance[..., :0], autocovariance[..., 0], []
    for lag in range(1, autocovariance.shape[-1]):
        partial = (autocovariance[..., lag] - (coefficients * autocovariance[..., 1:lag].flip(-1)).sum(-1)) / variance
        coefficients, variance = raise_order(coefficients, partial), variance * (1 - partial.square())
        partials.append(partial)
    return torch.stack(partials, -1)
