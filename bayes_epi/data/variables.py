"""A formula's expressions, worked out on a table's columns."""

import re
from collections.abc import Iterable
from datetime import date as Date
from functools import reduce

import numpy as np
import pandas as pd

from bayes_epi.data import functions
from bayes_epi.data.calendar import SiteCalendar, lagged
from bayes_epi.data.dates import DAY_ZERO, are_numbered, in_prose, looks_like_date
from bayes_epi.data.detected import warn
from bayes_epi.data.expressions import MATCHES, Call, Expression, Text, names_in, show, walk
from bayes_epi.data.functions import LISTS, OF_ALL_ROWS, OF_DATES, ROW_BY_ROW, TESTS, Category
from bayes_epi.data.numbers import looks_like_number
from bayes_epi.data.steps import DAYS, TimeStep
from bayes_epi.data.table import Table
from bayes_epi.errors import InputError, suggest

Rows = SiteCalendar | np.ndarray
"""A site's calendar, or positions in the table."""
_PARTS_OF_DATES = (*OF_DATES, "weekday")


class Variables:
    """Each column is read once, as numbers, as a category or as dates, by how the expressions use it."""

    def __init__(self, table: Table, date: str | None, factors: Iterable[Expression], heavy_tailed: bool) -> None:
        self.table, self._date, self._heavy_tailed = table, date, heavy_tailed
        self._numbers: dict[str, np.ndarray] = {}
        self._categories: dict[str, Category] = {}
        self._are_text: dict[str, bool] = {}
        self._needed = np.ones(1, bool)
        """The rows whose values count. Within a branch of `ifelse`, those that take it."""
        for factor in factors:
            self._read(self.spelled_out(factor), may_be_category=True)

    @property
    def filled(self) -> np.ndarray:
        """Table rows that hold any value that is used."""
        columns = [*self._numbers.values(), *(category.codes for category in self._categories.values())]
        return reduce(np.logical_or, [~np.isnan(column) for column in columns], np.zeros(len(self.table), bool))

    def spelled_out(self, expression: Expression, is_factor: bool = True) -> Expression:
        """With `weekday(date)` for `weekday`, and the same for `year` and the like where no column has that name.

        `date` itself then means the column of dates, which has no name of its own where it is made from three.
        """
        if self._date and expression == "date" and "date" not in map(str.casefold, self.table.columns):
            return self._date
        if isinstance(expression, Call):
            parts = (None if part is None else self.spelled_out(part, False) for part in expression.arguments)
            return Call(expression.function, tuple(parts))
        if self._date and isinstance(expression, str) and expression in _PARTS_OF_DATES:
            is_column = expression in map(str.casefold, self.table.columns)
            if not is_column or (is_factor and expression == "weekday"):
                return Call(expression, (self._date,))
        return expression

    def value(self, expression: Expression, rows: Rows) -> np.ndarray | Category:
        """A category where the expression makes one, and otherwise numbers."""
        match expression:
            case str(name) if self._is_text(name):
                return self._category(name, rows)
            case Call("C", (str(name),)):
                return self._category(name, rows)
            case Call("C", (Call() as inner,)):
                value = self.value(inner, rows)
                return value if isinstance(value, Category) else Category.of(value)
            case Call("I", (Call() as inner,)):
                return self.value(inner, rows)
            case Call("weekday", (str(name),)) if self._is_calendar(name) and not _step_of(rows).is_day:
                return _no_weekday(rows)
            case Call("weekday", (inner,)) if inner is not None:
                return functions.weekdays(self.numbers(inner, rows))
            case Call("relevel", (inner, reference)) if inner is not None:
                return _releveled(self.value(inner, rows), reference)
            case Call("cut", arguments):
                return self._cut(expression, arguments, rows)
            case Call(function) if function in TESTS or function == "%in%":
                return Category(self.numbers(expression, rows), ["FALSE", "TRUE"])
        return self.numbers(expression, rows)

    def numbers(self, expression: Expression, rows: Rows) -> np.ndarray:
        match expression:
            case str(name):
                return day_numbers(rows) if self._is_calendar(name) else _take(self._numbers[name], rows)
            case Text(text):
                return _day_written(text)
            case Call("lag", (x, first as last)) | Call("lag_mean", (x, first, last)):
                return self._lag_mean(self.arguments((x, first, last), rows), rows)
            case Call("as.numeric" | "as.integer" as function, (inner,)) if inner is not None:
                numeric = self._as_numeric(inner, rows)
                return np.trunc(numeric) if function == "as.integer" else numeric
            case Call("==" | "!=" | "%in%" as function, (left, right)) if left is not None and right is not None:
                return self._matches(function, left, right, rows)
            case Call("I", (inner,)) if inner is not None:
                return self.numbers(inner, rows)
            case Call("ifelse", (test, yes, no)) if test is not None and yes is not None and no is not None:
                return self._either(self.numbers(test, rows), yes, no, rows)
            case Call("is.na", (inner,)) if inner is not None:
                value = self.value(inner, rows)
                return TESTS["is.na"](value.codes if isinstance(value, Category) else value)
            case Call("C" | "cut" | "weekday" | "relevel"):
                value = self.value(expression, rows)
                if isinstance(value, Category):
                    raise InputError(f"{show(expression)} is a category. For its level's number, use as.numeric().")
                return value
            case Call(function, arguments):
                return self._calculate(function, self.arguments(arguments, rows), rows)
        return np.array([expression], float)

    def arguments(self, expressions: Iterable[Expression | None], rows: Rows) -> list:
        return [None if part is None else self.numbers(part, rows) for part in expressions]

    def _read(self, expression: Expression | None, may_be_category: bool = False) -> None:
        match expression:
            case str(name) if may_be_category and self._is_text(name):
                self._read_category(name)
            case Call("C", (str(name),)):
                self._read_category(name)
            case str(name) if not self._is_calendar(name) and name not in self._numbers:
                is_dated = self._holds_dates(name)
                self._numbers[name] = self._days_in(name) if is_dated else self.table.numbers(name, self._heavy_tailed)
            case Call(function, (str(name),)) if function in _PARTS_OF_DATES and not self._is_calendar(name):
                self._numbers[name] = self._days_in(name)
            case Call(function, (str(name), other)) if function in MATCHES and self._compares_levels(name, other):
                self._read_category(name)
            case Call("cut", (x, breaks, _, *flags)):
                for argument in (x, breaks, *flags):
                    self._read(argument)
            case Call(function, arguments):
                for argument in arguments:
                    self._read(argument, may_be_category=function in ("as.numeric", "as.integer", "is.na", "relevel"))

    def _read_category(self, name: str) -> None:
        self.table.require_one_a_day(name, "a category")
        text, missing = self.table.text(name), self.table.is_missing(name)
        levels = sorted(set(text[~missing]), key=lambda level: (float(level) if level.isdecimal() else np.inf, level))
        codes = pd.Index(levels, object).get_indexer(text)
        self._categories[name] = Category(np.where(codes < 0, np.nan, codes), levels)

    def _is_calendar(self, name: str) -> bool:
        return self._date is not None and name.casefold() == self._date.casefold()

    def _is_text(self, name: str) -> bool:
        if name not in self._are_text:
            self._are_text[name] = not self._is_calendar(name) and self.table.is_text(name)
        return self._are_text[name]

    def _holds_dates(self, name: str) -> bool:
        cells = self.table.cells[self.table.find(name)]
        if cells.dtype.kind not in "OM":
            return False
        first = next((text for text in map(str, cells) if re.search(r"\d", text)), "").strip()
        return looks_like_date(first) and not looks_like_number(first)

    def _days_in(self, name: str) -> np.ndarray:
        days, dated = np.full(len(self.table), np.nan), ~self.table.is_missing(name)
        days[dated] = _as_numbers(self.table.rows(dated).dates(name))
        return days

    def _category(self, name: str, rows: Rows) -> Category:
        return Category(_take(self._categories[name].codes, rows), self._categories[name].levels)

    def _as_numeric(self, inner: Expression, rows: Rows) -> np.ndarray:
        """Of a category, R gives each level's place from 1. A labelled column gives its codes."""
        if isinstance(inner, str) and self._is_text(inner):
            source, column = self.table.holder(inner).source, self.table.find(inner)
            if column in source.codes:
                return _take(self.table.numbers(inner), rows)
            if column in source.categories:
                places = pd.Index(source.categories[column]).get_indexer(self.table.cells[column]) + 1.0
                return _take(np.where(np.isnan(self._categories[inner].codes), np.nan, places), rows)
            return _take(self.table.numbers(inner), rows)
        value = self.value(inner, rows)
        if not isinstance(value, Category):
            return value
        return value.codes if value.levels == ["FALSE", "TRUE"] else value.codes + 1

    def _compares_levels(self, left: Expression, right: Expression | None) -> bool:
        if not any(isinstance(part, Text) for part in walk(right)):
            return False
        if isinstance(left, str):
            return not self._is_calendar(left) and not self._holds_dates(left)
        return isinstance(left, Call) and left.function in ("C", "weekday", "relevel")

    def _matches(self, function: str, left: Expression, right: Expression, rows: Rows) -> np.ndarray:
        if self._compares_levels(left, right):
            category = self._category(left, rows) if isinstance(left, str) else self.value(left, rows)
            assert isinstance(category, Category)
            values, wanted = (
                category.codes,
                np.array([_place(part, category) for part in walk(right) if isinstance(part, Text)]),
            )
        else:
            values, wanted = self.arguments((left, right), rows)
        if function == "%in%":
            return np.isin(values, wanted).astype(float)  # as in R, a missing value is not among them
        return self._calculate(function, [values, wanted], rows)

    def _either(self, test: np.ndarray, yes: Expression, no: Expression, rows: Rows) -> np.ndarray:
        """A branch need have no value on the rows that take the other, as in `ifelse(x > 0, log(x), 0)`."""
        outer, branches = self._needed, []
        try:
            for branch, taken in ((yes, np.abs(test) > 0), (no, test == 0)):
                if len(test) == length(rows):
                    self._needed = outer & taken
                branches.append(self.numbers(branch, rows))
        finally:
            self._needed = outer
        return self._calculate("ifelse", [test, *branches], rows)

    def _lag_mean(self, arguments: list[np.ndarray], rows: Rows) -> np.ndarray:
        day_numbers(rows)
        first, last = (functions.whole(lag, "a lag") for lag in arguments[1:])
        if first > last:
            raise InputError("the first lag must not be after the last.")
        return lagged(arguments[0], first, last).mean(1)

    def _cut(self, call: Call, arguments: tuple[Expression | None, ...], rows: Rows) -> np.ndarray | Category:
        x, breaks, labels, *flags = arguments
        inputs = self.arguments((x, breaks, labels if labels == 0 else None, *flags), rows)
        result = functions.cut(*inputs)
        outside = np.isnan(result.codes if isinstance(result, Category) else result) & ~np.isnan(inputs[0])
        if outside.any():
            text = (
                f"{show(call)} leaves out values beyond its breaks, such as {inputs[0][outside][0]:g} on "
                f"{self._place(rows, outside.argmax())}. To keep them, add -Inf and Inf, or include.lowest=TRUE."
            )
            self.table.holder(next(names_in(call))).source.detected.remark(text, True, show(call))
        return result

    def _calculate(self, function: str, inputs: list, rows: Rows) -> np.ndarray:
        given = [part for part in inputs if part is not None]
        is_elementwise = function not in OF_ALL_ROWS | LISTS
        if is_elementwise and len({len(part) for part in given} - {1}) > 1:
            raise InputError(f"'{function}' was given lists of different lengths.")
        if function in OF_DATES and isinstance(rows, SiteCalendar) and are_numbered(rows.dates):
            raise InputError("it needs real dates, and the days are numbered. Give the dates, or remove the term.")
        with np.errstate(all="ignore"):
            result = (ROW_BY_ROW | TESTS | OF_DATES | OF_ALL_ROWS | LISTS)[function](*inputs)
            if not is_elementwise:
                return result
            undefined, is_by_row = ~np.isfinite(result) & np.isfinite(sum(given)), len(result) == length(rows)
        if is_by_row:
            undefined &= self._needed
        if undefined.any():
            place = f" on {self._place(rows, undefined.argmax())}" if is_by_row else ""
            raise InputError(f"'{function}' has no finite value{place}. Mend the value or change the term.")
        return result

    def _place(self, rows: Rows, at: np.intp) -> str:
        return in_prose(rows.dates[at]) if isinstance(rows, SiteCalendar) else f"row {self.table.cells.index[rows[at]]}"


def length(rows: Rows) -> int:
    return len(rows.dates if isinstance(rows, SiteCalendar) else rows)


def _step_of(rows: Rows) -> TimeStep:
    return rows.step if isinstance(rows, SiteCalendar) else DAYS


def _no_weekday(rows: Rows) -> Category:
    """The weekday on which a month happens to start says nothing of its count."""
    warn(f"The counts are {_step_of(rows).adjective}, so `weekday` is constant, and adjusts for nothing. Remove it.")
    return functions.weekdays(np.zeros(length(rows)))


def day_numbers(rows: Rows) -> np.ndarray:
    if not isinstance(rows, SiteCalendar):
        raise InputError("it needs daily data with dates. Remove the term.")
    return _as_numbers(rows.dates)


def _as_numbers(dates: np.ndarray) -> np.ndarray:
    """Days since 1970, as in R, or the days' own numbers."""
    return (dates - DAY_ZERO if are_numbered(dates) else dates).astype(float)


def _take(column: np.ndarray, rows: Rows) -> np.ndarray:
    return rows.place(column) if isinstance(rows, SiteCalendar) else column[rows]


def _day_written(text: str) -> np.ndarray:
    try:
        return np.array([Date.fromisoformat(text)], "datetime64[D]").astype(float)
    except ValueError:
        raise InputError(f'"{text}" is no date such as "2001-02-13". Compare a level as in x == "{text}".') from None


def _place(level: Text, category: Category) -> int:
    if level.text not in category.levels:
        raise InputError(f'no row has the level "{level.text}". {suggest(level.text, category.levels)}')
    return category.levels.index(level.text)


def _releveled(value: np.ndarray | Category, reference: Expression | None) -> Category:
    """As in R, a `reference` that is a number gives the level's place from 1, and not its name."""
    if not isinstance(value, Category):
        raise InputError("relevel needs a category. Put the column inside factor().")
    if isinstance(reference, Text):
        return value.with_reference(_place(reference, value))
    if not isinstance(reference, float):
        raise InputError('write the level in quotes, as in ref="Sunday".')
    return value.with_reference(functions.whole(np.array([reference]), "ref", 1, len(value.levels)) - 1)
