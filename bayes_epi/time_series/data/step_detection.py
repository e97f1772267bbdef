"""Telling what one count covers, where neither the config nor the way that the dates are written says so."""

from collections.abc import Iterator

import numpy as np

from bayes_epi.data.calendar import site_labels
from bayes_epi.data.corrections import corrects
from bayes_epi.data.dates import are_numbered, in_prose
from bayes_epi.data.detected import warn
from bayes_epi.data.expressions import Call, show, walk
from bayes_epi.data.formula import Formula, parse_formula
from bayes_epi.data.periods import Dated, read_periods, unit_in_name
from bayes_epi.data.spacing import longer_stretch, steps_by_series
from bayes_epi.data.steps import DAYS
from bayes_epi.data.table import Table, load_table
from bayes_epi.errors import InputError
from bayes_epi.time_series.settings import DailyData, TimeSeriesSettings

OR_DAYS = "If each count is of a single day, set `data.step: day`"


def detected_unit(table: Table, settings: TimeSeriesSettings, series: np.ndarray, lists_events: bool) -> str:
    """By the spacing of the counts. A config that makes sense in days as well stays in days, with a warning."""
    data = settings.data
    counts, date, series = _counts(table, data, series)
    has_count = has_counts(counts, data)
    dates, series = counts.dates(date)[has_count], series[has_count]
    sites = {step.unit: name for name, step in steps_by_series(dates, series).items()}
    if set(sites) <= {"day"}:
        _warn_of_longer_steps(counts, date, dates, series)
        return "day"
    if not corrects("counts a week or a month apart are single days, and lags count in days"):
        return "day"
    if len(sites) > 1:
        found = " and ".join(f"by the {unit} at '{name}'" for unit, name in sites.items())
        raise InputError(
            f"{counts.origin}: the counts go {found}, but lags need one step. Sum them all to the longer step, or keep "
            f"one kind with `select`. {OR_DAYS}."
        )
    (unit,) = sites
    if data.week_date or lists_events or data.absent_days == "zero":
        return unit
    if sign := _sign_of_days(table, settings, unit):
        warn(
            f"The counts are a {unit} apart, but {sign}, so lags count in days, back from each count's date. If that "
            f"is meant, set `data.step: day`. For lags in {unit}s, of each {unit}'s mean, set `data.step: {unit}`."
        )
        return "day"
    return unit


def has_column(table: Table, name: str) -> bool:
    return name.casefold() in map(str.casefold, table.columns)


def has_counts(table: Table, data: DailyData) -> np.ndarray:
    """By row. Each row of a table of events has."""
    return ~table.is_missing(data.outcome) if has_column(table, data.outcome) else np.ones(len(table), bool)


def _joined(data: DailyData) -> Iterator[tuple[Dated, str, np.ndarray]]:
    """Each joined table, with its column of dates and its sites."""
    for name, other in data.join.items():
        table = load_table(other.with_zone_of(data), f"The DataFrame at data.join.{name}.path")
        yield read_periods(table, other.date, None), other.date, site_labels(table, other.site)


def _counts(table: Table, data: DailyData, series: np.ndarray) -> tuple[Table, str, np.ndarray]:
    """The table that has the counts, with its column of dates and its series."""
    if not has_column(table, data.outcome) and data.rows == "counts":
        for dated, date, sites in _joined(data):
            if has_column(dated.table, data.outcome):
                return dated.table, date, sites
    return table, data.date, series


def _sign_of_days(table: Table, settings: TimeSeriesSettings, unit: str) -> str:
    data, columns = settings.data, table.columns
    for (other, written), date, sites in _joined(data):
        if not written and DAYS in steps_by_series(other.dates(date), sites).values():
            return f"{other.origin} goes by the day"
        columns = columns + other.columns
    formula = parse_formula(settings.confounders, columns, "confounders")
    dates, sites = table.dates(data.date), site_labels(table, data.site)
    for name in [*data.exposure_names, *formula.names]:
        if has_column(table, name) and table.find(name) != table.find(data.date):
            has_value = ~table.is_missing(name)
            if DAYS in steps_by_series(dates[has_value], sites[has_value]).values() and _is_finer(table, data, name):
                return f"column '{name}' has readings between them"
    for term, lag in _single_lags(settings, formula):
        if unit == "week" and lag and lag % 7 == 0:
            return f"{term} could be {lag} days"
    return ""


def _is_finer(table: Table, data: DailyData, name: str) -> bool:
    """Whether a column has values where there is no count, unlike one that only lacks some of the counts' steps."""
    return not has_column(table, data.outcome) or bool((~table.is_missing(name) & ~has_counts(table, data)).any())


def _single_lags(settings: TimeSeriesSettings, formula: Formula) -> Iterator[tuple[str, int]]:
    """On rows a week apart, these are the only lags that can be meant in days."""
    for exposure in settings.exposure_terms:
        if exposure.lags.min == exposure.lags.max:
            yield f"the lag of '{exposure.name}'", exposure.lags.max
    for call in (part for factor in formula.factors for part in walk(factor)):
        match call:
            case Call("lag", (_, float(a) as b)) | Call("lag_mean", (_, float(a), float(b))) if a == b < np.inf:
                yield show(call), int(a)


def _warn_of_longer_steps(table: Table, date: str, dates: np.ndarray, series: np.ndarray) -> None:
    """For counts that are taken as daily."""
    if are_numbered(dates) and (unit := unit_in_name(date)):
        warn(
            f"{table.origin}: the numbers in column '{date}' are taken as days, in lags and in trend(). If they are "
            f"{unit}s, set `data.step: {unit}`, and otherwise `data.step: day`."
        )
    elif stretch := longer_stretch(dates, series):
        site, unit, first = stretch
        warn(
            f"{table.origin}: the counts are taken as daily, but from {in_prose(first)} those at '{site}' are a {unit} "
            f"apart. If the step changes, sum all to the longer one, or keep one period. {OR_DAYS}."
        )
