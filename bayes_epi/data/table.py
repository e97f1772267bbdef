"""A user's table. Columns are converted on request, and each fault is reported with its file, column and row."""

import hashlib
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NoReturn

import numpy as np
import pandas as pd

from bayes_epi.config.settings import TableSettings
from bayes_epi.data.delimited import read_delimited
from bayes_epi.errors import InputError, counted, suggest

MISSING = frozenset({"", ".", "na", "n/a", "#n/a", "nan", "null"})
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_YEAR_FIRST = r"^(\d{4})[-/.](\d{1,2})[-/.](\d{1,2})(?:[ T]\d.*)?$"
_SENTINELS = (99, 999, 9999, 99999, 999.9, 999.99, 9999.9)


@dataclass(frozen=True)
class Table:
    cells: pd.DataFrame
    """Indexed by line number for a file, and by position for a DataFrame."""
    origin: str
    digest: str
    """The SHA-256 of the file, or of the DataFrame's contents."""
    settings: TableSettings

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def columns(self) -> list[str]:
        return [name for name in self.cells.columns if name]

    def rows(self, keep: np.ndarray) -> "Table":
        return replace(self, cells=self.cells[keep])

    def find(self, name: str) -> str:
        """The column that `name` means. Letter case matters only where it tells two columns apart."""
        exact = [column for column in self.columns if column == name]
        matches = exact or [column for column in self.columns if column.casefold() == name.strip().casefold()]
        if not matches:
            raise InputError(f"{self.origin} has no column '{name}'. {suggest(name, self.columns)}")
        if len(matches) > 1:
            raise InputError(f"{self.origin} has {len(matches)} columns named '{name}'. Rename all but one.")
        return matches[0]

    def text(self, name: str) -> np.ndarray:
        """Cells as written, less outer spaces. Only an empty one is missing, since `NA` can be a name."""
        return self._convert(name, _as_text, object)

    def labels(self, name: str) -> np.ndarray:
        """Text that every row must have."""
        labels = self.text(name)
        self.require(name, labels != "", "the cell is empty. Fill it in, or remove the row")
        return labels

    def is_missing(self, name: str) -> np.ndarray:
        return self._convert(name, lambda cell: self._means_missing(_as_text(cell)), bool)

    def is_text(self, name: str) -> bool:
        """Whether the column holds words and no number at all."""
        cells = {cell for cell in set(self.text(name)) if not self._means_missing(cell)}
        return bool(cells) and not any(_NUMBER.match(cell) for cell in cells)

    def numbers(self, name: str) -> np.ndarray:
        """Floats, with NaN where the cell is missing."""
        column = self.cells[self.find(name)]
        if pd.api.types.is_numeric_dtype(column):
            values = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
        else:
            values = self._convert(name, self._as_number, float)
        codes = [float(code) for code in self.settings.missing if _NUMBER.fullmatch(code)]
        values[np.isin(values, codes)] = np.nan
        self.require(
            name,
            ~np.isinf(values),
            "'{}' is not a number. Correct it, or list it under `missing`. For decimal commas, set `decimal: ','`",
        )
        self._refuse_sentinels(name, values)
        return values

    def dates(self, name: str) -> np.ndarray:
        """Calendar days, as `datetime64[D]`. A time of day is ignored."""
        codes, distinct = pd.factorize(self.labels(name))
        written, form = pd.Series(distinct), self.settings.date_format
        if form is None or pd.api.types.is_datetime64_any_dtype(self.cells[self.find(name)]):
            written, form = written.str.replace(_YEAR_FIRST, r"\1|\2|\3", regex=True), "%Y|%m|%d"
            fault = "'{}' is not a date written year first. Correct it, or set `date_format`, such as '%d/%m/%Y'"
        else:
            fault = "'{}' is not a date in the given `date_format`. Correct one or the other"
        try:
            days = pd.to_datetime(written, format=form, errors="coerce").to_numpy("datetime64[D]")[codes]
        except ValueError as error:
            raise InputError(f"date_format '{form}' cannot be used: {error}.") from None
        self.require(name, ~np.isnat(days), fault)
        return days

    def require(self, name: str, sound: np.ndarray, fault: str) -> None:
        """Stop at the first row that is not sound. `{}` in `fault` stands for its cell."""
        if not sound.all():
            bad = np.flatnonzero(~sound)
            others = f" The same goes for {counted(len(bad) - 1, 'more row')}." if len(bad) > 1 else ""
            self.fail(name, bad[0], f"{fault.replace('{}', self.text(name)[bad[0]])}.{others}")

    def fail(self, name: str, position: int, fault: str) -> NoReturn:
        raise InputError(f"{self.origin}, column '{self.find(name)}', row {self.cells.index[position]}: {fault}")

    def _convert(self, name: str, convert: Callable[[object], object], dtype: type) -> np.ndarray:
        codes, distinct = pd.factorize(self.cells[self.find(name)], use_na_sentinel=False)
        return np.array([convert(cell) for cell in distinct.tolist()], dtype=dtype)[codes]

    def _means_missing(self, text: str) -> bool:
        return text.casefold() in MISSING or text in self.settings.missing

    def _as_number(self, cell: object) -> float:
        """Infinity marks a cell that cannot be read."""
        text = _as_text(cell)
        if self._means_missing(text):
            return np.nan
        if self.settings.decimal == "," and isinstance(cell, str):
            text = text.translate({ord(","): ".", ord("."): ","})
        return float(text) if _NUMBER.fullmatch(text) else np.inf

    def _refuse_sentinels(self, name: str, values: np.ndarray) -> None:
        """A run of nines that lies far outside all other values is a code for missing, not a reading."""
        suspect = np.isin(np.abs(values), _SENTINELS)
        others = values[~suspect & ~np.isnan(values)]
        if suspect.any() and len(others) >= 10:
            reach = np.where(values > 0, 3 * np.abs(others).max(), max(-3 * others.min(), 0))
            fault = "{} looks like a code for a missing value. List it under `missing`, or if it is real, write it"
            self.require(name, ~suspect | (np.abs(values) <= reach), f"{fault} with a last digit such as .001")


def load_table(settings: TableSettings, frame_name: str = "The DataFrame") -> Table:
    """Read the table and keep the selected rows. Messages call a DataFrame `frame_name`."""
    source = settings.path
    if isinstance(source, Path):
        content = _read_bytes(source)
        cells, origin = read_delimited(content, str(source), settings.encoding), str(source)
        digest = hashlib.sha256(content).hexdigest()
    else:
        origin, digest = frame_name, _frame_digest(source)
        named_levels = [name for name in source.index.names if name is not None and name not in source.columns]
        cells = (source.reset_index(named_levels) if named_levels else source).reset_index(drop=True)
    table = Table(cells.rename(columns=lambda name: str(name).strip()), origin, digest, settings)
    return apply_selection(table, settings.select)


def apply_selection(table: Table, select: dict[str, list[str]]) -> Table:
    keep = np.ones(len(table), bool)
    for name, wanted in select.items():
        keep &= _selected(table, name, wanted)
    if not keep.any():
        raise InputError(f"{table.origin} has no rows" + (" that meet all of `select`." if select else "."))
    return table if keep.all() else table.rows(keep)


def _read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Paths in a config are relative to it.") from None


def _selected(table: Table, name: str, wanted: list[str]) -> np.ndarray:
    text = pd.Series(table.text(name))
    present = set(text)
    for value in wanted:
        if value not in present:
            hint = suggest(value, sorted(present))
            raise InputError(f"{table.origin}, column '{name}': `select` asks for '{value}', which no row has. {hint}")
    return text.isin(wanted).to_numpy()


def _as_text(cell: object) -> str:
    if isinstance(cell, str):
        return cell.strip()
    if pd.isna(cell):
        return ""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def _frame_digest(frame: pd.DataFrame) -> str:
    digest = hashlib.sha256()
    index = frame.index.to_frame()[[name for name in frame.index.names if name is not None]]
    for name, column in [*index.items(), *frame.items()]:
        digest.update(f"{name}\0".encode())
        if pd.api.types.is_numeric_dtype(column):
            values = column.to_numpy(dtype="<f8", na_value=np.nan)
            digest.update(np.where(np.isnan(values), np.nan, values).tobytes())
        else:
            codes, distinct = pd.factorize(column)
            digest.update(codes.astype("<i8").tobytes() + "\0".join(map(str, distinct)).encode())
    return digest.hexdigest()
