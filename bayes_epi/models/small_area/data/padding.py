"""From a panel's usable rows to tensors in which every area has as many sets, and every set as many days."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from bayes_epi.config.sampler import SamplerSettings
from bayes_epi.engine.memory import require_room
from bayes_epi.errors import counted
from bayes_epi.models.small_area.data.panel import Panel
from bayes_epi.models.small_area.sampler.likelihood import StratumCounts
from bayes_epi.ops.in_parts import site_parts
from bayes_epi.parts.families import Family
from bayes_epi.parts.families.first_stage import CONFOUNDER_TOLERANCE

# The counts, the baseline and its successor, and each day's date.
BYTES_BESIDE_COLUMNS = 32


@dataclass(frozen=True)
class SetLayout:
    """Where the usable rows of some areas lie."""

    rows: np.ndarray
    """In the panel, in order of area and date."""
    area: np.ndarray
    """Each one's place among those areas."""
    day: np.ndarray
    set: np.ndarray
    shape: tuple[int, int, int]

    @classmethod
    def of(cls, panel: Panel, areas: np.ndarray) -> "SetLayout":
        rows = np.flatnonzero(panel.usable & np.isin(panel.area, areas))
        area, sets = np.searchsorted(areas, panel.area[rows]), panel.sets[rows].astype(int)
        sets = (np.bincount(sets) > 0).cumsum()[sets] - 1  # numbered in order of area, with none empty
        sizes, day = np.bincount(sets), np.empty(len(rows), int)
        day[np.argsort(sets, kind="stable")] = np.arange(len(rows)) - np.repeat(sizes.cumsum() - sizes, sizes)
        first = np.full(len(areas), len(sizes))
        np.minimum.at(first, area, sets)
        place = sets - first[area]
        return cls(rows, area, day, place, (len(areas), day.max(initial=0) + 1, place.max(initial=0) + 1))

    def padded(self, values: np.ndarray) -> np.ndarray:
        """`[area, day, set]`, from a value for each of the rows."""
        cells = np.zeros(self.shape, values.dtype)
        cells[self.area, self.day, self.set] = values
        return cells


def stratum_counts(
    panel: Panel,
    layout: SetLayout,
    sites: np.ndarray,
    family: type[Family],
    sampler: SamplerSettings,
    device: torch.device,
) -> StratumCounts:
    """One replicate, at no effect of anything. `sites` has the site of each of the layout's areas."""
    confounders, rows = panel.confounders, layout.rows
    width = sum(series.exposure.size for series in panel.exposures) + len(confounders.by_row.names)
    _require_memory(layout.shape, width, sampler, device)
    is_day, date = layout.padded(np.ones(len(rows), bool)), layout.padded(confounders.date_of_row[rows])
    columns = torch.empty(len(sites), width, is_day[0].size, dtype=StratumCounts.day_precision, device=device)
    for some in site_parts(len(sites), width * is_day[0].size):
        own = slice(*np.searchsorted(layout.area, [some.start, some.stop]))
        cells = np.zeros((some.stop - some.start, width, *layout.shape[1:]))
        cells[layout.area[own] - some.start, :, layout.day[own], layout.set[own]] = _columns(panel, rows[own])
        columns[some] = torch.as_tensor(_centred(cells, is_day[some, None]), device=device).flatten(-2)

    def batch(values: np.ndarray) -> Tensor:
        return torch.as_tensor(values, device=device)[None]

    return StratumCounts.at_zero(
        family=family,
        sites=torch.tensor(sites.clip(0), device=device),
        counts=batch(layout.padded(panel.counts[rows])),
        population=batch(layout.padded(panel.population[rows])),
        columns=columns[None],
        date=batch(np.where(is_day, date, date[:, :1])),
        date_columns=batch(np.nan_to_num(confounders.by_date.values)),
    )


def side_by_side(members: Sequence[StratumCounts]) -> StratumCounts:
    """Replicates differ in which sets have an event, so they are padded again."""
    days, sets = np.max([each.counts.shape[-2:] for each in members], 0).tolist()

    def stacked(parts: Sequence[Tensor]) -> Tensor:
        return torch.cat([pad(each, (0, sets - each.shape[-1], 0, days - each.shape[-2])) for each in parts])

    counts, baseline, date = (
        stacked([getattr(each, name) for each in members]) for name in ("counts", "baseline", "date")
    )
    return replace(
        members[0],
        counts=counts,
        baseline=baseline,
        columns=stacked([each.columns.unflatten(-1, each.counts.shape[-2:]) for each in members]).flatten(-2),
        date=date.where(baseline > 0, date[:, :, :1]),
        date_columns=torch.cat([each.date_columns for each in members]),
        dispersion=torch.cat([each.dispersion for each in members]),
    )


def _columns(panel: Panel, rows: np.ndarray) -> np.ndarray:
    """`[row, column]`: the exposures', and then the confounders that differ between areas."""
    if not len(rows):
        return np.zeros((0, 1))
    start = max(rows[0] - max(series.exposure.lags.max for series in panel.exposures), 0)
    stretches = [replace(series, values=series.values[start : rows[-1] + 1]) for series in panel.exposures]
    return np.hstack([*(series.columns(rows - start).T for series in stretches), panel.confounders.by_row.values[rows]])


def _centred(cells: np.ndarray, is_day: np.ndarray) -> np.ndarray:
    """Within sets, which keeps float32's digits for what matters. Where only rounding is left, it is zeroed."""
    centred = (cells - cells.sum(-2, keepdims=True) / is_day.sum(-2, keepdims=True).clip(1)) * is_day
    left, whole = (np.abs(each).max(-2, keepdims=True) for each in (centred, cells))
    return centred * (left > CONFOUNDER_TOLERANCE * whole)


def _require_memory(shape: tuple[int, int, int], width: int, sampler: SamplerSettings, device: torch.device) -> None:
    areas, days, sets = shape
    purpose = f"{counted(areas, 'area')} of up to {counted(days * sets, 'day')} and {counted(width, 'column')}"
    remedy = "Use fewer lags, or fewer confounders that differ between areas, or share the areas among more machines."
    size = areas * days * sets * (width * StratumCounts.day_precision.itemsize + BYTES_BESIDE_COLUMNS)
    require_room({purpose: size}, sampler, device, remedy)
