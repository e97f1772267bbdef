"""Reading files whose columns have names and types of their own: Parquet, Stata, SAS and SPSS."""

import io
import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from bayes_epi.data.files.archives import check_size
from bayes_epi.errors import InputError
from bayes_epi.text import tidy

MOST_CELLS = 500_000_000
Codes = dict[str, dict[str, float]]
"""For each column whose values have labels, the number behind each label."""

# Each kind's first bytes, and pyreadstat's reader for it.
_KINDS = {
    "Parquet": (rb"PAR1[\x00-\x1f]", ""),
    "Stata": (rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00", "read_dta"),
    "SAS": (rb"\x00{12}\xc2\xea\x81\x60", "read_sas7bdat"),
    "SAS transport": (rb"HEADER RECORD\*{7}LIB", "read_xport"),
    "SPSS": (rb"\$FL[23]", "read_sav"),
}


def typed_kind(content: bytes) -> str | None:
    return next((kind for kind, (mark, _) in _KINDS.items() if re.match(mark, content)), None)


def read_typed(content: bytes, kind: str, origin: str, encoding: str | None) -> tuple[pd.DataFrame, Codes]:
    return (_parquet(content, origin), {}) if kind == "Parquet" else _statistical(content, kind, origin, encoding)


def _parquet(content: bytes, origin: str) -> pd.DataFrame:
    import pyarrow.parquet  # each of these readers is slow to import, and most runs need none

    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
        facts = file.metadata
        _check_cells(facts.num_rows * facts.num_columns, origin)
        check_size(sum(facts.row_group(group).total_byte_size for group in range(facts.num_row_groups)), origin)
        return file.read(use_threads=False).to_pandas(use_threads=False)
    except (pyarrow.ArrowException, OSError):
        raise InputError(f"{origin} is a damaged or incomplete Parquet file. Copy or save it again.") from None


def _statistical(content: bytes, kind: str, origin: str, encoding: str | None) -> tuple[pd.DataFrame, Codes]:
    import pyreadstat

    read = getattr(pyreadstat, _KINDS[kind][1])
    try:
        facts = read(io.BytesIO(content), metadataonly=True, encoding=encoding)[1]
        _check_cells((facts.number_rows or 0) * facts.number_columns, origin)
        frame, facts = read(io.BytesIO(content), encoding=encoding)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeDecodeError, OverflowError) as error:
        remedy = "Save it again, or if it has accents, set its `encoding`, such as cp1252."
        raise InputError(f"{origin} cannot be read as a {kind} file: {str(error).rstrip('.')}. {remedy}") from None
    return _with_labels(frame, facts.variable_value_labels)


def _with_labels(frame: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]]) -> tuple[pd.DataFrame, Codes]:
    """A column in which every value has a label of its own is a category. Any other keeps its numbers."""
    codes = {}
    for name, label_of in labels.items():
        present = frame[name].dropna().unique()
        code_of = {tidy(label_of[code]): code for code in present if code in label_of}
        if len(code_of) == len(present) and "" not in code_of and not any(isinstance(code, str) for code in present):
            frame[name], codes[name] = frame[name].map(label_of), {text: float(code) for text, code in code_of.items()}
    return frame, codes


def _check_cells(cells: int, origin: str) -> None:
    if cells > MOST_CELLS:
        raise InputError(f"{origin} has {cells:,} cells, and the limit is {MOST_CELLS:,}. Save only those needed.")
