"""Reading a delimited text file into cells of text, with the line that each row came from."""

import codecs
import csv
import gzip
import io
import zlib
from collections import Counter

import pandas as pd

from bayes_epi.errors import InputError

_MARKS = {codecs.BOM_UTF8: "utf-8-sig", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
_GZIP_MARK, _ZIP_MARK = b"\x1f\x8b", b"PK\x03\x04"
_DELIMITERS = ",;\t|"


def read_delimited(content: bytes, origin: str, encoding: str | None) -> pd.DataFrame:
    """The cells, indexed by line number. Rows with nothing in them are passed over."""
    text = _decode(_unpack(content, origin), origin, encoding)
    first_line = text.lstrip()[:10_000].splitlines()[:1]
    delimiter = max(_DELIMITERS, key="".join(first_line).count)
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        rows = {reader.line_num: tuple(row) for row in reader if "".join(row).strip()}  # noqa: B035 (line_num moves)
    except csv.Error as error:
        raise InputError(f"{origin}, row {reader.line_num}: {error}. Check the quotation marks.") from None
    if len(rows) < 2:
        raise InputError(f"{origin} has no rows of data. It needs a header and at least one row.")
    _check_widths(rows, origin)
    header = rows.pop(next(iter(rows)))
    return pd.DataFrame(list(rows.values()), index=list(rows), columns=header, dtype=object)


def _unpack(content: bytes, origin: str) -> bytes:
    if content.startswith(_ZIP_MARK):
        raise InputError(f"{origin} is a zip archive or a workbook. Save the table as CSV.")
    try:
        return gzip.decompress(content) if content.startswith(_GZIP_MARK) else content
    except (OSError, EOFError, zlib.error):
        raise InputError(f"{origin} is a damaged or incomplete gzip file. Copy or download it again.") from None


def _decode(content: bytes, origin: str, encoding: str | None) -> str:
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    try:
        text = content.decode(marked or encoding or "utf-8")
    except LookupError:
        raise InputError(f"'{encoding}' is not a text encoding. Try utf-8, utf-16 or cp1252.") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{origin}, row {line}: this is not {marked or encoding or 'UTF-8'} text. Save the file as UTF-8, "
            "or name its `encoding` beside its `path`, such as cp1252 for Windows."
        ) from None
    if "\0" in text:
        raise InputError(f"{origin} is not UTF-8 text. If it is UTF-16, set `encoding: utf-16-le` beside its `path`.")
    return text


def _check_widths(rows: dict[int, tuple[str, ...]], origin: str) -> None:
    usual = Counter(map(len, rows.values())).most_common(1)[0][0]
    for line, row in rows.items():
        if len(row) != usual:
            raise InputError(
                f"{origin}, row {line}: it has {len(row)} cells, where most rows have {usual}. "
                "Remove titles and notes, and quote any cell that holds the separator."
            )
