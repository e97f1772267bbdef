"""Reading delimited text into cells, with the line that each row came from."""

import csv
import io
import re
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import islice

import pandas as pd

from bayes_epi.config.settings import TableSettings
from bayes_epi.data.detected import Detected
from bayes_epi.data.files.layout import Rows, Shape, describe_table, table_within
from bayes_epi.errors import InputError
from bayes_epi.text import WESTERN, decode, tidy, unguard_formula

_SAMPLE_LINES, _SAMPLE_CHARACTERS = 300, 2_000_000
_LARGE_LINES, _END_LINES, _MOST_FAST_COLUMNS = 5000, 500, 200
_MARKS = {",": ",", ";": ";", "|": "|", "tab": "\t"}
_GUARDED = re.compile(r"'[=+\-@]")
_WIDE_GAPS = "gaps"
# In order of preference. A comma is more often part of a cell than a tab is, and a space most often of all.
_SEPARATORS = {"tab": "tabs", ";": "semicolons", "|": "bars", ",": "commas", "space": "spaces", _WIDE_GAPS: "spaces"}
_ENCODINGS = {"utf-8": "UTF-8", "utf-8-sig": "UTF-8 with a byte-order mark", "utf-16": "UTF-16", "utf-32": "UTF-32"}
_EXCEL_HINT = re.compile(r'"?sep=([,;|\t])"?(?=[\r\n])', re.IGNORECASE)
_BINARY = re.compile("[\x01-\x08\x0e-\x19]")


def read_delimited(
    content: bytes, origin: str, settings: TableSettings, detected: Detected
) -> tuple[pd.DataFrame, str]:
    """The cells, indexed by line number, and their separator."""
    text = _text(content, origin, settings.encoding, detected)
    hint = _EXCEL_HINT.match(text)
    text = text[hint.end() :] if hint else text
    separator = settings.separator or (hint[1].replace("\t", "tab") if hint else _likeliest_separator(text, settings))
    detected.form(f"{_SEPARATORS[separator]} between cells")
    if (cells := _at_speed(text, separator, settings)) is not None:
        describe_table(cells, 1, detected)
        return cells, separator
    return _carefully(text, separator, origin, settings, detected), separator


def _carefully(text: str, separator: str, origin: str, settings: TableSettings, detected: Detected) -> pd.DataFrame:
    rows, faults = _split(islice(_lines(text), settings.last_row), separator)
    if _GUARDED.search(text):
        rows = {line: tuple(map(unguard_formula, row)) for line, row in rows.items()}
    return table_within(rows, origin, settings, detected, faults, separator in ("tab", "space"))


def _at_speed(text: str, separator: str, settings: TableSettings) -> pd.DataFrame | None:
    """For a large file in whose first and last lines the careful reader finds a header and rows, and nothing else."""
    if separator not in _MARKS or settings.last_row or text.count("\n") < _LARGE_LINES or _GUARDED.search(text):
        return None
    first = list(islice(_lines(text[:_SAMPLE_CHARACTERS]), _END_LINES + 1))[:-1]
    last = text[-_SAMPLE_CHARACTERS:].rsplit("\n", _END_LINES)[1:]
    sample = "".join(first) + "\n".join(last)
    try:
        ends = _carefully(sample, separator, "", settings, Detected())
    except InputError:  # which the whole file will raise too, with the right row
        return None
    is_all_data = ends.index.tolist() == list(range(2, len(sample.splitlines()) + 1))
    if len(first) < _END_LINES or not is_all_data or not 1 < ends.shape[1] <= _MOST_FAST_COLUMNS:
        return None
    from bayes_epi.data.files.clean_text import clean_cells

    return clean_cells(text, _MARKS[separator], list(ends.columns))


def _text(content: bytes, origin: str, encoding: str | None, detected: Detected) -> str:
    head = content[:2000].decode("latin-1")
    if "\0" in head and len(_BINARY.findall(head)) > len(head) / 50 and not _could_be_utf16(content, encoding):
        raise InputError(f"{origin} is not text, a workbook, or a Parquet, R, Stata, SAS or SPSS file. Save it as CSV.")
    text, used = decode(content, origin, encoding, "Save the file as UTF-8, or set its `encoding`.")
    if re.match(r"\s*(<(!doctype|html|\?xml|table)|\[\s*\{|\{\s*\")", text[:200], re.IGNORECASE):
        raise InputError(f"{origin} is a web page, XML or JSON. Check the download, or save the table as CSV.")
    detected.form(f"text in {_ENCODINGS.get(used, used)}")
    if used == WESTERN and not encoding and (foreign := re.search(r"[^\0-\x7f]", text)):
        near = text[max(foreign.start() - 20, 0) : foreign.end() + 20]
        word = tidy(next(word for word in re.split(r'[,;|"\t\r\n]', near) if foreign[0] in word))
        remedy = "If that is misspelt, set `encoding`."
        detected.remark(f"it is not UTF-8, and was read as Western Windows text, as in '{word}'. {remedy}", True)
    return text


def _could_be_utf16(content: bytes, encoding: str | None) -> bool:
    return bool(encoding) or content.startswith((b"\xff\xfe", b"\xfe\xff", b"\0\0\xfe\xff")) or _has_wide_lines(content)


def _has_wide_lines(content: bytes) -> bool:
    return bool(re.search(rb"\0[\r\n]\0", content[:2000])) and b"\0\0\0" not in content[:2000]


def _lines(text: str) -> Iterable[str]:
    # StringIO would take four bytes a character.
    return io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8", newline="")


def _likeliest_separator(text: str, settings: TableSettings) -> str:
    """The first that leaves a header over numbers or dates, with the fewest cells that hold several."""
    first = (settings.header_row or 1) - 1
    sample = list(islice(_lines(text[:_SAMPLE_CHARACTERS]), settings.last_row))[first : first + _SAMPLE_LINES]

    def merit(separator: str) -> tuple[bool, bool, int, bool]:
        rows, faults = _split(sample, separator)
        return Shape({line: row for line, row in rows.items() if line not in faults}).merit

    return max(_SEPARATORS, key=merit)


def _split(lines: Iterable[str], separator: str) -> tuple[Rows, dict[int, str]]:
    """The rows that hold anything, and what is wrong with any. A fault in a title or a note does no harm."""
    if separator in ("space", _WIDE_GAPS):
        gap, mark = (r"[ \t]+", " ") if separator == "space" else (r"[ \t]{2,}|\t", "\t")
        lines = (re.sub(gap, mark, line.strip()) + "\n" for line in lines)
    delimiter = {"tab": "\t", "space": " ", _WIDE_GAPS: "\t"}.get(separator, separator)
    latest: deque[str] = deque(maxlen=1)
    reader = csv.reader(_remembering(lines, latest), delimiter=delimiter, skipinitialspace=True, strict=True)
    seen: dict[str, str] = {}  # a large file is mostly repeats, so equal cells share one string
    rows: Rows = {}
    faults: dict[int, str] = {}
    line = 1
    while True:
        try:
            for row in reader:
                if any(map(str.strip, row)):
                    rows[line] = tuple(map(seen.setdefault, row, row))
                line = reader.line_num + 1
            return rows, faults
        except csv.Error as error:
            # A quotation that runs on has swallowed rows. As a number, it can never pass for a note.
            rows[line] = latest[0].replace('"', "").split(delimiter) if reader.line_num == line else ["0"]
            faults[line], line = str(error), reader.line_num + 1


def _remembering(lines: Iterable[str], latest: deque[str]) -> Iterator[str]:
    for line in lines:
        latest.append(line)
        yield line
