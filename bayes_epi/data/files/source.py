"""Opening a table's source. A file's kind is told from its first bytes, and never from its name."""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_epi.config.settings import TableSettings
from bayes_epi.data.detected import Detected
from bayes_epi.data.files.archives import ZIP_MARKS, read_bytes, unpack
from bayes_epi.data.files.delimited import read_delimited
from bayes_epi.data.files.typed import Codes, read_typed, typed_kind
from bayes_epi.data.numbers import Marks
from bayes_epi.errors import InputError, counted
from bayes_epi.text import tidy

_WORKBOOK_MARKS = (*ZIP_MARKS, b"\xd0\xcf\x11\xe0")
_SAMPLE_CELLS = 2000


@dataclass(frozen=True, eq=False)
class Source:
    """A whole file or DataFrame. What one column or selection leaves in doubt, the rest of it may settle."""

    cells: pd.DataFrame = field(default_factory=pd.DataFrame)
    digest: str = ""
    detected: Detected = field(default_factory=Detected)
    separator: str | None = None
    codes: Codes = field(default_factory=dict)

    @cached_property
    def marks(self) -> Marks:
        columns = (column for _, column in self.cells.items() if not pd.api.types.is_numeric_dtype(column))
        cells = (cell for column in columns for cell in column.drop_duplicates()[:_SAMPLE_CELLS])
        return Marks.shown_by((tidy(cell) for cell in cells if isinstance(cell, str)), self.separator == ";")


def open_source(settings: TableSettings, origin: str) -> Source:
    if not isinstance(settings.path, Path):
        return Source(_flattened(settings.path), _frame_digest(settings.path), Detected(origin))
    packed, detected = read_bytes(settings.path), Detected(tidy(settings.path.name))
    digest = hashlib.sha256(packed).hexdigest()
    content, sheet = unpack(packed, origin, settings.sheet, detected)
    if content.startswith(_WORKBOOK_MARKS):
        from bayes_epi.data.files.workbooks import read_workbook

        return Source(read_workbook(content, origin, sheet, settings, detected), digest, detected)
    if sheet:
        raise InputError(f"{origin} has no sheet or file '{sheet}', since it holds one table. Leave out `sheet`.")
    if kind := typed_kind(content):
        frame, codes = read_typed(content, kind, origin, settings.encoding)
        cells = _flattened(frame).set_axis(range(1, len(frame) + 1))
        detected.form(f"{kind}; {counted(len(cells), 'row')} of {counted(cells.shape[1], 'column')}")
        return Source(cells, digest, detected, codes=codes)
    cells, separator = read_delimited(content, origin, settings, detected)
    return Source(cells, digest, detected, separator)


def _flattened(frame: pd.DataFrame) -> pd.DataFrame:
    named_levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    cells = (frame.reset_index(named_levels) if named_levels else frame).reset_index(drop=True)
    return cells.rename(columns=lambda name: tidy(str(name)))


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
