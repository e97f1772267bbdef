"""From the long table to each site's complete days, and from those to padded tensors."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from bayes_epi.data.calendar import SiteCalendar, lagged, site_calendars
from bayes_epi.data.design import Design
from bayes_epi.data.table import Table
from bayes_epi.engine.site_share import WHOLE, SiteShare
from bayes_epi.models.counts import read_counts, read_population
from bayes_epi.models.distributed_lag.basis import lag_basis
from bayes_epi.models.distributed_lag.first_stage import SiteSeries
from bayes_epi.models.distributed_lag.settings import LagModelSettings, Lags


@dataclass(frozen=True)
class SiteDays:
    """One site on its calendar. Arrays are `[day]` or `[day, column]`, with NaN for missing values."""

    calendar: SiteCalendar
    counts: np.ndarray
    population: np.ndarray
    exposure: np.ndarray
    design: Design

    @cached_property
    def confounders(self) -> np.ndarray:
        """Built when first asked for, so only by the worker that holds the site."""
        return self.design.build(self.calendar).values

    def complete_days(self, lags: Lags) -> tuple[np.ndarray, dict[str, int]]:
        """Which days can be used, and how many others lack what. A day counts under its first reason."""
        needs = {
            "no_outcome": self.counts[:, None],
            "no_population": self.population[:, None],
            "no_exposure": lagged(self.exposure, lags.min, lags.max),
            "no_confounder": self.confounders,
        }
        usable, lost = np.ones(len(self.counts), bool), {}
        for reason, values in needs.items():
            lacking = np.isnan(values).any(1)
            lost[reason], usable = int((usable & lacking).sum()), usable & ~lacking
        return usable, lost


def read_sites(table: Table, settings: LagModelSettings) -> list[SiteDays]:
    data = settings.data
    counts, population = read_counts(table, data.outcome), read_population(table, data.population)
    exposure = table.numbers(data.exposure)
    design = Design(settings.confounders, table, "confounders", data.date, intercept=True)
    filled = design.filled | ~np.isnan(counts) | ~np.isnan(exposure)
    return [
        SiteDays(days, days.place(counts), days.place(population), days.place(exposure), design)
        for days in site_calendars(table, data.site, data.date, filled)
    ]


def stack_sites(
    sites: Sequence[SiteDays],
    usable: Sequence[np.ndarray],
    settings: LagModelSettings,
    device: torch.device,
    share: SiteShare = WHOLE,
) -> SiteSeries:
    """Usable days close ranks, unless imputation needs each to keep its place in the calendar."""
    lags, basis = settings.lags, lag_basis(settings.lags)
    effects = basis.shape[1]
    width = max(share.gather(max(site.confounders.shape[1] for site in sites))) + effects
    length = max(width, *share.gather(max(len(days) if settings.impute else days.sum() for days in usable)))
    columns, (counts, population) = np.zeros((len(sites), width, length)), np.zeros((2, len(sites), length))
    for index, (site, days) in enumerate(zip(sites, usable, strict=True)):
        rows = np.flatnonzero(days) if settings.impute else slice(days.sum())
        columns[index][: site.confounders.shape[1], rows] = site.confounders[days].T
        columns[index][-effects:, rows] = np.einsum("tl,lk->kt", lagged(site.exposure, lags.min, lags.max)[days], basis)
        counts[index, rows], population[index, rows] = site.counts[days], site.population[days]
    tensors = [torch.as_tensor(array, device=device)[None, None] for array in (columns, counts, population)]
    return SiteSeries(tensors[0].mT, tensors[1], tensors[2], effects)
