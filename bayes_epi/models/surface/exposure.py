"""A surface as a cohort's first stage. This is all of it that a cohort's fit uses."""

import hashlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from bayes_epi.config.sampler import SamplerSettings
from bayes_epi.config.settings import Places, Windows
from bayes_epi.data.table import Table, load_table
from bayes_epi.engine.run import Run
from bayes_epi.engine.stages import complete_stage
from bayes_epi.errors import InputError, Note
from bayes_epi.models.batching import grouped
from bayes_epi.models.surface.data.monitors import Monitors, SurfaceForm, read_monitors
from bayes_epi.models.surface.data.prepare import field_notes
from bayes_epi.models.surface.data.targets import read_targets, target_notes
from bayes_epi.models.surface.model import SurfaceModel
from bayes_epi.models.surface.report.predictive import FittedSurface
from bayes_epi.models.surface.report.present import surface_methods
from bayes_epi.models.surface.report.tables import persistence_doubts, validation_table
from bayes_epi.models.surface.sampler.field import Field
from bayes_epi.models.surface.sampler.knots import KnotModel
from bayes_epi.models.surface.sampler.stacked import field_layout
from bayes_epi.models.surface.settings import GaussianProcess, MonitorData, ProcessConvolution, SurfaceSettings
from bayes_epi.models.surface.study.replicates import fit_fields, read_field
from bayes_epi.ops.linalg import gram
from bayes_epi.outputs.provenance import fitted_settings, inherited_notes
from bayes_epi.outputs.run_folder import RunFolder
from bayes_epi.outputs.summary import run_facts, summarise
from bayes_epi.parts.predicted_exposure import PredictedExposure

MOST_STUDY_DRAWS = 2000
K = TypeVar("K")


@dataclass(frozen=True)
class SurfaceFit:
    """A fitted surface, with what a cohort must say of it."""

    fitted: FittedSurface
    digests: dict[str, str] = field(default_factory=dict)
    notes: list[Note] = field(default_factory=list)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    converged: bool = True
    is_reused: bool = False
    """Whether several analyses will ask for the same people, as a study's methods do."""

    def predict(self, table: Table, places: Places, windows: Windows) -> PredictedExposure:
        return (_ReusedExposure if self.is_reused else _Exposure)(self, table, places, windows)


def fit_surface(
    data: MonitorData, form: SurfaceForm | None, unit: str | None, seed: int, device: torch.device
) -> SurfaceFit:
    table = load_table(data)
    monitors, notes = read_monitors(table, data, form or GaussianProcess(), device, unit)
    model, tables = SurfaceModel(Field.of(monitors)), {}
    notes += field_notes(model.field)
    fitted = FittedSurface.of(model.field, {})
    if model.field.estimated:
        run = complete_stage("surface", Run(model, SamplerSettings(seed=seed), device), table.digest)
        fitted, facts, tables["surface"] = model.fitted(run), run_facts(run, []), summarise(run).reset_index()
        notes.append(Note(f"The surface: {facts['verdict'].split(' Draw more')[0]}", not facts["converged"]))
        notes += [Note(**note) for note in facts["notes"]]
    if monitors.days > 1:
        notes += [Note(text, warning=True) for text in persistence_doubts(validation_table(fitted))]
    return SurfaceFit(fitted, {"exposure.monitors.path": table.digest}, notes, tables)


def fit_surfaces(
    wanted: Mapping[K, tuple[MonitorData, SurfaceForm | None]], seed: int, device: torch.device
) -> dict[K, SurfaceFit]:
    """In batches, for a study. One whose readings are bad is left out, and `fit_surface` says why."""
    fields, fits = {}, {}
    for key, (data, form) in wanted.items():
        with suppress(InputError):
            fields[key] = read_field(data, form or GaussianProcess(), device)
    sampler = SamplerSettings(seed=seed, max_draws=MOST_STUDY_DRAWS)
    for batch in grouped(fields, field_layout):
        for key, (fitted, converged) in zip(batch, fit_fields(list(batch.values()), sampler, device), strict=True):
            fits[key] = SurfaceFit(fitted, converged=converged, is_reused=True)
    return fits


def load_surface(folder: RunFolder, device: torch.device) -> SurfaceFit:
    if folder.read_config()[0].get("model") != "surface" or not folder.summary.exists():
        raise InputError(f"{folder.path} is not a finished surface run. Give one, or the monitors themselves.")
    settings = fitted_settings(folder, SurfaceSettings)
    stored, posterior = folder.read_group("constant_data"), folder.read_group("posterior")
    field = Field.of(Monitors.restored(stored, settings.surface, settings.data.on_sphere, device))
    draws = {name: torch.tensor(posterior[name].to_numpy(), device=device) for name in field.estimated}
    notes = inherited_notes(folder, "The surface")
    notes += [Note(text, warning=True) for text in persistence_doubts(folder.read_table("validation"))]
    notes += [Note(" ".join(first_stage_methods(settings.data, settings.surface)), topic="method"), *field_notes(field)]
    digest = hashlib.sha256(folder.posterior.read_bytes()).hexdigest()
    return SurfaceFit(FittedSurface.of(field, draws), {"exposure.run.path": digest}, notes)


def first_stage_methods(data: MonitorData, form: SurfaceForm | None) -> list[str]:
    return surface_methods(form or GaussianProcess(), f"{data.value} at monitors", bool(data.date))


class _Exposure(PredictedExposure):
    def __init__(self, fit: SurfaceFit, table: Table, places: Places, windows: Windows) -> None:
        self._surface, monitors = fit.fitted, fit.fitted.field.monitors
        self._people = read_targets(table, places, windows, monitors)
        super().__init__(self._people.complete, fit.digests, list(fit.notes), fit.tables, monitors.form.log)
        if self.complete.any():
            self.notes += target_notes(self._people.at(np.flatnonzero(self.complete)), fit.fitted.field, table.origin)
        if monitors.days > 1 and windows.start is None:
            self.notes.append(Note("With no `start` and `end`, everyone's exposure is the mean of all monitored days."))

    def moments(self, rows: np.ndarray, sets: Tensor) -> tuple[Tensor, Tensor]:
        return self._surface.moments(self._people.at(rows), sets)

    def factor(self, rows: np.ndarray) -> tuple[Tensor, Tensor] | None:
        knots = self.first_stage(rows)
        return knots.predictive(self._surface.draws) if knots else None

    def first_stage(self, rows: np.ndarray) -> KnotModel | None:
        monitors = self._surface.field.monitors
        is_low_rank = isinstance(monitors.form, ProcessConvolution) and monitors.days == 1
        return KnotModel(self._surface.field, self._people.at(rows)) if is_low_rank else None


class _ReusedExposure(_Exposure):
    """Where there is a narrow factor, it is found once, and all the moments come from it."""

    def moments(self, rows: np.ndarray, sets: Tensor) -> tuple[Tensor, Tensor]:
        narrow = self.factor(rows)
        return (narrow[0], gram(narrow[1][sets].mT)) if narrow else super().moments(rows, sets)

    def factor(self, rows: np.ndarray) -> tuple[Tensor, Tensor] | None:
        return (self._everyone[0][rows], self._everyone[1][rows]) if self._everyone else None

    @cached_property
    def _everyone(self) -> tuple[Tensor, Tensor] | None:
        return super().factor(np.arange(len(self.complete)))
