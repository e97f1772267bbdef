"""From the long table to each site's days, and which of them are complete."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bayes_epi.data.calendar import SiteCalendar, site_calendars
from bayes_epi.data.cautions import check_confounders, read_concentrations, require_own_column
from bayes_epi.data.counts import Tally, date_span, read_counts, read_population
from bayes_epi.data.design import Design
from bayes_epi.data.detected import rewording
from bayes_epi.data.joined import join_tables
from bayes_epi.data.matched_sets import MatchedSets, informative
from bayes_epi.data.piles import warn_of_codes_at_sites
from bayes_epi.data.step_means import Stepping
from bayes_epi.data.steps import TimeStep
from bayes_epi.data.table import Table
from bayes_epi.errors import Note
from bayes_epi.parts.terms.series import ExposureSeries
from bayes_epi.time_series.settings import TimeSeriesSettings

LOST_DAYS = {
    "no_outcome": "with no outcome",
    "no_population": "with no population",
    "no_exposure": "lacking the exposure at some lag",
    "no_confounder": "lacking a confounder",
    "no_set": "lacking a value to match on",
    "unmatched": "in sets with no event or no other day",
    "separated": "whose zero counts the confounders fit exactly",
}
# Below this, the counts are fitted exactly and their dispersion cannot be estimated.
LEAST_DISPERSION = 1e-8
OVERDISPERSED = 1.25


@dataclass(frozen=True)
class SiteDays:
    """One site on its calendar. Arrays are `[day]` or `[day, column]`, with NaN for missing values."""

    calendar: SiteCalendar
    counts: np.ndarray
    population: np.ndarray
    exposures: tuple[ExposureSeries, ...]
    design: Design
    matching: MatchedSets | None = None
    _built: list[np.ndarray] = field(default_factory=list, init=False, repr=False)

    @property
    def effects(self) -> int:
        """How many columns its exposures have."""
        return sum(series.exposure.size for series in self.exposures)

    @property
    def confounder_count(self) -> int:
        return self._confounder_facts[0]

    def take_confounders(self) -> np.ndarray:
        """`[day, column]`. They are not kept, since a large study has no room for a second copy."""
        return self._built.pop() if self._built else self.design.build(self.calendar).values

    @cached_property
    def _confounder_facts(self) -> tuple[int, np.ndarray]:
        """Their columns, and the days that lack one. Only the worker that holds the site asks, and so builds them."""
        self._built.append(self.take_confounders())
        return self._built[0].shape[1], np.isnan(self._built[0]).any(1)

    @cached_property
    def sets(self) -> np.ndarray:
        assert self.matching
        return self.matching.of(self.calendar)

    @property
    def uninformative_events(self) -> int:
        """Those that lack nothing but another day to be compared with."""
        *incomplete, unmatched = self._lacking.values()
        return int(self.counts[unmatched & ~np.any(incomplete, 0)].sum())

    @cached_property
    def usable(self) -> np.ndarray:
        """Which days lack nothing."""
        return ~np.any(list(self._lacking.values()), 0)

    def lost_days(self) -> dict[str, int]:
        """How many of the others lack what. A day counts under its first reason."""
        lost = first_reasons(self._lacking, np.ones(len(self.counts), bool))
        return {reason: int(days.sum()) for reason, days in lost.items()}

    @cached_property
    def _lacking(self) -> dict[str, np.ndarray]:
        lacking = {
            "no_outcome": np.isnan(self.counts),
            "no_population": np.isnan(self.population),
            "no_exposure": ~np.all([series.is_known for series in self.exposures], 0),
            "no_confounder": self._confounder_facts[1],
        }
        if self.matching:
            lacking["no_set"] = np.isnan(self.sets)
            lacking["unmatched"] = ~informative(self.sets, self.counts, ~np.any(list(lacking.values()), 0))
        return lacking


def first_reasons(lacking: dict[str, np.ndarray], days: np.ndarray) -> dict[str, np.ndarray]:
    """Each of those `days` that lacks something, under the first thing that it lacks."""
    lost = {}
    for reason, lacks in lacking.items():
        lost[reason], days = days & lacks, days & ~lacks
    return lost


def is_overdispersed(pearson: np.ndarray, days: np.ndarray) -> np.ndarray:
    """By more than chance, and by enough to matter."""
    return pearson > np.maximum(OVERDISPERSED, 1 + 4 * np.sqrt(2 / days))


def join_and_read(
    rows: Table, settings: TimeSeriesSettings, stepping: Stepping, span: np.ndarray | None = None
) -> tuple[Table, list[SiteDays], dict[str, str], list[Note]]:
    """The joined table, its sites, and the joins' digests and notes. `span` is the whole table's, for one stratum."""
    data = settings.data
    lead_days = settings.steps_before
    if data.absent_days == "zero" and span is None:
        span = date_span(rows, data.date)
    table, digests, notes = join_tables(
        rows,
        data.site,
        data.date,
        data.join,
        lead_days,
        span=span,
        stepping=stepping,
        adds_sites=settings.joins_add_sites,
    )
    return table, read_sites(table, settings, stepping.step, span), digests, notes


def read_sites(
    table: Table, settings: TimeSeriesSettings, step: TimeStep, span: np.ndarray | None = None
) -> list[SiteDays]:
    data = settings.data
    names, exposures = data.exposure_names, settings.exposure_terms
    require_own_column(table, data.outcome, {"data.exposure": names, "data.population": [data.population]})
    counts, population = read_counts(table, data.outcome), read_population(table, data.population)
    readings = {exposure.name: read_concentrations(table, exposure.name, exposure.unit) for exposure in exposures}
    warn_of_codes_at_sites(table, {data.outcome: counts} | readings, data.site)
    design = Design(settings.confounders, table, "confounders", data.date, intercept=True)
    for exposure in exposures:
        check_confounders(table, design.formula, settings, data.outcome, [exposure.name], exposure.lags.days)
    filled = design.filled | ~np.isnan([counts, *readings.values()]).all(0)
    matching, sites = MatchedSets(settings.matching, table, data.date) if settings.matching else None, []
    for days in site_calendars(table, data.site, data.date, filled, step):
        series = tuple(ExposureSeries(exposure, days.place(readings[exposure.name])) for exposure in exposures)
        sites.append(SiteDays(days, days.place(counts), days.place(population), series, design, matching))
    if data.absent_days != "zero":
        return sites
    tally = Tally.of(table, data.outcome, data.date, span, step)
    with rewording(step.worded):
        sites = [_with_zero_days(site, tally) for site in sites]
    if any(tally.absent(site.calendar)[site.counts == 0].any() for site in sites):
        lacks_population = any(np.isnan(site.population[site.counts == 0]).any() for site in sites)
        needs = [*names, *design.formula.names, data.population if lacks_population else None]
        needs += matching.names if matching else []
        with rewording(step.worded):
            tally.warn_of_needs(table, needs, data.date)
    return sites


def _with_zero_days(site: SiteDays, tally: Tally) -> SiteDays:
    counts = tally.with_zeros(site.calendar, site.counts, f"site '{site.calendar.site}'")
    return replace(site, counts=counts, population=tally.at_risk(site.calendar, site.population))


def readings_of(strata: Sequence[SiteDays], exposure: int) -> np.ndarray:
    """A site's, with a day's counted once however many strata repeat it."""
    pairs = np.concatenate(
        [np.stack([s.calendar.dates.astype(float), s.exposures[exposure].values], 1) for s in strata]
    )
    pairs = pairs[~np.isnan(pairs[:, 1])]
    return (np.unique(pairs, axis=0) if len(strata) > 1 else pairs)[:, 1]
