"""From settings to an analysis, and from a finished run back to its surface."""

import hashlib

import numpy as np
import torch
import xarray as xr

from bayes_epi.config.load import validate
from bayes_epi.data.table import load_table
from bayes_epi.errors import InputError, Note, counted
from bayes_epi.models.base import Analysis
from bayes_epi.models.surface.field import Field
from bayes_epi.models.surface.fitted import FittedSurface
from bayes_epi.models.surface.model import SurfaceModel
from bayes_epi.models.surface.monitors import Monitors, read_monitors
from bayes_epi.models.surface.settings import ProcessConvolution, SurfaceSettings
from bayes_epi.models.surface.tables import monitors_table
from bayes_epi.models.surface.targets import read_targets, target_notes
from bayes_epi.outputs.run_folder import RunFolder


def prepare(settings: SurfaceSettings, device: torch.device) -> Analysis:
    table = load_table(settings.data)
    monitors, notes = read_monitors(table, settings.data, settings.surface, device)
    field, digests, targets = Field.of(monitors), {"data.path": table.digest}, None
    notes += field_notes(field)
    if settings.predict:
        people = load_table(settings.predict)
        targets, digests["predict.path"] = (
            read_targets(people, settings.predict, settings.predict, monitors),
            people.digest,
        )
        if not targets.complete.any():
            raise InputError(f"{people.origin}: nobody has all of their coordinates, covariates and dates. Check them.")
        notes += target_notes(targets.at(np.flatnonzero(targets.complete)), field, people.origin)
        text = (
            f"No prediction for {counted((~targets.complete).sum(), 'row')} that lack a coordinate, covariate or date."
        )
        notes += [Note(text, warning=True)] * (not targets.complete.all())
    return Analysis(
        SurfaceModel(field, targets), digests, notes, {"data_used": monitors_table(monitors)}, monitors.stored()
    )


def field_notes(field: Field) -> list[Note]:
    form, unit, texts = field.monitors.form, " km" * field.monitors.on_sphere, []
    if isinstance(form, ProcessConvolution):
        texts.append(field.grid.describe())
    priors = {name: f"{name} half-normal with scale {float(field.scale):.3g}" for name in field.estimated}
    if form.prior_scale or form.precision_prior:
        priors = {name: text for name, text in priors.items() if name == "range"}
    if "range" in priors:
        priors["range"] = "range log-uniform from {:.4g} to {:.4g}".format(*field.log_ranges.exp().tolist()) + unit
    texts += [f"Priors scaled to the data: {'; '.join(priors.values())}."] * bool(priors)
    return [Note(text, topic="method") for text in texts]


def load_surface(folder: RunFolder, device: torch.device) -> tuple[FittedSurface, str, list[Note]]:
    """A finished run's surface, its hash, and its warnings."""
    values, _ = folder.read_config()
    if values.get("model") != "surface" or not folder.summary.exists():
        raise InputError(f"{folder.path} is not a finished surface run. Give one, or the monitors themselves.")
    settings = validate(SurfaceSettings, values, str(folder.config), folder.path, without_data=True)
    stored, posterior = (
        xr.load_dataset(folder.posterior, group=g, engine="h5netcdf") for g in ("constant_data", "posterior")
    )
    field = Field.of(Monitors.restored(stored, settings.surface, settings.data.on_sphere, device))
    draws = {name: torch.tensor(posterior[name].to_numpy(), device=device) for name in field.estimated}
    facts = folder.read_facts()
    notes = [Note(f"The surface in {folder.path}: {facts['verdict']}", warning=not facts["converged"])]
    return FittedSurface.of(field, draws), hashlib.sha256(folder.posterior.read_bytes()).hexdigest(), notes
