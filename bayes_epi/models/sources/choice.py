"""Ranking the candidates, and telling the user how far to trust the ranking."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.special import softmax

from bayes_epi.errors import Note, listing
from bayes_epi.models.sources.evidence import WIDTHS, Evidence
from bayes_epi.models.sources.patterns import Pattern

# A lead of fewer Monte Carlo errors than this could be chance.
CLEAR_LEAD = 3


def candidates_table(patterns: Mapping[str, Pattern], evidence: Sequence[Evidence], species: list[str]) -> pd.DataFrame:
    rows = [
        {
            "candidate": name,
            "sources": len(pattern.sources),
            "converged": bool(found.converged),
            "log_marginal": float(found.log_marginal),
            "log_marginal_mcse": float(found.error),
            "r_hat": float(found.r_hat),
            "ess": float(found.ess),
        }
        | {f"log_marginal_{width}": float(value) for width, value in found.at_widths.items()}
        for (name, pattern), found in zip(patterns.items(), evidence, strict=True)
    ]
    table = pd.DataFrame(rows)
    table.insert(3, "probability", softmax(table["log_marginal"].fillna(-np.inf)))
    for width in WIDTHS:
        table[f"probability_{width}"] = softmax(table[f"log_marginal_{width}"])
    return table.assign(zeros=[pattern.describe(species) for pattern in patterns.values()])


def choice_notes(table: pd.DataFrame) -> list[Note]:
    best, second = (row for _, row in table.sort_values("log_marginal", ascending=False)[:2].iterrows())
    texts = []
    if len(short := table[~table["converged"]]):
        gaps = best["log_marginal"] - short["log_marginal"]
        names = (f"'{name}' ({gap:.0f} below the best)" for name, gap in zip(short["candidate"], gaps, strict=True))
        texts.append(
            f"Candidates that did NOT CONVERGE, whose marginal likelihoods are only rough: {listing(names)}. That is "
            "usual far below the best, where they get fewer draws, and with more sources than the data hold. "
            "Where one is the best or near it, raise `candidate_draws`."
        )
    if not best["log_marginal"] - second["log_marginal"] > CLEAR_LEAD * np.hypot(
        best["log_marginal_mcse"], second["log_marginal_mcse"]
    ):
        texts.append(
            f"'{best['candidate']}' leads '{second['candidate']}' by no more than Monte Carlo error. Fit both."
        )
    for width, factor in WIDTHS.items():
        values = table[f"log_marginal_{width}"]
        if values.notna().all() and (leader := table["candidate"][values.idxmax()]) != best["candidate"]:
            texts.append(f"With prior.profile_scale {factor:.2g} times as large, '{leader}' would be the best instead.")
    return [Note(text, warning=True) for text in texts]
