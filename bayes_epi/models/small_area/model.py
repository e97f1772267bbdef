"""The small-area model, as a target for the engine. For area a, day t and the matched set s that holds it,

    counts[a, t] ~ family
    log mean = log population + rate[s] + confounders[a, t] · β + Σ_l f_a(exposure[a, t - l], l)
    b_a = Σ_q W_aq μ_q + F (√(1 - φ) v_a + √φ u_a),    μ_q ~ N(0, GGᵀ) or flat,    β and each rate flat

f_a is linear in the coefficients b_a, as in the lag model, and F and G have its priors. v is standard normal, and u a
scaled Besag field over the neighbours. `site_curves: independent` has φ = 0, and `shared` has F = 0, which is the case
time series of Gasparrini (2022). Each stratum has its own β, rates and dispersion.
"""

from copy import copy
from dataclasses import dataclass

import numpy as np
import torch
from torch import Generator, Tensor

from bayes_epi.config.sampler import SHORT_WARMUP
from bayes_epi.data.sites import SiteDesign
from bayes_epi.engine.block import Block, State
from bayes_epi.engine.distributed.site_share import WHOLE, SiteShare
from bayes_epi.engine.target import Quantity
from bayes_epi.models.base import Model
from bayes_epi.models.small_area.data.reading import AreaLabels
from bayes_epi.models.small_area.report.attributable import AreaAttribution
from bayes_epi.models.small_area.sampler.approximation import approximate
from bayes_epi.models.small_area.sampler.blocks import CORRECTION, CorrectedEffects, RatesAndOverdispersion
from bayes_epi.models.small_area.sampler.rates import SampledRates
from bayes_epi.models.small_area.sampler.shared_fit import SharedFit
from bayes_epi.models.small_area.settings import SmallAreaSettings
from bayes_epi.ops.linalg import kronecker, matvec
from bayes_epi.ops.two_level import Evidence
from bayes_epi.parts.areas.departures import AreaEffects
from bayes_epi.parts.areas.overall import AREA_STATE
from bayes_epi.parts.priors.besag import BesagField
from bayes_epi.parts.priors.covariance import FixedFactor
from bayes_epi.parts.terms.exposures import Exposures
from bayes_epi.parts.terms.response import MINIMUM
from bayes_epi.time_series.curves import OverallCurves, TaperedRates, shaped
from bayes_epi.time_series.priors import build_priors


@dataclass(frozen=True)
class Areas:
    """What the replicates of a batch have in common."""

    labels: AreaLabels
    covariates: SiteDesign
    design: Tensor
    """W `[1, 1, site, term]`, which repeats the covariates for each stratum that has a curve of its own."""
    field: BesagField | None
    share: SiteShare = WHOLE
    """Of the sites. A worker has only its own sites' counts, and every site's effects."""


class SmallAreaModel(Model):
    burn_in = 15
    """Moves of the hyperparameters before the first sweep."""

    def __init__(
        self,
        settings: SmallAreaSettings,
        fit: SharedFit,
        areas: Areas,
        terms: Exposures,
        attribution: AreaAttribution | None = None,
    ) -> None:
        self.settings, self.fit, self.areas, self.terms = settings, fit, areas, terms
        self.site_share, self._attribution = areas.share, attribution
        self.priors = build_priors(settings, self._evidence_for_scales(), terms)
        if not settings.has_site_curves:
            self.priors = self.priors._replace(site=FixedFactor(areas.design.new_zeros(1, 1, terms.size, terms.size)))
        self.approximation = approximate(fit, areas.design, self.priors, settings.has_site_curves, areas.field)
        self.effects = self.approximation.effects
        self.sampled_rates = SampledRates(self.approximation) if fit.counts.has_sampled_rates else None
        self._curves = CorrectedEffects(self.approximation, areas.design, self.sampled_rates)
        self.blocks: list[Block] = [self._curves]
        self.state_schema = [*AREA_STATE, *CORRECTION]
        if self.sampled_rates:
            self.blocks.append(RatesAndOverdispersion(self.sampled_rates))
            self.state_schema += self.sampled_rates.variables()
        strata = areas.labels.strata if settings.stratum_curves == "separate" else []
        self.overall = OverallCurves(terms, areas.covariates, strata)
        self.rates = TaperedRates(terms, self.priors.national, self.priors.site)
        self.quantities = self._quantities()

    def shared_estimate(self) -> tuple[Tensor, Tensor]:
        """The shared fit's coefficients at the mean covariates, and their covariance, as `[replicate, 1, 1, ...]`."""
        design = self.areas.design[0, 0]
        average = kronecker(
            design.mean(0, keepdim=True), torch.eye(self.terms.size, dtype=design.dtype, device=design.device)
        )
        covariance = average @ self.fit.covariance(design) @ average.T
        return matvec(average, self.fit.national.flatten(1))[:, None, None], covariance[:, None, None]

    def enough_warmup(self, chains: int) -> int | None:
        return SHORT_WARMUP if not self.effects.size and not self.sampled_rates else None

    def for_sizing(self) -> "SmallAreaModel":
        at_once = copy(self)
        at_once.burn_in = 0
        return at_once

    def initial_state(self, chains: int, generator: Generator) -> State:
        return self._curves.initial_state(chains, generator, self.burn_in)

    def record(self, state: State) -> State:
        areas = self.effects if isinstance(self.effects, AreaEffects) else None
        national = self.effects.national_position(state)
        tapered = self.rates.at(national, areas.site_position(state) if areas else national[..., :0])
        values = self.describe(
            state | ({"spatial_share": areas.share(state)} if self.areas.field and areas else {}), tapered
        )
        return values | (self._attribution.values(state["site_effects"]) if self._attribution else {})

    def describe(self, state: State, tapered: State) -> State:
        """The quantities: log relative risks per increment, or at a level against the reference."""
        national = state["national"]
        values = self.overall.values(national) | self.rates.values(tapered)
        values |= {name: state[name] for name in ("spatial_share", "overdispersion") if name in state}
        values["basis_coefficient"] = self.overall.coefficients(national)
        if self.settings.has_site_curves:
            sites = values["site_basis_coefficient"] = self.site_share.cut(state["site_effects"])
            values["site_cumulative"], values["site_lag_effect"] = self.terms.effects(sites)
            values |= self.overall.site_sds(national, state["site_factor"])
            if self._reports_site_minima:
                values |= {f"site_{name}": value for name, value in self.terms.features(sites).items()}
        return shaped(values, self.quantities, national.shape[:2])

    def site_lengths(self) -> dict[str, np.ndarray | None]:
        """What belongs to an area goes with its first site."""
        area = self.site_share.mask(self.areas.labels.series_of_sites[0])
        return {"site": None, "held_area": (np.diff(area, prepend=-1) > 0).astype(int)}

    def joint(self) -> State:
        from bayes_epi.models.small_area.joint import (
            small_area_joint,  # Pyro is slow to import, and most runs need none
        )

        sampled = small_area_joint(self.approximation, self.priors, self.areas.design[0, 0], self.sampled_rates)
        values = self.describe(*({name: value[None, None] for name, value in each.items()} for each in sampled))
        return {name: value[0, 0] for name, value in values.items()}

    def joint_values(self, state: State) -> State:
        from bayes_epi.models.small_area.joint import small_area_values

        return small_area_values(self.effects, self.sampled_rates, state)

    def _evidence_for_scales(self) -> Evidence:
        """The priors' default scales follow a site's own fit, which a small area lacks.

        The shared fit stands in, with its errors times sites^(1/4). That is about the least spread that could show.
        """
        estimate, covariance = self.shared_estimate()
        return Evidence.from_estimates(estimate, covariance * len(self.areas.labels.sites) ** 0.5)

    @property
    def _reports_site_minima(self) -> bool:
        return any(term.response.chosen_reference == MINIMUM for term in self.terms.surfaces)

    def _quantities(self) -> list[Quantity]:
        terms, labels = self.terms, self.areas.labels
        site, quantities = {"site": labels.sites}, self.overall.quantities() + self.rates.quantities()
        if self.settings.has_site_curves:
            quantities += self.overall.site_sd_quantities() + [Quantity("spatial_share")] * bool(self.areas.field)
            quantities.append(Quantity("site_cumulative", {**site, **terms.coords}, "reported"))
            if terms.surfaces:
                quantities.append(Quantity("site_basis_coefficient", {**site, "basis": range(terms.size)}, "stored"))
            else:
                quantities.append(Quantity("site_lag_effect", {**site, **terms.lag_coords}, "stored"))
            for minimum in terms.minimum_quantities() if self._reports_site_minima else ():
                quantities.append(Quantity(f"site_{minimum.name}", {**site, **minimum.coords}, "stored"))
        if self.sampled_rates:
            quantities.append(Quantity("overdispersion", {"stratum": labels.strata} if labels.strata else {}))
        return quantities + (self._attribution.quantities(labels.sites) if self._attribution else [])
