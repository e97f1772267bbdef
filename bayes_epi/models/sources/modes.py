"""The modes that the search found, and what the user must hear of them."""

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from bayes_epi.errors import Note, listing
from bayes_epi.models.sources.search import SAME_SOURCE, Search

LEADING = 3
# Log likelihoods. A rival this near holds real probability.
CLOSE = 10
# Strong zeros cost hundreds when put on the wrong source. Below this, one zero that is slightly off could decide.
WEAK_ZEROS = 100
SIMILAR_SOURCE = 0.8


def leading_species(shape: np.ndarray, species: list[str]) -> str:
    """Those of which the source gives the most, each on its own scale."""
    return ", ".join(species[place] for place in np.argsort(-shape)[:LEADING] if shape[place] > 0)


def modes_table(found: Search, sources: list[str], species: list[str]) -> pd.DataFrame:
    """A row for each mode, the main one first. Chains are of one mode when each name has the same source in both."""
    shapes, scores = found.shapes[0].cpu().numpy(), found.scores[0].cpu().numpy()
    rows, left = [], np.isfinite(scores)
    while left.any():
        first = left.argmax()
        members = left & ((shapes * shapes[first]).sum(-1).min(-1) > SAME_SOURCE)
        members[first] = True
        settled = members & (scores > scores[first] - found.spread)
        leaders = (f"{name}: {leading_species(row, species)}" for name, row in zip(sources, shapes[first], strict=True))
        rows.append((scores[settled].mean(), members.sum(), _swaps_names(shapes[0], shapes[first]), "; ".join(leaders)))
        left &= ~members
    table = pd.DataFrame(rows, columns=["log_likelihood", "starts", "swaps_names", "leading_species"])
    table.insert(1, "gap", table["log_likelihood"][0] - table["log_likelihood"])
    return table.rename_axis("mode").reset_index()


def mode_notes(table: pd.DataFrame) -> list[Note]:
    main, rivals = table.iloc[0], table[1:]
    text = f"{main['starts']} of {table['starts'].sum()} short chains found the main mode."
    notes = [
        Note(
            text + (f" The nearest rival is {rivals['gap'].min():.0f} lower in log likelihood." if len(rivals) else "")
        )
    ]
    if len(swapped := rivals[rivals["swaps_names"] & (rivals["gap"] < WEAK_ZEROS)]):
        gaps = listing(f"{gap:.0f}" for gap in swapped["gap"])
        text = (
            "The zeros are too weak to fix the sources' names, which may be wrong. The same sources under other names "
            f"fit only {gaps} lower in log likelihood. This run has {main['leading_species']}. Check each name against "
            "those species and modes.csv, and put zeros on the other sources' main species."
        )
        return [*notes, Note(text, warning=True)]
    if (rivals["gap"] < CLOSE).any():
        text = "A rival mode fits about as well as the one reported, so the intervals are too narrow. See modes.csv."
        return [*notes, Note(f"{text} Use fewer sources, or stronger zeros.", warning=True)]
    return notes


def _swaps_names(main: np.ndarray, rival: np.ndarray) -> bool:
    """Whether some source is plainly there in both, under different names."""
    cosines = main @ rival.T
    names, matches = linear_sum_assignment(cosines, maximize=True)
    return bool(((matches != names) & (cosines[names, matches] > SIMILAR_SOURCE)).any())
