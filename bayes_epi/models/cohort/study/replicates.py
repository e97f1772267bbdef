"""Many cohorts as one batch. Their surfaces are fitted together first, and only once for all the methods."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from bayes_epi.data.table import Table, load_table
from bayes_epi.models.batching import Batching, Member, Replicate, as_batch, layout_of, side_by_side
from bayes_epi.models.cohort.data.exposures import read_source
from bayes_epi.models.cohort.data.prepare import Cohort, read_cohort
from bayes_epi.models.cohort.model import CohortModel, ExposurePrior
from bayes_epi.models.cohort.sampler.latent import Sparse
from bayes_epi.models.cohort.settings import CohortSettings
from bayes_epi.models.surface.exposure import fit_surfaces
from bayes_epi.ops.vecchia import Vecchia
from bayes_epi.parts.predicted_exposure import LinearFirstStage, PredictedExposure


class StudiedCohort(CohortSettings):
    known_exposure: str | None = None
    """A column of each person's true exposure, to be used in place of `exposure`."""


class _KnownSource(PredictedExposure):
    def __init__(self, values: np.ndarray, device: torch.device) -> None:
        super().__init__(~np.isnan(values), {})
        self._values = torch.tensor(values, device=device)

    def moments(self, rows: np.ndarray, sets: Tensor) -> tuple[Tensor, Tensor]:
        return self._values[rows], self._values.new_zeros(*sets.shape, sets.shape[1])


def first_stage(replicates: Sequence[Replicate], device: torch.device) -> None:
    wanted = {}
    for at, replicate in enumerate(replicates):
        settings, exposure = replicate.settings, replicate.settings.exposure
        if exposure.monitors and not settings.known_exposure and _surface_key(settings) not in replicate.memo:
            wanted[at] = exposure.monitors, exposure.surface
    for at, fit in fit_surfaces(wanted, replicates[0].settings.sampler.seed, device).items():
        replicates[at].memo[_surface_key(replicates[at].settings)] = fit


def read(replicate: Replicate, device: torch.device) -> Member[Cohort]:
    settings, memo = replicate.settings, replicate.memo
    surface = None if settings.known_exposure else memo.get(_surface_key(settings))

    def source_of(table: Table, given: CohortSettings, device: torch.device) -> PredictedExposure:
        if settings.known_exposure:
            return _KnownSource(table.numbers(settings.known_exposure), device)
        if surface is None:
            return read_source(table, given, device)
        key = (_surface_key(given), table.digest, given.data.model_dump_json())
        if key not in memo:
            memo[key] = surface.predict(table, given.data, given.data)
        return memo[key]

    cohort = read_cohort(load_table(settings.data), _plugged_in_if_known(settings), device, source_of)
    priors = {kind: _prior_layout(prior) for kind, prior in cohort.priors.items()}
    return Member(
        layout_of(cohort.regression.basis.shape, cohort.terms, priors), cohort, surface.converged if surface else True
    )


def stack(cohorts: Sequence[Cohort], device: torch.device) -> CohortModel:
    first, regressions = cohorts[0], [cohort.regression for cohort in cohorts]
    parts = side_by_side(regressions, "outcome", "basis", "predicted", "effect_sd", "residual_scale")
    regression = replace(first.regression, unscaling=as_batch(each.unscaling for each in regressions), **parts)
    priors = {kind: _stack_priors([cohort.priors[kind] for cohort in cohorts]) for kind in first.priors}
    increments = regression.outcome.new_tensor([[cohort.increment] for cohort in cohorts])
    return CohortModel(regression, priors, first.terms, increments)


def _plugged_in_if_known(settings: StudiedCohort) -> StudiedCohort:
    if not settings.known_exposure:
        return settings
    prior = settings.exposure.prior.model_copy(update={"kind": ["plug_in"]})
    return settings.model_copy(update={"exposure": settings.exposure.model_copy(update={"prior": prior})})


def _surface_key(settings: CohortSettings) -> Hashable:
    """A data set's tables are the same objects under every method."""
    monitors = settings.exposure.monitors
    return monitors and (id(monitors.path), monitors.model_dump_json(), settings.exposure.surface)


def _prior_layout(prior: ExposurePrior) -> Hashable:
    if isinstance(prior, LinearFirstStage):
        return prior.layout
    return layout_of(type(prior), prior.size, prior.vecchia.sets if isinstance(prior, Sparse) else None)


def _stack_priors(priors: Sequence) -> ExposurePrior:
    first = priors[0]
    if isinstance(first, LinearFirstStage):
        return first.stacked(priors)
    if isinstance(first, Sparse):
        weights = torch.cat([prior.vecchia.weights for prior in priors])
        return type(first)(torch.cat([prior.mean for prior in priors]), Vecchia(first.vecchia.sets, weights))
    return replace(first, **side_by_side(priors, *vars(first)))


BATCHING = Batching(read, stack, first_stage, StudiedCohort)
