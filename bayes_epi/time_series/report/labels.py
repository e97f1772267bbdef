"""Words that the answer and figures share."""

import pandas as pd

from bayes_epi.outputs.findings import Findings

MOST_PANELS = 24


def lag_label(findings: Findings) -> str:
    return f"Lag ({findings.step.unit}s)"


def series_names(labels: pd.DataFrame) -> list[str]:
    """From rows with a `site`, and perhaps a `stratum`."""
    return list(labels["site"] + ", " + labels["stratum"] if "stratum" in labels else labels["site"])


def used_series(findings: Findings) -> pd.DataFrame:
    """The rows of data_used.csv that were fitted, with the name of each one's `curve` in the results."""
    used = findings.used
    return used.assign(curve=series_names(used) if has_separate_curves(findings) else used["site"])


def has_separate_curves(findings: Findings) -> bool:
    return findings.settings.stratum_curves == "separate"


def strata_of(findings: Findings) -> list[str]:
    return sorted(set(used_series(findings)["stratum"])) if findings.settings.data.stratum else []


def largest_curves(findings: Findings) -> pd.DataFrame:
    """Each `curve` that a figure has room for, with its `events` and the number of its `national` curve."""
    used = used_series(findings)
    used["national"] = used["stratum"].map(strata_of(findings).index) if has_separate_curves(findings) else 0
    return used.groupby(["curve", "national"], as_index=False)["events"].sum().nlargest(MOST_PANELS, "events")
