"""Matched sets of days, from parts of the date or from columns."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from bayes_epi.data.calendar import SiteCalendar
from bayes_epi.data.expressions import MATRICES, Call, Expression, names_in, show
from bayes_epi.data.formula import parse_formula
from bayes_epi.data.functions import OF_DATES, Category, weekdays
from bayes_epi.data.table import Table
from bayes_epi.data.variables import Variables, length
from bayes_epi.errors import InputError

_DATE_PARTS = ("year", "month", "weekday")


class MatchedSets:
    """Days are in one set where they agree in every key. A key is a column, or any expression that a formula takes."""

    def __init__(self, keys: Sequence[str], table: Table, date: str) -> None:
        self._origin, self._keys = table.origin, [_expression(key, table, date) for key in keys]
        self._variables = Variables(table, date, self._keys, heavy_tailed=True)
        self.names = [name for key in self._keys for name in names_in(key)]

    def of(self, calendar: SiteCalendar) -> np.ndarray:
        """A number for each day's set, or NaN where a key has no value."""
        codes = np.stack([self._codes(key, calendar) for key in self._keys], 1)
        is_known, sets = ~np.isnan(codes).any(1), np.full(len(codes), np.nan)
        sets[is_known] = combinations_of(codes[is_known].T)
        return sets

    def _codes(self, key: Expression, calendar: SiteCalendar) -> np.ndarray:
        try:
            value = self._variables.value(self._variables.spelled_out(key), calendar)
            codes = value.codes if isinstance(value, Category) else value
            if len(codes) != length(calendar):
                raise InputError("it gives a summary, and not a value for each day. Change it.")
        except InputError as error:
            site = f" at site '{calendar.site}'" if calendar.site else ""
            raise InputError(f"{self._origin}: matching on {show(key)}{site}: {error}") from None
        return codes


def combinations_of(keys: Iterable[np.ndarray]) -> np.ndarray:
    """Each row's rank among the distinct combinations of the keys. Hashing is far faster than sorting whole rows."""
    ranks = np.zeros(1, int)
    for key in keys:
        places, distinct = pd.factorize(key, sort=True)
        ranks = pd.factorize(ranks * len(distinct) + places, sort=True)[0]
    return ranks


def informative(sets: np.ndarray, counts: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Which usable days are in a set with an event and with another usable day. The rest say nothing."""
    places, found = sets[usable].astype(int), np.zeros_like(usable)
    found[usable] = ((np.bincount(places) > 1) & (np.bincount(places, counts[usable]) > 0))[places]
    return found


def _expression(key: str, table: Table, date: str) -> Expression:
    if key.casefold() in _DATE_PARTS and not _has_other_meaning(table, key.casefold(), date):
        return Call(key.casefold(), (date,))
    factors = parse_formula(key, table.columns, "matching").factors
    if len(factors) != 1 or (isinstance(factors[0], Call) and factors[0].function in MATRICES):
        raise InputError(f"matching: '{key}' must be one column or part of the date, as in [year, month, weekday].")
    return factors[0] if isinstance(factors[0], Call) else Call("C", (factors[0],))


def _has_other_meaning(table: Table, part: str, date: str) -> bool:
    """Whether a column of that name groups the rows otherwise than the date does, as a year of seasons would.

    Where it does not, the date is the better key, since days with no row have one too.
    """
    if part not in map(str.casefold, table.columns):
        return False
    is_filled = ~table.is_missing(part)
    days = table.dates(date)[is_filled].astype(float)
    of_date = weekdays(days).codes if part == "weekday" else OF_DATES[part](days)
    pairs = pd.DataFrame({"column": table.text(part)[is_filled], "date": of_date}).drop_duplicates()
    return bool((pairs.nunique() < len(pairs)).any())
