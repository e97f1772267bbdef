"""GAL files, as GeoDa, spdep and PySAL write them.

After a header that counts the areas, each has its label, its number of neighbours, and their labels.
"""

import re
from itertools import islice

from bayes_epi.errors import InputError

# The count alone, or `0 count source key`.
_HEADER = re.compile(r"\s*(?:0 +([0-9]+)(?: +[^\r\n]*)?|([0-9]+))[ \t]*[\r\n]")


def is_gal(text: str) -> bool:
    return bool(_HEADER.match(text))


def read_gal(text: str, origin: str) -> tuple[list[str], list[tuple[str, str]]]:
    """Its areas, and its pairs."""
    header = _HEADER.match(text)
    assert header
    words, areas, pairs = iter(text[header.end() :].split()), [], []
    for area in words:
        count = next(words, "")
        is_count = bool(re.fullmatch("[0-9]{1,9}", count))
        neighbours = list(islice(words, int(count))) if is_count else []
        if not is_count or len(neighbours) < int(count):
            raise InputError(
                f"{origin}: the entry for '{area}' is not a label, a number of neighbours and that many labels. "
                "Check that the GAL file is whole, and that no label has a space."
            )
        areas.append(area)
        pairs += [(area, neighbour) for neighbour in neighbours]
    if len(areas) != (stated := int(header[1] or header[2])):
        raise InputError(
            f"{origin}: its first line says that it is a GAL file of {stated:,} areas, but it has {len(areas):,}. "
            "Check that it is whole. If it is a table of pairs, give it a row of column names."
        )
    return areas, pairs
