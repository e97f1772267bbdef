"""Computing a formula's columns, with R's rules for coding categories."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from bayes_epi.data.calendar import DAYS_A_YEAR, SiteCalendar, lagged
from bayes_epi.data.formula import MOST_DF, Call, Expression, Formula, names_in, parse_formula, show
from bayes_epi.data.splines import b_spline, natural_spline
from bayes_epi.data.table import Table
from bayes_epi.errors import InputError, Note, listing

MOST_COLUMNS = 10_000
WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_ARITHMETIC: dict[str, Callable[..., np.ndarray]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": np.divide,
    "**": np.power,
    "log": np.log,
    "I": np.asarray,
}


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


class Design:
    """A formula bound to a table. Columns are read once, and `build` then serves any site or set of rows."""

    def __init__(self, text: str, table: Table, key: str, date: str | None = None, intercept: bool = False) -> None:
        formula = parse_formula(text, table.columns, key)
        self.formula: Formula = formula.with_intercept() if intercept else formula
        self._table, self._key, self._date = table, key, date
        self._numbers: dict[str, np.ndarray] = {}
        self._categories: dict[Expression, tuple[np.ndarray, list[str]]] = {}
        for factor in self.formula.factors:
            self._read(factor)

    @property
    def filled(self) -> np.ndarray:
        """Table rows that hold any value the formula uses."""
        columns = [*self._numbers.values(), *(codes for codes, _ in self._categories.values())]
        return reduce(np.logical_or, [~np.isnan(column) for column in columns], np.zeros(len(self._table), bool))

    def build(self, rows: SiteCalendar | np.ndarray) -> Columns:
        """The design for a site's calendar, or for the table rows at the given positions."""
        factors = {factor: self._explained(factor, rows) for factor in self.formula.factors}
        length = len(rows.dates if isinstance(rows, SiteCalendar) else rows)
        spanned = {frozenset(term) for term in self.formula.terms}
        blocks = []
        for term in self.formula.terms:
            parts = [_coded(factor, factors[factor], term, spanned) for factor in term]
            blocks.append(reduce(Columns.interact, parts) if parts else Columns(np.ones((length, 1)), ["intercept"]))
            _check_total(sum(len(block.names) for block in blocks), self._key)
            if len(term) == 1 and factors[term[0]].categorical:
                spanned.add(frozenset())  # all its levels together span the intercept
        if not blocks:
            raise InputError(f"{self._key}: the formula has no terms. Write 1 for an intercept alone.")
        return Columns(np.hstack([block.values for block in blocks]), [name for b in blocks for name in b.names])

    def _read(self, factor: Expression) -> None:
        if self._date and factor == "weekday":
            return
        names = [name for name in names_in(factor) if name != self._date]
        if isinstance(factor, Call) and factor.function == "C":
            self._categories[factor] = _category_codes(self._table, show(factor.arguments[0]))
        elif isinstance(factor, str) and names and self._table.is_text(factor):
            self._categories[factor] = _category_codes(self._table, factor)
        else:
            self._numbers |= {name: self._table.numbers(name) for name in names if name not in self._numbers}

    def _explained(self, factor: Expression, rows: SiteCalendar | np.ndarray) -> Columns:
        try:
            return self._columns(factor, rows)
        except InputError as error:
            site = f" at site '{rows.site}'" if isinstance(rows, SiteCalendar) else ""
            raise InputError(f"{self._table.origin}: {self._key} term {show(factor)}{site}: {error}") from None

    def _columns(self, factor: Expression, rows: SiteCalendar | np.ndarray) -> Columns:
        if factor in self._categories:
            codes, levels = self._categories[factor]
            return _indicators(next(names_in(factor)), _take(codes, rows), levels)
        match factor:
            case "weekday":
                return _indicators("weekday", (_day_numbers(rows) + 3) % 7, list(WEEKDAYS))  # day 0 was a Thursday
            case Call("trend", (float(per_year),)):
                days = _day_numbers(rows)
                return _spline(factor, natural_spline, days, max(round(per_year * len(days) / DAYS_A_YEAR), 1))
            case Call("ns" | "bs" as kind, (inner, float(df))):
                return _spline(factor, natural_spline if kind == "ns" else b_spline, self._series(inner, rows), int(df))
        return Columns(self._series(factor, rows)[:, None], [show(factor)])

    def _series(self, expression: Expression, rows: SiteCalendar | np.ndarray) -> np.ndarray:
        match expression:
            case str(name):
                return _day_numbers(rows) if name == self._date else _take(self._numbers[name], rows)
            case Call("lag", (inner, float(first) as last)) | Call("lag_mean", (inner, float(first), float(last))):
                _day_numbers(rows)
                return lagged(self._series(inner, rows), int(first), int(last)).mean(1)
            case Call(function, arguments):
                return self._calculate(function, [self._series(argument, rows) for argument in arguments], rows)
        return np.asarray(expression)

    def _calculate(self, function: str, inputs: list[np.ndarray], rows: SiteCalendar | np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            result = _ARITHMETIC[function](*inputs)
        undefined = np.flatnonzero(~np.isfinite(result) & ~np.isnan(sum(inputs)))
        if len(undefined):
            at = undefined[0]
            place = rows.dates[at] if isinstance(rows, SiteCalendar) else f"row {self._table.cells.index[rows[at]]}"
            raise InputError(f"'{function}' has no finite value on {place}. Mend the value or change the term.")
        return result


def _coded(factor: Expression, columns: Columns, term: tuple[Expression, ...], spanned: set[frozenset]) -> Columns:
    """A category loses its reference level where the model also holds the term without it."""
    return columns.less_reference() if columns.categorical and frozenset(term) - {factor} in spanned else columns


def _take(column: np.ndarray, rows: SiteCalendar | np.ndarray) -> np.ndarray:
    return rows.place(column) if isinstance(rows, SiteCalendar) else column[rows]


def _day_numbers(rows: SiteCalendar | np.ndarray) -> np.ndarray:
    if not isinstance(rows, SiteCalendar):
        raise InputError("it needs daily data with dates. Remove the term.")
    return rows.dates.astype(float)


def _category_codes(table: Table, name: str) -> tuple[np.ndarray, list[str]]:
    text, missing = table.text(name), table.is_missing(name)
    levels = sorted(set(text[~missing]), key=lambda level: (float(level) if level.isdecimal() else np.inf, level))
    code = {level: float(index) for index, level in enumerate(levels)}
    return np.array([code.get(cell, np.nan) for cell in text]), levels


def _indicators(name: str, codes: np.ndarray, levels: list[str]) -> Columns:
    present = np.unique(codes[~np.isnan(codes)])
    if not len(present):
        return Columns(codes[:, None], [name])
    _check_width(len(present))
    values = np.where(np.isnan(codes)[:, None], np.nan, codes[:, None] == present)
    return Columns(values, [f"{name}={levels[int(code)]}" for code in present], categorical=True)


def _spline(factor: Expression, basis: Callable[[np.ndarray, int], np.ndarray], values: np.ndarray, df: int) -> Columns:
    _check_width(df)
    # Too few values for any spline: every row is then incomplete, and is counted as such.
    columns = basis(values, df) if (~np.isnan(values)).sum() > 1 else np.full((len(values), df), np.nan)
    return Columns(columns, [f"{show(factor)}{index + 1}" for index in range(df)])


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
    return [Note(text, warning=True)] * bool(dropped)
