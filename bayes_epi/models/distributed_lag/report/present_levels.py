"""What `levels` adds to the answer, the figures and the methods."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure

from bayes_epi.models.distributed_lag.settings import LagModelSettings
from bayes_epi.outputs.drawing import percent, shortened
from bayes_epi.outputs.findings import Plot
from bayes_epi.outputs.forest import groups_plot
from bayes_epi.outputs.small_curves import small_curves
from bayes_epi.outputs.words import in_words, nested_within, with_interval
from bayes_epi.parts.terms.response import label
from bayes_epi.time_series.report.exposure_results import ExposureResults, intervals
from bayes_epi.time_series.report.labels import MOST_PANELS, has_separate_curves


def levels_answer(results: ExposureResults) -> list[str]:
    levels, response = results.findings.settings.levels, results.exposure.response
    if not levels:
        return []
    places = [""] if response.is_linear else [f" at {label(level)}" for level in response.chosen_at]
    of_groups, of_sites, sentences = results.totals("level_sd"), results.totals("cumulative_site_sd"), []
    for index, place in enumerate(places):
        rows = [row for _, row in of_groups.iloc[index :: len(places)].iterrows()]
        sds = [f"{with_interval(row, sign='')} for {level}" for level, row in zip(levels, rows, strict=True)]
        sds.append(f"{with_interval(of_sites.iloc[index], sign='')} for the sites within a group")
        sentences.append(f"On the log scale, the SD of the effect{place} is {in_words(sds)}.")
    return sentences


def levels_plots(results: ExposureResults) -> dict[str, Plot]:
    findings = results.findings
    if not findings.settings.levels:
        return {}
    if results.exposure.response.is_linear:
        caption = "Each group's shrunk cumulative effect, at the mean covariates of its sites."
        return {"groups": Plot(partial(_groups, results), caption)}
    if "group_curve" not in findings.tables:  # during the run
        return {}
    caption = f"Shrunk cumulative curves of {results.exposure.name} with 95% intervals, for up to {MOST_PANELS} groups."
    return {"group_curves": Plot(partial(_group_curves, results), f"{caption} The overall curve is dashed.")}


def levels_methods(settings: LagModelSettings) -> list[str]:
    prior = "The prior on the groups' departures shrank later lags toward zero and toward each other."
    return [*nested_within(settings.levels), prior] if settings.levels else []


def _groups(results: ExposureResults) -> Figure:
    findings, rows = results.findings, results.totals("group_cumulative")
    end = f", {results.exposure.name}]" if len(findings.settings.exposure_terms) > 1 else "]"
    names = [name.removeprefix("group_cumulative[").removesuffix(end) for name in rows.index]
    overall = None if has_separate_curves(findings) else percent(intervals(results.totals("cumulative"))[:, 0])
    axis = f"{results.effect_label}, {results.lag_span}"
    return groups_plot(findings.settings.levels, names, percent(intervals(rows)), overall, axis)


def _group_curves(results: ExposureResults) -> Figure:
    steps, tables = range(1, 100), results.findings.tables
    groups, overall = (
        table[(table["exposure"].astype(str) == results.exposure.name) & table["percentile"].isin(steps)]
        for table in (tables["group_curve"], tables["curve"])
    )
    shown = list(groups.groupby("group", sort=False))[:MOST_PANELS]
    medians = dict(zip(results.curves, overall["q50"].to_numpy().reshape(-1, len(steps)), strict=True))
    # With separate strata, a group's name ends in its stratum.
    strata = [next(curve for curve in medians if not curve or str(name).endswith(f", {curve}")) for name, _ in shown]
    bands, dashed = np.stack([intervals(own) for _, own in shown], 1), np.stack([medians[each] for each in strata])
    figure = small_curves([shortened(str(name), 28) for name, _ in shown], steps, percent(bands), percent(dashed))
    figure.axes[0].set(xlabel=f"Percentile of {results.exposure.name}", ylabel=results.effect_label)
    return figure
