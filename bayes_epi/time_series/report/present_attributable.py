"""Attributable numbers and fractions, in words and in a figure."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure

from bayes_epi.outputs.drawing import interval_plot
from bayes_epi.outputs.findings import Findings, Plot
from bayes_epi.outputs.words import QUANTILES, in_words, with_interval
from bayes_epi.parts.terms.response import MINIMUM
from bayes_epi.time_series.report.exposure_results import ExposureResults
from bayes_epi.time_series.report.labels import strata_of, used_series

MOST_SITES = 20


def attributable_answer(findings: Findings) -> list[str]:
    numbers, fractions = (findings.rows(f"attributable_{measure}")[QUANTILES] for measure in ("number", "fraction"))
    events = f"{used_series(findings)['events'].sum():,}"
    on_the = "on the days" if findings.step.is_day else f"in the {findings.step.unit}s"
    return [
        f"{scenario} would have spared {with_interval(numbers.iloc[at], sign='')} of the {events} events {on_the} "
        f"used, or {with_interval(100 * fractions.iloc[at], '%', '')}, if the effect is causal{shape}."
        for at, (scenario, shape) in enumerate(_scenarios(findings))
    ]


def attributable_plots(findings: Findings) -> dict[str, Plot]:
    caption = (
        "The share of events that each change in exposure would have spared: posterior medians and 95% intervals, "
        f"overall and for up to {MOST_SITES} sites with the most events."
    )
    return {"attributable": Plot(partial(_fractions, findings), caption)}


def _scenarios(findings: Findings) -> list[tuple[str, str]]:
    """Each in words, with what it assumes of the shape."""
    scenarios = []
    for results, wanted in zip(ExposureResults.all_of(findings), findings.settings.scenarios, strict=True):
        name = results.exposure.name
        if wanted:
            texts = [f"Keeping {name} at or above {_level(results, level)}" for level in wanted.below]
            texts += [f"Keeping {name} at or below {_level(results, level)}" for level in wanted.above]
            texts += [f"Cutting {name} by {results.amount(cut)} every {findings.step.unit}" for cut in wanted.cut]
            texts += [f"Cutting {name} by {percent:g}% every {findings.step.unit}" for percent in wanted.cut_percent]
            scenarios += [(text, " and log-linear" if results.exposure.response.is_linear else "") for text in texts]
    return scenarios


def _level(results: ExposureResults, level: float | str) -> str:
    if not isinstance(level, str):
        return results.amount(level)
    whose = "each site's" if used_series(results.findings)["site"].nunique() > 1 else "its"
    return f"{whose} {'level of least risk' if level == MINIMUM else level}"


def _fractions(findings: Findings) -> Figure:
    used = used_series(findings)
    events = used.groupby("curve", sort=False)["events"].sum().reset_index()
    shown = events.nlargest(MOST_SITES if used["site"].nunique() > 1 else 0, "events").sort_index()
    scenarios = findings.settings.scenario_labels

    def rows(prefix: str) -> np.ndarray:
        return 100 * findings.intervals(f"{prefix}attributable_fraction").reshape(3, -1, len(scenarios))

    values = np.hstack([rows(""), rows("stratum_"), rows("site_")[:, shown.index]])
    names, series = ["Overall", *strata_of(findings), *shown["curve"]], np.moveaxis(values, -1, 0)
    label = f"% of {findings.settings.data.outcome} attributable to {in_words(findings.settings.data.exposure_names)}"
    return interval_plot(
        names, dict(zip(scenarios, series, strict=True)), label + (f": {scenarios[0]}" if len(scenarios) == 1 else "")
    )
