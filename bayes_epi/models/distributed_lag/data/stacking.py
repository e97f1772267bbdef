"""Placing each site's knots, and laying its complete days in padded tensors."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from bayes_epi.engine.sites import ALL_SITES, SiteSums
from bayes_epi.parts.families.first_stage import SiteSeries
from bayes_epi.parts.terms.series import placed
from bayes_epi.time_series.data.series import SiteDays, readings_of


def with_knots(series: Sequence[SiteDays], sites: np.ndarray) -> list[SiteDays]:
    """Place each exposure's knots and increment. `sites` numbers each series' site, whose strata share them."""
    strata = [[series[index] for index in np.flatnonzero(sites == site).tolist()] for site in range(sites.max() + 1)]
    by_exposure = [
        placed([each.exposures[index] for each in series], [readings_of(own, index) for own in strata], sites.tolist())
        for index in range(len(series[0].exposures))
    ]
    return [replace(each, exposures=own) for each, own in zip(series, zip(*by_exposure, strict=True), strict=True)]


def stacked_shape(sites: Sequence[SiteDays], keeps_calendar: bool, over_sites: SiteSums = ALL_SITES) -> tuple[int, int]:
    """The days and columns to which every site is padded."""
    width = over_sites.largest(max(site.confounder_count for site in sites)) + sites[0].effects
    length = max(len(site.counts) if keeps_calendar else int(site.usable.sum()) for site in sites)
    return over_sites.largest(max(width, length)), width


def stack_sites(
    sites: Sequence[SiteDays], keeps_calendar: bool, device: torch.device, shape: tuple[int, int] | None = None
) -> SiteSeries:
    """Usable days close ranks, unless imputation needs each to keep its place in the calendar."""
    effects, (length, width) = sites[0].effects, shape or stacked_shape(sites, keeps_calendar)
    columns, (counts, population, sets) = np.zeros((len(sites), width, length)), np.zeros((3, len(sites), length))
    for index, site in enumerate(sites):
        days = site.usable
        rows = np.flatnonzero(days) if keeps_calendar else slice(days.sum())
        columns[index][: site.confounder_count, rows] = site.take_confounders()[days].T
        columns[index][-effects:, rows] = np.concatenate([series.columns(days) for series in site.exposures])
        counts[index, rows], population[index, rows] = site.counts[days], site.population[days]
        if site.matching:
            sets[index, rows] = np.unique(site.sets[days], return_inverse=True)[1]
    tensors = [torch.as_tensor(array, device=device)[None, None] for array in (columns, counts, population, sets)]
    return SiteSeries(tensors[0].mT, tensors[1], tensors[2], effects, tensors[3] if sites[0].matching else None)
