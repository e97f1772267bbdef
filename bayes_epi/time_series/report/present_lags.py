"""The answer and figures for an exposure whose effect is linear, as percent changes."""

import math
import textwrap
from functools import partial
from itertools import combinations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayes_epi.outputs.drawing import BLUE, interval_plot, new_figure, panel_grid, percent, zero_line
from bayes_epi.outputs.findings import Plot
from bayes_epi.outputs.words import probability, with_interval
from bayes_epi.time_series.report.exposure_results import ExposureResults, intervals
from bayes_epi.time_series.report.labels import (
    has_separate_curves,
    lag_label,
)

MOST_PAIRS = 6


def lag_answer(results: ExposureResults, where: str) -> list[str]:
    rise = f"A rise of {results.increment} in {results.exposure.name} changes {results.findings.settings.data.outcome}"
    totals = results.totals("cumulative")
    if not has_separate_curves(results.findings):
        return [
            f"{rise} by {with_interval(percent(totals.iloc[0]), '%')}, {results.lag_span}, {where}.",
            f"The probability that it is an increase is {probability(totals['prob_positive'].iloc[0])}.",
        ]
    sentences = [f"{rise} as follows, {results.lag_span}, {where}."]
    sentences += [
        f"In {name}: {with_interval(percent(totals.iloc[at]), '%')}." for at, name in enumerate(results.curves)
    ]
    pairs = list(combinations(results.curves, 2))
    if len(pairs) <= MOST_PAIRS:
        for (first, second), chance in zip(
            pairs, results.totals("cumulative_difference")["prob_positive"], strict=True
        ):
            sentences.append(
                f"The probability that the effect is larger in {first} than in {second} is {probability(chance)}."
            )
    return sentences


def lag_plots(results: ExposureResults) -> dict[str, Plot]:
    is_separate = has_separate_curves(results.findings)
    draw, curve = (_stratum_curves, "Each stratum's curve") if is_separate else (_national_curve, "The overall curve")
    figures = {"lag_curve": Plot(partial(draw, results), f"{curve}: posterior median and 95% interval at each lag.")}
    if is_separate:
        caption = "Each stratum's cumulative effect, and the percent by which one's relative risk exceeds another's."
        figures["strata"] = Plot(partial(_stratum_effects, results), caption)
    return figures


def _draw_curve(axes: Axes, lags: list[int], low: np.ndarray, middle: np.ndarray, high: np.ndarray) -> None:
    zero_line(axes.axhline)
    if len(lags) > 1:
        axes.fill_between(lags, low, high, color=BLUE, alpha=0.2, linewidth=0)
    else:
        axes.vlines(lags, low, high, color=BLUE)
    axes.plot(lags, middle, color=BLUE, marker="o", markersize=3)
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))


def _national_curve(results: ExposureResults) -> Figure:
    figure = new_figure(7, 4)
    axes = figure.subplots()
    _draw_curve(axes, results.exposure.lags.days, *percent(intervals(results.by_lag("lag_effect"))))
    axes.set(xlabel=lag_label(results.findings), ylabel=results.effect_label)
    return figure


def _stratum_curves(results: ExposureResults) -> Figure:
    figure, panels = panel_grid(results.curves, lag_label(results.findings))
    bands = percent(intervals(results.by_lag("lag_effect"))).reshape(3, len(panels), -1)
    for index, axes in enumerate(panels):
        axes.sharey(panels[0])
        _draw_curve(axes, results.exposure.lags.days, *bands[:, index])
    figure.supylabel(textwrap.fill(results.effect_label, 30 * math.ceil(len(panels) / 3)), fontsize=9, x=0.005)
    figure.subplots_adjust(left=0.95 / figure.get_figwidth())
    return figure


def _stratum_effects(results: ExposureResults) -> Figure:
    names = [*results.curves, *(" - ".join(pair) for pair in combinations(results.curves, 2))]
    values = np.hstack([intervals(results.totals(name)) for name in ("cumulative", "cumulative_difference")])
    return interval_plot(names, {"": percent(values)}, f"{results.effect_label}, {results.lag_span}")
