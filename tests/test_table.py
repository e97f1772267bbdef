import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pytest

from bayes_epi import InputError
from bayes_epi.config.settings import TableSettings
from bayes_epi.data.table import load_table

CLEAN = "site,date,pm\n06037,2001-01-02,1.5\nNA,2001-01-03,\nKöln,2001-02-01,-2\n"


def zipped(members):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name, text in members.items():
            archive.writestr(zipfile.ZipInfo(name), text, zipfile.ZIP_DEFLATED)
    return content.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(content, **settings):
        path = tmp_path / "daily.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        table = load_table(TableSettings(path=path, **settings))
        return table.labels("site"), table.dates("date"), table.numbers("pm")

    return read


@pytest.mark.parametrize(
    ("content", "settings"),
    [
        (CLEAN, {}),
        (gzip.compress(CLEAN.encode(), mtime=0), {}),
        (zipped({"daily.csv": CLEAN}), {}),
        (zipped({"data/": "", "data/daily.csv": CLEAN, "__MACOSX/data/._daily.csv": "x"}), {}),
        (CLEAN.replace("ö", "o\u0308"), {}),
        (CLEAN.encode("utf-8-sig"), {}),
        (CLEAN.encode("utf-16"), {}),
        (CLEAN.encode("cp1252"), {"encoding": "cp1252"}),
        (CLEAN.replace("\n", "\r\n"), {}),
        (CLEAN.replace("\n", "\r"), {}),
        (CLEAN.replace("\n", "\n\n,,\n"), {}),
        (CLEAN.replace(",", "\t"), {}),
        (CLEAN.replace(",", ";").replace(".", ","), {"decimal": ","}),
        (CLEAN.replace("site,date,pm", "Site , DATE,PM "), {}),
        (CLEAN.replace(",\n", ",#N/A\n"), {}),
        (CLEAN.replace(",\n", ",-999.0\n"), {"missing": -999}),
        (CLEAN.replace("2001-01-02", "2001/1/2 06:00:00"), {}),
        (CLEAN.replace("2001-", "01-"), {"date_format": "%y-%m-%d"}),
    ],
)
def test_each_form_gives_the_same_values(read, content, settings):
    sites, dates, values = read(content, **settings)
    assert list(sites) == ["06037", "NA", "Köln"]
    assert list(dates.astype(str)) == ["2001-01-02", "2001-01-03", "2001-02-01"]
    np.testing.assert_array_equal(values, [1.5, np.nan, -2])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("1.5", "<5"), r"daily.csv, column 'pm', row 2: '<5' is not a number"),
        (CLEAN.replace("1.5", "inf"), "'inf' is not a number"),
        (CLEAN.replace("1.5", '"1,234"'), "'1,234' is not a number.*decimal"),
        (CLEAN.replace("\nKöln,2001-02-01", "\n\nKöln,01/02/2001"), "column 'date', row 5.*date_format"),
        (CLEAN.replace("2001-02-01", "2001-02-30"), "row 4: '2001-02-30' is not a date"),
        (CLEAN.replace("NA,", ","), "column 'site', row 3: the cell is empty"),
        (CLEAN.replace(",-2", ""), "row 4: it has 2 cells"),
        (CLEAN.replace("pm", "pm10"), "no column 'pm'. Did you mean 'pm10'"),
        ("site,date,pm,pm\na,2001-01-01,1,2\n", "2 columns named 'pm'"),
        (CLEAN + "a,2001-01-01,3\n" * 10 + "a,2001-01-01,-999\n", "row 15: -999 looks like a code"),
        (CLEAN.encode("cp1252"), "row 4: this is not UTF-8.*encoding"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "incomplete gzip"),
        (zipped({"daily.csv": CLEAN})[:-30], "incomplete zip"),
        (zipped({"a.csv": CLEAN, "b.csv": CLEAN}), "zip archive of 2 files: a.csv, b.csv"),
        (zipped({}), "empty zip"),
        (zipped({"[Content_Types].xml": "", "xl/workbook.xml": ""}), "is a workbook. Save the table as CSV"),
        (zipped({"daily.xlsx": zipped({"[Content_Types].xml": ""})}), "holds a workbook"),
        ("site,date,pm\n", "no rows"),
    ],
)
def test_a_bad_file_is_explained(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_select_keeps_rows_and_refuses_a_value_that_no_row_has(read):
    assert list(read(CLEAN, select={"site": "06037"})[0]) == ["06037"]
    with pytest.raises(InputError, match=r"asks for '6037', which no row has. Did you mean '06037'"):
        read(CLEAN, select={"site": [6037, "NA"]})


def test_a_frame_may_have_typed_columns_and_a_named_index():
    dates = pd.date_range("2001-01-01 23:00", periods=2, tz="America/Chicago", name="date")
    frame = pd.DataFrame({"site": pd.Categorical([11, 21]), "pm": pd.array([1, None], "Int64")}, dates)
    table = load_table(TableSettings(path=frame))
    assert list(table.labels("site")) == ["11", "21"]
    assert list(table.dates("date").astype(str)) == ["2001-01-01", "2001-01-02"]
    np.testing.assert_array_equal(table.numbers("pm"), [1, np.nan])
