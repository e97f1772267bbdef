"""Poisson regressions, many at once.

Designs are `[..., day, column]`. Days that pad a short series have a row of zeros and a baseline of zero, and
columns that are padding or aliased are all zero.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from bayes_epi.ops.linalg import cholesky, diagonal, matvec, squared_norm, unwhiten, whiten

NEWTON_STEPS = 100
# In units of squared standard errors, so the estimates are within 1e-5 SE of the maximum.
NEWTON_TOLERANCE = 1e-10
# While no log mean rises by more than this, a Newton step cannot lower the likelihood.
SAFE_RISE = 1.5
# Relative to the baseline. It keeps the information positive definite while a fitted mean runs to zero.
LEAST_WEIGHT = 1e-13
STALE_DRIFT = 0.2
CHUNK_VALUES = 10_000_000


@dataclass(frozen=True)
class PoissonFit:
    coefficients: Tensor  # [..., column]
    mean: Tensor  # [..., day]
    information_root: Tensor  # [..., column, column], the lower Cholesky factor
    converged: Tensor  # [...]


def fit_poisson(
    design: Tensor, counts: Tensor, baseline: Tensor, start: Tensor | None = None, tolerance: float = NEWTON_TOLERANCE
) -> PoissonFit:
    """Maximum likelihood for counts ~ Poisson(baseline · exp(design · coefficients)), by damped Newton steps."""
    coefficients = counts.new_zeros(*counts.shape[:-1], design.shape[-1]) if start is None else start
    predictor = matvec(design, coefficients)
    workspace = design.new_empty(*counts.shape, design.shape[-1])
    root, drift = workspace, math.inf
    for steps_left in reversed(range(NEWTON_STEPS)):
        mean = baseline * predictor.exp()
        score = matvec(design.mT, counts - mean)
        # The information is the dear part, so it is kept while the means have hardly moved, and made anew at the end.
        if drift > STALE_DRIFT or not steps_left or (squared_norm(whiten(root, score)) <= tolerance).all():
            root, drift = _information_root(design, mean.maximum(baseline * LEAST_WEIGHT), workspace), 0.0
        scaled_score = whiten(root, score)
        decrement = squared_norm(scaled_score)
        moving = decrement > tolerance
        if not steps_left or not (moving.any() or drift):
            break
        step = unwhiten(root, scaled_score).nan_to_num(0.0)
        change = matvec(design, step)
        size = _safe_step_size(predictor, change) * moving[..., None]
        change *= size
        coefficients, predictor = coefficients + size * step, predictor + change
        drift += float(change.abs().max()) if moving.any() else math.inf
    return PoissonFit(coefficients, mean, root, decrement <= tolerance)


def fit_some(design: Tensor, counts: Tensor, baseline: Tensor, wanted: Tensor) -> Tensor:
    """The coefficients of the `wanted` fits in a batch, and zeros for the rest. NaN where a fit does not converge."""
    coefficients = baseline.new_zeros(*wanted.shape, design.shape[-1])
    for chunk in wanted.nonzero().split(max(CHUNK_VALUES // design.shape[-2:].numel(), 1)):
        at = chunk.unbind(-1)
        fit = fit_poisson(design.expand(*wanted.shape, -1, -1)[at], counts.expand_as(baseline)[at], baseline[at])
        coefficients[at] = fit.coefficients.where(fit.converged[..., None], torch.nan)
    return coefficients


def pearson_dispersion(counts: Tensor, mean: Tensor, residual_df: Tensor) -> Tensor:
    return ((counts - mean).square() / mean).where(mean > 0, 0).sum(-1) / residual_df


def _information_root(design: Tensor, weight: Tensor, workspace: Tensor) -> Tensor:
    information = torch.mul(design, weight[..., None], out=workspace).mT @ design
    # An all-zero column gets unit information, so its coefficient stays at zero and touches no other.
    return cholesky(information + torch.diag_embed(diagonal(information) == 0))


def _safe_step_size(predictor: Tensor, change: Tensor) -> Tensor:
    headroom = SAFE_RISE + (-15 - predictor).clamp(min=0)  # a vanished mean may rise freely
    return 1 / (change / headroom).amax(-1, keepdim=True).clamp(min=1)
