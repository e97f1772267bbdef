"""A user's names, where only some characters are safe: in file names and TensorBoard's tags."""

import re
from collections.abc import Iterable

MOST_CHARACTERS = 80


def file_stems(names: Iterable[str]) -> dict[str, str]:
    return _distinct({name: re.sub(r"[^A-Za-z0-9=-]+", "_", name).strip("_=-") for name in names})


def tags(names: Iterable[str]) -> dict[str, str]:
    """A slash would start a group of charts."""
    return _distinct({name: re.sub(r"[^\w\[\],.=+\- ]", "_", name) for name in names})


def _distinct(safe: dict[str, str]) -> dict[str, str]:
    """Numbers those that became equal, even if only to a file system that ignores letter case."""
    taken: set[str] = set()
    for name, text in safe.items():
        stem, number = text[:MOST_CHARACTERS] or "unnamed", 1
        safe[name] = stem
        while safe[name].casefold() in taken:
            number += 1
            safe[name] = f"{stem}_{number}"
        taken.add(safe[name].casefold())
    return safe
