"""Stationary autoregressions, by way of their partial autocorrelations."""

import torch
from torch import Tensor
from torch.nn.functional import pad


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


def autocorrelations(partials: Tensor, lags: int) -> Tensor:
    """The reverse: from the partial autocorrelations, the autocorrelations at lags 0 to `lags`."""
    coefficients, order = partials[..., :0], partials.shape[-1]
    found = partials.new_ones(lags + 1, *partials.shape[:-1])  # with the lag first, each step is vectorised
    for lag in range(lags):
        if lag < order:
            coefficients = raise_order(coefficients, partials[..., lag])
            weights = coefficients.flip(-1).movedim(-1, 0).contiguous()
        found[lag + 1] = (weights * found[lag + 1 - len(weights) : lag + 1]).sum(0)
    return found.movedim(0, -1)


def whitening_filters(partials: Tensor) -> Tensor:
    """`[..., age, lag]`: the weights that turn a stationary series with unit variance into standard normal noise.

    A day's age is the number of days before it, up to the order. Lags beyond the age have no weight.
    """
    order = partials.shape[-1]
    filters = partials.new_zeros(*partials.shape[:-1], order + 1, order + 1)
    filters[..., 0] = 1
    coefficients = partials[..., :0]
    for age in range(1, order + 1):
        coefficients = raise_order(coefficients, partials[..., age - 1])
        filters[..., age, 1 : age + 1] = -coefficients
    return filters * pad((1 - partials.square()).cumprod(-1), (1, 0), value=1).rsqrt()[..., None]


def precision_band(filters: Tensor) -> Tensor:
    """`[..., age, remaining, offset]`: Q[t, t + offset], by the days before and after t, each up to the order."""
    size = filters.shape[-1]
    steps = torch.arange(size, device=filters.device)
    ages, later, offset = (steps[:, None] + steps).clamp(max=size - 1)[..., None], steps[:, None], steps
    products = filters[..., ages, later] * filters[..., ages, (later - offset).clamp(min=0)] * (later >= offset)
    return products.cumsum(-2)
