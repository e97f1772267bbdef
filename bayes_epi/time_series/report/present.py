"""The answer and figures of the overall curves, whatever each exposure's shape."""

from functools import partial

from matplotlib.figure import Figure

from bayes_epi.errors import counted
from bayes_epi.outputs.drawing import new_figure, percent
from bayes_epi.outputs.findings import Findings, Plot
from bayes_epi.outputs.words import AVERAGE_SITE, in_words, with_interval
from bayes_epi.time_series.report.exposure_results import ExposureResults
from bayes_epi.time_series.report.labels import has_separate_curves, strata_of
from bayes_epi.time_series.report.present_attributable import attributable_answer, attributable_plots
from bayes_epi.time_series.report.present_curves import curve_answer, curve_plots
from bayes_epi.time_series.report.present_lags import lag_answer, lag_plots


def exposure_answer(results: ExposureResults, where: str) -> list[str]:
    """`where` says which sites the curve is of."""
    findings, strata = results.findings, strata_of(results.findings)
    if strata and not has_separate_curves(findings):
        where += f", with one curve for {counted(len(strata), 'stratum', 'strata')}"
    others = [name for name in findings.settings.data.exposure_names if name != results.exposure.name]
    describe = lag_answer if results.exposure.response.is_linear else curve_answer
    return describe(results, f"{where}, and adjusted for {in_words(others)}" if others else where)


def closing_answer(findings: Findings) -> list[str]:
    """What follows the exposures' own."""
    sentences = _joint_answer(findings)
    if len(findings.rows("cumulative_coefficient")):
        sentences.append(AVERAGE_SITE)
    return sentences + (attributable_answer(findings) if any(findings.settings.scenarios) else [])


def exposure_plots(results: ExposureResults) -> dict[str, Plot]:
    return lag_plots(results) if results.exposure.response.is_linear else curve_plots(results)


def closing_plots(findings: Findings) -> dict[str, Plot]:
    figures = attributable_plots(findings) if any(findings.settings.scenarios) else {}
    if {"national_taper", "national_smoothing"} <= set(findings.summary.index):
        caption = "The joint posterior of how fast the overall curve's variance falls, and its smoothness grows."
        figures["smoothness"] = Plot(partial(_smoothness, findings), f"{caption} Lighter is more probable.")
    return figures


def _joint_answer(findings: Findings) -> list[str]:
    linear = [results for results in ExposureResults.all_of(findings) if results.exposure.response.is_linear]
    if len(linear) < 2:
        return []
    names, joint = in_words(results.exposure.name for results in linear), findings.rows("joint_cumulative")
    return [
        f"When {names} rise by those amounts together, the change{f' in {curve}' if curve else ''} is "
        f"{with_interval(percent(joint.iloc[at]), '%')}."
        for at, curve in enumerate(linear[0].curves)
    ]


def _smoothness(findings: Findings) -> Figure:
    prior = findings.settings.tapered_prior_of(findings.settings.data.exposure)
    taper, smoothing = (findings.some_draws(f"national_{name}") for name in ("taper", "smoothing"))
    figure = new_figure(4.5, 4, margins=(0.7, 0.2, 0.6))
    axes = figure.subplots()
    axes.hist2d(
        taper, smoothing, bins=10, range=[prior.national_taper, prior.national_smoothing], cmap="cividis", vmin=0
    )
    axes.set(xlabel="Taper, γ₁", ylabel="Smoothing, γ₂")
    return figure
