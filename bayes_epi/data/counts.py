"""Reading daily counts and the people at risk, and telling when the smallest counts are not there."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from bayes_epi.data.calendar import SiteCalendar
from bayes_epi.data.detected import warn
from bayes_epi.data.files.source import Source
from bayes_epi.data.gaps import CLEARLY_EXPECTED, Silence, days_in_use, find_silence
from bayes_epi.data.numbers import is_withheld
from bayes_epi.data.steps import DAYS, TimeStep
from bayes_epi.data.table import Table
from bayes_epi.errors import counted, listing

SUM = " + "
# Zeros are too few when they fall this many SEs short of a Poisson's.
SHORTFALL_SES = 4.5
# Counts are underdispersed when Pearson's statistic is under this, and this many SEs under 1.
UNDERDISPERSED, DISPERSION_SES = 0.75, 4


def read_counts(table: Table, column: str) -> np.ndarray:
    table.require_one_a_day(column, "counts")
    counts = table.numbers(column)
    table.require(column, ~(counts < 0), "the count {} is negative. Correct it, or list it under `missing`")
    table.require(column, ~(counts % 1 > 0), "the count {} is not a whole number. Give counts, not rates")
    _warn_of_withheld(table, column)
    return counts


def with_summed_outcome(table: Table, name: str) -> Table:
    """Where `name` lists columns, as in `under75 + over75`, add their sum under it. One that is missing empties it."""
    if SUM not in name or name.casefold() in map(str.casefold, table.columns):
        return table
    total = sum(read_counts(table, column) for column in name.split(SUM))
    return replace(table, cells=table.cells.assign(**{name: total}))


def read_population(table: Table, column: str | None) -> np.ndarray:
    if column is None:
        return np.ones(len(table))
    population = table.numbers(column, heavy_tailed=True)
    table.require(column, ~(population <= 0), "a population of {} is not above zero. Correct or empty it")
    return population


@dataclass(frozen=True)
class Tally:
    """Counts that were made from records, so that a day with no event has no row."""

    has_row: np.ndarray
    """For each row of the joined table, whether the outcome's own table has it."""
    span: np.ndarray
    """The first and last date of the records."""
    source: Source
    silence: Silence
    """The days on which all the sites together have too few rows for chance."""

    @classmethod
    def of(
        cls, table: Table, outcome: str, date: str, span: np.ndarray | None = None, step: TimeStep = DAYS
    ) -> "Tally":
        """`span` is that of the main table's records, where `table` has only a stratum's."""
        has_row = table.lines(outcome) >= 0
        if span is None or table.holder(outcome).origin != table.origin:
            span = date_span(table.rows(has_row), date)
        dates = table.dates(date)
        day = step.between(dates.min(), dates)
        events, rows = np.bincount(day, np.nan_to_num(table.numbers(outcome))), np.bincount(day, has_row)
        in_use = days_in_use(np.bincount(day) > 0, step)
        calendar = step.after(dates.min(), np.arange(len(rows)))
        silence = find_silence(calendar[in_use], events[in_use], rows[in_use] > 0)
        return cls(has_row, span, table.holder(outcome).source, silence)

    def absent(self, calendar: SiteCalendar) -> np.ndarray:
        return (calendar.rows < 0) | ~self.has_row[calendar.rows]

    def at_risk(self, calendar: SiteCalendar, population: np.ndarray) -> np.ndarray:
        """A population that never changes is that of the days with no row too."""
        stated = np.unique(population[~np.isnan(population)])
        return np.where(self.absent(calendar), stated[0], population) if len(stated) == 1 else population

    def warn_of_needs(self, table: Table, names: Iterable[str | None], date: str) -> None:
        """A column of the tally's own table has no value on the very days that have no event."""
        columns = [
            name for name in names if name and name != date and name.casefold() in map(str.casefold, table.columns)
        ]
        if own := [name for name in columns if table.holder(name).source is self.source]:
            warn(
                f"With `absent_days: zero`, the days with no event have no {listing(map(repr, own))}, since that is in "
                "the table of counts. Such days are left out, which pulls the effect toward zero. Give those columns "
                "for every day, in a table of their own under data.join."
            )

    def with_zeros(self, calendar: SiteCalendar, counts: np.ndarray, series: str) -> np.ndarray:
        """`counts` by day, with zero on those that have no row.

        Before a series' first row and after its last, the days count only if they are few enough to be chance. So
        sites may have periods of their own.
        """
        absent, dates = self.absent(calendar), calendar.dates
        zero = absent & (dates >= self.span[0]) & (dates <= self.span[1])
        if not (present := np.flatnonzero(~absent)).size:
            return np.where(zero, 0, counts)
        step, silent = calendar.step, self.silence.dates
        is_silent = np.isin(step.start(silent[0], dates) if len(silent) else dates, silent)
        judged, events = days_in_use(calendar.rows >= 0, step) & ~is_silent, np.nan_to_num(counts)
        inner = judged[present[0] : present[-1] + 1].sum()
        for end in (slice(present[0]), slice(present[-1] + 1, None)):
            # All n events miss the end with a chance of (inner / (inner + end))ⁿ.
            if events.sum() * np.log1p((zero & judged)[end].sum() / max(inner, 1)) > CLEARLY_EXPECTED:
                zero[end] = False
        if (zero & is_silent & (calendar.rows >= 0)).any():
            _warn_of_silence("the table of counts", self.silence)
        own = find_silence(dates[judged], events[judged], ~absent[judged])
        if np.isin(own.dates, dates[calendar.rows >= 0]).any():  # days that no table has are not used
            _warn_of_silence(series, own)
        return np.where(zero, 0, counts)


def date_span(table: Table, date: str) -> np.ndarray:
    dates = table.dates(date)
    return np.array([dates.min(), dates.max()])


def warn_of_cut_counts(series: Mapping[str, np.ndarray], column: str) -> None:
    """Warn where counts pile up at their least value, and days are missing that could hold the lesser ones.

    `series` has each site's counts by day, with NaN for a day that has none. For a Poisson of mean λ,
    P(k - 1) = P(k) k / λ, so the days with the least count k say how many should have k - 1.
    """
    expected = {name: _expected_below(counts) for name, counts in series.items()}
    has_zeros = any((counts == 0).any() for counts in series.values())
    no_zeros = {name: days for name, (least, days) in expected.items() if least == 1}
    # In a table with no zero at all, sites that are too short to tell alone tell together.
    least_days = 1 if not has_zeros and sum(no_zeros.values()) >= CLEARLY_EXPECTED else CLEARLY_EXPECTED
    named = [name for name, days in no_zeros.items() if days >= least_days]
    shortfalls = {name: _shortfall_of_zeros(counts) for name, counts in series.items()}
    is_everywhere = _is_clearly_short(*np.sum(list(shortfalls.values()), 0))
    if named and not (has_zeros and is_everywhere):
        warn(
            f"Column '{column}' is never zero{_at(named, series)}, though some {sum(no_zeros.values()):,.0f} days "
            "should be, and other days have no count. Leaving out the days with no event pulls the effect toward zero. "
            "If such days have no row, set `data.absent_days: zero`. If their cells are empty, fill in 0."
        )
    elif is_everywhere:
        _warn_of_few_zeros(column, "")
    elif short := [name for name, each in shortfalls.items() if _is_clearly_short(*each)]:
        _warn_of_few_zeros(column, _at(short, series))
    if cut := {name: least for name, (least, days) in expected.items() if least > 1 and days >= CLEARLY_EXPECTED}:
        warn(
            f"Column '{column}' has many counts of {min(cut.values())} and none just below{_at(list(cut), series)}, "
            "while other days have no count. Small counts seem to be suppressed, and leaving out their days pulls the "
            "effect toward zero. Get the real counts, or use larger areas."
        )
    uncut = {name: counts for name, counts in series.items() if name not in cut}
    _warn_of_false_zeros(uncut, series, column)
    if fills := {name: fill for name, counts in uncut.items() if (fill := _filled_with(counts))}:
        warn(
            f"Column '{column}' has many counts of {min(fills.values())}, and none beside them where there should be"
            f"{_at(list(fills), series)}. Small counts seem to have been suppressed and filled in, which biases the "
            "effect. Get the real counts, or use larger areas."
        )


def warn_of_underdispersion(pearson: Mapping[str, float], days: np.ndarray, events: np.ndarray, column: str) -> None:
    """`pearson` has each series' dispersion. With under one event a day, it is too unsteady to judge."""
    values = np.array(list(pearson.values()))
    is_low = (values < np.minimum(UNDERDISPERSED, 1 - DISPERSION_SES * np.sqrt(2 / days))) & (events >= days)
    if is_low.any():
        named = [name for name, low in zip(pearson, is_low, strict=True) if low]
        warn(
            f"Column '{column}' varies much less than counts of events do{_at(named, pearson)} (dispersion "
            f"{values[is_low].min():.2f}). That happens when days with no event have no row, or small counts are "
            "suppressed, and both pull the effect toward zero. It also happens when counts are smoothed or shared out "
            "over days. Check how they were made, and see `data.absent_days`."
        )


def _expected_below(counts: np.ndarray) -> tuple[int, float]:
    """The least count above zero, and how many of the days with no count should have one less."""
    positive = counts[counts > 0]
    if not len(positive) or (positive.min() == 1 and (counts == 0).any()):
        return 0, 0.0
    if (counts == 0).sum() > (positive == positive.min()).sum():  # the lesser counts are among the zeros
        return 0, 0.0
    least, dated = positive.min(), np.flatnonzero(~np.isnan(counts))
    # Among counts of 1 or more, λ is at most twice their mean's excess over 1.
    mean = min(positive.mean(), 2 * (positive.mean() - 1)) if least == 1 else positive.mean()
    expected = (positive == least).sum() * least / mean if mean else np.inf
    return int(least), float(min(expected, np.ptp(dated) + 1 - len(dated)))


def _warn_of_false_zeros(judged: Mapping[str, np.ndarray], series: Mapping[str, np.ndarray], column: str) -> None:
    """Zeros with a hole above them stand for suppressed counts if the others crowd its edge, and else for no count."""
    suppressed, unrecorded = {}, {}
    for name, counts in judged.items():
        positive, zeros = counts[counts > 0].astype(int), (counts == 0).sum()
        # Counts that were all rounded, as to fives, have a hole too, and lose little by it.
        if not zeros or len(positive) < 3 * CLEARLY_EXPECTED or positive.min() == np.gcd.reduce(positive):
            continue
        least = positive.min()
        if min((positive == least).sum() * least / positive.mean(), zeros) >= CLEARLY_EXPECTED:
            suppressed[name] = least
        elif least > CLEARLY_EXPECTED:
            unrecorded[name] = least
    if suppressed:
        warn(
            f"Column '{column}' has many zeros and many counts of {min(suppressed.values())}, but none between"
            f"{_at(list(suppressed), series)}. Small counts seem to have been suppressed and filled in, and filling "
            "them with 0 can double the effect. Get the real counts, or use larger areas."
        )
    if unrecorded:
        warn(
            f"Column '{column}' is 0 on some days, and otherwise never under {min(unrecorded.values())}"
            f"{_at(list(unrecorded), series)}. If those days have no record, empty their cells."
        )


def _filled_with(counts: np.ndarray) -> int | None:
    """The number above zero that seems to stand for all small counts: a pile with a hole above it, or below it."""
    values, days = np.unique(counts[counts > 0].astype(int), return_counts=True)
    if len(values) < 3 or np.gcd.reduce(values[1:]) > 1 or days[0] < 3 * CLEARLY_EXPECTED:
        return None
    just_below = days * values / np.average(values, weights=days)
    has_hole = values[1] > values[0] + 1 and just_below[1] >= CLEARLY_EXPECTED
    is_floor = values[0] > 1 and days[0] > days[1] * 1.5 and days[0] > (counts == 0).sum()
    return int(values[0]) if has_hole or (is_floor and just_below[0] >= 2 * CLEARLY_EXPECTED) else None


def _warn_of_few_zeros(column: str, where: str) -> None:
    """A tally with several columns of counts has some zeros in each, on the days that another column has an event."""
    warn(
        f"Column '{column}' has too few zeros for its other counts{where}, and other days have no count. Leaving out "
        "the days with no event pulls the effect toward zero. If such days have no row, set `data.absent_days: zero`. "
        "If they are real gaps, set it to `missing`."
    )


def _shortfall_of_zeros(counts: np.ndarray) -> tuple[float, float, int]:
    """How many fewer zeros there are than with a steady rate, its variance, and the scattered days with no count.

    T events that fall at random on n days leave n (1 - 1/n)ᵀ empty. A rate that varies only leaves more.
    """
    has_count = ~np.isnan(counts)
    if (days := has_count.sum()) < 2:
        return 0.0, 0.0, 0
    total, (first, last) = np.nansum(counts), np.flatnonzero(has_count)[[0, -1]]
    mean = total / days
    variance = days * (np.exp(-mean) - (1 + mean) * np.exp(-2 * mean))
    absent = (days_in_use(has_count) & ~has_count)[first:last].sum()
    return days * (1 - 1 / days) ** total - (counts == 0).sum(), max(variance, 0.0), int(absent)


def _is_clearly_short(lacking: float, variance: float, absent: float) -> bool:
    return bool(absent >= lacking > max(SHORTFALL_SES * np.sqrt(variance), CLEARLY_EXPECTED))


def _warn_of_silence(series: str, silence: Silence) -> None:
    warn(
        f"With `absent_days: zero`, {series} has no event {silence.when}, where {silence.expected:,.0f} would be "
        "usual, and those days count as zeros. If the records have a gap there, give those days rows with an empty "
        "count, or remove them from the joined tables, as with `select`. If the zeros are real, give them rows."
    )


def _at(named: list[str], series: Mapping[str, object]) -> str:
    return f" at {listing(map(repr, named))}" if len(series) > 1 else ""


def _warn_of_withheld(table: Table, column: str) -> None:
    if codes := [code for code in table.holder(column).settings.missing if is_withheld(code)]:
        rows = np.isin(table.text(column), codes)
        if rows.any():
            text = (
                f"has '{table.text(column)[rows.argmax()]}' in {counted(int(rows.sum()), 'row')}, read as missing: "
                f"{table.rows_named(column, rows)}. Suppressed counts are the smallest, so leaving out their days "
                "pulls the effect toward zero, and can halve it. Get the real counts, or use larger areas."
            )
            table.remark(column, text, warning=True)
