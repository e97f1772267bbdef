"""A large file gives the same cells and notes whichever reader takes it."""

import pandas as pd
import pytest

from bayes_epi import InputError
from bayes_epi.config.settings import TableSettings
from bayes_epi.data.files import clean_text, delimited
from bayes_epi.data.files.source import open_source

HEADER = "site,day,pm"
ROWS = [f"s{at % 7},{at},{at % 90 / 10}" for at in range(1500)]


def text_with(line=None, at=700, end="\n", header=HEADER):
    return end.join([header, *ROWS[:at], *([] if line is None else [line]), *ROWS[at:], ""])


CLEAN = {
    "plain": text_with(),
    "windows": text_with(end="\r\n"),
    "no last newline": text_with().rstrip(),
    "quoted": text_with('"Los Angeles, CA","",NA', header='"site","day","pm"'),
    "empty cells": text_with("a,,"),
    "trailing spaces and accents": text_with("Zürich ,1 ,2 "),
    "tabs": text_with().replace(",", "\t"),
    "bars": text_with().replace(",", "|"),
    "index": text_with(header=",day,pm"),
    "byte-order mark": "\ufeff" + text_with(),
}
ODD = {
    "title": "Readings\n\n" + text_with(),
    "units": text_with(",days,µg/m³", at=0),
    "note": text_with() + "Source: a survey\n",
    "total": text_with() + "Total,5,6\n",
    "empty line": text_with(""),
    "blank row": text_with('," ",'),
    "header again": text_with(HEADER),
    "leading space": text_with("a, 1,2"),
    "quotation in a cell": text_with('"a ""b""",1,2'),
    "newline in a cell": text_with('"a\nb",1,2'),
    "guarded formula": text_with("'=a,1,2"),
    "lone return": text_with("a,1,2\rb,3,4"),
    "long row": text_with("a,1,2,3"),
    "open quotation": text_with('"a,1,2'),
    "row names": text_with(header="day,pm").replace(",", "\t").replace("\ns", "\nx"),
}


def read(path):
    try:
        source = open_source(TableSettings(path=path), "file")
    except InputError as error:
        return pd.DataFrame(), str(error)
    return source.cells, source.detected.notes


@pytest.mark.parametrize("name", CLEAN | ODD)
def test_both_readers_agree(name, tmp_path, monkeypatch):
    path, taken, right = tmp_path / "table.csv", [], clean_text.clean_cells
    path.write_bytes((CLEAN | ODD)[name].encode())
    careful_cells, careful_notes = read(path)
    monkeypatch.setattr(delimited, "_LARGE_LINES", 1200)
    monkeypatch.setattr(clean_text, "clean_cells", lambda *given: taken.append(right(*given)) or taken[0])
    cells, notes = read(path)
    pd.testing.assert_frame_equal(cells, careful_cells)
    assert notes == careful_notes
    assert any(each is not None for each in taken) == (name in CLEAN)
