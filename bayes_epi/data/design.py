"""Computing a formula's columns, with R's rules for coding categories."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pandas as pd

from bayes_epi.config.settings import MOST_LAG
from bayes_epi.data.calendar import ONLY_SITE, SiteCalendar
from bayes_epi.data.detected import warn
from bayes_epi.data.expressions import Call, Expression, names_in, show, walk
from bayes_epi.data.formula import Formula, parse_formula
from bayes_epi.data.functions import BASES, MOST_DF, OF_DATES, ROW_BY_ROW, Category, number
from bayes_epi.data.splines import natural_spline
from bayes_epi.data.table import Table
from bayes_epi.data.variables import Rows, Variables, day_numbers, length
from bayes_epi.errors import InputError, Note, listing

MOST_COLUMNS = 10_000
# Columns whose numbers only name the parts of a cycle, by how many parts it has.
_CYCLES = {7: re.compile(r"dow|wday|week_?day|day_?of_?week"), 12: re.compile(r"month|mon"), 4: re.compile(r"season")}


@dataclass(frozen=True)
class Columns:
    values: np.ndarray
    """`[row, column]`, with NaN in rows that lack a value."""
    names: list[str]
    categorical: bool = False

    def interact(self, other: "Columns") -> "Columns":
        _check_width(len(self.names) * len(other.names))
        names = [f"{left}:{right}" for left in self.names for right in other.names]
        return Columns((self.values[:, :, None] * other.values[:, None, :]).reshape(-1, len(names)), names)

    def less_reference(self) -> "Columns":
        """A category's first level is the reference. A lone level keeps its column, to carry its missing rows."""
        return Columns(self.values[:, 1:], self.names[1:]) if len(self.names) > 1 else self


@dataclass(frozen=True)
class SplitColumns:
    """A design for many series at once, with no intercept. What depends on the date alone is held once for each."""

    by_row: Columns
    by_date: Columns
    date_of_row: np.ndarray

    @property
    def names(self) -> list[str]:
        return self.by_row.names + self.by_date.names

    @property
    def is_missing(self) -> np.ndarray:
        return np.isnan(self.by_row.values).any(1) | np.isnan(self.by_date.values).any(1)[self.date_of_row]


class Design:
    """A formula bound to a table. Columns are read once, and `build` then serves any site or set of rows."""

    def __init__(
        self,
        text: str,
        table: Table,
        key: str,
        date: str | None = None,
        intercept: bool = False,
        heavy_tailed: bool = False,
    ) -> None:
        formula = parse_formula(text, table.columns, key)
        self.formula: Formula = formula.with_intercept() if intercept else formula
        self._table, self._key, self._date = table, key, date
        self._variables = Variables(table, date, self.formula.factors, heavy_tailed)

    @property
    def filled(self) -> np.ndarray:
        """Table rows that hold any value the formula uses."""
        return self._variables.filled

    @property
    def is_row_by_row(self) -> bool:
        """Whether its columns mean the same in any table, which splines, summaries and categories would not."""
        parts = [part for factor in self.formula.factors for part in walk(factor)]
        functions = {part.function for part in parts if isinstance(part, Call)}
        is_arithmetic = functions <= {*ROW_BY_ROW, "I", "harmonic"}
        return is_arithmetic and not any(
            self._table.is_text(name) for name in self.formula.factors if isinstance(name, str)
        )

    def build(self, rows: Rows) -> Columns:
        """The design for a site's calendar, or for the table rows at the given positions."""
        factors = {factor: self._explained(factor, rows) for factor in self.formula.factors}
        spanned = {frozenset(term) for term in self.formula.terms}
        blocks = []
        for term in self.formula.terms:
            parts = [_coded(factor, factors[factor], term, spanned) for factor in term]
            intercept = Columns(np.ones((length(rows), 1)), ["intercept"])
            blocks.append(reduce(Columns.interact, parts) if parts else intercept)
            _check_total(sum(len(block.names) for block in blocks), self._key)
            if len(term) == 1 and factors[term[0]].categorical:
                spanned.add(frozenset())  # all its levels together span the intercept
        if not blocks:
            raise InputError(f"{self._key}: the formula has no terms. Write 1 for an intercept alone.")
        return _side_by_side(blocks, length(rows))

    @property
    def most_lag(self) -> int:
        """How far back any term can reach."""
        return max(map(_reach, self.formula.factors), default=0)

    def build_split(self, series: SiteCalendar, is_day: np.ndarray) -> SplitColumns:
        """For series end to end, with padding between. A spline of the date has its knots among the distinct dates."""
        distinct = np.sort(pd.unique(series.dates[is_day])).astype(series.dates.dtype)
        calendar = SiteCalendar("", distinct, np.full(len(distinct), -1), series.step)
        date_of_row = np.searchsorted(distinct, series.dates).clip(max=len(distinct) - 1)
        of_dates = {each: self._explained(each, calendar) for each in self.formula.factors if self._is_of_date(each)}
        of_rows = {each: self._explained(each, series) for each in self.formula.factors if each not in of_dates}
        spanned, by_row, by_date = {frozenset(term) for term in self.formula.terms}, list[Columns](), list[Columns]()
        for term in filter(None, self.formula.terms):
            parts = {factor: _coded(factor, (of_dates | of_rows)[factor], term, spanned) for factor in term}
            if of_rows.keys().isdisjoint(term):
                by_date.append(reduce(Columns.interact, parts.values()))
            else:
                spread = [
                    own if f in of_rows else Columns(own.values[date_of_row], own.names) for f, own in parts.items()
                ]
                by_row.append(reduce(Columns.interact, spread))
            _check_total(sum(len(block.names) for block in by_row + by_date), self._key)
        return SplitColumns(_side_by_side(by_row, len(is_day)), _side_by_side(by_date, len(distinct)), date_of_row)

    def _is_of_date(self, factor: Expression) -> bool:
        names = {name.casefold() for name in names_in(self._variables.spelled_out(factor))}
        return names <= {str(self._date).casefold()} and not _reach(factor)

    def _explained(self, factor: Expression, rows: Rows) -> Columns:
        try:
            return self._columns(factor, rows)
        except InputError as error:
            site = f" at site '{rows.site}'" if isinstance(rows, SiteCalendar) and rows.site else ""
            raise InputError(f"{self._table.origin}: {self._key} term {show(factor)}{site}: {error}") from None

    def _columns(self, factor: Expression, rows: Rows) -> Columns:
        match expression := self._variables.spelled_out(factor):
            case Call("trend", arguments):
                days, per_year = day_numbers(rows), number(self._variables.arguments(arguments, rows)[0], "k")
                assert isinstance(rows, SiteCalendar)
                df = max(round(per_year * rows.step.years(rows.dates)), 1)
                _check_width(df)
                return _basis(factor, natural_spline(days, df))
            case Call(function, arguments) if function in BASES:
                if function == "crossbasis":
                    day_numbers(rows)  # which refuses rows that have no calendar
                x, *parameters = self._variables.arguments(arguments, rows)
                self._warn_of_idle_knots(factor, expression, x, rows)
                return _basis(factor, BASES[function](_one_a_row(x, rows), *parameters))
        value = self._variables.value(expression, rows)
        if isinstance(value, Category):
            named = factor.arguments[0] if isinstance(factor, Call) and factor.function == "C" else factor
            return _indicators(show(named), _one_a_row(value.codes, rows), value.levels)
        self._warn_of_straight_cycle(factor, value)
        return Columns(_one_a_row(value, rows)[:, None], [show(factor)])

    def _warn_of_straight_cycle(self, factor: Expression, values: np.ndarray) -> None:
        name = factor.function if isinstance(factor, Call) and factor.function in OF_DATES else factor
        for parts, pattern in _CYCLES.items():
            if isinstance(name, str) and pattern.fullmatch(name.casefold()):
                distinct = np.unique(values[~np.isnan(values)])
                if len(distinct) == parts and distinct[0] in (0, 1) and (np.diff(distinct) == 1).all():
                    term = show(factor)
                    warn(
                        f"{self._key}: {term} enters as a straight line from {distinct[0]:g} to {distinct[-1]:g}. For "
                        f"a level of its own for each value, write C({term}). If the line is meant, write I({term})."
                    )

    def _warn_of_idle_knots(self, factor: Expression, call: Call, x: np.ndarray, rows: Rows) -> None:
        given = call.named()
        if "knots" in given and "Boundary.knots" not in given and not np.isnan(x).all():
            knots = self._variables.numbers(given["knots"], rows)
            if len(outside := knots[(knots < np.nanmin(x)) | (knots > np.nanmax(x))]):
                where = " at some sites" if isinstance(rows, SiteCalendar) and rows.site not in (ONLY_SITE, "") else ""
                knots_named = listing(f"{knot:g}" for knot in outside)
                warn(f"{self._key}: in {show(factor)}, no value reaches {knots_named}{where}, so no knot stands there.")


def _side_by_side(blocks: Sequence[Columns], rows: int) -> Columns:
    values = np.hstack([np.empty((rows, 0)), *(block.values for block in blocks)])
    return Columns(values, [name for block in blocks for name in block.names])


def _reach(expression: Expression | None) -> int:
    """A lag that is worked out, and not written as a number, may be any."""
    if not isinstance(expression, Call):
        return 0
    inner = max(map(_reach, expression.arguments), default=0)
    if expression.function not in ("lag", "lag_mean", "crossbasis"):
        return inner
    last = expression.arguments[2 if expression.function == "lag_mean" else 1]
    if isinstance(last, Call) and last.function == "c":
        last = last.arguments[-1]
    return inner + (int(last) if isinstance(last, float) and 0 <= last < MOST_LAG else MOST_LAG)


def _one_a_row(values: np.ndarray, rows: Rows) -> np.ndarray:
    if len(values) != length(rows):
        raise InputError("it gives a summary, and not a value for each row. Change the term.")
    if np.isinf(values).any():
        raise InputError("it is infinite on some rows. Change the term.")
    return values


def _coded(factor: Expression, columns: Columns, term: tuple[Expression, ...], spanned: set[frozenset]) -> Columns:
    """A category loses its reference level where the model also holds the term without it."""
    return columns.less_reference() if columns.categorical and frozenset(term) - {factor} in spanned else columns


def _indicators(name: str, codes: np.ndarray, levels: list[str]) -> Columns:
    present = np.unique(codes[~np.isnan(codes)])
    if not len(present):
        return Columns(codes[:, None], [name])
    _check_width(len(present))
    values = np.where(np.isnan(codes)[:, None], np.nan, codes[:, None] == present)
    return Columns(values, [f"{name}={levels[int(code)]}" for code in present], categorical=True)


def _basis(factor: Expression, columns: np.ndarray) -> Columns:
    return Columns(columns, [f"{show(factor)}{index + 1}" for index in range(columns.shape[1])])


def _check_width(columns: int) -> None:
    if columns > MOST_DF:
        raise InputError(f"a term would have {columns:,} columns, and the limit is {MOST_DF:,}. Use a smaller one.")


def _check_total(columns: int, key: str) -> None:
    if columns > MOST_COLUMNS:
        raise InputError(f"{key}: the formula has over {MOST_COLUMNS:,} columns, which is the limit. Use fewer df.")


def dropped_notes(names: Sequence[str], kept: Sequence[bool], kind: str, rows: str) -> list[Note]:
    """A warning that names the aliased columns, if there are any."""
    dropped = [name for name, keep in zip(names, kept, strict=True) if not keep]
    text = f"Dropped {listing(dropped)}: constant, or spanned by the other {kind}, among the {rows} used."
    return [Note(text, warning=True)] if dropped else []
