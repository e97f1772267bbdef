"""What imputation adds to the lag model's answer and figures."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayes_epi.engine.stopping import LEAST_ESS, MOST_R_HAT
from bayes_epi.outputs.drawing import BLUE, GREEN, ORANGE, interval_plot, new_figure, panel_grid, percent
from bayes_epi.outputs.findings import Findings, Plot
from bayes_epi.outputs.words import QUANTILES, in_words, with_interval
from bayes_epi.time_series.report.exposure_results import ExposureResults, intervals
from bayes_epi.time_series.report.labels import series_names

LEAST_COVERAGE = 0.9
# The answer gives up to this many of the daily sites' cumulative effects.
MOST_QUOTED = 6


def imputed_exposures(findings: Findings) -> list[ExposureResults]:
    """Those that `impute` chose to model, which may be none."""
    if "daily" not in findings.tables["data_used"]:
        return []
    return [each for each in ExposureResults.all_of(findings) if len(_readings(each))]


def imputation_answer(findings: Findings) -> list[str]:
    if not (exposures := imputed_exposures(findings)):
        return []
    daily, sentences = findings.used["site"][findings.used["daily"]].nunique(), []
    if "daily_only" in findings.tables:
        sentences.append(f"With nothing imputed, the daily sites alone ({daily}) give {_daily_effects(findings)}.")
    elif daily:
        sentences.append(f"The daily sites alone ({daily}) cannot be fitted with these lags, covariates and prior.")
    for results in exposures:
        if len(hidden := _own_rows(results, "hidden_days")):
            sentences.append(
                f"With all but one day in {hidden['kept_one_in'].iloc[0]} hidden at the daily sites, "
                f"{np.average(hidden['coverage'], weights=hidden['hidden']):.1%} of the hidden readings"
                f"{_of(results)} fall in their 95% intervals."
            )
    return sentences


def imputation_doubts(findings: Findings) -> list[str]:
    doubts = []
    if "daily_only" in findings.tables:
        totals = _daily_totals(findings)
        # An effect at the reference level is zero in every draw, and has no diagnostics.
        if not ((totals["r_hat"] <= MOST_R_HAT) & (totals["ess_bulk"] >= LEAST_ESS) | (totals["sd"] == 0)).all():
            doubts.append("The fit to the daily sites alone has not converged, so do not report daily_only.csv.")
    for results in imputed_exposures(findings):
        if len(hidden := _own_rows(results, "hidden_days")):
            coverage, count = np.average(hidden["coverage"], weights=hidden["hidden"]), hidden["hidden"].sum()
            if coverage < LEAST_COVERAGE - 3 * np.sqrt(0.95 * 0.05 / count):
                doubts.append(
                    f"Only {coverage:.0%} of the hidden readings{_of(results)} fall in their 95% intervals, so the "
                    "exposure model fits poorly, and the imputed days are less certain than stated. Try "
                    "impute.predictors or impute.trend_df."
                )
    return doubts


def imputation_plots(findings: Findings) -> dict[str, Plot]:
    plots = {}
    if "daily_only" in findings.tables:
        caption = "The effects with imputation, and from the daily sites' complete days alone."
        plots["daily_only"] = Plot(partial(_beside_daily_only, findings), caption)
    for results in imputed_exposures(findings):
        own = {"missing_days": Plot(partial(_missing_days, results), "How often each site is measured.")}
        if len(_own_rows(results, "imputed")):
            caption = "Part of the series with the most days imputed: its readings, and each other day's mean ± 2 SD."
            own["imputed"] = Plot(partial(_imputed, results), caption)
        caption = "Partial autocorrelations of log exposure with 95% intervals, the most often measured site first."
        own["autocorrelations"] = Plot(partial(_autocorrelations, results), caption)
        start = f"{results.exposure.name}. " if _of(results) else ""
        plots |= {results.figure_name(name): Plot(plot.draw, start + plot.caption) for name, plot in own.items()}
    return plots


def is_imputed(results: ExposureResults) -> bool:
    return results.index in [each.index for each in imputed_exposures(results.findings)]


def marked(results: ExposureResults) -> list[str]:
    """Each series' name, with a mark where its site does not measure this exposure daily."""
    used, is_daily = results.findings.used, _readings(results).set_index("site")["daily"]
    return [
        name if is_daily[site] else f"{name} ●" for name, site in zip(series_names(used), used["site"], strict=True)
    ]


def _readings(results: ExposureResults) -> pd.DataFrame:
    """The counts of an exposure's days, with a row for each site."""
    findings = results.findings
    if "readings_used" in findings.tables:
        return _own_rows(results, "readings_used")
    return findings.used.drop_duplicates("site")


def _own_rows(results: ExposureResults, name: str) -> pd.DataFrame:
    table = results.findings.tables.get(name, pd.DataFrame())
    return table[table["exposure"].astype(str) == results.exposure.name] if "exposure" in table else table


def _of(results: ExposureResults) -> str:
    return f" of {results.exposure.name}" if len(results.findings.settings.exposure_terms) > 1 else ""


def _daily_totals(findings: Findings) -> pd.DataFrame:
    return findings.tables["daily_only"].set_index("name").filter(regex="^cumulative", axis=0)


def _daily_effects(findings: Findings) -> str:
    totals = _daily_totals(findings)
    if len(totals) > MOST_QUOTED:
        return "the effects in daily_only.csv"
    return in_words(
        with_interval(percent(row[QUANTILES].astype(float)), "%")
        + (f" for {str(name).removeprefix('cumulative[')[:-1]}" if name != "cumulative" else "")
        for name, row in totals.iterrows()
    )


def _beside_daily_only(findings: Findings) -> Figure:
    """With many curves or levels, only the cumulative effects."""
    alone, label = findings.tables["daily_only"].set_index("name"), ExposureResults(findings, 0).effect_label
    if alone.index[0] != "cumulative":
        alone = _daily_totals(findings)
    if len(findings.settings.exposure_terms) > 1:
        label = f"% change in {findings.settings.data.outcome}"
    tables = {"All sites, imputed": findings.summary.loc[alone.index], "Daily sites only": alone}
    return interval_plot(list(alone.index), {name: percent(intervals(rows)) for name, rows in tables.items()}, label)


def _missing_days(results: ExposureResults) -> Figure:
    used, figure = _readings(results), new_figure(7, 3.2)
    shares = used[["readings", "after_a_reading"]].div(used["days_spanned"], axis=0).sort_values("readings")[::-1]
    axes, places = figure.subplots(), np.arange(len(used)) + 1
    axes.plot(places, shares["readings"], "o", color=BLUE, markersize=4, label="With a reading")
    axes.plot(places, shares["after_a_reading"], "^", color=ORANGE, markersize=3, label="And one the day before")
    axes.set(xlabel="Site, the most often measured first", ylabel="Share of days", ylim=(-0.03, 1.03))
    figure.legend(loc="outside upper center", ncols=2)
    return figure


def _imputed(results: ExposureResults) -> Figure:
    suffix, imputed = f"_{results.index + 1}" if _of(results) else "", _own_rows(results, "imputed")
    readings = results.findings.posterior["constant_data"][f"exposure_excerpt{suffix}"]
    dates = readings[f"date{suffix}"].to_numpy()
    days = imputed[imputed["site"] == readings.attrs["site"]].set_index("date").reindex(dates)
    figure = new_figure(8, 3.4)
    axes, places = figure.subplots(), np.arange(len(dates))
    axes.vlines(
        places, (days["mean"] - 2 * days["sd"]).clip(lower=0), days["mean"] + 2 * days["sd"], color=BLUE, alpha=0.25
    )
    axes.plot(places, days["mean"], ".", color=BLUE, markersize=4, label="Imputed")
    axes.plot(places, readings, "^", color=ORANGE, markersize=4, label="Measured")
    axes.set(xlabel=f"Days from {dates[0]} at {readings.attrs['site']}", ylabel=results.exposure_label)
    figure.legend(loc="outside upper center", ncols=2)
    return figure


def _autocorrelations(results: ExposureResults) -> Figure:
    findings, used = results.findings, _readings(results)
    orders = {e.index: findings.settings.exposure_models[e.exposure.name].order for e in imputed_exposures(findings)}
    order, first = orders[results.index], sum(own for index, own in orders.items() if index < results.index)
    ranks = np.argsort(np.argsort((used["imputed"] / used["readings"]).to_numpy(), kind="stable")) + 1
    sites = findings.intervals("site_partial_autocorrelation").reshape(3, len(used), -1)[..., first:]
    national = findings.intervals("partial_autocorrelation")[:, first:]
    figure, panels = panel_grid([f"Lag {lag + 1}" for lag in range(order)], "Site: daily in blue, others in orange")
    colours = [BLUE if daily else ORANGE for daily in used["daily"]]
    for lag, axes in enumerate(panels):
        axes.axhspan(national[0, lag], national[2, lag], color=GREEN, alpha=0.25, linewidth=0)
        axes.vlines(ranks, sites[0, :, lag], sites[2, :, lag], colors=colours, linewidth=0.7)
        axes.scatter(ranks, sites[1, :, lag], s=5, c=colours)
    return figure
