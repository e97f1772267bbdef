"""Each site's likelihood for an exposure series that changes from sweep to sweep.

It is expanded about one reference fit, in the change δ = Xθ - reference + Zb of the log mean. X holds the exposure's
columns. The confounders Z are whitened at the reference once, so with its weights W and working response z, a new
series needs only the products XᵀWZ, XᵀWX and XᵀWz for a new Laplace approximation. With matched sets, X and Z are
first centred within each set, with the weights W. That changes δ by a constant in each set, which no count can see.

Tensors here are by *series* of counts, of which a site has one for each stratum. Its exposure serves them all.
"""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from bayes_epi.engine.block import State
from bayes_epi.engine.last_result import LastResult
from bayes_epi.models.distributed_lag.imputation.sampler.imputed import ImputedExposure
from bayes_epi.models.distributed_lag.imputation.sampler.site_series import SeriesOfSites
from bayes_epi.models.distributed_lag.sampler.series_map import SeriesMap
from bayes_epi.ops.linalg import cholesky, gram, inverse_lower, matmul, matvec, squared_norm, whiten
from bayes_epi.ops.two_level import Evidence
from bayes_epi.parts.families import Family
from bayes_epi.parts.families.base import OwnParameters
from bayes_epi.parts.families.first_stage import SiteFits
from bayes_epi.parts.families.laplace import Expansion, FullLikelihood, LaplaceLikelihood, profile
from bayes_epi.parts.terms.exposure import weighted_sum
from bayes_epi.parts.terms.exposures import Exposures

Expanded = Mapping[int, Tensor]
"""Each imputed exposure's B(X) as `[..., site, k, day]`, by its place among all the exposures."""

# A drawn series may never reach a knot, which leaves a column empty. So a curve's approximation always keeps this
# share of the first fit's information. The remainder takes it out again, except under `likelihood: normal`.
LEAST_INFORMATION = 1e-10


class OutcomeLikelihood:
    """The counts' likelihood (Caffo et al., equation 1). Its *nuisance* b is the paper's β_c, whitened."""

    def __init__(
        self,
        fits: SiteFits,
        terms: Exposures,
        imputed: Sequence[ImputedExposure],
        sites: SeriesOfSites,
        series_map: SeriesMap,
        kind: str,
    ) -> None:
        """`fits` are to the first fits of the `imputed` exposures, and have a row for each day within their margins."""
        self.terms, self.imputed, self.sites, self.series_map, self.kind = terms, imputed, sites, series_map, kind
        first = {exposure.index: exposure.first_fit.expanded for exposure in imputed}
        size = fits.design.shape[-1] - fits.effects
        self.margin = (imputed[0].first_fit.exposure.shape[-1] - fits.counts.shape[-1]) // 2
        self.days = slice(self.margin, self.margin + fits.counts.shape[-1])
        expansion = Expansion.near_mean(fits) if kind == "full" else Expansion.at_mode(fits)
        self.family, self.is_used = expansion.family, fits.is_used
        self.parameters = OwnParameters() if kind == "normal" else self.family.own_parameters()
        self.kept, self.nuisance_size = fits.kept[..., :size], size if kind == "full" else 0
        self._weighting = replace(self.family, baseline=expansion.weights * self.family.scale)
        whitening = inverse_lower(expansion.root[..., :size, :size]).mT
        self.confounders = self._weighting.centred(fits.design[..., :size]) @ whitening
        by_term = enumerate(terms.each(fits.design[..., size:]))
        self.known_columns = {index: columns.contiguous() for index, (_, columns) in by_term if index not in first}
        self.reference = self._masked(sum_of(self.log_risks(first, expansion.centre[..., size:])))
        self._weight = expansion.weights
        self._floor = (LEAST_INFORMATION * squared_norm(expansion.root[..., size:, :])).diag_embed()
        self._response = expansion.score + self._weight * self.reference  # Wz
        self.projected_response = matvec(self.confounders.mT, self._response)
        # As in the plain model, that product is of small changes from the reference.
        self._day_confounders = self.confounders
        if kind == "full":
            by_column = self.confounders.mT.to(FullLikelihood.day_precision, memory_format=torch.contiguous_format)
            self._day_confounders = by_column.mT
        self._approximation = LastResult[GivenExposure]()

    def given(self, state: State) -> Self:
        """At the state's values of the family's own parameters."""
        changed = copy(self)
        changed.family = self.parameters.applied(self.family, state)
        return changed

    def coefficients(self, state: State) -> tuple[Tensor, Tensor]:
        """Each series' θ and b."""
        return self.series_map.spread(state["site_effects"]), self.series_map.split(state["nuisance"])

    def expanded(self, state: State, but: int | None = None) -> Expanded:
        return {exposure.index: exposure.expanded(state) for exposure in self.imputed if exposure.index != but}

    def log_risks(self, expanded: Expanded, effects: Tensor) -> list[Tensor]:
        """The parts of Xθ that belong to those exposures, and to the ones that are not imputed."""
        parts = []
        for index, (term, own) in enumerate(self.terms.each(effects)):
            if index in expanded:
                parts.append(term.log_risk_of(self.sites.spread(expanded[index]), own, self.days))
            elif index in self.known_columns:
                parts.append(matvec(self.known_columns[index], own))
        return parts

    def from_reference(self, log_risk: Tensor) -> Tensor:
        """From Xθ, which it overwrites, to δ but for the confounders' part."""
        return self._masked(log_risk.sub_(self.reference))

    def exposure_change(self, expanded: Expanded, effects: Tensor) -> Tensor:
        """δ, but for the confounders' part."""
        return self.from_reference(sum_of(self.log_risks(expanded, effects)))

    def change(self, exposure_change: Tensor, nuisance: Tensor) -> Tensor:
        """δ, with the confounders' part Zb."""
        return exposure_change + matvec(self._day_confounders, nuisance.to(self._day_confounders.dtype))

    def best_nuisance(self, family: Family, exposure_change: Tensor, start: Tensor) -> Tensor:
        """The b̂ that maximises the likelihood, as in equation 3, searched for from `start`."""
        return start + profile(family, self.confounders, self.change(exposure_change, start))[0]

    def log_likelihood(self, family: Family, exposure_change: Tensor, nuisance: Tensor) -> Tensor:
        """Each series' log likelihood. For a profile (equation 3), `nuisance` is only where the search starts."""
        change = self.change(exposure_change, nuisance)
        if self.kind == "profile":
            _, change = profile(family, self.confounders, change)
        return family.log_likelihood(change)

    def of_one(self, exposure: ImputedExposure, state: State) -> "CountsGivenRest":
        effects, nuisance = self.coefficients(state)
        others = self.log_risks(self.expanded(state, but=exposure.index), effects)
        own = [own for _, own in self.terms.each(effects)][exposure.index]
        return CountsGivenRest(self.given(state), exposure, own, nuisance, others)

    def for_state(self, state: State) -> "GivenExposure":
        """`approximated` for the state's series, and with the family's own parameters at the state's values."""
        inputs = [values for exposure in self.imputed for values in exposure.seen(state)]
        laplace = self._approximation.of(inputs, lambda: self.approximated(self.expanded(state)))
        return laplace.given(self.parameters, state)

    def approximated(self, expanded: Expanded) -> "GivenExposure":
        """With b integrated out, θ has the precision XᵀWX - OOᵀ and the shift XᵀWz - OZᵀWz, where O = XᵀWZ."""
        columns = self._columns(expanded)
        chains_and_effects = columns.shape[2:4]
        centred = self._weighting.centred(columns.flatten(2, 3)[:, None].mT).mT[:, 0]
        weighted = centred * self._weight.transpose(1, 2)
        overlap = (weighted @ self.confounders[:, 0]).unflatten(2, chains_and_effects).transpose(1, 2)
        information = matmul(weighted.unflatten(2, chains_and_effects), centred.unflatten(2, chains_and_effects).mT)
        precision = information.transpose(1, 2) - gram(overlap.mT)
        root = cholesky(precision + self._floor if self.terms.surfaces else precision)
        score = matvec(centred, self._response[:, 0]).unflatten(2, chains_and_effects).transpose(1, 2)
        evidence = Evidence(root.mT, whiten(root, score - matvec(overlap, self.projected_response)))
        sampled = self.kept[..., : self.nuisance_size]
        return GivenExposure(evidence, self.family, sampled, self, columns.transpose(1, 2), overlap)

    def _columns(self, expanded: Expanded) -> Tensor:
        """Xᵀ as `[replicate, series, chain, effect, day]`, to suit a product by series."""
        chains, parts = next(iter(expanded.values())).shape[1], []
        for index, term in enumerate(self.terms):
            if index in expanded:
                by_site = term.columns_of(expanded[index].transpose(1, 2).contiguous(), self.days)
                parts.append(self.sites.spread(by_site, axis=1))
            else:
                parts.append(self.known_columns[index].mT.transpose(1, 2).expand(-1, -1, chains, -1, -1))
        return parts[0] if len(parts) == 1 else torch.cat(parts, -2)

    def _masked(self, values: Tensor) -> Tensor:
        """A day with no exposure holds a zero, where a curve may be so far out that its exponential overflows."""
        return values.mul_(self.is_used) if self.terms.surfaces else values


@dataclass(frozen=True)
class CountsGivenRest:
    """The counts as a function of one exposure's missing days, with all else as a state has it."""

    health: OutcomeLikelihood
    exposure: ImputedExposure
    effects: Tensor  # [series, effect]: this exposure's
    nuisance: Tensor  # [series, confounder]
    others: list[Tensor]  # [series, day]: the other exposures' parts of Xθ

    def exposure_change(self, imputed: Tensor) -> Tensor:
        """δ, but for the confounders' part."""
        health, basis = self.health, self.exposure.basis
        expanded = health.sites.spread(basis.series({"imputed": imputed}))
        own = basis.term.log_risk_of(expanded, self.effects, health.days)
        return health.from_reference(sum_of([own, *self.others]))

    def log_likelihood(self, imputed: Tensor) -> Tensor:
        """Each site's, over all its series."""
        health = self.health
        return health.sites.total(health.log_likelihood(health.family, self.exposure_change(imputed), self.nuisance))


def sum_of(parts: Sequence[Tensor]) -> Tensor:
    return sum(parts[1:], parts[0])


@dataclass
class GivenExposure(LaplaceLikelihood):
    """The Laplace approximation and its remainder for one exposure series."""

    evidence: Evidence
    family: Family
    sampled: Tensor
    outcome: OutcomeLikelihood
    columns: Tensor  # Xᵀ [series, effect, day]
    overlap: Tensor  # O [series, effect, confounder]

    def nuisance_mean(self, effects: Tensor) -> Tensor:
        """Under the approximation, b given θ is normal about this, with the identity as its covariance."""
        return self.outcome.projected_response - matvec(self.overlap.mT, effects)

    def nuisance(self, effects: Tensor, noise: Tensor) -> Tensor:
        """b: its approximate conditional mean plus the noise, or for a profile its best fit."""
        if self.outcome.kind == "full":
            return self.nuisance_mean(effects) + noise
        return self.outcome.best_nuisance(self.family, self._exposure_change(effects), self.nuisance_mean(effects))

    def log_likelihood(self, effects: Tensor, nuisance_noise: Tensor) -> Tensor:
        nuisance = self.nuisance_mean(effects)
        if self.outcome.kind == "full":
            nuisance = nuisance + nuisance_noise
        return self.outcome.log_likelihood(self.family, self._exposure_change(effects), nuisance)

    def _exposure_change(self, effects: Tensor) -> Tensor:
        return self.outcome.from_reference(weighted_sum(self.columns.unbind(-2), effects))
