"""Finding the table among a file's rows: under any title, and above any notes. All that is passed over is quoted."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, lru_cache
from itertools import islice
from typing import Any

import pandas as pd

from bayes_epi.config.settings import TableSettings
from bayes_epi.data.dates import looks_like_date
from bayes_epi.data.detected import Detected
from bayes_epi.data.numbers import MISSING, looks_like_number
from bayes_epi.errors import InputError, counted
from bayes_epi.text import tidy

Row = Sequence[Any]
Rows = dict[int, Row]
"""By line number, with no empty ones."""

_SAMPLE_ROWS, _SAMPLE_COLUMNS, _TITLE_ROWS = 300, 60, 100
_EMPTY, _ABSENT, _WORD, _NUMBER, _DATE = "empty", "absent", "word", "number", "date"
_VALUES = (_NUMBER, _DATE)
_LABELLED_NOTE = re.compile(r"(notes?|sources?|quelle|fuente)\s*:|# ", re.IGNORECASE)
_NOTE_MARK = re.compile(r"[*#†‡©(`]|---|.*:( |$)")
_TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt|overall):?", re.IGNORECASE)
_UNIT = re.compile(
    r".*([/%°\[(]|\bpp[mbt]\b|\bdeg|\b(count|unit|number|day|person|year|[kmµμunp]g)s?\b)", re.IGNORECASE
)
_RULE = re.compile(r"[-–—=_:+ ]*")


class Shape:
    """What the first rows show of the table: its width, and what each column mostly holds."""

    def __init__(self, rows: Rows) -> None:
        self.sample = dict(islice(rows.items(), _SAMPLE_ROWS))
        self.kinds = {line: _kinds(row) for line, row in self.sample.items()}
        several = [line for line, kinds in self.kinds.items() if len(kinds) - kinds.count(_EMPTY) > 1]
        # Rows with values outvote lines of prose, however many those are.
        votes: Counter[int] = Counter()
        for line in several or self.sample:
            votes[len(rows[line])] += 1 + 10 * (2 * sum(kind != _WORD for kind in self.kinds[line]) >= len(rows[line]))
        self.width = max(votes, key=lambda width: votes[width], default=0)
        self.body = [self.kinds[line] for line in several or self.sample if len(rows[line]) == self.width]
        columns = [Counter(column) for column in zip(*self.body, strict=True)]
        self.used = [at for at, column in enumerate(columns) if 2 * column[_EMPTY] <= len(self.body)]
        best = [max(_VALUES, key=column.__getitem__) for column in columns]
        self.values = {at: kind for at, kind in enumerate(best) if columns[at][kind] >= max(columns[at][_WORD], 1)}

    @property
    def merit(self) -> tuple[bool, bool, int, bool]:
        """Greater where the rows were split more rightly."""
        last = [row for row in self.sample.values() if len(row) == self.width][-20:]
        columns = islice(zip(*last, strict=True), _SAMPLE_COLUMNS)
        unsplit = sum(2 * sum(map(_holds_several, column)) >= len(column) for column in columns)
        has_header = any(len(self.sample[line]) in (self.width, max(self.width - 1, 2)) for line in self._headings)
        is_table = self.width > 1 and 4 * len(self.body) > len(self.sample) - _TITLE_ROWS
        return is_table, has_header and bool(self.values) and len(self.body) > 1, -unsplit, self._is_headed

    @property
    def _is_headed(self) -> bool:
        """Whether a full row of names stands above the values, as none does where only a title was split."""
        full = [line for line in self._headings if len(self.sample[line]) == self.width]
        return bool(full) and any(line > full[0] and self.has_values(row) for line, row in self.sample.items())

    def header(self, wanted: set[str]) -> int:
        """The row with most of the `wanted` names. Failing that, the fullest row of words above the values."""
        lines = list(self.sample)[:_TITLE_ROWS]
        hits = {line: len(wanted & {_text(cell).casefold() for cell in self.sample[line]}) for line in lines}
        if max(hits.values()) > 1:
            return max(reversed(self._leading(hits)), key=hits.__getitem__)
        filled = [line for line in lines if self._is_filled(line)] or lines
        return max(self._headings or filled[:1], key=lambda line: (hits[line], self._names(line), line + 1 in lines))

    def has_values(self, row: Row) -> bool:
        kinds = _kinds(row)
        return any(kinds[at] == kind for at, kind in self.values.items() if at < len(kinds))

    def is_units(self, row: Row) -> bool:
        cells = [_text(row[at]) for at in self.values if at < len(row)]
        if all(_RULE.fullmatch(_text(cell)) for cell in row):
            return True
        return not self.has_values(row) and any(_kind(cell) == _WORD and _UNIT.match(cell) for cell in cells)

    def is_note(self, row: Row, after_gap: bool) -> bool:
        """A row that could be data, even broken data, is not one."""
        cells = [_text(cell) for cell in row]
        at, first = next(((at, cell) for at, cell in enumerate(cells) if cell), (0, "#"))
        if _LABELLED_NOTE.match(first):
            return True
        if _kind(first) in _VALUES or (len(row) == self.width and self._could_be_data(row)):
            return False
        words, values = len(" ".join(cells).split()), sum(kind in _VALUES for kind in _kinds(row))
        if _NOTE_MARK.match(first) or words >= 4 + 3 * values:
            return True
        return not any(cell[:1].isdigit() for cell in cells) and (after_gap or self.values.get(at) == _DATE)

    def _could_be_data(self, row: Row) -> bool:
        kinds = _kinds(row)
        return self.has_values(row) or _ABSENT in kinds or (not self.values and kinds.count(_WORD) > 1)

    def _leading(self, hits: dict[int, int]) -> list[int]:
        """Up to the first row of values under a row of names, so that a header that is repeated does not count."""
        named = next(line for line, count in hits.items() if count == max(hits.values()))
        end = next((line for line in hits if line > named and self.has_values(self.sample[line])), named + 1)
        return [line for line in hits if line < end and (line == named or len(self.sample[line]) == self.width)]

    @cached_property
    def _headings(self) -> list[int]:
        """Rows of words that span the table, before its values have begun."""
        headings: list[int] = []
        run = 0
        for line in list(self.sample)[:_TITLE_ROWS]:
            valued = self.has_values(self.sample[line]) and len(self.sample[line]) == self.width
            run = run + 1 if valued and line - 1 in self.sample else int(valued)
            if (valued and headings and headings[-1] == line - 1 and line + 1 in self.sample) or run > 5:
                break
            if not valued and self._is_filled(line) and not _text(self.sample[line][0]).endswith(":"):
                headings.append(line)
        return headings

    def _is_filled(self, line: int) -> bool:
        kinds = self.kinds[line]
        if self.width == 2 and kinds == [_EMPTY, _WORD]:  # one column, beside an index with no name
            return True
        return 2 * sum(kinds[at] != _EMPTY for at in self.used if at < len(kinds)) > len(self.used)

    def _names(self, line: int) -> tuple[bool, int]:
        row = self.sample[line]
        names = {_text(row[at]) or (at == 0) for at in self.used if at < len(row)}  # an index column has no name
        return len(row) in (self.width, self.width - 1), len(names - {False})


def table_within(
    rows: Rows,
    origin: str,
    settings: TableSettings,
    detected: Detected,
    faults: Mapping[int, str] = {},
    may_name_rows: bool = False,
) -> pd.DataFrame:
    """`faults` are rows that could not be split. R leaves the header a cell short where it `may_name_rows`."""
    rows = {line: row for line, row in rows.items() if line <= settings.last_row} if settings.last_row else rows
    start = _header_line(rows, origin, settings)
    _pass_over(rows, [line for line in rows if line < start], "above the header", detected)
    shape = Shape(rows)
    if settings.last_row is None:
        _drop_notes(rows, shape, detected)
    for line in filter(rows.__contains__, faults):
        raise InputError(f"{origin}, row {line}: {faults[line]}. Check the quotation marks.")
    header = rows.pop(start)
    _pass_over(rows, [line for line, row in rows.items() if row == header], "that repeat the header", detected)
    if len(rows) > 1 and shape.is_units(rows[first := next(iter(rows))]):
        detected.units = {_text(name): _text(unit) for name, unit in zip(header, rows[first], strict=False)}
        _pass_over(rows, [first], "under the header", detected)
    if not rows:
        raise InputError(f"{origin} has no rows of data. It needs a header and at least one row.")
    names = [_text(cell) for cell in header]
    if may_name_rows and _has_row_names(rows, len(names)):
        names.insert(0, "")
    _even_out(rows, names, origin, start)
    cells = pd.DataFrame(list(rows.values()), index=list(rows), columns=names, dtype=object)
    describe_table(cells, start, detected)
    return cells


def describe_table(cells: pd.DataFrame, header_line: int, detected: Detected) -> None:
    named = sum(map(bool, cells.columns))
    detected.form(f"header in row {header_line}; {counted(len(cells), 'row')} of {counted(named, 'column')}")


def _header_line(rows: Rows, origin: str, settings: TableSettings) -> int:
    if not rows:
        raise InputError(f"{origin} has no rows: it is empty. Save or download it again.")
    if settings.header_row is None:
        return Shape(rows).header(wanted_names(settings))
    if settings.header_row not in rows:
        raise InputError(f"{origin}, row {settings.header_row}: it is empty, and so is no header. Check `header_row`.")
    return settings.header_row


def names_columns(rows: Iterable[Row], wanted: set[str]) -> bool:
    """Whether one of the first rows has several of the `wanted` names."""
    return any(len(wanted & {_text(cell).casefold() for cell in row}) > 1 for row in islice(rows, _TITLE_ROWS))


def wanted_names(settings: TableSettings) -> set[str]:
    """The keys that a model adds to those of every table mostly name columns."""
    values = [value for key, value in settings if key not in TableSettings.model_fields] + [list(settings.select)]
    names = [name for value in values for name in (value if isinstance(value, list) else [value])]
    return {tidy(name).casefold() for name in names if isinstance(name, str)}


def _drop_notes(rows: Rows, shape: Shape, detected: Detected) -> None:
    lines = list(rows)
    end = len(lines)
    while end > 2 and shape.is_note(rows[lines[end - 1]], after_gap=True):
        end -= 1
    # Notes start after a gap, or with a row that could be nothing else. Rows before that are data with no values.
    while end < len(lines) and not shape.is_note(rows[lines[end]], after_gap=lines[end] > lines[end - 1] + 1):
        end += 1
    _pass_over(rows, lines[end:], "under the table", detected)
    last = lines[end - 1]
    at, label = next(((at, _text(cell)) for at, cell in enumerate(rows[last]) if _text(cell)), (0, ""))
    if (
        end > 2
        and _TOTAL.fullmatch(label)
        and sum(row[at : at + 1] == rows[last][at : at + 1] for row in rows.values()) < 2
    ):
        detected.remark(f"left out row {last}, '{label}', as a total. If it is data, set `last_row: {last}`.", True)
        del rows[last]


def _pass_over(rows: Rows, lines: list[int], place: str, detected: Detected) -> None:
    if lines:
        first = " ".join(filter(None, map(_text, rows[lines[0]])))
        quoted = f"'{first[:60]}…'" if len(first) > 60 else f"'{first}'"
        detected.remark(f"passed over {counted(len(lines), 'row')} {place}, from row {lines[0]}: {quoted}.")
    for line in lines:
        del rows[line]


def _has_row_names(rows: Rows, names: int) -> bool:
    if any(len(row) != names + 1 for row in rows.values()) or not any(_text(row[-1]) for row in rows.values()):
        return False
    return len({row[0] for row in rows.values()}) == len(rows) and not any(
        _kind(row[0]) == _DATE for row in rows.values()
    )


def _even_out(rows: Rows, names: list[str], origin: str, start: int) -> None:
    """Empty cells past the last name mean nothing, so long as all rows have as many."""
    widths = Counter(map(len, rows.values()))
    usual = len(names) if len(names) in widths else widths.most_common(1)[0][0]
    named = max((at + 1 for at, name in enumerate(names) if name), default=0)
    if widths.keys() == {len(names)}:
        return
    for line, row in rows.items():
        if (
            len(row) < named
            or (len(row) != len(names) and any(map(_text, row[named:])))
            or len(row) > max(usual, len(names))
        ):
            raise InputError(
                f"{origin}, row {line}: it has {counted(len(row), 'cell')}, where the header in row {start} has "
                f"{len(names)}. Quote any cell that holds the separator, and fill in any that is lacking. If the table "
                "was misjudged, set `separator`, `header_row` or `last_row`."
            )
        rows[line] = (*row, *[""] * len(names))[: len(names)]


def _text(cell: object) -> str:
    return tidy(str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell))


def _holds_several(cell: str) -> bool:
    return _kind(cell) == _WORD and bool(re.search(r"\d[,;|\t]|[,;|\t]\d|\d +\d", cell))


def _kinds(row: Row) -> list[str]:
    return [_kind(cell) for cell in row[:_SAMPLE_COLUMNS]]


@lru_cache(maxsize=4096)
def _kind(cell: object) -> str:
    text = _text(cell)
    if not text or text.casefold() in MISSING:
        return _ABSENT if text else _EMPTY
    return _NUMBER if looks_like_number(text) else _DATE if looks_like_date(text) else _WORD
