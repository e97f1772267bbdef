"""Large delimited files with nothing odd in them, at pyarrow's speed. The cells are those of the careful reader."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute, csv


def clean_cells(text: str, delimiter: str, names: list[str]) -> pd.DataFrame | None:
    """The rows under a header in the first line, by line number. None unless every line is a plain row of data."""
    # RE2 reads the whole text in one pass. Anything that two readers might take differently is ruled out.
    mark = re.escape(delimiter)
    cell = rf'(?:"[^"\r\n\x00]*"|[^ "{mark}\r\n\x00][^"{mark}\r\n\x00]*)?'
    line = rf"{cell}(?:{mark}{cell}){{{len(names) - 1}}}"
    whole = pa.array([text], pa.large_string())
    if not compute.match_substring_regex(whole, rf"\A{line}(?:\r?\n{line})*(?:\r?\n)?\z")[0].as_py():
        return None
    places = [str(at) for at in range(len(names))]
    table = csv.read_csv(
        pa.BufferReader(whole.buffers()[2]),
        csv.ReadOptions(column_names=places),
        csv.ParseOptions(delimiter=delimiter),
        csv.ConvertOptions(column_types=dict.fromkeys(places, pa.string())),
    )
    columns, is_blank, is_header = [], np.ones(len(table), bool), np.ones(len(table), bool)
    for column in table.columns:
        coded = column.combine_chunks().dictionary_encode()
        codes, distinct = coded.indices.to_numpy(), np.array(coded.dictionary.to_pylist(), object)
        is_header &= codes == codes[0]
        if is_blank.any():
            is_blank &= np.array([not cell.strip() for cell in distinct])[codes]
        columns.append(distinct[codes[1:]])
    if is_blank.any() or is_header[1:].any():
        return None
    return pd.DataFrame(np.array(columns).T, np.arange(2, len(table) + 1), names, dtype=object)
