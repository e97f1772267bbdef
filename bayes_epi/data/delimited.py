"""Reading a delimited text file into cells of text, with the line that each row came from."""

import codecs
import csv
import gzip
import io
import unicodedata
import zipfile
import zlib
from collections import Counter
from pathlib import PurePosixPath

import pandas as pd

from bayes_epi.errors import InputError, listing

_MARKS = {codecs.BOM_UTF8: "utf-8-sig", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
_GZIP_MARK, _ZIP_MARKS, _OLD_WORKBOOK_MARK = b"\x1f\x8b", (b"PK\x03\x04", b"PK\x05\x06"), b"\xd0\xcf\x11\xe0"
_WORKBOOK_PARTS = frozenset({"[Content_Types].xml", "mimetype"})
_DELIMITERS = ",;\t|"


def read_delimited(content: bytes, origin: str, encoding: str | None) -> pd.DataFrame:
    """The cells, indexed by line number. Rows with nothing in them are passed over."""
    text = _decode(_unpack(content, origin), origin, encoding)
    first_line = text.lstrip()[:10_000].splitlines()[:1]
    delimiter = max(_DELIMITERS, key="".join(first_line).count)
    rows = _split(text, delimiter, origin)
    if len(rows) < 2:
        raise InputError(f"{origin} has no rows of data. It needs a header and at least one row.")
    _check_widths(rows, origin)
    header = rows.pop(next(iter(rows)))
    return pd.DataFrame(list(rows.values()), index=list(rows), columns=header, dtype=object)


def _split(text: str, delimiter: str, origin: str) -> dict[int, tuple[str, ...]]:
    # A large file is mostly repeats, so equal cells share one string. StringIO would take four bytes a character.
    lines = io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8", newline="")
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    seen: dict[str, str] = {}
    rows = {}
    try:
        for row in reader:
            if any(map(str.strip, row)):
                rows[reader.line_num] = tuple(map(seen.setdefault, row, row))
    except csv.Error as error:
        raise InputError(f"{origin}, row {reader.line_num}: {error}. Check the quotation marks.") from None
    return rows


def _unpack(content: bytes, origin: str) -> bytes:
    if content.startswith(_ZIP_MARKS):
        content = _unzip(content, origin)
    if content.startswith((*_ZIP_MARKS, _OLD_WORKBOOK_MARK)):
        raise InputError(f"{origin} is a workbook, or holds a workbook or another archive. Save the table as CSV.")
    try:
        return gzip.decompress(content) if content.startswith(_GZIP_MARK) else content
    except (OSError, EOFError, zlib.error):
        raise InputError(f"{origin} is a damaged or incomplete gzip file. Copy or download it again.") from None


def _unzip(content: bytes, origin: str) -> bytes:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            return archive.read(_only_member(archive.namelist(), origin))
    except InputError:
        raise
    except RuntimeError:
        raise InputError(f"{origin} is a zip archive with a password or an unusual method. Unzip it first.") from None
    except (zipfile.BadZipFile, OSError, EOFError, ValueError, zlib.error):
        raise InputError(f"{origin} is a damaged or incomplete zip archive. Copy or download it again.") from None


def _only_member(names: list[str], origin: str) -> str:
    if _WORKBOOK_PARTS.intersection(names):
        raise InputError(f"{origin} is a workbook. Save the table as CSV.")
    # macOS adds hidden files to the archives that it makes.
    files = [name for name in names if not name.endswith("/") and not PurePosixPath(name).name.startswith(".")]
    if not files:
        raise InputError(f"{origin} is an empty zip archive. Copy or download it again.")
    if len(files) > 1:
        raise InputError(f"{origin} is a zip archive of {len(files)} files: {listing(files)}. Unzip it first.")
    return files[0]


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
            "or set its `encoding`, such as cp1252 for Windows."
        ) from None
    if "\0" in text:
        raise InputError(f"{origin} is not UTF-8 text. If it is UTF-16, set `encoding: utf-16-le`.")
    return unicodedata.normalize("NFC", text)  # so that a label matches whether or not its accents stand apart


def _check_widths(rows: dict[int, tuple[str, ...]], origin: str) -> None:
    usual = Counter(map(len, rows.values())).most_common(1)[0][0]
    for line, row in rows.items():
        if len(row) != usual:
            raise InputError(
                f"{origin}, row {line}: it has {len(row)} cells, where most rows have {usual}. "
                "Remove titles and notes, and quote any cell that holds the separator."
            )
