"""The answer and figures for an exposure whose response is not linear."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayes_epi.errors import listing
from bayes_epi.outputs.drawing import GREY, PALETTE, interval_plot, new_figure, percent, zero_line
from bayes_epi.outputs.findings import Plot
from bayes_epi.outputs.words import with_interval
from bayes_epi.parts.terms.response import MINIMUM, label
from bayes_epi.time_series.report.exposure_results import ExposureResults, intervals
from bayes_epi.time_series.report.labels import lag_label, used_series

MOST_SLICES, HISTOGRAM_BINS = 4, 40
# The level of least risk is sought from p1 to p99, and counts as at the edge within half a percentile of those.
EDGES = (1.5, 98.5)


def curve_answer(results: ExposureResults, where: str) -> list[str]:
    exposure, outcome = results.exposure, results.findings.settings.data.outcome
    sentences = [
        f"Against {results.reference}, {exposure.name} changes {outcome} as follows, {results.lag_span}, {where}."
    ]
    totals = results.totals("cumulative").iterrows()
    for index, curve in enumerate(results.curves):
        start = f"In {curve}, at" if curve else "At"
        for level, (_, row) in zip(exposure.response.chosen_at, totals, strict=False):
            sentences.append(f"{start} {results.level_words('at', level)}: {with_interval(percent(row), '%')}.")
        if exposure.response.has_minimum:
            value, percentile = (results.minima(name).iloc[index] for name in ("minimum", "minimum_percentile"))
            unit = f" {exposure.unit}" if exposure.unit else ""
            sentences.append(
                f"{f'In {curve}, risk' if curve else 'Risk'} is least at {with_interval(value, unit, '')}, "
                f"which is percentile {with_interval(percentile, sign='')}."
            )
    return sentences


def curve_doubts(results: ExposureResults) -> list[str]:
    response, settings = results.exposure.response, results.findings.settings
    if not response.has_minimum:
        return []
    scenarios = settings.scenarios[results.index]
    levels = [response.chosen_reference, *response.chosen_at, *(scenarios.below + scenarios.above if scenarios else ())]
    overall, places = ~results.minima("minimum_percentile")["q50"].between(*EDGES).to_numpy(), []
    if overall.any():
        places.append(
            f"in {listing(np.array(results.curves)[overall])}" if results.curves[0] else "in the overall curve"
        )
    sites = np.array(used_series(results.findings)["curve"].unique())
    at_edge = ~results.minima("site_minimum_percentile")["q50"].between(*EDGES).to_numpy()
    if MINIMUM in levels and len(sites) > 1 and at_edge.any():
        places.append(f"at {listing(map(repr, sites[at_edge]))}")
    text = (
        f"The level of least risk of '{results.exposure.name}' lies at the edge of the data, {' and '.join(places)}: "
        "risk is still falling at p1 or p99, where the search ends. Do not report it as an optimum, and compare with "
        "a fixed level in place of `minimum`."
    )
    return [text] if places else []


def curve_plots(results: ExposureResults) -> dict[str, Plot]:
    name = results.exposure.name
    caption = f"The cumulative effect of {name}: posterior median and 95% interval, over a histogram of its readings."
    figures = {"cumulative_curve": Plot(partial(_cumulative_curve, results), caption)}
    if len(results.exposure.lags.days) > 1:
        figures["surface"] = Plot(partial(_surface, results), f"The posterior median at each level of {name} and lag.")
        caption = "Slices of that surface with 95% intervals: by lag at some levels, and by level at some lags."
        figures["slices"] = Plot(partial(_slices, results), caption)
    return figures


def _by_curve(results: ExposureResults, rows: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    size = len(rows) // len(results.curves)
    return [(name, rows.iloc[at * size : (at + 1) * size]) for at, name in enumerate(results.curves)]


def _bands(axes: Axes, results: ExposureResults, rows: pd.DataFrame, along: str) -> None:
    zero_line(axes.axhline)
    for index, (name, own) in enumerate(_by_curve(results, rows)):
        (low, middle, high), colour = percent(intervals(own)), PALETTE[index % len(PALETTE)]
        axes.fill_between(own[along], low, high, color=colour, alpha=0.2, linewidth=0)
        axes.plot(own[along], middle, color=colour, label=name)


def _cumulative_curve(results: ExposureResults) -> Figure:
    if "curve" not in results.findings.tables:  # during the run
        levels = [f"{curve} {label(at)}" for curve in results.curves for at in results.exposure.response.chosen_at]
        return interval_plot(levels, {"": percent(intervals(results.totals("cumulative")))}, results.effect_label)
    figure = new_figure(7, 4.8)
    curve, histogram = figure.subplots(2, sharex=True, height_ratios=[5, 1])
    _bands(curve, results, results.table("curve"), "value")
    curve.set(ylabel=f"{results.effect_label},\n{results.lag_span}")
    if results.curves[0]:
        curve.legend()
    suffix = f"_{results.index + 1}" if len(results.findings.settings.exposure_terms) > 1 else ""
    readings = results.findings.posterior["constant_data"][f"response_percentiles{suffix}"].to_numpy().mean(0)
    histogram.hist(readings, HISTOGRAM_BINS, color=GREY, alpha=0.5)
    histogram.set(xlabel=results.exposure_label, yticks=[])
    histogram.spines["left"].set_visible(False)
    return figure


def _surface(results: ExposureResults) -> Figure:
    curves = _by_curve(results, results.table("surface"))
    figure = new_figure(7, 3.8 * len(curves))
    for axes, (name, rows) in zip(figure.subplots(len(curves), squeeze=False)[:, 0], curves, strict=True):
        grid = rows.pivot_table(index="lag", columns="value", values="q50")
        filled = axes.contourf(
            grid.columns, grid.index, percent(grid.to_numpy()), 30, cmap="RdBu_r", norm=CenteredNorm()
        )
        figure.colorbar(filled, ax=axes, label=results.effect_label)
        axes.set(xlabel=results.exposure_label, ylabel=lag_label(results.findings), title=name)
        axes.yaxis.set_major_locator(MaxNLocator("auto", integer=True))
    return figure


def _slices(results: ExposureResults) -> Figure:
    levels, days = results.exposure.response.chosen_at, results.exposure.lags.days
    shown = np.unique(np.linspace(0, len(levels) - 1, MOST_SLICES).round().astype(int))
    lags = [days[at] for at in np.unique((np.linspace(0, 0.8, MOST_SLICES) ** 2 * len(days)).astype(int))]
    figure = new_figure(9, 5.2)
    top, bottom = figure.subfigures(2, squeeze=False)[:, 0]
    by_lag, surface = results.by_lag("lag_effect"), results.table("surface")
    by_lag = by_lag.assign(lag=np.resize(days, len(by_lag)), level=np.arange(len(by_lag)) // len(days) % len(levels))
    for axes, at in zip(top.subplots(1, len(shown), sharey=True, squeeze=False)[0], shown, strict=True):
        _bands(axes, results, by_lag[by_lag["level"] == at], "lag")
        axes.set_title(f"At {results.level_words('at', levels[at])}", fontsize=9)
        axes.set(xlabel=lag_label(results.findings))
        axes.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    for axes, lag in zip(bottom.subplots(1, len(lags), sharey=True, squeeze=False)[0], lags, strict=True):
        _bands(axes, results, surface[surface["lag"] == lag], "value")
        axes.set_title(f"At lag {lag}", fontsize=9)
        axes.set(xlabel=results.exposure_label)
    if results.curves[0]:
        axes.legend()
    figure.supylabel(results.effect_label, fontsize=9)
    return figure
