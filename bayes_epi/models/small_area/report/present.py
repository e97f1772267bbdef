"""The small-area model's answer, figures and doubts."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayes_epi.errors import counted
from bayes_epi.models.small_area.report.tables import sites_of
from bayes_epi.outputs.area_maps import CLEAR, Layer, area_maps, has_map, ranked_intervals
from bayes_epi.outputs.drawing import percent
from bayes_epi.outputs.findings import Findings, Plot
from bayes_epi.outputs.words import share_sentence, with_interval
from bayes_epi.parts.terms.response import label
from bayes_epi.time_series.report.exposure_results import ExposureResults, intervals
from bayes_epi.time_series.report.present import closing_answer, closing_plots, exposure_answer, exposure_plots
from bayes_epi.time_series.report.present_curves import curve_doubts

MOST_MAPPED = 4


def answer(findings: Findings) -> list[str]:
    areas, sentences = counted(findings.used["site"].nunique(), "area"), []
    for results in ExposureResults.all_of(findings):
        sentences += exposure_answer(results, f"over {areas}" if findings.settings.has_site_curves else f"in {areas}")
        sentences += _spread_answer(results) if findings.settings.has_site_curves else []
    return sentences + share_sentence(findings.rows("spatial_share")) + closing_answer(findings)


def plots(findings: Findings) -> dict[str, Plot]:
    figures = dict[str, Plot]()
    for results in ExposureResults.all_of(findings):
        own = exposure_plots(results) | (_area_plots(results) if "site_effects" in findings.tables else {})
        figures |= {results.figure_name(name): plot for name, plot in own.items()}
    if has_map(findings):
        for index, scenario in enumerate(findings.settings.scenario_labels[:MOST_MAPPED]):
            caption = f"The events in each area that the scenario '{scenario}' would have spared: posterior medians."
            figures[f"attributable_map[{scenario}]"] = Plot(partial(_attributable_map, findings, index), caption)
    return figures | closing_plots(findings)


def doubts(findings: Findings) -> list[str]:
    return [text for results in ExposureResults.all_of(findings) for text in curve_doubts(results)]


def log_ratios(findings: Findings) -> list[str]:
    return ["cumulative", "joint_cumulative", "cumulative_difference", "lag_effect", "site_cumulative"]


def _levels(results: ExposureResults) -> list[str]:
    response = results.exposure.response
    return [""] if response.is_linear else [label(level) for level in response.chosen_at]


def _at_level(results: ExposureResults, index: int) -> pd.DataFrame:
    """Rows of site_effects.csv."""
    return results.table("site_effects").iloc[index :: len(_levels(results))]


def _spread_answer(results: ExposureResults) -> list[str]:
    sentences = []
    for index, level in enumerate(_levels(results)):
        chances = _at_level(results, index)["prob_above_overall"]
        spread = with_interval(results.totals("cumulative_site_sd").iloc[index], sign="")
        sentences.append(
            f"Between areas, the SD of the log relative risk{f' at {level}' if level else ''} is {spread}. With a "
            f"probability over {CLEAR}, it is above the overall one in {(chances > CLEAR).sum():,} and below it in "
            f"{(chances < 1 - CLEAR).sum():,}."
        )
    return sentences


def _area_plots(results: ExposureResults) -> dict[str, Plot]:
    figures, levels = {}, _levels(results)
    for index in np.unique(np.linspace(0, len(levels) - 1, MOST_MAPPED).round().astype(int)).tolist():
        name, words = (f"[{levels[index]}]", f" at {levels[index]}") if levels[index] else ("", "")
        if has_map(results.findings):
            caption = f"Each area's cumulative effect{words}, and the probability that it exceeds the overall effect."
            figures[f"map{name}"] = Plot(partial(_effect_map, results, index), caption)
        caption = f"The areas in order of their cumulative effect{words}: posterior medians and 95% intervals."
        figures[f"areas{name}"] = Plot(partial(_ranked, results, index), caption)
    return figures


def _by_curve(rows: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    return [(str(name), own) for name, own in rows.groupby("stratum")] if "stratum" in rows else [("", rows)]


def _overall(results: ExposureResults, index: int) -> np.ndarray:
    """`[3, curve]`, in percent."""
    return percent(intervals(results.totals("cumulative"))[:, index :: len(_levels(results))])


def _effect_map(results: ExposureResults, index: int) -> Figure:
    layers = []
    for (title, rows), overall in zip(_by_curve(_at_level(results, index)), _overall(results, index)[1], strict=True):
        by_area = rows.set_index("site")
        effect = Layer(percent(by_area["q50"]), results.effect_label, title, centre=overall)
        layers.append([effect, Layer.of_probability(by_area["prob_above_overall"], title)])
    return area_maps(results.findings, layers)


def _ranked(results: ExposureResults, index: int) -> Figure:
    by_curve = {name: percent(intervals(rows)) for name, rows in _by_curve(_at_level(results, index))}
    return ranked_intervals(by_curve, _overall(results, index), results.effect_label)


def _attributable_map(findings: Findings, index: int) -> Figure:
    scenarios, outcome = len(findings.settings.scenario_labels), findings.settings.data.outcome
    number, fraction = (
        findings.intervals(f"site_attributable_{each}")[1, index::scenarios] for each in ("number", "fraction")
    )
    rows = sites_of(findings).assign(number=number, percent=100 * fraction).set_index("site")
    layers = [
        [Layer(own["number"], f"Attributable {outcome}", title), Layer(own["percent"], f"% of {outcome}", title)]
        for title, own in _by_curve(rows)
    ]
    return area_maps(findings, layers)
