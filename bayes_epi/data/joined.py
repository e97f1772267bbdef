"""Several tables as one, joined on site and date. Each column still answers to the file that it came from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NoReturn

import numpy as np
import pandas as pd

from bayes_epi.config.settings import Completeness, TableSettings
from bayes_epi.data.calendar import site_labels, zone_hint
from bayes_epi.data.dates import DAY_NUMBERS, are_numbered, for_table, in_prose
from bayes_epi.data.files.source import Source
from bayes_epi.data.periods import Dated, read_periods
from bayes_epi.data.step_means import DAILY, Stepping, in_steps
from bayes_epi.data.steps import WEEKS, TimeStep
from bayes_epi.data.sub_daily import SubDaily
from bayes_epi.data.table import Table, load_table
from bayes_epi.errors import InputError, Note, counted, listing, suggest
from bayes_epi.text import tidy

ABSENT = -1
MOST_NAMED_SITES = 250


class JoinSettings(Completeness, TableSettings):
    takes_periods: ClassVar[bool] = True

    site: str | None = None
    """The column of site labels, which match those of the data. Left out, the table applies to every site."""
    date: str
    """The column of dates."""


@dataclass(frozen=True)
class _Part:
    """The columns that one table gave."""

    columns: list[str]
    origin: str
    settings: TableSettings
    source: Source
    lines: pd.Series
    """For each label in the joined table's index, the row in this table, or `ABSENT`."""
    samples: Table | None = None


@dataclass(frozen=True)
class JoinedTable(Table):
    """The main table's rows, under their own numbers, and then the days that only others have, under negative ones."""

    parts: Sequence[_Part]
    keys: pd.DataFrame
    """Each row's `site` and `date`."""

    def find(self, name: str) -> str:
        spellings = {column for column in self.columns if column.casefold() == tidy(name).casefold()}
        meant = {name} & spellings or spellings
        holders = [part.origin for part in self.parts if meant.intersection(part.columns)]
        if not holders:
            origins = listing(dict.fromkeys(part.origin for part in self.parts))
            raise InputError(f"None of the tables has a column '{name}': {origins}. {suggest(name, self.columns)}")
        if len(holders) > 1:
            raise InputError(f"The column '{name}' is in {' and in '.join(holders)}. Rename all but one.")
        return Table.find(replace(self, origin=holders[0]), name)

    def is_missing(self, name: str) -> np.ndarray:
        return Table.is_missing(self.holder(name), name)

    def is_text(self, name: str) -> bool:
        return Table.is_text(self.holder(name), name)

    def numbers(self, name: str, heavy_tailed: bool = False) -> np.ndarray:
        return Table.numbers(self.holder(name), name, heavy_tailed)

    def dates(self, name: str) -> np.ndarray:
        return Table.dates(self.holder(name), name)

    def lines(self, name: str) -> np.ndarray:
        return self._part(name).lines.loc[self.cells.index].to_numpy()

    def holder(self, name: str) -> "JoinedTable":
        part = self._part(name)
        return replace(self, origin=part.origin, settings=part.settings, source=part.source, samples=part.samples)

    def require(self, name: str, sound: np.ndarray, fault: str) -> None:
        """A row that serves several sites counts as one fault."""
        bad = np.flatnonzero(~sound)
        lines = self._part(name).lines.loc[self.cells.index[bad]]
        sound = sound.copy()
        sound[bad] = lines.duplicated() & (lines != ABSENT)
        super().require(name, sound, fault)

    def fail(self, name: str, position: int, fault: str) -> NoReturn:
        part, label = self._part(name), self.cells.index[position]
        place = f"row {part.lines.loc[label]}"
        if part.lines.loc[label] == ABSENT:
            site, date = self.keys.loc[label]
            place = f"which has no row for site '{site}' on {in_prose(date)}"
        raise InputError(f"{part.origin}, column '{self.find(name)}', {place}: {fault}")

    def _part(self, name: str) -> _Part:
        column = self.find(name)
        return next(part for part in self.parts if column in part.columns)


@dataclass(frozen=True)
class _Keyed:
    """A table with its keys read."""

    table: Table
    site: str | None
    date: str
    keys: pd.DataFrame
    """Each row's `site` and `date`, indexed by position."""

    @classmethod
    def of(cls, table: Table, site: str | None, date: str) -> "_Keyed":
        keys = pd.DataFrame({"site": site_labels(table, site), "date": table.dates(date).astype("datetime64[s]")})
        return cls(table, site and table.find(site), table.find(date), keys)

    @property
    def key_columns(self) -> list[str]:
        return [name for name in (self.site, self.date) if name]

    @property
    def sites(self) -> set[str]:
        return set(self.keys["site"].unique())

    @property
    def period(self) -> str:
        return f"{in_prose(self.keys['date'].min())} to {in_prose(self.keys['date'].max())}"


def join_tables(
    main: Table,
    site: str | None,
    date: str,
    others: Mapping[str, JoinSettings],
    lead_days: int,
    later_days: int = 0,
    span: np.ndarray | None = None,
    stepping: Stepping = DAILY,
    adds_sites: bool = False,
) -> tuple[Table, dict[str, str], list[Note]]:
    """The joined table, the digests of the `others`, and notes on what did not match.

    Sites are those of `main`. A day that only another table has is kept from `lead_days` before its site's first day
    in `main` to `later_days` after its last. A `span` of two dates stands in for every site's first and last,
    and lets the join add the sites that only another table has.
    Where `main` goes by the week or the month, so do the result, `lead_days` and `later_days`.
    """
    if not others:
        return main, {}, []
    first = _Keyed.of(main, site, date)
    rest, notes, step = dict[str, _Keyed](), list[Note](), stepping.step
    for name, settings in others.items():
        rest[name], of_means = _load(name, settings, first, stepping)
        notes += [note for note in of_means if note not in notes]
    spans = first.keys.groupby("site", as_index=False)["date"].agg(first="min", last="max")
    if span is not None:
        if adds_sites:
            spans = pd.DataFrame(
                {"site": sorted(first.sites.union(*(each.sites for each in rest.values() if each.site)))}
            )
        spans["first"], spans["last"] = span.astype("datetime64[s]")
    spans["first"] = step.after(spans["first"].to_numpy(), -lead_days).astype("datetime64[s]")
    spans["last"] = step.after(spans["last"].to_numpy(), later_days).astype("datetime64[s]")
    offers = [_rows_in_reach(other, spans) for other in rest.values()]
    for other, offer in zip(rest.values(), offers, strict=True):
        notes += _notes(first, other, offer, step)
    digests = {f"data.join.{name}.path": other.table.digest for name, other in rest.items()}
    return _assemble(first, list(rest.values()), offers), digests, notes


def _load(name: str, settings: JoinSettings, main: _Keyed, stepping: Stepping) -> tuple[_Keyed, list[Note]]:
    key = f"data.join.{name}"
    table = load_table(settings.with_zone_of(main.table.settings), f"The DataFrame at {key}.path")
    table, written = read_periods(table, settings.date, stepping.step.unit)
    if samples := SubDaily.of(table, settings.date, site_labels(table, settings.site)):
        _refuse_shared_times(samples, settings.site, key)
        table = samples.by_day(settings.min_complete)
    other = _Keyed.of(table, settings.site, settings.date)
    _refuse_repeats(other, key)
    if other.site and not main.site and len(other.sites) > 1:
        raise InputError(
            f"{other.table.origin}, column '{other.site}': it has {len(other.sites)} sites, but data.site is not set. "
            f"Set it, or keep one site with {key}.select."
        )
    notes: list[Note] = []
    if written or not stepping.step.is_day:
        sites, origins = other.keys["site"].to_numpy(), _origins(other, main, stepping.step, key)
        table, notes = in_steps(Dated(table, written), other.date, sites, origins, stepping, settings.min_complete)
        other = _Keyed.of(table, settings.site, settings.date)
        _refuse_repeats(other, key)
    if other.site and not main.site:
        other = replace(other, keys=other.keys.assign(site=main.keys["site"].iloc[0]))
    return other, notes


def _origins(other: _Keyed, main: _Keyed, step: TimeStep, key: str) -> np.ndarray:
    """For each row, a date that its site has in the main table. Sites' weeks may start on different days."""
    firsts = main.keys.groupby("site")["date"].min()
    if step is WEEKS and not other.site and firsts.dt.day_of_week.nunique() > 1:
        raise InputError(
            f"{other.table.origin} applies to every site, but the sites' weeks start on different days. Repeat its "
            f"rows for each site, and set {key}.site."
        )
    own = firsts.reindex(other.keys["site"])
    if step is WEEKS and main.site and other.site:  # a site that the main table lacks need agree with none
        own = own.fillna(other.keys.groupby("site")["date"].min())
    return own.fillna(firsts.iloc[0]).to_numpy("datetime64[D]")


def _refuse_shared_times(samples: SubDaily, site: str | None, key: str) -> None:
    """Rows with one stamp are of different sites, pollutants or monitors, and a day's mean would blend them."""
    if not (repeats := samples.repeats).any():
        return
    table, at = samples.table, repeats.argmax()
    first, second = table.cells.index[(samples.series == samples.series[at]) & (samples.times == samples.times[at])][:2]
    subject = f"site '{table.text(site)[at]}' has" if site else "there are"
    remedy = "Keep one row for each site and time" if site else f"If they are different sites, set {key}.site"
    raise InputError(
        f"{table.origin}, column '{table.find(samples.date)}', rows {first} and {second}: {subject} two rows for "
        f"{pd.Timestamp(samples.times[at]):%Y-%m-%d %H:%M}. {remedy}, or use `select` to keep one pollutant or group. "
        "To average several monitors, use `aggregate`."
    )


def _refuse_repeats(other: _Keyed, key: str) -> None:
    repeats = other.keys[other.keys.duplicated()]
    if len(repeats):
        site, date = repeats.iloc[0]
        first, second = other.table.cells.index[(other.keys == repeats.iloc[0]).all(axis=1).to_numpy()][:2]
        subject = f"site '{site}' has" if other.site else "there are"
        remedy = "Keep one row for each site and date" if other.site else f"If they are different sites, set {key}.site"
        raise InputError(
            f"{other.table.origin}, column '{other.date}', rows {first} and {second}: {subject} two rows for "
            f"{in_prose(date)}. {remedy}, or use `select` to keep one group.{zone_hint(other.table, other.date)}"
        )


def _rows_in_reach(other: _Keyed, spans: pd.DataFrame) -> pd.Series:
    """The positions in `other` that the join keeps, indexed by site and date."""
    rows = other.keys.reset_index(names="position")
    rows = rows.merge(spans, on="site") if other.site else rows.drop(columns="site").merge(spans, how="cross")
    kept = rows["date"].between(rows["first"], rows["last"])
    return rows[kept].set_index(["site", "date"])["position"]


def _assemble(main: _Keyed, others: list[_Keyed], offers: list[pd.Series]) -> JoinedTable:
    keys = _all_keys(main, offers)
    own = np.arange(len(keys))
    positions = [np.where(own < len(main.table), own, ABSENT)]
    positions += [offer.reindex(pd.MultiIndex.from_frame(keys), fill_value=ABSENT).to_numpy() for offer in offers]
    pieces = [_key_piece(main, keys, positions[0])]
    pieces += [_piece(one, main, rows, keys.index) for one, rows in zip([main, *others], positions, strict=True)]
    cells = pd.concat([cells for cells, _ in pieces], axis=1)
    table = main.table
    parts = [part for _, part in pieces]
    return JoinedTable(cells, table.origin, table.digest, table.settings, parts, keys, groups=table.groups)


def _all_keys(main: _Keyed, offers: list[pd.Series]) -> pd.DataFrame:
    keys = pd.concat([main.keys, *(offer.index.to_frame(index=False) for offer in offers)], ignore_index=True)
    added = keys[~keys.duplicated() & (keys.index >= len(main.keys))]
    labels = np.concatenate([main.table.cells.index, -1 - np.arange(len(added))])
    return pd.concat([main.keys, added]).set_axis(labels)


def _key_piece(main: _Keyed, keys: pd.DataFrame, positions: np.ndarray) -> tuple[pd.DataFrame, _Part]:
    """Site and date under the main table's names. Dates are rewritten year first, since files differ in that."""
    codes, distinct = pd.factorize(keys["date"])
    days = distinct.to_numpy("datetime64[D]")
    cells = pd.DataFrame({main.date: for_table(days).astype(str).astype(object)[codes]}, keys.index)
    if main.site:
        cells.insert(0, main.site, keys["site"])
    settings = main.table.settings.model_copy(update={"date_format": DAY_NUMBERS if are_numbered(days) else None})
    lines, source = _lines(main.table, positions, keys.index), Source(detected=main.table.source.detected)
    return cells, _Part(main.key_columns, main.table.origin, settings, source, lines)


def _piece(source: _Keyed, main: _Keyed, positions: np.ndarray, labels: pd.Index) -> tuple[pd.DataFrame, _Part]:
    table, reserved = source.table, {name.casefold() for name in main.key_columns if source is not main}
    wanted = [name not in source.key_columns and name.casefold() not in reserved for name in table.cells.columns]
    cells = table.cells.loc[:, wanted].reset_index(drop=True)
    cells = cells.astype(dict.fromkeys(cells.select_dtypes(bool), "boolean"))  # plain ones turn to objects at a gap
    lines = _lines(table, positions, labels)
    part = _Part(list(cells.columns), table.origin, table.settings, table.source, lines, table.samples)
    return cells.reindex(positions).set_axis(labels), part


def _lines(table: Table, positions: np.ndarray, labels: pd.Index) -> pd.Series:
    return pd.Series(np.where(positions == ABSENT, ABSENT, table.cells.index.to_numpy()[positions]), labels)


def _notes(main: _Keyed, other: _Keyed, offer: pd.Series, step: TimeStep) -> list[Note]:
    matched = pd.MultiIndex.from_frame(main.keys).isin(offer.index)
    if not matched.any():
        raise InputError(f"{other.table.origin}: no row matches one of {main.table.origin}. {_why_not(main, other)}")
    notes = [Note(_day_counts(main, other, offer, matched, step.unit))]
    if bare := sorted(main.sites - set(main.keys["site"][matched].unique())):
        text = f"{other.table.origin} has no row for any {step.unit} of {_named(bare, MOST_NAMED_SITES)}."
        notes.append(Note(text + _spelling_hint(main, other), warning=True))
    if strangers := _strangers(main, other):
        rows = counted(other.keys["site"].isin(strangers).sum(), "row")
        added = " They count as having no event." if offer.index.isin(strangers, level="site").any() else ""
        notes.append(
            Note(f"{other.table.origin} has {rows} for {_named(strangers)}, which the main table lacks.{added}")
        )
    return notes


def _day_counts(main: _Keyed, other: _Keyed, offer: pd.Series, matched: np.ndarray, unit: str) -> str:
    text = f"{other.table.origin} matches {matched.sum():,} of the main table's {counted(len(matched), unit)}"
    text += f", and lacks {(~matched).sum():,}." if not matched.all() else "."
    if added := (~offer.index.isin(pd.MultiIndex.from_frame(main.keys))).sum():
        text += f" Kept for lags: {counted(added, unit)} that the main table lacks."
    if outside := (~other.keys["site"].isin(_strangers(main, other))).sum() - offer.nunique():
        text += f" Unmatched: {counted(outside, unit)} outside the main table's dates."
    return text


def _strangers(main: _Keyed, other: _Keyed) -> list[str]:
    return sorted(other.sites - main.sites) if other.site else []


def _why_not(main: _Keyed, other: _Keyed) -> str:
    if other.site and not main.sites & other.sites:
        sites = f"It has {_named(sorted(other.sites), 3)}, and the main table has {_named(sorted(main.sites), 3)}."
        return sites + (_spelling_hint(main, other) or " Check that both `site` keys name the same kind of label.")
    return (
        f"Its dates run from {other.period}, and the main table's from {main.period}. "
        f"Check the files and their `date_format`.{_spelling_hint(main, other)}"
    )


def _spelling_hint(main: _Keyed, other: _Keyed) -> str:
    theirs = {label.casefold().lstrip("0"): label for label in _strangers(main, other)}
    for label in sorted(main.sites - other.sites):
        if twin := theirs.get(label.casefold().lstrip("0")):
            cause = "letter case" if label.casefold() == twin.casefold() else "leading zeros"
            return f" The labels '{label}' and '{twin}' differ only by {cause}. Write them alike in both tables."
    return ""


def _named(sites: list[str], most: int = 12) -> str:
    return f"{'site' if len(sites) == 1 else 'sites'} {listing(map(repr, sites), most)}"
