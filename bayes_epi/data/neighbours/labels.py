"""Matching one file's labels of areas to another's, where a spreadsheet may have stripped codes of their zeros."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence

from bayes_epi.data.detected import Detected
from bayes_epi.errors import counted


def matched(labels: Iterable[str], areas: Sequence[str]) -> dict[str, str]:
    """The area that each label means, for those that mean one. `6037` means `06037` if nothing else could be meant."""
    distinct, known = set(labels), set(areas)
    sharing = Counter(map(_as_number, areas))
    unclaimed = {_as_number(area): area for area in known - distinct if sharing[_as_number(area)] == 1}
    mended = {label: unclaimed[_as_number(label)] for label in distinct - known if _as_number(label) in unclaimed}
    return {label: label for label in distinct & known} | mended


def remark_on_zeros(meanings: dict[str, str], detected: Detected) -> None:
    if mended := sorted(label for label, area in meanings.items() if label != area):
        detected.remark(
            f"{counted(len(mended), 'label')} matched a site only as numbers, with no regard to leading zeros, as "
            f"'{mended[0]}' did '{meanings[mended[0]]}'."
        )


def _as_number(label: str) -> str:
    digits = re.fullmatch(r"0*([0-9]+)(\.0+)?", label)
    return digits[1] if digits else label
