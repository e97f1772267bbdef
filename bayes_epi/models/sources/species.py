"""Reading the species, their uncertainties and their detection limits."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_epi.config.settings import TableSettings
from bayes_epi.data.calendar import site_labels
from bayes_epi.data.table import Table, load_table
from bayes_epi.errors import InputError, Note, counted, listing, suggest
from bayes_epi.models.sources.settings import SourcesSettings, SpeciesData

LEAST_VALUES = 5
# One species is a multiple of another when their ratio is this near its median in this share of the samples.
SAME_RATIO, MOST_SAMPLES = 0.02, 0.9
# A total is the largest in most samples, follows the others' sum this closely, and is at least this share of it.
TOTAL_CORRELATION, TOTAL_SHARE = 0.85, 0.75


@dataclass(frozen=True)
class Species:
    """Arrays are `[species, sample]`."""

    names: list[str]
    rows: np.ndarray
    """Each sample's position in the table."""
    amounts: np.ndarray
    """NaN where missing, and the limit where censored."""
    censored: np.ndarray
    uncertainty: np.ndarray | None
    digests: dict[str, str]

    @property
    def exact(self) -> pd.DataFrame:
        """A column for each species, with NaN where it is missing or censored."""
        return pd.DataFrame(np.where(self.censored, np.nan, self.amounts).T, columns=self.names)

    def accounts(self) -> pd.DataFrame:
        exact = ~np.isnan(self.amounts) & ~self.censored
        counts = {"measured": exact.sum(1), "censored": self.censored.sum(1), "missing": np.isnan(self.amounts).sum(1)}
        return pd.DataFrame({"species": self.names} | counts | {"mean": np.mean(self.amounts, 1, where=exact)})


def species_columns(table: Table, data: SpeciesData, other_uses: list[str]) -> list[str]:
    if data.species:
        names = [table.find(name) for name in data.species]
        if repeated := [name for name in dict.fromkeys(names) if names.count(name) > 1]:
            raise InputError(f"data.species lists {listing(repeated)} twice. Keep one.")
        return names
    used = [data.date, data.site, data.outcome, data.population, *data.place_columns, *data.select, *other_uses]
    taken = {name.strip().casefold() for name in used if name} | {table.find(name).casefold() for name in data.ignore}
    return [name for name in table.columns if name.casefold() not in taken]


def read_species(table: Table, names: list[str], settings: SourcesSettings) -> Species:
    amounts, censored = (
        np.array(part) for part in zip(*(_amounts(table, name, settings) for name in names), strict=True)
    )
    rows = _in_order(table, np.flatnonzero(~np.isnan(amounts).all(0)), settings.data)
    amounts, censored, uncertainty, digests = amounts[:, rows], censored[:, rows], None, {}
    if settings.limits:
        limits, digests["limits.path"] = _beside(table, rows, names, settings.limits, settings.data, None)
        below = ~censored & (amounts < limits)
        amounts, censored = np.where(below, limits, amounts), censored | below
    if settings.uncertainties:
        uncertainty, digests["uncertainties.path"] = _beside(
            table, rows, names, settings.uncertainties, settings.data, ~np.isnan(amounts)
        )
    species = Species(names, rows, amounts, censored, uncertainty, digests)
    _require_variation(species, table.origin)
    return species


def species_notes(species: Species) -> list[Note]:
    counts = species.accounts()
    text = (
        f"Using {counted(len(species.rows), 'sample')} of {len(species.names)} species: {listing(species.names, 40)}. "
        f"Cells missing: {counts['missing'].sum():,}. Censored at a detection limit: {counts['censored'].sum():,}."
    )
    multiples = _multiples(species.exact)
    return [Note(text), *_totals(species.exact.drop(columns=list(multiples))), *multiples.values()]


def _amounts(table: Table, name: str, settings: SourcesSettings) -> tuple[np.ndarray, np.ndarray]:
    try:
        return table.censored_numbers(name)
    except InputError as error:
        hint = " If the column is no species, list it in data.ignore." * (settings.data.species is None)
        raise InputError(f"{error}{hint}") from None


def _keys(table: Table, data: SpeciesData) -> pd.MultiIndex:
    assert data.date
    return pd.MultiIndex.from_arrays([table.dates(data.date).astype(str), site_labels(table, data.site)])


def _unique_keys(table: Table, data: SpeciesData) -> pd.MultiIndex:
    assert data.date
    keys = _keys(table, data)
    remedy = "Keep one for each monitor and date" if data.site else "Keep one, or for many monitors set data.site"
    table.require(data.date, ~keys.duplicated(), f"an earlier row has the date {{}} too. {remedy}")
    return keys


def _in_order(table: Table, rows: np.ndarray, data: SpeciesData) -> np.ndarray:
    if not len(rows):
        raise InputError(f"{table.origin}: no row has a value for any species. Check data.species.")
    return rows[_unique_keys(table.rows(np.isin(np.arange(len(table)), rows)), data).argsort()] if data.date else rows


def _beside(
    main: Table, rows: np.ndarray, names: list[str], source: TableSettings, data: SpeciesData, needed: np.ndarray | None
) -> tuple[np.ndarray, str]:
    """A table with a value for each cell. `needed` marks those that must be above zero."""
    table = load_table(source)
    have = {column.casefold() for column in table.columns}
    if lacking := [name for name in names if name.casefold() not in have]:
        raise InputError(
            f"{table.origin} has no column for the species {listing(lacking)}. It needs each one of "
            f"{main.origin}. {suggest(lacking[0], table.columns)}"
        )
    places = np.zeros_like(rows) if len(table) == 1 else _matching(main, rows, table, data)
    values = np.array([table.numbers(name) for name in names])
    for name, column, wanted in zip(names, values, () if needed is None else needed, strict=False):
        sound = ~np.isin(np.arange(len(table)), places[wanted]) | (column > 0)
        table.require(
            name, sound, "'{}' is no uncertainty for the value measured. Give one above zero, or empty that value"
        )
    return values[:, places], table.digest


def _matching(main: Table, rows: np.ndarray, table: Table, data: SpeciesData) -> np.ndarray:
    """By date where both tables have one, and otherwise by position."""
    if not data.date or data.date.casefold() not in map(str.casefold, table.columns):
        if len(table) != (main.cells.index >= 0).sum():
            raise InputError(
                f"{table.origin} has {counted(len(table), 'row')}, and {main.origin} has {len(main):,}. Give one row "
                "for all samples, a row for each in the same order, or the same column of dates in both."
            )
        return rows
    wanted = _keys(main.rows(np.isin(np.arange(len(main)), rows)), data).sort_values()
    places = _unique_keys(table, data).get_indexer(wanted)
    if (places < 0).any():
        days = listing((" at ".join(key[: 1 + bool(data.site)]) for key in wanted[places < 0]), 5)
        raise InputError(f"{table.origin} has no row for {days}, which {main.origin} has. Add them, or remove those.")
    return places


def _require_variation(species: Species, origin: str) -> None:
    exact, remedy = species.exact, "Leave out such species, with data.species or data.ignore."
    if len(scarce := exact.columns[exact.count() < LEAST_VALUES]):
        raise InputError(
            f"{origin}: {listing(scarce, 40)} must have {LEAST_VALUES} values or more that are neither missing nor "
            f"below a detection limit. {remedy}"
        )
    if len(constant := exact.columns[exact.nunique() == 1]):
        raise InputError(f"{origin}: {listing(constant, 40)} never varies, so it tells no sources apart. {remedy}")


def _totals(exact: pd.DataFrame) -> list[Note]:
    name = exact.mean().idxmax()
    total, others = exact[name].dropna(), exact.drop(columns=name)[exact[name].notna()]
    rest = others.fillna(others.median()).sum(axis=1)
    is_largest = (total >= others.max(axis=1)).mean() > MOST_SAMPLES
    if not (
        is_largest and rest.std() and total.corr(rest) > TOTAL_CORRELATION and total.sum() > TOTAL_SHARE * rest.sum()
    ):
        return []
    text = (
        f"'{name}' looks like the total of the other species. As a species it counts the mass twice in every profile."
    )
    return [Note(f"{text} List it in data.ignore.", warning=True)]


def _multiples(exact: pd.DataFrame) -> dict[str, Note]:
    """By the later species of each pair."""
    notes, nonzero = {}, exact.where(exact != 0)
    for place, name in enumerate(exact.columns):
        ratios = nonzero.iloc[:, :place].rdiv(nonzero[name], axis=0).dropna(axis=1, thresh=2 * LEAST_VALUES)
        steady = ((ratios / ratios.median() - 1).abs() < SAME_RATIO).sum() > MOST_SAMPLES * ratios.count()
        for other in steady.index[steady][:1]:
            text = (
                f"'{name}' is {ratios[other].median():.3g} times '{other}'. The two will take a source for themselves"
            )
            notes[name] = Note(f"{text}, with no error. List one in data.ignore.", warning=True)
    return notes
