"""Estimates that average a quantity's normal conditionals in place of its draws.

`mean` and `sd` are those of the conditional at each draw, as `[..., chain, draw]`.
"""

import math

from torch import Tensor
from torch.special import ndtr

from bayes_epi.diagnostics.convergence import mcse_mean


def rao_blackwell(mean: Tensor, sd: Tensor) -> dict[str, Tensor]:
    positive = ndtr(mean / sd)
    return {
        "mean": mean.mean((-2, -1)),
        "sd": (sd.square().mean((-2, -1)) + mean.var((-2, -1))).sqrt(),
        "prob_positive": positive.mean((-2, -1)),
        "mcse_mean": mcse_mean(mean),
        "mcse_prob_positive": mcse_mean(positive),
    }


def mixture_density(mean: Tensor, sd: Tensor, points: Tensor) -> Tensor:
    """The posterior density at `points`, as `[..., point]`. It needs no bandwidth."""
    mean, sd = mean.flatten(-2)[..., None], sd.flatten(-2)[..., None]
    return ((-((points - mean) / sd).square() / 2).exp() / sd).mean(-2) / math.sqrt(2 * math.pi)
