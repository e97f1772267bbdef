"""From settings to every series on its calendar."""

from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from bayes_epi.data.calendar import site_labels
from bayes_epi.data.counts import date_span, with_summed_outcome
from bayes_epi.data.events import tallied
from bayes_epi.data.formula import parse_formula
from bayes_epi.data.sites import SiteFacts
from bayes_epi.data.step_means import Stepping
from bayes_epi.data.steps import TimeStep
from bayes_epi.data.table import Table, load_table
from bayes_epi.errors import InputError, Note
from bayes_epi.time_series.data.series import SiteDays, join_and_read
from bayes_epi.time_series.data.step_lengths import with_step_lengths
from bayes_epi.time_series.data.stepping import on_its_step
from bayes_epi.time_series.report.labels import series_names
from bayes_epi.time_series.settings import TimeSeriesSettings

MOST_STRATA = 50


@dataclass(frozen=True)
class CountSeries:
    own_table: Table
    settings: Any
    """Those that were given, with what a table of events implies."""
    tables: list[Table]
    """Each series' joined table."""
    sites: list[SiteDays]
    labels: pd.DataFrame
    """Each series' `site`, and any `stratum`."""
    digests: dict[str, str]
    notes: list[Note]

    @property
    def origin(self) -> str:
        return (self.own_table if self.settings.data.stratum else self.tables[0]).origin

    def facts(self, sites: list[str]) -> SiteFacts:
        own_labels = site_labels(self.own_table, self.settings.data.site)
        return SiteFacts.of(sites, self.own_table, own_labels, self.settings.site_data)


def read_count_series(settings: TimeSeriesSettings) -> CountSeries:
    own_table = with_summed_outcome(load_table(settings.data), settings.data.outcome)
    lists_events = _lists_events(own_table, settings)
    own_table, stepping, step_notes = on_its_step(own_table, settings, lists_events)
    if lists_events:
        own_table, settings = _tallied(own_table, settings, stepping.step)
    tables, sites, labels, digests, notes = _read_series(own_table, settings, stepping)
    sites, offset_notes = with_step_lengths(sites, settings.data.population)
    digests = {"data.path": own_table.digest} | digests
    return CountSeries(own_table, settings, tables, sites, labels, digests, step_notes + notes + offset_notes)


def _lists_events(table: Table, settings: TimeSeriesSettings) -> bool:
    """Within matched sets, counts that are all 1 could show nothing, so they can only be events."""
    data = settings.data
    if data.rows == "events" or not settings.matching or data.outcome not in table.columns:
        return data.rows == "events"
    return bool((table.text(data.outcome) == "1").all())


def _tallied(table: Table, settings: TimeSeriesSettings, step: TimeStep) -> tuple[Table, TimeSeriesSettings]:
    data = settings.data.model_copy(update={"absent_days": settings.data.absent_days or "zero"})
    formulas = [settings.confounders, *(settings.matching or ())]
    needed = [name for text in formulas for name in parse_formula(text, table.columns, "confounders").names]
    needed += [*data.exposure_names, *filter(None, [data.population])]
    needed += [] if settings.site_data else settings.site_columns
    groups = list(filter(None, [data.site, data.stratum]))
    return tallied(table, groups, data.date, data.outcome, needed, step), settings.model_copy(update={"data": data})


def rows_by_stratum(table: Table, column: str) -> dict[str, Table]:
    strata = table.labels(column)
    table.require(column, ~table.is_missing(column), "{} stands for a missing stratum. Fill it in, or remove the row")
    if len(set(strata)) > MOST_STRATA:
        raise InputError(
            f"{table.origin}, column '{column}': it has {len(set(strata)):,} values, and data.stratum may have at most "
            f"{MOST_STRATA}. Name a column of groups, such as age bands."
        )
    return {stratum: table.rows(strata == stratum) for stratum in sorted(set(strata))}


def _read_series(
    own_table: Table, settings: TimeSeriesSettings, stepping: Stepping
) -> tuple[list[Table], list[SiteDays], pd.DataFrame, dict[str, str], list[Note]]:
    """Each series' joined table, days and row of labels, and the joins' digests and notes."""
    data = settings.data
    if not data.stratum:
        table, sites, digests, notes = join_and_read(own_table, settings, stepping)
        labels = pd.DataFrame({"site": [site.calendar.site for site in sites]})
        return [table] * len(sites), sites, labels, digests, notes
    found, tables, notes = dict[tuple[str, str], SiteDays](), {}, []
    span = date_span(own_table, data.date) if data.absent_days == "zero" else None
    for stratum, rows in rows_by_stratum(own_table, data.stratum).items():
        tables[stratum], sites, digests, join_notes = join_and_read(rows, settings, stepping, span)
        found |= {(site.calendar.site, stratum): site for site in sites}
        notes += [note for note in join_notes if note not in notes]
    labels = pd.DataFrame(sorted(found), columns=["site", "stratum"])
    named = zip(map(found.__getitem__, sorted(found)), series_names(labels), strict=True)
    sites = [replace(site, calendar=replace(site.calendar, site=name)) for site, name in named]
    return [tables[stratum] for stratum in labels["stratum"]], sites, labels, digests, notes
