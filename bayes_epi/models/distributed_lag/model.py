"""The lag model of Peng, Dominici and Welty, as a target for the engine. For site c and day t,

    counts[c, t] ~ family,    log mean = log population + confounders[c, t] · β_c + Σ_l f_c(exposure[c, t - l], l)
    b_c ~ N(Σ_q W_cq μ_q, FFᵀ),    μ_q ~ N(0, GGᵀ) or flat,    β_c flat

f_c is linear in the coefficients b_c, and is summed over the exposures (`parts.terms`). In the paper it is θ_c[l] times
the exposure. W holds the sites' covariates, and F and G come from the prior. Below, a site's *effects* are its b_c.
With `levels`, each group that holds a site adds a departure too (`levels.py`).
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from torch import Generator, Tensor

from bayes_epi.config.sampler import MANY_CHAINS, SHORT_WARMUP
from bayes_epi.data.sites import SiteDesign
from bayes_epi.engine.block import Block, State
from bayes_epi.engine.distributed.site_share import WHOLE, SiteShare
from bayes_epi.engine.schema import Variable
from bayes_epi.engine.sites import site_stream
from bayes_epi.engine.target import Quantity
from bayes_epi.models.base import Model
from bayes_epi.models.distributed_lag.data.site_groups import NestedDesign
from bayes_epi.models.distributed_lag.levels import LagLevels
from bayes_epi.models.distributed_lag.sampler.curves_block import CurvesBlock
from bayes_epi.models.distributed_lag.sampler.hierarchy import build_hierarchy
from bayes_epi.models.distributed_lag.sampler.series_map import ONE_EACH, SeriesMap
from bayes_epi.models.distributed_lag.settings import LagModelSettings
from bayes_epi.ops import random
from bayes_epi.ops.linalg import matvec
from bayes_epi.ops.two_level import Evidence, moments
from bayes_epi.parts.families import Family
from bayes_epi.parts.families.base import OwnParameters
from bayes_epi.parts.families.first_stage import SiteFits
from bayes_epi.parts.families.laplace import Expansion, FullLikelihood, KnownDesign, ProfileLikelihood
from bayes_epi.parts.priors.covariance import CovariancePrior
from bayes_epi.parts.terms.exposures import Exposures
from bayes_epi.parts.two_level.delayed_acceptance import CORRECTION, STEP_SIZES
from bayes_epi.parts.two_level.hierarchy import TWO_LEVEL_STATE, CollapsedGibbs
from bayes_epi.parts.two_level.nested import with_groups
from bayes_epi.time_series.curves import OverallCurves, TaperedRates, shaped
from bayes_epi.time_series.report.attributable import Attribution

FEW_COUNTS = 10_000
STATE = (*TWO_LEVEL_STATE, *CORRECTION, *STEP_SIZES)


class LagModel(Model):
    strata: Sequence[str] = ()
    """Those that have separate curves."""

    def __init__(
        self,
        settings: LagModelSettings,
        fits: SiteFits,
        sites: Sequence[str],
        covariates: SiteDesign,
        share: SiteShare = WHOLE,
        series_map: SeriesMap = ONE_EACH,
        terms: Exposures | None = None,
    ) -> None:
        """`fits` are of this worker's series, and `terms` of all the sites. Left out, those are linear."""
        self.site_share, self.series_map = share, series_map
        self.settings, self.fits, self.sites, self.covariates = settings, fits, sites, covariates
        terms = terms or Exposures.linear(settings.exposure_terms, fits.design.device)
        self.terms = terms.at_sites(share.pick(range(len(sites))))
        self.likelihood = self._exact_likelihood()
        self.parameters = OwnParameters() if settings.likelihood == "normal" else self._own_parameters()
        own_fits = series_map.evidence(Expansion.at_mode(fits).evidence)
        all_own_fits = Evidence(share.join(own_fits.root), share.join(own_fits.value))
        self.hierarchy = build_hierarchy(
            settings,
            series_map.evidence(self.likelihood.evidence) if self.likelihood else own_fits,
            all_own_fits,
            share.cut(self.design.columns),
            self.terms,
            self.has_one_site,
            share,
        )
        self.levels = LagLevels(self.design, self.terms) if isinstance(self.design, NestedDesign) else None
        if self.levels:
            self.hierarchy = self.levels.around(self.hierarchy, settings, all_own_fits, share)
        self.overall = OverallCurves(self.terms, covariates, self.strata)
        self.rates = TaperedRates(self.terms, self.hierarchy.national_prior, self.hierarchy.site_prior)
        self.blocks, self.quantities, self.state_schema = self._blocks(), self._quantities(), self._state_schema()
        self._attribution: Attribution | None = None

    @property
    def design(self) -> SiteDesign:
        """What the national effects multiply."""
        return self.covariates

    @property
    def has_one_site(self) -> bool:
        return len(self.sites) == 1

    @property
    def affords_many_chains(self) -> bool:
        is_small = self.site_share.count(self.fits.counts.numel()) <= FEW_COUNTS
        is_plain = not (self.settings.impute or self.terms.surfaces or self._attribution)
        return is_small and is_plain and self.enough_warmup(MANY_CHAINS) is not None

    def enough_warmup(self, chains: int) -> int | None:
        is_easy = not self.hierarchy.kernels or self.hierarchy.tries(chains) > 0
        if not is_easy or self.parameters.variables():
            return None
        return SHORT_WARMUP if chains < MANY_CHAINS else SHORT_WARMUP // 2  # chains tune their proposals together

    def initial_state(self, chains: int, generator: Generator) -> State:
        state = self._start_curves(chains, generator)
        if self.likelihood:
            shape = (*state["site_noise"].shape[:-1], self.series_map.strata * self.likelihood.sampled.shape[-1])
            state["nuisance_noise"] = random.normal(shape, site_stream(generator))
        return state | self.parameters.initial_state(chains)

    def record(self, state: State) -> State:
        tapered = self.rates.at(state["national_prior"], state["site_prior"])
        values = self.describe(state["national"], state["site_effects"], state["site_factor"], tapered)
        values |= self._of_groups(state["national"], state) | self.parameters.record(state)
        return values | (self._attributable(state, self._attribution) if self._attribution else {})

    def attribute(self, attribution: Attribution) -> None:
        """Record attributable numbers and fractions too."""
        self._attribution, self.quantities = attribution, [*self.quantities, *attribution.quantities(self.sites)]

    def fitted(self, state: State, generator: Generator | None) -> Family:
        """`[..., series, day]`. Confounders' coefficients that are not sampled come from their normal approximation."""
        fits, effects = self.fits, self.series_map.spread(state["site_effects"])
        if isinstance(self.likelihood, FullLikelihood):
            coefficients = self.likelihood.coefficients(effects, self.series_map.split(state["nuisance_noise"]))
        else:
            assert generator
            noise = random.normal((*effects.shape[:-1], fits.design.shape[-1] - fits.effects), generator)
            coefficients = self._about_own_fits.coefficients(effects, noise)
        return self.parameters.applied(fits.family, state).moved(matvec(fits.design, coefficients))

    def describe(self, national: Tensor, site_effects: Tensor, site_factor: Tensor, tapered: State) -> State:
        """The quantities: log relative risks per increment, or at a level against the reference."""
        values = self.overall.values(national)
        values["site_cumulative"], values["site_lag_effect"] = self.terms.effects(site_effects)
        if self.terms.surfaces:
            values |= {f"site_{name}": value for name, value in self.terms.features(site_effects).items()}
            values |= {"basis_coefficient": self.overall.coefficients(national), "site_basis_coefficient": site_effects}
        if self._has_site_sds:
            values |= self.overall.site_sds(national, site_factor)
        values |= self.rates.values(tapered)
        return self._shaped(values, site_factor.shape[:-2])

    def conditionals(self, state: State) -> dict[str, tuple[Tensor, Tensor]]:
        if self.likelihood or not self.terms.has_fixed_levels:  # Metropolis steps know no conditional
            return {}
        national = self.hierarchy.expand_national(state)
        sites, _ = self.terms.effects(self.hierarchy.expand_sites(state, national))
        linear = {
            name: value for name, value in self.overall.values(national).items() if not name.startswith("minimum")
        }
        values = self._shaped(linear, national.shape[:3]) | self._shaped({"site_cumulative": sites}, sites.shape[:3])
        return {name: moments(value) for name, value in values.items()}

    def site_lengths(self) -> dict[str, np.ndarray | None]:
        return self.series_map.site_lengths()

    def after_upgrade(self, state: State) -> State:
        """Format 1 measured a profile's remainder from another constant."""
        block = self.blocks[0]
        return block.remainder(state) if isinstance(block, CurvesBlock) else {}

    def joint(self) -> State:
        from bayes_epi.models.distributed_lag import joint  # Pyro is slow to import, and most runs need none

        curves = joint.sample_curves(self.hierarchy)
        effects, quantities = self.series_map.spread(curves.sites), self._described(*curves)
        if self.settings.likelihood == "normal":
            joint.observe_estimates(self.fits, effects)
            return quantities
        confounders, exposure = self.fits.design[0, 0].tensor_split([-self.fits.effects], -1)
        return quantities | self._observe_counts(self.fits.family, confounders, (exposure @ effects[..., None])[..., 0])

    def joint_values(self, state: State) -> State:
        from bayes_epi.models.distributed_lag.joint import level_values
        from bayes_epi.parts.pyro_sites import structured_values

        values = {"national_raw": state["national_raw"], "site_raw": state["site_raw"]}
        values |= structured_values("national_root", self.hierarchy.national_prior, state["national_prior"])
        values |= structured_values("site_root", self.hierarchy.site_prior, state["site_prior"])
        values |= level_values(self.hierarchy, state)
        if isinstance(self.likelihood, FullLikelihood):
            noise = self.series_map.split(state["nuisance_noise"])
            coefficients = self.likelihood.coefficients(self.series_map.spread(state["site_effects"]), noise)
            values["nuisance"] = coefficients[..., : -self.fits.effects].where(self.likelihood.sampled, noise)
        return values | self.parameters.joint_values(state)

    def _start_curves(self, chains: int, generator: Generator) -> State:
        state = self.hierarchy.start(chains, generator)
        return self.hierarchy.burned_in(state, generator) if self.terms.surfaces or self.levels else state

    def _described(
        self, national: Tensor, site_effects: Tensor, site_factor: Tensor, tapered: State, groups: State
    ) -> State:
        """`describe`, for the joint's values, which have no batch axes."""
        batched = {name: value[None, None] for name, value in tapered.items()}
        values = self.describe(national[None, None], site_effects[None, None], site_factor[None, None], batched)
        values |= self._of_groups(national[None, None], {name: value[None, None] for name, value in groups.items()})
        return {name: value[0, 0] for name, value in values.items()}

    def _of_groups(self, national: Tensor, state: State) -> State:
        if not self.levels:
            return {}
        return self._shaped(
            self.levels.describe(national, self.overall.coefficients(national), state), national.shape[:-2]
        )

    def _observe_counts(self, family: Family, confounders: Tensor, predictor: Tensor) -> State:
        """Returns the quantities of the family's own parameters."""
        from bayes_epi.models.distributed_lag import joint

        family, own = self.parameters.sampled_in_pyro(family.map(lambda values: values[0, 0]))
        kept = self.fits.kept[0, 0, :, : -self.fits.effects]
        joint.observe_counts(family, confounders, kept, predictor, self.settings.likelihood == "profile")
        return self.parameters.record(own)

    @cached_property
    def _about_own_fits(self) -> KnownDesign:
        return self.likelihood or ProfileLikelihood(self.fits)

    def _attributable(self, state: State, attribution: Attribution) -> State:
        effects = self.series_map.spread(state["site_effects"])
        numbers = attribution.numbers(self._exposure_series(state, attribution), effects)
        at_sites = self.series_map.total(numbers)
        fractions = at_sites / self.series_map.total(attribution.events)
        return attribution.totals(numbers) | {
            "site_attributable_number": at_sites,
            "site_attributable_fraction": fractions,
        }

    def _exposure_series(self, state: State, attribution: Attribution) -> Sequence[Tensor]:
        return attribution.exposures

    def _blocks(self) -> list[Block]:
        if self.likelihood:
            return [CurvesBlock(self.hierarchy, self.likelihood, self.parameters, self.series_map)]
        return [CollapsedGibbs(self.hierarchy)]

    def _state_schema(self) -> list[Variable]:
        return [*(with_groups(STATE) if self.levels else STATE), *self.parameters.variables(self.series_map.axis)]

    def _exact_likelihood(self) -> KnownDesign | None:
        if self.settings.likelihood == "normal":
            return None
        return FullLikelihood(self.fits) if self.settings.likelihood == "full" else ProfileLikelihood(self.fits)

    def _own_parameters(self) -> OwnParameters:
        return self._about_own_fits.family.own_parameters()

    @property
    def _has_site_sds(self) -> bool:
        """Whether the spread between sites has no one parameter that describes it, or stands beside the levels'."""
        is_free = isinstance(self.hierarchy.site_prior, CovariancePrior)
        return is_free or bool(self.levels) or (bool(self.terms.surfaces) and self.hierarchy.site_prior.size > 0)

    def _shaped(self, values: State, batch: Sequence[int]) -> State:
        return shaped(values, self.quantities, batch)

    def _quantities(self) -> list[Quantity]:
        terms, site = self.terms, {"site": self.sites}
        sites = [
            Quantity("site_cumulative", {**site, **terms.coords}, "reported"),
            Quantity("site_lag_effect", {**site, **terms.lag_coords}, "stored"),
            *(Quantity(f"site_{q.name}", {**site, **q.coords}, "reported") for q in terms.minimum_quantities()),
        ]
        if terms.surfaces:
            sites.append(Quantity("site_basis_coefficient", {**site, "basis": range(terms.size)}, "stored"))
        family = self.parameters.quantities(self.series_map.coords(self.sites))
        spreads = self.rates.quantities() + (self.overall.site_sd_quantities() if self._has_site_sds else [])
        levels = self.levels.quantities() if self.levels else []
        return [*self.overall.quantities(), *spreads, *levels, *sites, *family]
