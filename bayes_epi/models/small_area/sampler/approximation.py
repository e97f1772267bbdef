"""The counts' quadratic expansion, written as the linear evidence that `parts.areas` samples.

With H_a the information on an area's effects and C_a that shared with the confounders, its rows are R_a b_a + T_a β,
where R_aᵀR_a = H_a and R_aᵀT_a = C_a. Further rows hold what is left of the information on β. An area that says little
or nothing has rows of zeros. β is measured from the point of expansion, in units that give it unit information.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from bayes_epi.models.small_area.sampler.counts import AreaCounts
from bayes_epi.models.small_area.sampler.shared_fit import SharedFit, pseudo_root, root_among, unit_scale
from bayes_epi.ops.linalg import gram, inverse_lower, matvec, squared_norm
from bayes_epi.parts.areas.departures import AreaEffects, area_rows
from bayes_epi.parts.areas.overall import LinearEvidence, OverallEffects, OverallPrior
from bayes_epi.parts.priors.besag import BesagField
from bayes_epi.time_series.priors import Priors

# Information below this share of the total is rounding.
NO_INFORMATION = 1e-12
# The point moves toward the areas' own effects until that would mend less than this variance in the likelihood.
SMALL_ERROR, MOST_EXPANSIONS = 0.05, 6


@dataclass(frozen=True)
class Approximation:
    counts: AreaCounts
    to_confounders: Tensor
    """From β to changes in the coefficients of the formula's own columns."""
    effects: OverallEffects

    def confounders(self, nuisance: Tensor) -> Tensor:
        return matvec(self.to_confounders, nuisance)


def approximate(
    fit: SharedFit, design: Tensor, priors: Priors, has_site_curves: bool, field: BesagField | None
) -> Approximation:
    """`design` is W `[1, 1, site, term]`. The expansion is about a first guess at the posterior mean."""
    kept, (terms, effects) = fit.confounders_kept, fit.national.shape[1:]
    # An aliased coefficient multiplies nothing, and needs some prior.
    proper = torch.cat([design.new_tensor(priors.is_proper * terms).expand(len(kept), -1), (~kept).double()], -1)
    prior = OverallPrior(priors.national, terms, effects, proper[:, None], any(priors.is_proper))
    counts = fit.counts
    to_confounders = (inverse_lower(root_among(kept, counts.expansion.information)).mT * kept[:, None])[:, None]
    for attempts_left in reversed(range(MOST_EXPANSIONS)):
        root, evidence = _evidence(counts, design, to_confounders)
        if not has_site_curves:
            return Approximation(counts, to_confounders, OverallEffects(_compressed(evidence), prior))
        areas = AreaEffects(evidence, root, design, prior, priors.site, field)
        guess = areas.guessed_means()
        # A move of Δ standard errors, in an area of n events, leaves about Δ² / 2√n of a score unexplained.
        moves = squared_norm(matvec(root, guess["site_effects"] - counts.effects))[:, 0]
        is_far = (moves.square() / counts.events.clamp(min=1) / 4).sum(-1) > SMALL_ERROR
        if not (attempts_left and is_far.any()):
            break
        effects_there = guess["site_effects"].where(is_far.view(-1, 1, 1, 1), counts.effects)
        counts = counts.moved(effects_there, matvec(to_confounders, guess["nuisance"].where(is_far.view(-1, 1, 1), 0)))
        counts = replace(fit, counts=counts).with_dispersion().counts
    return Approximation(counts, to_confounders, areas)


def _evidence(counts: AreaCounts, design: Tensor, to_confounders: Tensor) -> tuple[Tensor, LinearEvidence]:
    site_score, site_information, score, information = (part[:, None] for part in counts.expansion)
    square, cross = site_information.tensor_split([site_score.shape[-1]], -1)
    scale = unit_scale(square.sum(2, keepdim=True))[..., None, :]
    root, whitening = pseudo_root(square / scale / scale.mT, NO_INFORMATION)
    root, whitening = root * scale, whitening / scale
    with_confounders, value = (
        (whitening @ cross).flatten(2, 3) @ to_confounders,
        matvec(whitening, site_score).flatten(2),
    )
    left = to_confounders.mT @ information @ to_confounders - gram(with_confounders)
    left_root, left_whitening = pseudo_root(left, NO_INFORMATION)
    left_value = matvec(left_whitening, matvec(to_confounders.mT, score) - matvec(with_confounders.mT, value))
    of_areas = torch.cat([area_rows(root, design).flatten(2, 3), with_confounders], -1)
    rows = torch.cat([of_areas, pad(left_root, (of_areas.shape[-1] - left.shape[-1], 0))], -2)
    return root, LinearEvidence(rows, torch.cat([value + matvec(root, counts.effects).flatten(2), left_value], -1))


def _compressed(evidence: LinearEvidence) -> LinearEvidence:
    """The same likelihood, in no more rows than coefficients and one."""
    upper = torch.linalg.qr(torch.cat([evidence.design, evidence.value[..., None]], -1), mode="r").R
    return LinearEvidence(upper[..., :-1], upper[..., -1])
