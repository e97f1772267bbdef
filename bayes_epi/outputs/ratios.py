"""ratios.csv: effects on a log scale, as a paper gives them."""

import numpy as np
import pandas as pd

from bayes_epi.outputs.drawing import percent
from bayes_epi.outputs.findings import Findings

_SUFFIXES = {"q50": "", "q2.5": "_q2.5", "q97.5": "_q97.5"}


def ratio_tables(findings: Findings, quantities: list[str]) -> dict[str, pd.DataFrame]:
    if not quantities:
        return {}
    rows = pd.concat([findings.rows(quantity) for quantity in quantities])
    with np.errstate(over="ignore"):
        columns = {f"percent{suffix}": percent(rows[column]) for column, suffix in _SUFFIXES.items()}
        columns |= {f"ratio{suffix}": np.exp(rows[column]) for column, suffix in _SUFFIXES.items()}
    return {"ratios": pd.DataFrame(columns).assign(prob_positive=rows["prob_positive"]).reset_index()}
