"""Reading a file's bytes, and unpacking them within a limit."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

from bayes_epi.data.detected import Detected
from bayes_epi.errors import InputError, listing, suggest

MOST_BYTES = 4 * 2**30
MOST_LAYERS = 3
ZIP_MARKS = (b"PK\x03\x04", b"PK\x05\x06")
_CHUNK = 2**22
_WORKBOOK_PARTS = frozenset({"[Content_Types].xml", "mimetype"})
_STREAMS: dict[str, tuple[bytes, Callable[..., Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh\d1AY&SY", bz2.open),
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
}


def read_bytes(path: Path) -> bytes:
    try:
        check_size(path.stat().st_size, str(path))
        if not path.is_file():
            raise InputError(f"Cannot read {path}: it is {'a folder' if path.is_dir() else 'not a file'}. Name a file.")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Paths in a config are relative to it.") from None


def check_size(size: int, origin: str) -> None:
    if size > MOST_BYTES:
        raise InputError(
            f"{origin} is over {MOST_BYTES / 2**30:g} GiB when unpacked, which is the limit. "
            "Save only the rows and columns that are needed."
        )


def unpack(content: bytes, origin: str, choice: str | None, detected: Detected) -> tuple[bytes, str | None]:
    """The table's own bytes, and `choice` unless it was spent on choosing among a zip archive's files."""
    for _ in range(MOST_LAYERS + 1):
        if stream := next((name for name, (mark, _) in _STREAMS.items() if re.match(mark, content)), None):
            content = _decompress(content, stream, origin)
            detected.form(stream)
        elif content.startswith(ZIP_MARKS):
            with opened_zip(content, origin) as archive:
                if _WORKBOOK_PARTS.intersection(archive.namelist()):
                    check_size(sum(member.file_size for member in archive.infolist()), origin)
                    return content, choice
                name, choice = _chosen_member(archive.namelist(), origin, choice)
                check_size(archive.getinfo(name).file_size, origin)
                content = archive.read(name)
            detected.form(f"{name!r} in a zip archive")
        else:
            return content, choice
    raise InputError(f"{origin} is an archive within archives, over {MOST_LAYERS} deep. Unpack it first.")


@contextmanager
def opened_zip(content: bytes, origin: str) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            yield archive
    except InputError:
        raise
    except RuntimeError:
        raise InputError(f"{origin} is a zip archive with a password or an unusual method. Unzip it first.") from None
    except (zipfile.BadZipFile, OSError, EOFError, ValueError, zlib.error, lzma.LZMAError):
        raise InputError(f"{origin} is a damaged or incomplete zip archive. Copy or download it again.") from None


def _decompress(content: bytes, kind: str, origin: str) -> bytes:
    """A stream does not state its size, so it is measured first, with nothing kept."""
    try:
        with _STREAMS[kind][1](io.BytesIO(content)) as stream:
            while stream.read(_CHUNK):
                check_size(stream.tell(), origin)
            stream.seek(0)
            return stream.read()
    except (OSError, EOFError, zlib.error, lzma.LZMAError):
        raise InputError(f"{origin} is a damaged or incomplete {kind} file. Copy or download it again.") from None


def _chosen_member(names: list[str], origin: str, choice: str | None) -> tuple[str, str | None]:
    # macOS adds hidden files to the archives that it makes.
    files = [name for name in names if not name.endswith("/") and not PurePosixPath(name).name.startswith(".")]
    if not files:
        raise InputError(f"{origin} is an empty zip archive. Copy or download it again.")
    chosen = [name for name in files if choice in (name, PurePosixPath(name).name)]
    if len(chosen) == 1:
        return chosen[0], None
    if len(files) == 1:
        return files[0], choice
    remedy = suggest(choice, files) if choice else "Name one with `sheet`."
    raise InputError(f"{origin} is a zip archive of {len(files)} files: {listing(files)}. {remedy}")
