"""Settling the step of the counts, and putting their table on it."""

import re
from dataclasses import replace

import numpy as np

from bayes_epi.data.calendar import site_labels
from bayes_epi.data.dates import are_numbered
from bayes_epi.data.periods import read_periods, with_days
from bayes_epi.data.spacing import on_step, require_on_step, step_in_unit, steps_by_series
from bayes_epi.data.step_means import DAILY, DAYS_INTO_WEEK, Stepping
from bayes_epi.data.steps import DAYS, MONTHS, NUMBERED, WEEKS, TimeStep
from bayes_epi.data.table import Table
from bayes_epi.errors import InputError, Note, counted
from bayes_epi.time_series.data.step_detection import OR_DAYS, detected_unit, has_column, has_counts
from bayes_epi.time_series.settings import DailyData, TimeSeriesSettings

MONDAY = np.array("1970-01-05", "datetime64[D]")


def on_its_step(table: Table, settings: TimeSeriesSettings, lists_events: bool) -> tuple[Table, Stepping, list[Note]]:
    """The main table, with each row dated by its step."""
    data = settings.data
    table, written = read_periods(table, data.date, data.step)
    series, dates = _series(table, data), table.dates(data.date)
    if written and data.step not in (None, written.unit):
        raise InputError(
            f"data.step is {data.step}, but column '{data.date}' of {table.origin} has {written.unit}s. Leave it out."
        )
    unit = data.step or (written.unit if written else detected_unit(table, settings, series, lists_events))
    if data.week_date and (unit != "week" or written):
        raise InputError("data.week_date is for weekly counts that are dated by one of their days. Leave it out.")
    if unit == "day":
        return table, DAILY, []
    step = written or _step_of_counts(unit, dates, series, has_counts(table, data))
    days_in = DAYS_INTO_WEEK.get(data.week_date or "", None if step is WEEKS and not written else 0)
    stepping = Stepping(step, days_in)
    if settings.imputes:
        raise InputError(
            f"impute models single days' exposure, and the counts are {step.adjective}. Leave it out. Daily readings "
            f"under data.join are averaged over each {unit}.{'' if written else f' {OR_DAYS}.'}"
        )
    if lists_events and not on_step(step, dates, series).all():
        table, stepping = _in_whole_steps(table, data, step_in_unit(unit, dates, series)), replace(stepping, days_in=0)
    elif not written and step not in NUMBERED.values():
        table = _counts_on_step(table, settings, step, series)
    how = "" if data.step else " That was detected from their dates, and data.step sets it."
    return table, stepping, [Note(f"The counts are {step.adjective}, so lags count in {unit}s.{how}")]


def _series(table: Table, data: DailyData) -> np.ndarray:
    sites = site_labels(table, data.site).astype(object)
    return sites + ", " + table.text(data.stratum) if data.stratum else sites


def _step_of_counts(unit: str, dates: np.ndarray, series: np.ndarray, has_count: np.ndarray) -> TimeStep:
    if are_numbered(dates) and set(steps_by_series(dates[has_count], series[has_count]).values()) <= {DAYS}:
        return NUMBERED[unit]
    return step_in_unit(unit, dates[has_count], series[has_count])


def _counts_on_step(table: Table, settings: TimeSeriesSettings, step: TimeStep, series: np.ndarray) -> Table:
    """A row between the steps may stand only if it is empty."""
    data = settings.data
    has_count, dates = has_counts(table, data), table.dates(data.date)
    if not has_column(table, data.outcome) and data.rows == "counts":
        remedy = f"If this table is daily, make the {step.adjective} counts the main one, and put it under data.join"
    else:
        remedy = f"If the counts go by another step, sum them by {step.unit}, or set data.step to theirs"
    require_on_step(table.rows(has_count), data.date, step, series[has_count], remedy)
    is_on = on_step(step, dates, series, has_count)
    confounders = [name for name in table.columns if re.search(rf"\b{re.escape(name)}\b", settings.confounders, re.I)]
    for name in [*data.exposure_names, *confounders]:
        if not is_on.all() and has_column(table, name) and table.find(name) != table.find(data.date):
            fault = (
                f"it has a reading between the {step.adjective} counts. Give daily readings in a table of their own "
                f"under data.join, where they are averaged over each {step.unit}. {OR_DAYS}"
            )
            table.require(name, is_on | table.is_missing(name), fault)
    table = table.rows(is_on)
    return with_days(table, data.date, step.start(dates, dates)[is_on]) if step is MONTHS else table


def _in_whole_steps(table: Table, data: DailyData, step: TimeStep) -> Table:
    """Events by week from Monday, or by month. A step that the records cover only in part would have too few."""
    if data.week_date:
        raise InputError("data.week_date: events that are dated by day are counted from Mondays. Leave it out.")
    dates = table.dates(data.date)
    starts = step.start(MONDAY, dates)
    is_whole = (starts >= dates.min()) & (step.after(starts, 1) <= dates.max() + 1)
    if not is_whole.any():
        raise InputError(f"{table.origin}: the events do not span a whole {step.unit}. Leave out data.step.")
    text = f"was put in {'weeks from Monday' if step is WEEKS else step.label + 's'}."
    if partial := int((~is_whole).sum()):
        text += f" Left out: {counted(partial, 'row')} in a first or last {step.unit} that the dates cover in part."
    table.remark(data.date, text)
    return with_days(table.rows(is_whole), data.date, starts[is_whole])
