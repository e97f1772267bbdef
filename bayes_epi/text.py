"""Text from outside: decoding it, and making it safe to show."""

import codecs
import re
import unicodedata
from contextlib import suppress

from bayes_epi.errors import InputError, visible

WESTERN = "cp1252"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16's, with which it starts
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "gbk", "cp950", "cp932", "cp949")
_SAMPLE = 100_000
_FOREIGN_WORD = re.compile(rb"[A-Za-z]*[\x80-\xff][A-Za-z\x80-\xff]*")
# What other code pages look like when read as Western: runs of accents, words with no plain letter, signs in words.
_NOT_WESTERN = re.compile(r"[^\0-\x7f]{4}|^[À-ÿ]{2,}$|[À-ÿ]{3}|[£¥§¨©¯±³¹¼½¾¿ƒˆ˜†‡‰¤¦¬¶¸×÷][^\W\d]|[^\W\d][£¥¨¯¹¼¾ƒˆ˜]")
_INVISIBLE = dict.fromkeys(map(ord, "\0\ufeff\u200b\u2060\xad"))
_FORMULA = re.compile(r"'*\s*[=+\-@]")
_SIGNED_NUMBER = re.compile(r"[-+]((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf)", re.IGNORECASE)


def decode(content: bytes, origin: str, encoding: str | None, remedy: str) -> tuple[str, str]:
    """The text and its encoding. Of the code pages only the Western one is tried, since bytes cannot prove any."""
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    stated = marked or encoding or _unmarked_utf16(content)
    try:
        text, used = content.decode(stated or "utf-8"), stated or "utf-8"
    except LookupError:
        raise InputError(f"'{encoding}' is not a text encoding. Try utf-8, utf-16 or cp1252.") from None
    except UnicodeDecodeError as error:
        if stated or not _reads_as_western(content):
            line = len(content[: error.start + 1].splitlines())
            options = "" if stated else _readings(content, error.start)
            raise InputError(f"{origin}, row {line}: this is not {stated or 'UTF-8'} text. {remedy}{options}") from None
        text, used = content.decode(WESTERN), WESTERN
    # NFC lets a label match whether or not its accents stand apart. DOS programs end a file with Ctrl-Z.
    return unicodedata.normalize("NFC", text.removesuffix("\x1a")), used


def tidy(text: str) -> str:
    """A name or cell on one line, with single spaces, and with nothing that could steer a terminal."""
    if text.isascii() and text.isprintable() and "  " not in text:
        return text.strip()
    return visible(" ".join(unicodedata.normalize("NFC", text).translate(_INVISIBLE).split()))


def guard_formula(text: str) -> str:
    """An apostrophe before whatever a spreadsheet would compute. A signed number stays a number."""
    return f"'{text}" if _FORMULA.match(text) and not _SIGNED_NUMBER.fullmatch(text) else text


def unguard_formula(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def _unmarked_utf16(content: bytes) -> str | None:
    """Digits and separators have a zero byte each, always on the same side."""
    head = content[:_SAMPLE]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _reads_as_western(content: bytes) -> bool:
    if not content.decode("utf-8", "ignore").isascii():  # partly UTF-8, so two files were pasted together
        return False
    lines = b"\n".join(line for line in content.splitlines() if not line.isascii())
    try:
        return not any(_NOT_WESTERN.search(word.decode(WESTERN)) for word in set(_FOREIGN_WORD.findall(lines)))
    except UnicodeDecodeError:
        return False


def _readings(content: bytes, at: int) -> str:
    """How the first word that is not UTF-8 reads in each code page that fits."""
    start = max(at - 20, 0)
    word = next(match[0] for match in _FOREIGN_WORD.finditer(content, start, at + 40) if match.end() > at)
    readings: dict[str, str] = {}
    for page in _CODE_PAGES:
        with suppress(UnicodeDecodeError):
            content.decode(page)
            readings.setdefault(word.decode(page, "ignore")[:12], page)
    shown = ", ".join(f"'{text}' in {page}" for text, page in readings.items() if text.isalpha())
    return f" It reads {shown}." if shown else ""
