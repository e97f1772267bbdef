"""The maximum-likelihood fit in which an area has only the curve that its covariates give it. It is gnm's."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from bayes_epi.models.small_area.sampler.counts import AreaCounts
from bayes_epi.ops.glm import NEWTON_STEPS
from bayes_epi.ops.linalg import (
    cholesky,
    diagonal,
    gram,
    independent_columns,
    inverse_lower,
    matmul,
    solve_factored,
)
from bayes_epi.parts.families.first_stage import VANISHED_MEAN

# A column is aliased when less than this share of its length is left. R's 1e-7 would be lost in float32.
ALIASING_TOLERANCE = 1e-5
# In squared standard errors: what is left at the end, and a step so short that it needs no check.
SETTLED, SHORT_STEP = 1e-9, 0.1
STEP_SIZES = (1, 1 / 2, 1 / 8, 1 / 64)


@dataclass(frozen=True)
class SharedFit:
    """Coefficients are the confounders', and then μ. Tensors are `[replicate, ...]`."""

    counts: AreaCounts
    """At the fit."""
    national: Tensor  # μ [term, effect]
    kept: Tensor  # [coefficient]: those that are not aliased
    converged: Tensor
    separated: Tensor  # how many days went because the confounders fit their zero counts exactly

    @property
    def confounders_kept(self) -> Tensor:
        return self.kept[:, : sum(self.counts.confounder_counts)]

    @property
    def residual_df(self) -> Tensor:
        """`[replicate, stratum]`."""
        confounders = [own.sum(-1) for _, own in self.counts.each(self.confounders_kept)]
        return self.counts.free_days - torch.stack(confounders, -1) - self.national[0].numel() / len(confounders)

    def with_dispersion(self) -> "SharedFit":
        return replace(self, counts=self.counts.with_dispersion(self.residual_df))

    def covariance(self, design: Tensor) -> Tensor:
        """Of μ, flattened."""
        size, root = self.national[0].numel(), root_among(self.kept, shared_expansion(self.counts, design)[1])
        return gram(inverse_lower(root[:, -size:, -size:]))


def fit_shared(counts: AreaCounts, design: Tensor) -> SharedFit:
    """As Poisson counts. `design` is W `[site, term]`.

    Where a coefficient runs to minus infinity, take the limit: those days and that column go.
    """
    fit = _newton(counts, design)
    vanished = [
        (each.baseline > 0) & (each.baseline < VANISHED_MEAN) & (each.counts == 0) for each in fit.counts.strata
    ]
    separated = counts.over_sites.sum(torch.stack([days.sum((1, 2, 3)) for days in vanished]).sum(0))
    if separated.any():
        strata = [each.without(days) for each, days in zip(counts.strata, vanished, strict=True)]
        fit = replace(_newton(replace(counts, strata=strata), design), separated=separated)
    return fit


def shared_expansion(counts: AreaCounts, design: Tensor) -> tuple[Tensor, Tensor]:
    """The score and information of the confounders' coefficients and μ, where b_a = Σ_q W_aq μ_q."""
    expansion = counts.expansion
    square, cross = expansion.site_information.tensor_split([counts.effects.shape[-1]], -1)
    pairs = design[:, :, None] * design[:, None, :]
    square = torch.einsum("apq,raij->rpiqj", pairs, square).flatten(-2).flatten(1, 2)
    cross = torch.einsum("ap,raij->rpij", design, cross).flatten(1, 2)
    information = torch.cat([torch.cat([expansion.information, cross.mT], -1), torch.cat([cross, square], -1)], -2)
    return torch.cat([expansion.score, (design.T @ expansion.site_score).flatten(1)], -1), information


def root_among(kept: Tensor, information: Tensor) -> Tensor:
    """Its Cholesky factor, with unit information on each coefficient that is not kept, so that it touches no other."""
    return cholesky(information.where(kept[:, None] & kept[..., None], torch.diag_embed((~kept).double())))


def pseudo_root(information: Tensor, least: float) -> tuple[Tensor, Tensor]:
    """Its symmetric square root, which rounding cannot turn, and that root's pseudo-inverse.

    Eigenvalues up to `least` count as zero.
    """
    values, vectors = torch.linalg.eigh(information)
    roots = values.where(values > least, 0).sqrt()[..., None]
    return vectors @ (roots * vectors.mT), vectors @ (roots.reciprocal().where(roots > 0, 0) * vectors.mT)


def unit_scale(information: Tensor) -> Tensor:
    """What to divide each coefficient's column by, for a unit diagonal."""
    return diagonal(information).where(diagonal(information) > 0, 1).sqrt()


def _newton(counts: AreaCounts, design: Tensor) -> SharedFit:
    information = shared_expansion(counts, design)[1]
    scale = unit_scale(information)
    root = pseudo_root(information / scale[:, None] / scale[..., None], 0)[0]
    kept = independent_columns(root * (diagonal(information) > 0)[:, None], ALIASING_TOLERANCE)[1]
    national = counts.effects.new_zeros(len(kept), design.shape[1], counts.effects.shape[-1])
    for _ in range(NEWTON_STEPS):
        score, information = shared_expansion(counts, design)
        step = solve_factored(root_among(kept, information), (score * kept)[..., None])[..., 0]
        decrement = (step * score).sum(-1)
        if not (decrement > SETTLED).any():
            break
        step = step.where(decrement[:, None] > SETTLED, 0)
        if (decrement > SHORT_STEP).any():
            step = step * _best_size(counts, design, step).where(decrement > SHORT_STEP, 1)[:, None]
        confounders, change = _split(counts, design, step[:, None])
        national = national + change[:, 0]
        counts = counts.moved(matmul(design, national)[:, None], confounders)
    return SharedFit(counts, national, kept, decrement <= SETTLED, torch.zeros_like(decrement))


def _split(counts: AreaCounts, design: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
    confounders, national = step.tensor_split([sum(counts.confounder_counts)], -1)
    return confounders, national.unflatten(-1, (design.shape[1], -1))


def _best_size(counts: AreaCounts, design: Tensor, step: Tensor) -> Tensor:
    sizes = step.new_tensor(STEP_SIZES)
    confounders, change = _split(counts, design, sizes[:, None] * step[:, None])
    gains = counts.conditional_log_likelihood(counts.effects + design @ change, confounders)
    return sizes[gains.nan_to_num(-torch.inf).argmax(1)]
