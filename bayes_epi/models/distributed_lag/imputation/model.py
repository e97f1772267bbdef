"""The lag model with imputation (Caffo et al.), as a target for the engine. To the lag model it adds, for site c,

    log X_ct = W_ct ψ_c + ε_ct          the trend and the deviation: §4, equation 4
    ε_c ~ a stationary autoregression, with the partial autocorrelations α̃_c and the variance σ_c²
    artanh α̃_c - its prior mean ~ N(ζ, diag τ²)          the site's *scores*: §4.1

The paper's σ_c² is the variance of the innovations, and here it is that of ε itself. The paper fixes ψ_c at its
least-squares fit, and gives the scores a full covariance Σ_α with an inverse Wishart prior. Here ψ_c is drawn by
default, and each τ is half-normal.

Method `joint` is the paper's (§5.1), in which the counts inform the missing days. Method `expected` is regression
calibration: the counts are given each missing day's expectation, and inform nothing of the exposure.

Each imputed exposure has such a model of its own, independent of the others. All of a site's strata see its one series.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Generator, Tensor

from bayes_epi.engine.block import Block, State, under, within
from bayes_epi.engine.run import Run
from bayes_epi.engine.schema import Variable, scoped
from bayes_epi.engine.sites import site_stream
from bayes_epi.engine.target import Quantity
from bayes_epi.errors import InputError
from bayes_epi.models.base import Model
from bayes_epi.models.distributed_lag.imputation.report.checks import daily_only_table
from bayes_epi.models.distributed_lag.imputation.report.tables import ExposureSites, hidden_table, imputed_table
from bayes_epi.models.distributed_lag.imputation.sampler.autoregression_block import (
    SCOPE,
    SCORES_STATE,
    AutoregressionBlock,
)
from bayes_epi.models.distributed_lag.imputation.sampler.curves_block import ImputedCurvesBlock, NewApproximation
from bayes_epi.models.distributed_lag.imputation.sampler.days import MissingDays
from bayes_epi.models.distributed_lag.imputation.sampler.imputed import ImputedExposure, OfExposure
from bayes_epi.models.distributed_lag.imputation.sampler.likelihood import OutcomeLikelihood
from bayes_epi.models.distributed_lag.imputation.sampler.scores import spread_at, starting_scores
from bayes_epi.models.distributed_lag.imputation.sampler.series_block import SERIES_STATE, SeriesBlock
from bayes_epi.models.distributed_lag.imputation.sampler.site_series import SeriesOfSites
from bayes_epi.models.distributed_lag.model import LagModel
from bayes_epi.models.distributed_lag.settings import NO_JOINT_DENSITY, LagModelSettings
from bayes_epi.models.distributed_lag.strata import SeparateCurvesModel
from bayes_epi.ops import random
from bayes_epi.ops.linalg import matvec
from bayes_epi.parts.families import Family
from bayes_epi.parts.families.base import OwnParameters
from bayes_epi.time_series.report.attributable import Attribution

# Moves of the curves' hyperparameters, which cost little beside a sweep of every day.
ROUNDS = 6
NUISANCE = Variable("nuisance", "site confounder", "b: the confounders' coefficients, whitened about the reference fit")


@dataclass(frozen=True)
class ImputedData:
    exposures: Sequence[ImputedExposure]
    """At this worker's sites."""
    sites: ExposureSites
    series: SeriesOfSites
    daily_alone: Callable[[], Model | None] | None = None
    """Makes the plain lag model of the daily sites, if they can be fitted."""


class ImputedLagModel(LagModel):
    site_axis = "site"
    """Along which the exposure models' sites lie."""

    def __init__(self, data: ImputedData, settings: LagModelSettings, *others: Any, **named: Any) -> None:
        """The rest are as for the lag model. Its fits are to the first fits' exposures, with a row for every day."""
        assert settings.impute
        self.data, self.imputed, self.is_joint = data, data.exposures, settings.impute.method == "joint"
        super().__init__(settings, *others, **named)

    @cached_property
    def health(self) -> OutcomeLikelihood:
        kind = self.settings.likelihood
        return OutcomeLikelihood(self.fits, self.terms, self.imputed, self.data.series, self.series_map, kind)

    @cached_property
    def scores(self) -> list[AutoregressionBlock]:
        return [AutoregressionBlock(each, self.health if self.is_joint else None) for each in self.imputed]

    @cached_property
    def series(self) -> list[SeriesBlock]:
        is_drawn = [not self.is_joint and bool(self.settings.scenarios[each.index]) for each in self.imputed]
        return [SeriesBlock(each.basis, self.is_joint, own) for each, own in zip(self.imputed, is_drawn, strict=True)]

    @cached_property
    def days(self) -> list[MissingDays]:
        return [MissingDays(each, self.health) for each in self.imputed] if self.is_joint else []

    @cached_property
    def curves(self) -> ImputedCurvesBlock:
        return ImputedCurvesBlock(replace(self.hierarchy, rounds=ROUNDS), self.health, self.is_joint)

    def initial_state(self, chains: int, generator: Generator) -> State:
        state = self._start_curves(chains, generator)
        shape = (*state["site_noise"].shape[:3], self.series_map.strata * self.health.nuisance_size)
        state["nuisance_noise"] = random.normal(shape, site_stream(generator))
        for each, series in self._with_series():
            first_fit = each.first_fit
            scores = starting_scores(first_fit.evidence, first_fit.typical_scores, chains, generator)
            own = series.first_values(scores["site_effects"], first_fit.trend, site_stream(generator))
            state |= under(each.prefix, own | under(SCOPE, scores))
        state |= self.parameters.initial_state(chains)
        return state | self.curves.start(state)

    def record(self, state: State) -> State:
        parameters = []
        for each in self.imputed:
            own, variance = within(each.prefix + SCOPE, state), state[f"{each.prefix}variance"]
            factor = spread_at(own["site_prior"])[0].diag_embed()
            parameters.append((own["national"], own["site_effects"], factor, variance))
        return super().record(state) | self.describe_exposures(parameters)

    def describe_exposures(self, parameters: Sequence[tuple[Tensor, Tensor, Tensor, Tensor]]) -> State:
        """The exposure models' quantities, from each one's ζ, sites' scores, diag τ and σ_c²."""
        described = [
            {
                "partial_autocorrelation": each.model.partial_autocorrelations(national[..., 0, :]),
                "partial_autocorrelation_site_sd": torch.linalg.vector_norm(factor, dim=-1),
                "site_partial_autocorrelation": each.model.partial_autocorrelations(sites),
                "site_log_exposure_sd": variance.sqrt() if each.is_lone else variance.sqrt()[..., None],
            }
            for each, (national, sites, factor, variance) in zip(self.imputed, parameters, strict=True)
        ]
        return {name: torch.cat([own[name] for own in described], -1) for name in described[0]}

    def fitted(self, state: State, generator: Generator | None) -> Family:
        """The counts' family at this draw. Where the state has no nuisance, it is drawn from its approximation."""
        health, expanded = self.health.given(state), self.health.expanded(state)
        effects, noise = self.series_map.spread(state["site_effects"]), self.series_map.split(state["nuisance_noise"])
        if not health.nuisance_size:
            assert generator
            noise = random.normal((*effects.shape[:-1], health.confounders.shape[-1]), generator)
        nuisance = health.for_state(state).nuisance_mean(effects) + noise
        return health.family.moved(health.exposure_change(expanded, effects) + matvec(health.confounders, nuisance))

    def conditionals(self, state: State) -> dict[str, tuple[Tensor, Tensor]]:
        return {}

    def site_lengths(self) -> dict[str, np.ndarray | None]:
        return super().site_lengths() | self._missing_lengths()

    def final_tables(self, run: Run) -> dict[str, pd.DataFrame]:
        sites, tables = self.data.sites, {}
        if run.settings.method != "nuts":  # which keeps no moments
            tables["imputed"] = imputed_table(self.imputed, sites, run.chains.state, self.health.margin)
            if sites.is_daily is not None and sites.is_daily.any():
                tables["hidden_days"] = hidden_table(self.imputed, sites, run)
        if self.data.daily_alone and (alone := self.data.daily_alone()):
            tables["daily_only"] = daily_only_table(alone, run.settings.seed, run.generator.device)
        return tables

    def joint(self) -> State:
        # Pyro is slow to import, and most runs need none.
        from bayes_epi.models.distributed_lag.imputation.joint import exposures_log_risk, sample_exposure
        from bayes_epi.models.distributed_lag.joint import sample_curves

        self._require_a_joint()
        health, series, parameters = self.health, {}, []
        for each in self.imputed:
            series[each.index], own = sample_exposure(each.model, each.prefix)
            parameters.append(own)
        curves = sample_curves(self.hierarchy)
        log_risk = exposures_log_risk(health, series, self.series_map.spread(curves.sites))
        # The nuisance is flat, so measuring it from the reference fit changes nothing.
        predictor = (log_risk - health.reference[0, 0]) * health.is_used[0, 0]
        family = self._observe_counts(health.family, health.confounders[0, 0], predictor)
        return self._described(*curves) | family | self.describe_exposures(parameters)

    def joint_values(self, state: State) -> State:
        from bayes_epi.models.distributed_lag.imputation.joint import exposure_values

        self._require_a_joint()
        values = super().joint_values(state)
        for each, series in self._with_series():
            values |= under(each.prefix, exposure_values(series, each.view(state)))
        return values | ({"nuisance": self.series_map.split(state["nuisance"])} if self.health.nuisance_size else {})

    def _with_series(self) -> list[tuple[ImputedExposure, SeriesBlock]]:
        return list(zip(self.imputed, self.series, strict=True))

    def _missing_lengths(self) -> dict[str, np.ndarray]:
        """How much each site at hand takes of the axes that hold its missing days and censored readings."""
        return {
            each.prefix + axis: lengths
            for each, series in self._with_series()
            for axis, lengths in series.site_lengths().items()
        }

    def _exposure_series(self, state: State, attribution: Attribution) -> Sequence[Tensor]:
        """A draw of the missing days, since their expectations would pass a level too seldom."""
        margin, exposures = self.health.margin, list(attribution.exposures)
        for each, series in self._with_series():
            whole = each.model.with_imputed(state[each.prefix + ("drawn" if series.keeps_draw else "imputed")])
            exposures[each.index] = self.data.series.spread(whole[..., margin - attribution.lead : -margin])
        return exposures

    def _require_a_joint(self) -> None:
        if not self.settings.has_joint_density:
            raise InputError(f"{NO_JOINT_DENSITY}.")

    def _blocks(self) -> list[Block]:
        kinds: list[Sequence[Block]] = [kind for kind in (self.scores, self.days, self.series) if kind]
        own = [OfExposure(each, kind[at]) for at, each in enumerate(self.imputed) for kind in kinds]
        return [*own, NewApproximation(self.curves, 1 if self.is_joint else SeriesBlock.every), self.curves]

    def _state_schema(self) -> list[Variable]:
        def on_site_axis(variable: Variable) -> Variable:
            axes = (self.site_axis if axis == "site" else axis for axis in variable.axes.split())
            return replace(variable, axes=" ".join(axes))

        one = [*SERIES_STATE, *scoped(SCOPE, SCORES_STATE)]
        exposures = [on_site_axis(variable) for each in self.imputed for variable in scoped(each.prefix, one)]
        return [*super()._state_schema(), NUISANCE, *exposures]

    def _own_parameters(self) -> OwnParameters:
        return self.health.parameters

    def _exact_likelihood(self) -> None:
        """It changes with the exposure, so `ImputedCurvesBlock` holds it."""

    def _quantities(self) -> list[Quantity]:
        site, orders = {self.site_axis: self.data.sites.names}, [each.model.layout.order for each in self.imputed]
        lag: dict[str, Sequence] = {"order": list(range(1, orders[0] + 1))}
        exposure: dict[str, Sequence] = {}
        if len(self.terms) > 1:
            names = [each.name for each in self.imputed]
            labels = [f"{name}, {k + 1}" for name, order in zip(names, orders, strict=True) for k in range(order)]
            lag, exposure = {"exposure_order": labels}, {"imputed_exposure": names}
        return [
            *super()._quantities(),
            Quantity("partial_autocorrelation", lag),
            Quantity("partial_autocorrelation_site_sd", lag, "reported"),
            Quantity("site_partial_autocorrelation", site | lag, "reported"),
            Quantity("site_log_exposure_sd", site | exposure, "reported"),
        ]


class ImputedSeparateCurvesModel(ImputedLagModel, SeparateCurvesModel):
    """Here the lag model's `site` is a series, so the exposure models' sites have an axis of their own."""

    site_axis = "exposure_site"

    def site_lengths(self) -> dict[str, np.ndarray | None]:
        """Workers hold series, and all of a site's together. So what belongs to a site goes with its first."""
        by_site = self._missing_lengths() | {self.site_axis: np.ones(self.imputed[0].model.layout.shape[0], int)}
        return super().site_lengths() | {axis: self.data.series.at_first_series(own) for axis, own in by_site.items()}
