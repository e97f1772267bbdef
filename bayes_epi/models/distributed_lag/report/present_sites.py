"""The figures of each site's curve, beside its own fit."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure

from bayes_epi.errors import counted
from bayes_epi.models.distributed_lag.imputation.report.present import is_imputed, marked
from bayes_epi.outputs.drawing import percent, shortened
from bayes_epi.outputs.findings import Plot
from bayes_epi.outputs.forest import forest_plot
from bayes_epi.outputs.small_curves import small_curves
from bayes_epi.parts.terms.response import MINIMUM, label
from bayes_epi.time_series.report.exposure_results import ExposureResults, intervals
from bayes_epi.time_series.report.labels import (
    MOST_PANELS,
    has_separate_curves,
    lag_label,
    largest_curves,
    series_names,
    used_series,
)


def site_plots(results: ExposureResults) -> dict[str, Plot]:
    if results.exposure.response.is_linear:
        return _linear_plots(results)
    if used_series(results.findings)["curve"].nunique() == 1:
        return {}
    name = results.exposure.name
    caption = f"Cumulative curves of {name} after pooling, with 95% intervals, for the sites with the most events."
    return {"site_curves": Plot(partial(_response_curves, results), f"{caption} Each site's own fit is dashed.")}


def _linear_plots(results: ExposureResults) -> dict[str, Plot]:
    if len(results.totals("site_cumulative")) == 1:
        return {}
    figures = {}
    if len(results.exposure.lags.days) > 1:
        caption = f"Site curves with 95% intervals, for up to {MOST_PANELS} sites with the most events."
        figures["site_curves"] = Plot(partial(_lag_curves, results), f"{caption} The overall curve is dashed.")
    caption = "Each site's cumulative effect, from its own data alone and after pooling."
    if is_imputed(results):
        caption += " A ● marks a site that is not measured daily."
    return figures | {"forest": Plot(partial(_forest, results), caption)}


def _lag_curves(results: ExposureResults) -> Figure:
    shown, lags = largest_curves(results.findings), results.exposure.lags.days
    bands = percent(np.quantile(results.site_lag_draws(list(shown["curve"])), [0.025, 0.5, 0.975], 0))
    national = percent(intervals(results.by_lag("lag_effect"))[1]).reshape(-1, len(lags))
    titles = [f"{shortened(site.curve, 16)} ({counted(site.events, 'event')})" for site in shown.itertuples()]
    figure = small_curves(titles, lags, bands, national[shown["national"]])
    figure.axes[0].set(xlabel=lag_label(results.findings), ylabel=results.effect_label)
    return figure


def _forest(results: ExposureResults) -> Figure:
    findings, own = results.findings, results.table("first_stage")
    raw = own["cumulative"].to_numpy() + np.outer([-1.96, 0, 1.96], own["cumulative_se"])
    shrunk = intervals(results.totals("site_cumulative"))[:, used_series(findings)["curve"].factorize()[0]]
    national = None if has_separate_curves(findings) else percent(intervals(results.totals("cumulative"))[:, 0])
    names = marked(results) if is_imputed(results) else series_names(own)
    return forest_plot(names, percent(raw), percent(shrunk), national, f"{results.effect_label}, {results.lag_span}")


def _response_curves(results: ExposureResults) -> Figure:
    """Each site has its own readings, so all are drawn over their percentiles."""
    shown, rows = largest_curves(results.findings), results.table("site_curve")
    rows = rows[rows["percentile"].isin(range(1, 100))]
    by_site = rows.groupby(rows["site"].astype(str))
    tables = [by_site.get_group(name) for name in shown["curve"]]
    bands = percent(np.stack([intervals(table) for table in tables], 1))
    titles = [f"{shortened(site.curve, 16)} ({counted(site.events, 'event')})" for site in shown.itertuples()]
    own = percent(np.stack([table["first_stage"] for table in tables]))
    figure = small_curves(titles, range(1, 100), bands, own)
    reference = results.exposure.response.chosen_reference
    against = "its level of least risk" if reference == MINIMUM else label(reference)
    figure.axes[0].set(
        xlabel=f"Percentile of {results.exposure.name} at the site",
        ylabel=f"% change in {results.findings.settings.data.outcome} against {against}",
    )
    return figure
