"""Random draws from an explicit generator, which `torch.distributions` does not take."""

import math
from collections.abc import Sequence

import torch
from torch import Generator, Tensor
from torch.special import ndtri

FAR_TAIL = 35


def normal(shape: Sequence[int], generator: Generator, dtype: torch.dtype = torch.float64) -> Tensor:
    """Standard normal draws.

    Args:
        shape: The shape of the result.
        generator: The one that the block was given, so that a resumed run repeats its draws.
        dtype: The type of the result.

    Returns:
        Independent draws from N(0, 1), on the generator's device.
    """
    return torch.randn(tuple(shape), generator=generator, dtype=dtype, device=generator.device)


def uniform(shape: Sequence[int], generator: Generator) -> Tensor:
    """Uniform draws.

    Args:
        shape: The shape of the result.
        generator: The one that the block was given, so that a resumed run repeats its draws.

    Returns:
        Independent float64 draws on [0, 1), on the generator's device.
    """
    return torch.rand(tuple(shape), generator=generator, dtype=torch.float64, device=generator.device)


def gamma(shape_parameter: Tensor, generator: Generator) -> Tensor:
    """Gamma draws with rate 1. Divide them by a rate to get any other.

    Args:
        shape_parameter: The positive shape a of each draw, on the generator's device. It is not checked.
        generator: The one that the block was given, so that a resumed run repeats its draws.

    Returns:
        One independent draw from Gamma(a, 1) for each element of `shape_parameter`.
    """
    return torch._standard_gamma(shape_parameter.contiguous(), generator)


def chi_square(df: Tensor, generator: Generator) -> Tensor:
    return 2 * gamma(df / 2, generator)


def accept(log_ratio: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
    """The Metropolis decision and its probability. A ratio of NaN rejects."""
    probability = log_ratio.clamp(max=0).exp().nan_to_num(0.0)
    return uniform(probability.shape, generator) < probability, probability


def refresh(noise: Tensor, step: Tensor, generator: Generator, overshoot: float = 0) -> Tensor:
    """A Crank-Nicolson move, reversible for N(0, I) noise on the last axis.

    A step of 1 is a fresh draw, or with `overshoot` one that has that negative correlation with the old.
    """
    step = step[..., None]
    kept = step.asin().cos_()  # √(1 - step²)
    if overshoot:
        kept = kept.sub_(step, alpha=overshoot)
        step = kept.acos().sin_()
    return (kept * noise).addcmul_(step, normal(noise.shape, generator))


def resample(log_weight: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
    """An index into the last axis, drawn in proportion to the weights, and their shares. NaN has no weight."""
    shares = log_weight.nan_to_num(-torch.inf, neginf=-torch.inf).softmax(-1)
    below = shares.cumsum(-1)
    return (below[..., :-1] < below[..., -1:] * (1 - uniform((*shares.shape[:-1], 1), generator))).sum(-1), shares


def normal_below(limit: Tensor, generator: Generator) -> Tensor:
    """Standard normal draws truncated above at `limit`, by inversion."""
    return quantile_below(limit, 1 - uniform(limit.shape, generator))


def quantile_below(limit: Tensor, share: Tensor) -> Tensor:
    """The x with Φ(x) = share · Φ(limit), which is a quantile of the standard normal truncated above at `limit`.

    Past `FAR_TAIL` the probability underflows, so the tail's asymptotic series is solved for x² - limit² there.
    """
    near = ndtri((limit * -math.sqrt(0.5)).erfc_().mul(share).mul_(0.5))
    square, log_share = limit.square(), share.log()
    series = (3 - log_share).div_(square).sub_(1).div_(square).add_(1)
    return near.where(limit > -FAR_TAIL, square.addcmul(series, log_share, value=-2).sqrt_().neg_()).minimum(limit)


def bartlett(df: Tensor, size: int, generator: Generator) -> Tensor:
    """Cholesky factors `[..., size, size]` of draws from Wishart(df, I), by Bartlett's decomposition."""
    chi = chi_square(df[..., None] - torch.arange(size, dtype=df.dtype, device=df.device), generator).sqrt()
    return normal((*df.shape, size, size), generator).tril(-1) + torch.diag_embed(chi)
