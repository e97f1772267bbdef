"""Poisson regressions, many at once.

Designs are `[..., day, column]`. Days that pad a short series have a row of zeros and a baseline of zero, and
columns that are padding or aliased are all zero.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from bayes_epi.ops.linalg import cholesky, diagonal, identity, matvec, squared_norm, unwhiten, where_batch, whiten

NEWTON_STEPS = 100
# In units of squared standard errors, so the estimates are within 1e-5 SE of the maximum.
NEWTON_TOLERANCE = 1e-10
# While no log mean rises by more than this, a Newton step cannot lower the likelihood.
SAFE_RISE = 1.5
# Relative to the baseline. It keeps the information positive definite while a fitted mean runs to zero.
LEAST_WEIGHT = 1e-13
# A step with old information leaves about this share of the error, if no log mean has moved further since.
STALE_DRIFT = 0.03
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
    root, drift = identity(design), torch.full_like(predictor[..., 0], torch.inf)
    for steps_left in reversed(range(NEWTON_STEPS)):
        mean = baseline * predictor.exp()
        score = matvec(design.mT, counts - mean)
        # The information is the dear part, so a fit keeps it while its means hardly move, and renews it at the end.
        stale, settled = drift > STALE_DRIFT, ~(squared_norm(whiten(root, score)) > tolerance)
        if not steps_left or (settled & ~stale).all():
            stale = drift > 0
        if stale.any():
            renewed = _information_root(design, mean.maximum(baseline * LEAST_WEIGHT), workspace)
            root, drift = where_batch(stale, renewed, root), drift.masked_fill(stale, 0)
        scaled_score = whiten(root, score)
        decrement = squared_norm(scaled_score)
        moving = decrement > tolerance
        if not steps_left or not (moving | (drift > 0)).any():
            break
        step = unwhiten(root, scaled_score)
        change = matvec(design, step)
        size = _safe_step_size(predictor, change) * moving[..., None]
        change *= size
        coefficients, predictor, drift = coefficients + size * step, predictor + change, drift + change.abs().amax(-1)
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
