"""The two-level normal model of Everson and Morris, as a target for the engine. For site c,

    estimate_c ~ N(θ_c, V_c),    θ_c ~ N(Σ_q W_cq μ_q, A),    μ flat

V_c is known, and W holds the sites' covariates. With coordinates, the sites' departures are correlated in space,
and with `neighbours` they are the BYM2 field of `parts.areas`.
With `levels`, each group that holds a site adds a normal departure of its own, as in `ops.nested`. Where a site has
several rows, those stand for c above and have no departure, and the sites are the innermost groups. The *tiers* are the
levels and then the sites, each with its own covariance.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor

from bayes_epi.config.sampler import UNTUNED_WARMUP
from bayes_epi.data.groups import Groups
from bayes_epi.data.sites import SiteDesign
from bayes_epi.engine.block import Block, State, Step
from bayes_epi.engine.run import Run
from bayes_epi.engine.schema import Variable
from bayes_epi.engine.target import Quantity
from bayes_epi.errors import Note
from bayes_epi.models.base import Model
from bayes_epi.models.pooling.data.averages import Averages
from bayes_epi.models.pooling.predictions import Predictions
from bayes_epi.models.pooling.sampler.everson_morris import (
    IMPORTANCE_SUMS,
    ConstrainedWishart,
    EversonMorris,
    WholeFactor,
    importance_note,
)
from bayes_epi.models.pooling.sampler.reml import fit_reml, typical_variance
from bayes_epi.models.pooling.sampler.spatial import SpatialPrior, SpatialTwoLevel, with_sites_joined
from bayes_epi.models.pooling.settings import PoolingSettings
from bayes_epi.ops import random
from bayes_epi.ops.linalg import cholesky, gram, matmul, matvec
from bayes_epi.ops.two_level import Evidence, moments
from bayes_epi.parts.areas.departures import AreaEffects, AreaGibbs, area_rows
from bayes_epi.parts.areas.overall import AREA_STATE, POSITION, LinearEvidence, OverallPrior
from bayes_epi.parts.priors.besag import BesagField
from bayes_epi.parts.priors.covariance import (
    CovariancePrior,
    FactorPrior,
    FixedFactor,
    ShrinkageCovariance,
    UniformCovariance,
)
from bayes_epi.parts.priors.propriety import prior_df
from bayes_epi.parts.two_level.group_effects import GroupEffects
from bayes_epi.parts.two_level.hierarchy import (
    TWO_LEVEL_STATE,
    CollapsedGibbs,
    TwoLevelNormal,
    half_normal_prior,
    total_covariance,
    with_flat_mean,
)
from bayes_epi.parts.two_level.nested import NestedNormal, Nesting, with_groups
from bayes_epi.parts.two_level.tabulated import TabulatedGibbs

FEW_SITES = 1000
UNITLESS = ("i_squared", "site_correlation", "level_correlation", "spatial_range", "spatial_share")
NEW_SITES = (
    Variable("new_site_noise", "effect", "the standard normal noise behind the effect at a site that was not studied"),
    Variable("new_group_noise", "reported_level effect", "the same for a new group at each level"),
    Variable("prediction_noise", "fresh_departure effect", "the same for the new sites and groups under `predict`"),
)
STATE = (*TWO_LEVEL_STATE, *IMPORTANCE_SUMS, *NEW_SITES)


class PooledEffects(NamedTuple):
    national: Tensor  # μ [..., term, effect]
    sites: Tensor  # θ [..., site, effect]
    factors: Tensor  # [..., tier, effect, effect]
    departures: Tensor | None  # a [..., group, effect]


class NewSite(Block):
    """The noise behind the effects at sites and groups that were not studied."""

    name = "new_site"

    def __init__(self, shapes: dict[str, tuple[int, ...]]) -> None:
        self.shapes, self.moved_keys = shapes, tuple(shapes)

    def step(self, state: State, generator: Generator) -> Step:
        batch = state["national"].shape[:2]
        return Step({key: random.normal((*batch, *shape), generator) for key, shape in self.shapes.items()})


class PoolingModel(Model):
    def __init__(
        self,
        settings: PoolingSettings,
        estimates: Tensor,
        covariance: Tensor,
        labels: Mapping[str, Sequence[str]],
        covariates: SiteDesign,
        averages: Averages | None = None,
        distances: Tensor | None = None,
        groups: Groups | None = None,
        predictions: Predictions | None = None,
        field: BesagField | None = None,
    ) -> None:
        """`estimates` is `[replicate, 1, site, outcome]`, and `labels` names those last two axes.

        Where a site has several rows, `groups` has the sites as a last level, after those of the settings.
        """
        self.settings, self.estimates, self.covariance = settings, estimates, covariance
        self.labels, self.covariates, self.averages = labels, covariates, averages or Averages()
        self.evidence, self.effects = Evidence.from_estimates(estimates, covariance), estimates.shape[-1]
        self._weights = {name: estimates.new_tensor(rows) for name, rows in self.averages.weights.items()}
        of_strata = np.reshape(list(self.averages.strata.values()), (-1, estimates.shape[-2]))
        self._stratum_design = estimates.new_tensor(of_strata) @ covariates.columns[0, 0]
        self._typical_variance = typical_variance(covariance, covariates.columns)
        self._pairs = torch.triu_indices(self.effects, self.effects, 1, device=estimates.device)
        self.groups, self.predictions = groups or Groups(), predictions
        self.nesting, self.group_effects = self._nesting(), self._group_effects()
        self.covariance_prior = self._covariance_prior()
        self.tier_priors = [*self._level_priors(), self.covariance_prior]
        self.spatial = None if distances is None else SpatialPrior(self.covariance_prior, distances)
        self.hierarchy = self._hierarchy()
        self.areas = field and self._area_effects(field)
        self._new_site = NewSite(self._noise_shapes())
        self.blocks = [self._effects_block(), self._new_site]
        self.quantities = self._quantities()
        self.state_schema = with_sites_joined(STATE) if self.spatial else with_groups(STATE) if self.nesting else STATE
        if self.areas:
            self.state_schema = (*AREA_STATE, *NEW_SITES)

    @cached_property
    def reml(self) -> tuple[Tensor, bool]:
        return fit_reml(self.evidence, len(self.tier_priors), self.hierarchy_at)

    def hierarchy_at(self, factors: Tensor) -> TwoLevelNormal:
        """The model with each tier's factor known, and no spatial correlation."""
        return self._with_priors([FixedFactor(factor) for factor in factors.unbind(-3)])

    @property
    def affords_many_chains(self) -> bool:
        return isinstance(self.blocks[0], TabulatedGibbs) and self.estimates.numel() <= FEW_SITES

    def enough_warmup(self, chains: int) -> int | None:
        return UNTUNED_WARMUP if isinstance(self.blocks[0], TabulatedGibbs) else None

    def initial_state(self, chains: int, generator: Generator) -> State:
        state = (self.areas or self.hierarchy).start(chains, generator)
        if self.areas:
            state |= self.areas.place(state[POSITION], state["noise"])
        return state | self._new_site.step(state, generator).values

    def record(self, state: State) -> State:
        field = self.spatial.field(state["site_prior"]) if self.spatial else {}
        field |= {"share": self.areas.share(state)} if self.areas else {}
        factors, departures = self._tier_factors(state), state.get("group_departure")
        return self.describe(PooledEffects(state["national"], state["site_effects"], factors, departures), state, field)

    def describe(self, effects: PooledEffects, noise: State, field: State) -> State:
        """The quantities. `noise` holds that of `NewSite`, and `field` any spatial parameters."""
        national, sites, factors, departures = effects
        values = self.means(national, departures) | {"site_effect": sites}
        values |= self._unstudied(values, factors, noise)
        if self.spatial:
            values["site_departure"] = sites - matmul(self.covariates.columns[0, 0], national)
        values = self.as_outcomes(values) | self.spreads(factors, values["pooled"])
        values |= {name: matmul(weights, values["site_effect"]) for name, weights in self._weights.items()}
        if field:
            values["spatial_share"] = field["share"]
        if self.spatial:
            values["spatial_range"] = field["log_range"].exp()
        return self.reported(values, sites.shape[:2])

    def conditionals(self, state: State) -> dict[str, tuple[Tensor, Tensor]]:
        return {} if self.areas else self.moments(self.expansions(state, self.hierarchy))

    def expansions(self, state: State, hierarchy: TwoLevelNormal) -> State:
        """All that is normal given the hyperparameters, in the form that `ops.two_level.moments` takes."""
        national = hierarchy.expand_national(state)
        if isinstance(hierarchy, NestedNormal):
            expansions = self.means(*hierarchy.expand_groups(state, national))
        else:
            expansions = self.means(national)
        if not self.spatial:
            expansions["site_effect"] = hierarchy.expand_sites(state, national)
        return expansions

    def moments(self, expansions: State) -> dict[str, tuple[Tensor, Tensor]]:
        """The mean and SD of each quantity as it is reported."""
        outcomes = self.as_outcomes(expansions, {name: value[0] for name, value in expansions.items()})
        return {name: moments(self.reported({name: value}, value.shape[:3])[name]) for name, value in outcomes.items()}

    def as_outcomes(self, values: State, centres: State | None = None) -> State:
        """From effects to the outcomes that are reported, which here are the same. Expansions come with their means."""
        return values

    def means(self, national: Tensor, departures: Tensor | None = None) -> State:
        """The quantities that are linear in μ and the groups' departures."""
        values = {"pooled": self.covariates.average(national)}
        if self.covariates.names:
            values["coefficient"] = self.covariates.coefficients(national)
        if self.averages.strata:
            values["stratum_effect"] = matmul(self._stratum_design, national)
        if self.group_effects and departures is not None:
            values["group_effect"] = self.group_effects.of(national, departures)
        if self.predictions:
            values["predicted_mean"] = self.predictions.mean(national, departures)
        return values

    def spreads(self, factors: Tensor, pooled: Tensor) -> State:
        """From each tier's factor. I² takes the variance of all tiers together."""
        variances = factors.square().sum(-1)
        sds, total = variances.sqrt(), variances.sum(-2)
        values = {"site_sd": sds[..., -1, :], "i_squared": total / (total + self._typical_variance)}
        if self.group_effects:
            values["level_sd"] = sds[..., :-1, :]
        if self.effects > 1:
            correlations = gram((factors / sds[..., None]).mT)[..., *self._pairs]
            values["site_correlation"] = correlations[..., -1, :]
            if self.group_effects:
                values["level_correlation"] = correlations[..., :-1, :]
        return values

    def reported(self, values: State, batch: Sequence[int]) -> State:
        """Per increment, and with no axis for a lone outcome."""
        shapes, increment = {quantity.name: quantity.shape for quantity in self.quantities}, self.settings.increment
        return {
            name: (value if name in UNITLESS else increment * value).reshape((*batch, *shapes[name]))
            for name, value in values.items()
        }

    def review(self, run: Run) -> list[Note]:
        return [importance_note(run.chains.state)] if self.settings.sampler.method == "everson_morris" else []

    def joint(self) -> State:
        from bayes_epi.models.pooling import joint  # Pyro is slow to import, and most runs need none

        data = (self.estimates[0, 0], self.covariance[0, 0], self.covariates.columns[0, 0])
        priors = (self.hierarchy.national_prior, self.tier_priors)
        space = self.areas.field if self.areas else self.spatial
        national, sites, factors, departures, field = joint.sample_effects(*data, *priors, self.nesting, space)
        noise = joint.sample_noise(self._new_site.shapes, self.estimates)
        of_groups = None if departures is None else departures[None, None]
        effects = PooledEffects(national[None, None], sites[None, None], factors[None, None], of_groups)
        batched = ({name: value[None, None] for name, value in each.items()} for each in (noise, field))
        return {name: value[0, 0] for name, value in self.describe(effects, *batched).items()}

    def joint_values(self, state: State) -> State:
        from bayes_epi.models.pooling.joint import tier_values
        from bayes_epi.parts.areas.joint import bym2_values

        names = ["national_raw", "site_raw", *self._new_site.shapes] + (["group_raw"] if self.nesting else [])
        values = {name: state[name] for name in names}
        values |= self.spatial.field(state["site_prior"]) if self.spatial else {}
        values |= bym2_values(self.areas, state) if self.areas else {}
        return values | tier_values(self.tier_priors, self._tier_factors(state))

    @property
    def has_strata(self) -> bool:
        return len(self.groups.levels) > len(self.settings.levels)

    def _tier_factors(self, state: State) -> Tensor:
        if self.has_strata:
            return state["level_factor"]
        sites = state["site_factor"][..., None, :, :]
        return torch.cat([state["level_factor"], sites], -3) if self.nesting else sites

    def _unstudied(self, means: State, factors: Tensor, noise: State) -> State:
        """A new site lies in a new group at every level, and a new group in new ones at the levels above."""
        values, above = {}, means["pooled"]
        if self.group_effects:
            departures = matvec(factors[..., :-1, :, :], noise["new_group_noise"])
            values["new_group_effect"] = above[..., None, :] + departures.cumsum(-2)
            above = values["new_group_effect"][..., -1, :]
        values["new_site_effect"] = above + matvec(factors[..., -1, :, :], noise["new_site_noise"])
        if self.predictions:
            departure = self.predictions.departure(factors, noise["prediction_noise"])
            values["predicted_effect"] = means["predicted_mean"] + departure
        return values

    def _noise_shapes(self) -> dict[str, tuple[int, ...]]:
        shapes: dict[str, tuple[int, ...]] = {"new_site_noise": (self.effects,)}
        if self.group_effects:
            shapes["new_group_noise"] = (len(self.settings.levels), self.effects)
        if self.predictions:
            shapes["prediction_noise"] = (len(self.predictions.fresh_tier), self.effects)
        return shapes

    def _nesting(self) -> Nesting | None:
        groups = self.groups
        return Nesting.of(groups.parents, groups.members[-1], self.estimates.device) if groups.levels else None

    def _group_effects(self) -> GroupEffects | None:
        levels = len(self.settings.levels)
        return GroupEffects(self.groups.outermost(levels), self.covariates.columns) if levels else None

    def _level_priors(self) -> list[FactorPrior]:
        scale = self.settings.prior.level_scale or self.settings.prior.scale
        given = self.estimates.new_tensor(scale) if scale else None
        return [half_normal_prior(self.evidence, given) for _ in self.settings.levels]

    def _with_priors(self, tiers: Sequence[FactorPrior]) -> TwoLevelNormal:
        """The model under a prior for each tier, with no spatial correlation."""
        if self.has_strata:  # a site's rows have no departures of their own
            tiers = [*tiers, FixedFactor(torch.zeros_like(self.evidence.root[..., 0, :, :]))]
        plain = with_flat_mean(self.evidence, self.covariates.columns, tiers[-1])
        return NestedNormal.around(plain, tiers[:-1], self.nesting) if self.nesting else plain

    def _covariance_prior(self) -> FactorPrior:
        prior = self.settings.prior
        if prior.kind == "half_normal":
            return half_normal_prior(self.evidence, self.estimates.new_tensor(prior.scale) if prior.scale else None)
        unit = cholesky(total_covariance(self.evidence))
        if prior.kind == "uniform":
            return UniformCovariance(unit)
        power = (prior_df(prior.kind, self.effects) + self.effects + 1) / 2
        return ShrinkageCovariance(unit, self.covariance.mean(-3), power)

    def _hierarchy(self) -> TwoLevelNormal:
        design, prior = self.covariates.columns, self.covariance_prior
        if self.settings.sampler.method == "everson_morris":
            assert isinstance(prior, CovariancePrior)
            prior = WholeFactor(prior)
        plain = self._with_priors([*self.tier_priors[:-1], prior])
        return (
            SpatialTwoLevel(self.evidence, design, self.spatial, plain.national_prior, False) if self.spatial else plain
        )

    def _area_effects(self, field: BesagField) -> AreaEffects:
        root, design = self.evidence.root, self.covariates.columns
        rows = LinearEvidence(area_rows(root, design).flatten(2, 3), self.evidence.value.flatten(2))
        flat = root.new_zeros(1, 1, rows.design.shape[-1])
        prior = OverallPrior(self.hierarchy.national_prior, self.covariates.terms, self.effects, flat, False)
        return AreaEffects(rows, root, design, prior, self.covariance_prior, field)

    def _effects_block(self) -> Block:
        if self.areas:
            return AreaGibbs(self.areas)
        if self.settings.sampler.method != "everson_morris":
            is_lone = self.effects == 1 and not self.nesting and not self.spatial
            return (TabulatedGibbs if is_lone else CollapsedGibbs)(self.hierarchy)
        df = prior_df(self.settings.prior.kind, self.effects)
        proposal = ConstrainedWishart.matched(self.evidence, self.reml[0][..., -1, :, :], self.covariates.terms, df)
        return EversonMorris(self.hierarchy, proposal, self.settings.sampler.proposals)

    def _outcome_coords(self) -> dict[str, Sequence[str]]:
        return {"outcome": self.labels["outcome"]} if self.effects > 1 else {}

    def _quantities(self) -> list[Quantity]:
        site, outcome, strata = {"site": self.labels["site"]}, self._outcome_coords(), list(self.averages.strata)
        pairs = [", ".join(pair) for pair in combinations(self.labels["outcome"], 2)]
        level, group = (self.group_effects.by_level, self.group_effects.by_group) if self.group_effects else ({}, {})
        predicted = {"prediction": self.predictions.labels} if self.predictions else {}
        candidates = [
            (True, Quantity("pooled", outcome)),
            (self.covariates.names, Quantity("coefficient", {"covariate": self.covariates.names} | outcome)),
            (strata, Quantity("stratum_effect", {"stratum": strata} | outcome)),
            (True, Quantity("site_sd", outcome)),
            (level, Quantity("level_sd", level | outcome)),
            (True, Quantity("i_squared", outcome)),
            (level, Quantity("new_group_effect", level | outcome)),
            (True, Quantity("new_site_effect", outcome)),
            (self.spatial, Quantity("spatial_range")),
            (self.spatial or self.areas, Quantity("spatial_share")),
            ("population_average" in self._weights, Quantity("population_average", outcome)),
            (
                "region_average" in self._weights,
                Quantity("region_average", {"region": self.averages.regions} | outcome),
            ),
            (pairs, Quantity("site_correlation", {"outcome_pair": pairs}, "reported")),
            (pairs and level, Quantity("level_correlation", level | {"outcome_pair": pairs}, "reported")),
            (group, Quantity("group_effect", group | outcome, "reported")),
            (predicted, Quantity("predicted_mean", predicted | outcome, "reported")),
            (predicted, Quantity("predicted_effect", predicted | outcome, "reported")),
            (True, Quantity("site_effect", site | outcome, "reported")),
            (self.spatial, Quantity("site_departure", site | outcome, "stored")),
        ]
        return [quantity for applies, quantity in candidates if applies]
