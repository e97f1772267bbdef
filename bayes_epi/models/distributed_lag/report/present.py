"""The lag model's answer, figures and doubts, put together from each exposure's."""

from bayes_epi.models.distributed_lag.imputation.report.present import (
    imputation_answer,
    imputation_doubts,
    imputation_plots,
)
from bayes_epi.models.distributed_lag.report.present_levels import levels_answer, levels_plots
from bayes_epi.models.distributed_lag.report.present_sites import site_plots
from bayes_epi.outputs.findings import Findings, Plot
from bayes_epi.time_series.report.exposure_results import ExposureResults
from bayes_epi.time_series.report.labels import used_series
from bayes_epi.time_series.report.present import closing_answer, closing_plots, exposure_answer, exposure_plots
from bayes_epi.time_series.report.present_curves import curve_doubts


def answer(findings: Findings) -> list[str]:
    sites, sentences = used_series(findings)["site"].nunique(), []
    for results in ExposureResults.all_of(findings):
        sentences += exposure_answer(results, f"pooled over {sites} sites" if sites > 1 else "at one site")
        sentences += levels_answer(results)
    return sentences + closing_answer(findings) + (imputation_answer(findings) if findings.settings.impute else [])


def plots(findings: Findings) -> dict[str, Plot]:
    figures = dict[str, Plot]()
    for results in ExposureResults.all_of(findings):
        own = exposure_plots(results) | site_plots(results) | levels_plots(results)
        figures |= {results.figure_name(name): plot for name, plot in own.items()}
    return figures | closing_plots(findings) | (imputation_plots(findings) if findings.settings.impute else {})


def doubts(findings: Findings) -> list[str]:
    return [text for each in ExposureResults.all_of(findings) for text in curve_doubts(each)] + imputation_doubts(
        findings
    )


def log_ratios(findings: Findings) -> list[str]:
    overall = ["cumulative", "joint_cumulative", "cumulative_difference", "lag_effect"]
    return [*overall, "group_cumulative", "site_cumulative"]
