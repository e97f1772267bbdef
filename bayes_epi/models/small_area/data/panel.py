"""One stratum's series end to end, so that a formula or a basis is worked out once and means the same in every area."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayes_epi.data.calendar import SiteCalendar
from bayes_epi.data.design import SplitColumns
from bayes_epi.data.matched_sets import combinations_of, informative
from bayes_epi.parts.terms.series import ExposureSeries
from bayes_epi.time_series.data.series import SiteDays, first_reasons


@dataclass(frozen=True)
class Panel:
    """Arrays are by row. A row is a day of one area, or padding that keeps a lag from reaching across a gap."""

    area: np.ndarray
    """Its place among all the areas."""
    is_day: np.ndarray
    dates: np.ndarray
    counts: np.ndarray
    population: np.ndarray
    exposures: tuple[ExposureSeries, ...]
    confounders: SplitColumns
    sets: np.ndarray
    """A number for each area's matched sets, or NaN. With no `matching`, an area is one set."""

    @classmethod
    def of(cls, series: Sequence[SiteDays], areas: Sequence[int], exposures: Sequence[ExposureSeries]) -> "Panel":
        """`exposures` have the knots and increments that all areas share."""
        first, step = series[0], series[0].calendar.step
        reach = max(first.design.most_lag, *(each.exposure.lags.max for each in exposures))
        days = [_days_with_padding(site, reach) for site in series]

        def end_to_end(arrays: Sequence[np.ndarray], padding: float) -> np.ndarray:
            return np.concatenate([np.append(own, padding)[at] for own, at in zip(arrays, days, strict=True)])

        is_day, area = np.concatenate(days) >= 0, np.repeat(areas, [len(own) for own in days])
        dates = np.concatenate([site.calendar.dates[at.clip(0)] for site, at in zip(series, days, strict=True)])
        calendar = SiteCalendar("", dates, end_to_end([site.calendar.rows for site in series], -1), step)
        keys = first.matching.of(calendar) if first.matching else np.zeros(len(dates))
        values = [end_to_end([site.exposures[at].values for site in series], np.nan) for at in range(len(exposures))]
        return cls(
            area=area,
            is_day=is_day,
            dates=dates,
            counts=end_to_end([site.counts for site in series], np.nan),
            population=end_to_end([site.population for site in series], np.nan),
            exposures=tuple(replace(each, values=own) for each, own in zip(exposures, values, strict=True)),
            confounders=first.design.build_split(calendar, is_day),
            sets=np.where(np.isnan(keys), np.nan, combinations_of([area, np.nan_to_num(keys)])),
        )

    @cached_property
    def lacking(self) -> dict[str, np.ndarray]:
        """The days that are not used, each under its first reason."""
        lacking = {
            "no_outcome": np.isnan(self.counts),
            "no_population": np.isnan(self.population),
            "no_exposure": ~np.all([series.is_known for series in self.exposures], 0),
            "no_confounder": self.confounders.is_missing,
            "no_set": np.isnan(self.sets),
        }
        lacking["unmatched"] = ~informative(self.sets, self.counts, ~np.any(list(lacking.values()), 0))
        return first_reasons(lacking, self.is_day)

    @cached_property
    def usable(self) -> np.ndarray:
        return self.is_day & ~np.any(list(self.lacking.values()), 0)


def _days_with_padding(site: SiteDays, reach: int) -> np.ndarray:
    """Places on its calendar, with -1 for padding. A gap is kept only as far as a lag can reach across it."""
    is_kept = site.calendar.rows >= 0
    if all(series.exposure.lags.min for series in site.exposures) and len(
        is_kept
    ):  # a day then needs no row of its own
        is_kept |= ~np.isnan(site.counts) & np.all([series.is_known for series in site.exposures], 0)
    kept = np.flatnonzero(is_kept)
    places = np.minimum(np.diff(kept, prepend=-reach - 1), reach + 1).cumsum() - 1
    days = np.full(places.max(initial=-1) + 1, -1)
    days[places] = kept
    return days
