"""Whom to predict for: each person's place, covariates and window of days."""

from dataclasses import dataclass, fields, replace

import numpy as np
import pandas as pd
import torch
from scipy.spatial import KDTree
from torch import Tensor

from bayes_epi.config.settings import Places
from bayes_epi.data.coordinates import read_places
from bayes_epi.data.table import Table
from bayes_epi.errors import InputError, Note, counted
from bayes_epi.models.surface.field import Field
from bayes_epi.models.surface.monitors import Monitors, mean_covariates
from bayes_epi.models.surface.settings import ProcessConvolution, Windows
from bayes_epi.ops.space import embedded


@dataclass(frozen=True)
class Targets:
    labels: np.ndarray
    places: Tensor  # [person, 2]
    covariates: Tensor  # [person, term]
    window: Tensor  # [person, 2]: the first day, and the one after the last

    @classmethod
    def over_all_days(cls, places: Tensor, monitors: Monitors) -> "Targets":
        """With the monitors' mean covariates."""
        window = torch.tensor([0, monitors.days], device=places.device).expand(len(places), -1)
        return cls(np.arange(len(places)), places, monitors.covariates.mean(0).expand(len(places), -1), window)

    @property
    def complete(self) -> np.ndarray:
        return (
            (torch.cat([self.places, self.covariates], -1).isfinite().all(-1) & (self.window >= 0).all(-1))
            .cpu()
            .numpy()
        )

    def at(self, rows: np.ndarray) -> "Targets":
        index = torch.tensor(rows, device=self.places.device)
        tensors = {field.name: getattr(self, field.name)[index] for field in fields(self)[1:]}
        return replace(self, labels=self.labels[rows], **tensors)


def person_labels(table: Table, column: str | None) -> np.ndarray:
    if column is None:
        return table.cells.index.to_numpy()
    labels = table.labels(column)
    table.require(column, ~pd.Series(labels).duplicated().to_numpy(), "'{}' names an earlier row too. Keep one")
    return labels


def read_targets(table: Table, places: Places, windows: Windows, monitors: Monitors) -> Targets:
    if not places.place_columns or places.on_sphere != monitors.on_sphere:
        keys = "`lon` and `lat`" if monitors.on_sphere else "`x` and `y`"
        raise InputError(f"{table.origin}: the monitors have {keys}, so the people need those too.")
    arrays = (
        read_places(table, places),
        mean_covariates(table, monitors.form).values,
        _windows(table, windows, monitors),
    )
    return Targets(person_labels(table, windows.id), *(torch.tensor(x, device=monitors.places.device) for x in arrays))


def reach_notes(targets: Targets, field: Field, origin: str) -> list[Note]:
    """Far is further from every monitor than half their span, or for a process convolution, off its grid."""
    monitors = field.monitors

    def beyond(places: Tensor, anchors: Tensor, limit: float) -> np.ndarray:
        points, tree = (embedded(x, monitors.on_sphere).cpu().numpy() for x in (places, anchors))
        return KDTree(tree).query(points)[0] > limit

    reach = float(field.distances(monitors.places, monitors.places).max()) / 2
    far = beyond(targets.places, monitors.places, reach)
    if far.mean() > 0.5 > beyond(targets.places.flip(-1), monitors.places, reach).mean():
        raise InputError(
            f"{origin}: the people lie far from the monitors, but not with their coordinates swapped. Swap the keys."
        )
    unit, is_grid = " km" * monitors.on_sphere, isinstance(monitors.form, ProcessConvolution)
    off_grid = beyond(targets.places, field.knots, field.spacing) if is_grid else far & False
    faults = [
        (far, f"over {reach:.3g}{unit} from every monitor, so the readings say little of their exposure."),
        (off_grid, "off the grid, where it understates the uncertainty. Widen surface.extent."),
    ]
    return [
        Note(f"{counted(who.sum(), 'person lives', 'people live')} {text}", True) for who, text in faults if who.any()
    ]


def _windows(table: Table, windows: Windows, monitors: Monitors) -> np.ndarray:
    """A person who lacks a date gets -1."""
    if windows.start is None or windows.end is None:
        return np.tile([0, monitors.days], (len(table), 1))
    if monitors.first_date is None:
        raise InputError("`start` and `end` need readings with dates. Give the monitors' `date`.")
    dated, days = ~table.is_missing(windows.start) & ~table.is_missing(windows.end), np.full((len(table), 2), -1)
    rows = table.rows(dated)
    first, last = ((rows.dates(name) - monitors.first_date).astype(int) for name in (windows.start, windows.end))
    rows.require(windows.end, last >= first, "the window ends on {}, before it starts. Correct it")
    fault = (
        f"{{}} lies outside the monitored dates, {monitors.first_date} to {monitors.first_date + monitors.days - 1}. "
        "Correct it, add readings, or leave the person out"
    )
    rows.require(windows.start, first >= 0, fault)
    rows.require(windows.end, last < monitors.days, fault)
    days[dated] = np.column_stack([first, last + 1])
    return days
