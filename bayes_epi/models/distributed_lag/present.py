"""The lag model's answer and figures, as percent changes."""

import math
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayes_epi.errors import counted
from bayes_epi.models.distributed_lag.imputation.present import imputation_answer, imputation_plots, marked
from bayes_epi.outputs.drawing import BLUE, GREY, ORANGE, new_figure, percent, shortened, zero_line
from bayes_epi.outputs.findings import Findings, Plot
from bayes_epi.outputs.forest import forest_plot
from bayes_epi.outputs.words import AVERAGE_SITE, one_increment, probability, with_interval

MOST_PANELS = 24


def answer(findings: Findings) -> list[str]:
    settings, summary = findings.settings, findings.summary
    total, sites = summary.loc["cumulative"], len(findings.rows("site_cumulative"))
    return [
        f"A rise of {one_increment(settings)} in {settings.data.exposure} changes {settings.data.outcome} by "
        f"{with_interval(percent(total), '%')}, {_lag_span(findings)}, "
        f"{f'pooled over {sites} sites' if sites > 1 else 'at one site'}.",
        f"The probability that it is an increase is {probability(total['prob_positive'])}.",
        *([AVERAGE_SITE] if len(findings.rows("coefficient")) else []),
        *(imputation_answer(findings) if settings.impute else []),
    ]


def plots(findings: Findings) -> dict[str, Plot]:
    figures = {
        "lag_curve": Plot(
            partial(_national_curve, findings), "The national curve: posterior median and 95% interval at each lag."
        ),
        "site_curves": Plot(
            partial(_site_curves, findings),
            f"Site curves with 95% intervals, for up to {MOST_PANELS} sites with the most events. "
            "The dashed line is the national curve.",
        ),
        "forest": Plot(
            partial(_forest, findings),
            "Each site's cumulative effect, from its own data alone and after pooling."
            + " A ● marks a site that is not measured daily." * bool(findings.settings.impute),
        ),
    }
    if len(findings.settings.lags.days) > 1 and {"national_taper", "national_smoothing"} <= set(findings.summary.index):
        caption = "The joint posterior of how fast the national curve's variance falls, and its smoothness grows."
        figures["smoothness"] = Plot(partial(_smoothness, findings), f"{caption} Lighter is more probable.")
    return figures | (imputation_plots(findings, _axis_label(findings)) if findings.settings.impute else {})


def log_ratios(findings: Findings) -> list[str]:
    return ["cumulative", "lag_effect", "site_cumulative"]


def _lag_span(findings: Findings) -> str:
    lags = findings.settings.lags
    return f"at lag {lags.min}" if lags.min == lags.max else f"summed over lags {lags.min} to {lags.max}"


def _axis_label(findings: Findings) -> str:
    settings = findings.settings
    return f"% change in {settings.data.outcome} per {one_increment(settings)} of {settings.data.exposure}"


def _draw_curve(axes: Axes, lags: list[int], low: np.ndarray, middle: np.ndarray, high: np.ndarray) -> None:
    zero_line(axes.axhline)
    if len(lags) > 1:
        axes.fill_between(lags, low, high, color=BLUE, alpha=0.2, linewidth=0)
    else:
        axes.vlines(lags, low, high, color=BLUE)
    axes.plot(lags, middle, color=BLUE, marker="o", markersize=3)
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))


def _national_curve(findings: Findings) -> Figure:
    figure = new_figure(7, 4)
    axes = figure.subplots()
    _draw_curve(axes, findings.settings.lags.days, *percent(findings.intervals("lag_effect")))
    axes.set(xlabel="Lag (days)", ylabel=_axis_label(findings))
    return figure


def _site_curves(findings: Findings) -> Figure:
    accounts, lags = findings.tables["sites"], findings.settings.lags.days
    shown = accounts[accounts["left_out"].isna()].nlargest(MOST_PANELS, "events")
    bands = percent(
        np.quantile(findings.some_draws("site_lag_effect", site=list(shown["site"])), [0.025, 0.5, 0.975], 0)
    )
    national = percent(findings.intervals("lag_effect")[1])
    columns = min(len(shown), 4)
    rows = math.ceil(len(shown) / columns)
    figure = new_figure(9, max(1.5 * rows + 0.9, 4), margins=(0.85, 0.3, 0.65))
    panels = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False, gridspec_kw={"hspace": 0.4})
    for index, axes in enumerate(panels.flat):
        if index >= len(shown):
            axes.set_visible(False)
            panels.flat[index - columns].tick_params(labelbottom=True)
            continue
        _draw_curve(axes, lags, *bands[:, index])
        axes.plot(lags, national, color=ORANGE, linestyle="--", linewidth=1)
        site = shown.iloc[index]
        axes.set_title(
            f"{shortened(site['site'], 16)} ({counted(site['events'], 'event')})", fontsize=8, y=1, color=GREY
        )
    figure.supxlabel("Lag (days)", fontsize=10)
    figure.supylabel(_axis_label(findings), fontsize=10, x=0.005)
    return figure


def _smoothness(findings: Findings) -> Figure:
    prior, figure = findings.settings.prior, new_figure(4.5, 4, margins=(0.7, 0.2, 0.6))
    taper, smoothing = (findings.some_draws(f"national_{name}") for name in ("taper", "smoothing"))
    axes = figure.subplots()
    axes.hist2d(
        taper, smoothing, bins=10, range=[prior.national_taper, prior.national_smoothing], cmap="cividis", vmin=0
    )
    axes.set(xlabel="Taper, γ₁", ylabel="Smoothing, γ₂")
    return figure


def _forest(findings: Findings) -> Figure:
    own = findings.tables["first_stage"]
    raw = own["cumulative"].to_numpy() + np.outer([-1.96, 0, 1.96], own["cumulative_se"])
    shrunk, national = findings.intervals("site_cumulative"), findings.intervals("cumulative")[:, 0]
    label = f"{_axis_label(findings)}, {_lag_span(findings)}"
    return forest_plot(
        marked(findings) if findings.settings.impute else list(own["site"]),
        percent(raw),
        percent(shrunk),
        percent(national),
        label,
    )
