"""A site has one series of each imputed exposure, so its strata are laid on one calendar and pool their readings."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from bayes_epi.data.calendar import SiteCalendar
from bayes_epi.data.dates import in_prose
from bayes_epi.errors import InputError
from bayes_epi.time_series.data.series import SiteDays

# Readings of one day that differ by less than this share of their size are one reading, rounded twice.
ROUNDING = 1e-6


@dataclass(frozen=True, kw_only=True)
class _Lengthened(SiteDays):
    """A stratum on its site's calendar. Its confounders stay those of its own, as `trend` depends on the span."""

    own_calendar: SiteCalendar

    def take_confounders(self) -> np.ndarray:
        if self._built:
            return self._built.pop()
        return _placed(self.design.build(self.own_calendar).values, self.own_calendar, self.calendar.dates)


def on_one_calendar(strata: Sequence[SiteDays]) -> list[SiteDays]:
    """From the first day of any of a site's strata to the last."""
    if all(np.array_equal(stratum.calendar.dates, strata[0].calendar.dates) for stratum in strata):
        return list(strata)
    dates = np.concatenate([stratum.calendar.dates for stratum in strata])
    return [_lengthened(stratum, np.arange(dates.min(), dates.max() + 1)) for stratum in strata]


def pooled_readings(strata: Sequence[SiteDays], exposure: int) -> np.ndarray:
    """Of strata on one calendar: each day's reading, from any that has it."""
    return np.fmax.reduce([stratum.exposures[exposure].values for stratum in strata])


def with_pooled_readings(strata: Sequence[SiteDays], exposure: int) -> list[SiteDays]:
    pooled = pooled_readings(strata, exposure)
    for stratum in strata:
        own = stratum.exposures[exposure]
        if len(days := np.flatnonzero(pooled - own.values > ROUNDING * np.abs(pooled))):
            day, name = days[0], own.exposure.name
            raise InputError(
                f"impute: column '{name}' is {own.values[day]:g} on {in_prose(stratum.calendar.dates[day])} at "
                f"'{stratum.calendar.site}', and {pooled[day]:g} in another stratum of that site. A site has one "
                "series to impute. Give its strata the same readings, or make them sites of their own."
            )
    return [with_series(stratum, exposure, pooled) for stratum in strata]


def with_series(site: SiteDays, exposure: int, values: np.ndarray, basis: np.ndarray | None = None) -> SiteDays:
    exposures = list(site.exposures)
    exposures[exposure] = replace(exposures[exposure], values=values, expected_basis=basis)
    return replace(site, exposures=tuple(exposures))


def _lengthened(stratum: SiteDays, dates: np.ndarray) -> SiteDays:
    own = stratum.calendar
    parts = {field.name: getattr(stratum, field.name) for field in fields(stratum) if field.init}
    parts["calendar"] = replace(own, dates=dates, rows=_placed(own.rows, own, dates, -1))
    parts |= {name: _placed(parts[name], own, dates) for name in ("counts", "population")}
    parts["exposures"] = tuple(replace(each, values=_placed(each.values, own, dates)) for each in stratum.exposures)
    return _Lengthened(**parts, own_calendar=own)


def _placed(values: np.ndarray, own: SiteCalendar, dates: np.ndarray, absent: float = np.nan) -> np.ndarray:
    whole = np.full((len(dates), *values.shape[1:]), absent)
    whole[np.searchsorted(dates, own.dates)] = values
    return whole
