"""From the replicates' rows to study.csv, with Monte Carlo errors as in Morris, White and Crowther (2019)."""

import math
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
import scipy

from bayes_epi.errors import counted
from bayes_epi.studies.fitting import RANKED_DRAWS

KEYS = ["scenario", "method", "quantity"]
METRICS = ["bias", "rmse", "interval_length", "coverage", "power"]
COUNTS = ["failed", "not_converged"]
FALSE_ALARM = 1e-3


def study_table(rows: pd.DataFrame, own: Iterable[str] = ()) -> pd.DataFrame:
    """`own` are columns whose means are further metrics. A failed replicate is counted, and enters no metric."""
    table = []
    for key, group in rows.groupby(KEYS, sort=False):
        fitted = group[group["failure"] == ""]
        metrics = _metrics(fitted) | {name: _mean(fitted[name]) for name in own}
        counts = [len(group) - len(fitted), int((~fitted["converged"]).sum())]
        table.append(
            dict(zip(KEYS, key, strict=True))
            | {"replicates": len(group)}
            | {name: value for name, (value, _) in metrics.items()}
            | {f"{name}_mcse": error for name, (_, error) in metrics.items()}
            | dict(zip(COUNTS, counts, strict=True))
        )
    return pd.DataFrame(table)


def rank_counts(rows: pd.DataFrame) -> Iterator[tuple[tuple[str, ...], np.ndarray]]:
    for key, ranks in rows.groupby(KEYS, sort=False)["rank"]:
        yield key, np.bincount(ranks.dropna().astype(int), minlength=RANKED_DRAWS + 1)


def rank_table(rows: pd.DataFrame) -> pd.DataFrame:
    """ranks.csv: the chi-square test that each quantity's ranks are uniform."""
    tests = [[*key, n.sum(), scipy.stats.chisquare(n).pvalue if n.any() else np.nan] for key, n in rank_counts(rows)]
    return pd.DataFrame(tests, columns=[*KEYS, "replicates", "p_value"])


def rank_verdict(table: pd.DataFrame) -> tuple[str, bool]:
    """A sentence, and whether it is a warning."""
    if table["p_value"].isna().all():
        return f"No ranks can be tested: they need {RANKED_DRAWS} draws in all.", True
    worst = table.loc[table["p_value"].idxmin()]
    corrected = min(worst["p_value"] * table["p_value"].count(), 1)
    start = "The ranks are NOT UNIFORM" if corrected < FALSE_ALARM else "The ranks show no departure from uniform"
    return (
        f"{start}: the least of {counted(table['p_value'].count(), 'p-value')} is {worst['p_value']:.2g}, for "
        f"{worst['quantity']} in '{worst['scenario']}', or {corrected:.2g} with Bonferroni's correction."
    ), corrected < FALSE_ALARM


def shortfalls(rows: pd.DataFrame) -> list[str]:
    """What went wrong with any fit, in words."""
    fits = rows.drop_duplicates(["scenario", "method", "replicate"])
    failed, fitted, texts = fits[fits["failure"] != ""], fits[fits["failure"] == ""], []
    if len(failed):
        first = failed.iloc[0]
        texts.append(
            f"{len(failed):,} of {counted(len(fits), 'fit')} FAILED, and enter no metric. The first is replicate "
            f"{first['replicate']} of scenario '{first['scenario']}', method '{first['method']}': {first['failure']}"
        )
    if short := int((~fitted["converged"]).sum()):
        texts.append(
            f"{short:,} of {counted(len(fits), 'fit')} did NOT CONVERGE, and enter the metrics as they stand. If "
            "many did not, raise fit.sampler.max_draws, or leave out fit.sampler.draws."
        )
    if stumbled := int((fitted["failed_steps"] > 0).sum()):
        texts.append(
            f"In {counted(stumbled, 'fit')}, some steps met a NaN or a failed factorisation, and kept their old "
            "values. replicates.csv counts them."
        )
    return texts


def _metrics(rows: pd.DataFrame) -> dict[str, tuple[float, float]]:
    error, low, high = rows["mean"] - rows["truth"], rows["q2.5"], rows["q97.5"]
    squared, squared_error = _mean(error**2)
    return {
        "bias": _mean(error),
        "rmse": (math.sqrt(squared), squared_error / (2 * math.sqrt(squared)) if squared else 0.0),
        "interval_length": _mean(high - low),
        "coverage": _share((low <= rows["truth"]) & (rows["truth"] <= high)),
        "power": _share((low > 0) | (high < 0)),
    }


def _mean(values: pd.Series) -> tuple[float, float]:
    return float(values.mean(skipna=False)), float(values.sem(skipna=False))


def _share(flags: pd.Series) -> tuple[float, float]:
    share = float(flags.mean())
    return share, math.sqrt(share * (1 - share) / max(len(flags), 1))
