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
    order, partials = partials.shape[-1], partials.movedim(-1, 0)  # with the lag first, each step is vectorised
    found, weights = partials.new_ones(order + lags, *partials.shape[1:]), partials.new_zeros(partials.shape)
    # Lag 0 lies at order - 1, and the weights run from the furthest lag to the nearest.
    windows = found.unfold(0, order, 1).movedim(-1, 1)
    for lag, (window, following) in enumerate(zip(windows, found[order:], strict=False)):
        if lag < order:  # as in `raise_order`
            weights[order - lag :].addcmul_(partials[lag], weights[order - lag :].flip(0), value=-1)
            weights[order - lag - 1] = partials[lag]
        torch.sum(weights * window, 0, out=following)
    return found[order - 1 :].movedim(0, -1)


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
