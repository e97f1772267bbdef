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
import torch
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
from bayes_epi.models.distributed_lag.report.attributable import Attribution
from bayes_epi.models.distributed_lag.sampler.curves_block import CurvesBlock
from bayes_epi.models.distributed_lag.sampler.priors import build_hierarchy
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
from bayes_epi.parts.priors.tapered import TaperedFactor, tapered_parts, tapered_values
from bayes_epi.parts.terms.exposure import LinearTerm
from bayes_epi.parts.terms.exposures import Exposures
from bayes_epi.parts.two_level.delayed_acceptance import CORRECTION, STEP_SIZES
from bayes_epi.parts.two_level.hierarchy import TWO_LEVEL_STATE, CollapsedGibbs
from bayes_epi.parts.two_level.nested import with_groups

FEW_COUNTS = 10_000
STATE = (*TWO_LEVEL_STATE, *CORRECTION, *STEP_SIZES)


class LagModel(Model):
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
        self.blocks, self.quantities, self.state_schema = self._blocks(), self._quantities(), self._state_schema()
        self._shapes = {q.name: dict(zip(q.coords, q.shape, strict=True)) for q in self.quantities}
        self._attribution: Attribution | None = None

    @property
    def design(self) -> SiteDesign:
        """What the national effects multiply."""
        return self.covariates

    @property
    def has_one_site(self) -> bool:
        return len(self.sites) == 1

    @property
    def tapered_levels(self) -> list[TaperedFactor]:
        return tapered_parts(self.hierarchy.national_prior) + tapered_parts(self.hierarchy.site_prior)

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
        values = self.describe(state["national"], state["site_effects"], state["site_factor"], self._rates(state))
        values |= self._of_groups(state["national"], state) | self.parameters.record(state)
        return values | (self._attributable(state, self._attribution) if self._attribution else {})

    def attribute(self, attribution: Attribution) -> None:
        """Record attributable numbers and fractions too."""
        scenario = {"scenario": attribution.labels}
        levels: dict[str, dict] = {"": {}, "stratum_": {"stratum": attribution.strata}, "site_": {"site": self.sites}}
        added = [
            Quantity(f"{prefix}attributable_{measure}", coords | scenario, "reported" if coords else "headline")
            for prefix, coords in levels.items()
            for measure in ("number", "fraction")
            if all(coords.values())
        ]
        self._attribution, self.quantities = attribution, [*self.quantities, *added]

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
        values = self._national(national)
        values["site_cumulative"], values["site_lag_effect"] = self.terms.effects(site_effects)
        if self.terms.surfaces:
            values |= {f"site_{name}": value for name, value in self.terms.features(site_effects).items()}
            values |= {"basis_coefficient": self._overall(national), "site_basis_coefficient": site_effects}
        if self._has_site_sds:
            rises = self.terms.overall.rises(self._overall(national).mean(-2, keepdim=True))
            values["cumulative_site_sd"], values["lag_site_sd"] = self.terms.effect_sds(site_factor, rises)
        values |= self._by_exposure(tapered)
        return self._shaped(values, site_factor.shape[:-2])

    def conditionals(self, state: State) -> dict[str, tuple[Tensor, Tensor]]:
        if self.likelihood or not self.terms.has_fixed_levels:  # Metropolis steps know no conditional
            return {}
        national = self.hierarchy.expand_national(state)
        sites, _ = self.terms.effects(self.hierarchy.expand_sites(state, national))
        linear = {name: value for name, value in self._national(national).items() if not name.startswith("minimum")}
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
        return self._shaped(self.levels.describe(national, self._overall(national), state), national.shape[:-2])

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

    def _by_curve(self, national: Tensor) -> Tensor:
        """`[..., curve, term, effect]`. Only separate strata have more than one overall curve."""
        return national[..., None, :, :]

    def _overall(self, national: Tensor) -> Tensor:
        """With covariates, an overall curve is that of a site with their mean values."""
        return self.covariates.average(self._by_curve(national))

    def _national(self, national: Tensor) -> State:
        """Each value is `[..., curve, element]`."""
        terms, overall = self.terms.overall, self._overall(national)
        rises, values = terms.rises(overall), terms.features(overall)
        values["cumulative"], values["lag_effect"] = terms.effects(overall, rises)
        if terms.has_joint:
            values["joint_cumulative"] = terms.joint(values["cumulative"])
        if self.covariates.names:
            modifiers = terms.effects(self.covariates.coefficients(self._by_curve(national)).movedim(-2, 0), rises)
            values["cumulative_coefficient"], values["lag_coefficient"] = (each.movedim(0, -2) for each in modifiers)
        return values

    def _shaped(self, values: State, batch: Sequence[int]) -> State:
        """As their quantities are, but with only the sites at hand."""
        shapes = self._shapes
        return {
            name: value.reshape((*batch, *(-1 if axis == "site" else size for axis, size in shapes[name].items())))
            for name, value in values.items()
            if name in shapes
        }

    def _rates(self, state: State) -> State:
        """The tapered prior's estimated hyperparameters, by their keys."""
        national = tapered_values(self.hierarchy.national_prior, state["national_prior"])
        return national | tapered_values(self.hierarchy.site_prior, state["site_prior"])

    def _by_exposure(self, tapered: State) -> State:
        """Those as quantities. A linear term's SD is per increment."""
        increments = {self.terms.label_of(t): t.increment[..., 0, 0] for t in self.terms if isinstance(t, LinearTerm)}
        values: dict[str, list[Tensor]] = {}
        for level in self.tapered_levels:
            for name in level.estimated:
                unit = increments.get(level.exposure, 1) if name == "sd" else 1
                values.setdefault(f"{level.level}_{name}", []).append(tapered[level.key(name)] * unit)
        return {name: torch.stack(each, -1) for name, each in values.items()}

    def _spread_quantities(self) -> list[Quantity]:
        owners: dict[str, list[str]] = {}
        for level in self.tapered_levels:
            for name in level.estimated:
                owners.setdefault(f"{level.level}_{name}", []).append(level.exposure)
        spreads = [Quantity(name, {f"{name}_of": own} if any(own) else {}) for name, own in owners.items()]
        if self._has_site_sds:
            spreads.append(Quantity("cumulative_site_sd", self.terms.coords))
            spreads.append(Quantity("lag_site_sd", self.terms.lag_coords, "reported"))
        return spreads + (self.levels.quantities() if self.levels else [])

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
        return [*self._national_quantities(), *self._spread_quantities(), *sites, *family]

    def _national_quantities(self) -> list[Quantity]:
        terms, covariate = self.terms, {"covariate": self.covariates.names}
        quantities = [Quantity("cumulative", terms.coords)]
        if terms.has_joint:
            quantities.append(Quantity("joint_cumulative"))
        quantities += terms.minimum_quantities()
        quantities.append(Quantity("lag_effect", terms.lag_coords, "reported" if terms.surfaces else "headline"))
        quantities += terms.contrast_quantities()
        if self.covariates.names:
            quantities.append(Quantity("cumulative_coefficient", {**covariate, **terms.coords}))
            quantities.append(Quantity("lag_coefficient", {**covariate, **terms.lag_coords}, "reported"))
        if terms.surfaces:
            quantities.append(Quantity("basis_coefficient", {"basis": range(terms.size)}, "stored"))
        return quantities
