"""The pooling model's answer and figures."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayes_epi.errors import counted
from bayes_epi.models.pooling.report.curve_tables import curve_tables, has_curves
from bayes_epi.models.pooling.report.effect_map import effect_map
from bayes_epi.models.pooling.report.present_curves import curve_answer, curve_methods, curve_plots
from bayes_epi.models.pooling.settings import PoolingSettings
from bayes_epi.outputs.area_maps import Layer, against_overall, area_maps, has_map
from bayes_epi.outputs.drawing import interval_plot, map_plot, percent
from bayes_epi.outputs.findings import Findings, Plot
from bayes_epi.outputs.forest import forest_plot, groups_plot
from bayes_epi.outputs.words import (
    AVERAGE_SITE,
    BYM2_METHODS,
    in_words,
    labelled,
    modified_by,
    nested_within,
    one_increment,
    outcome_unit,
    probability,
    share_sentence,
    with_interval,
)

MOST_DRAWN_OUTCOMES, MOST_DRAWN_PREDICTIONS = 4, 60


def answer(findings: Findings) -> list[str]:
    summary, reml, sentences = findings.summary, findings.tables["reml"].set_index("name"), []
    unit = "%" if _is_log(findings) else outcome_unit(findings.settings)
    sites, levels = findings.used["site"].nunique(), findings.settings.levels
    in_new_group = f" in a new {levels[0]}" if levels else ""
    for name in findings.rows("pooled").index:
        label = name.removeprefix("pooled")
        pooled, new_site = (_shown(findings, summary.loc[key + label]) for key in ("pooled", "new_site_effect"))
        i_squared = "" if has_curves(findings) else f", and I² is {summary['q50']['i_squared' + label]:.0%}"
        sentences.append(
            f"Pooled over {sites} sites, the effect{_for(label)} is {with_interval(pooled, unit)}"
            f"{_per(findings)}. The probability that it is positive is "
            f"{probability(summary['prob_positive'][name])}. "
            f"REML gives {_shown(findings, reml['estimate'][name]):+.3g}{unit}{_fixed_effect(findings, name, unit)}. "
            f"The between-site SD is {with_interval(summary.loc['site_sd' + label], sign='')}"
            f"{' on the log scale' if _is_log(findings) else ''}{i_squared}. At a new site{in_new_group}, expect "
            f"{new_site['q2.5']:+.3g}{unit} to {new_site['q97.5']:+.3g}{unit}.{_level_sds(findings, label)}"
        )
    if has_curves(findings):
        sentences = curve_answer(findings, sentences)
    if findings.settings.neighbours:
        sentences += share_sentence(findings.rows("spatial_share"))
    if len(findings.rows("coefficient")):
        sentences.append(AVERAGE_SITE)
    if findings.settings.predict:
        sentences.append("The `predicted_effect` rows give a prediction interval for each row under `predict`.")
    return sentences


def _fixed_effect(findings: Findings, name: str, unit: str) -> str:
    if "fixed_effect" not in findings.tables:  # as in a run from an earlier release
        return ""
    estimate = findings.tables["fixed_effect"].set_index("name")["estimate"][name]
    return f", and a fixed effect {_shown(findings, estimate):+.3g}{unit}"


def _level_sds(findings: Findings, label: str) -> str:
    outcome = f", {label[1:-1]}" if label else ""
    sds = [
        f"{with_interval(findings.summary.loc[f'level_sd[{level}{outcome}]'], sign='')} for {level}"
        for level in findings.settings.levels
    ]
    return f" The SD between groups is {in_words(sds)}." if sds else ""


def derive(findings: Findings) -> dict[str, pd.DataFrame]:
    tables = curve_tables(findings) if has_curves(findings) else {}
    if findings.settings.neighbours:
        sites, outcomes = findings.used[["site"]], findings.posterior["constant_data"]["outcome"].to_numpy()
        rows = sites.merge(pd.DataFrame({"outcome": outcomes}), how="cross") if len(outcomes) > 1 else sites
        effects = against_overall(findings, "site_effect", "pooled", np.zeros(len(sites), int))
        tables["site_effects"] = rows.reset_index(drop=True).join(effects)
    return tables | ({"map": effect_map(findings)} if findings.settings.data.place_columns else {})


def plots(findings: Findings) -> dict[str, Plot]:
    labels = [name.removeprefix("pooled") for name in findings.rows("pooled").index]
    figures = curve_plots(findings)
    for index, label in enumerate(labels[:MOST_DRAWN_OUTCOMES]):
        caption = f"Each site's effect{_for(label)}, from its own data alone and after pooling."
        figures[f"forest{label}"] = Plot(partial(_forest, findings, index, labels), caption)
        if findings.settings.levels:
            caption = f"Each group's shrunk effect{_for(label)}, at the mean covariates of its sites."
            figures[f"groups{label}"] = Plot(partial(_groups, findings, index, labels), caption)
        if findings.settings.predict:
            caption = f"The effect{_for(label)} that is expected for each row under `predict`, and where it may lie."
            figures[f"predictions{label}"] = Plot(partial(_predictions, findings, index, labels), caption)
        if "map" in findings.tables:
            caption = "The predicted effect between the sites, at average covariates, and its posterior SD."
            figures[f"map{label}"] = Plot(partial(_map, findings, index), caption)
        if "site_effects" in findings.tables and has_map(findings):
            caption = f"Each site's effect{_for(label)}, and the probability that it exceeds the pooled one."
            figures[f"map{label}"] = Plot(partial(_area_map, findings, index, labels), caption)
    if len(findings.rows("region_average")):
        caption = "The average of the site effects in each region, weighted by population where that is given."
        figures["regions"] = Plot(partial(_intervals, findings, "region_average"), caption)
    if len(findings.rows("coefficient")):
        figures["coefficients"] = Plot(partial(_intervals, findings, "coefficient"), "The covariates' coefficients.")
    return figures


def log_ratios(findings: Findings) -> list[str]:
    if not _is_log(findings):
        return []
    overall = [
        "pooled",
        "stratum_effect",
        "new_group_effect",
        "new_site_effect",
        "population_average",
        "region_average",
    ]
    return [*overall, "group_effect", "predicted_mean", "predicted_effect", "site_effect"]


def _for(label: str) -> str:
    return f" for {label[1:-1]}" if label else ""


def _is_log(findings: Findings) -> bool:
    if "constant_data" in findings.posterior:
        return findings.posterior["constant_data"].attrs["link"] == "log"
    return findings.settings.chosen_link == "log"


def _shown(findings: Findings, values: Any) -> Any:
    return percent(values) if _is_log(findings) else values


def _axis_label(findings: Findings) -> str:
    return ("% change" if _is_log(findings) else labelled("Effect", findings.settings.units.outcome)) + _per(findings)


def _per(findings: Findings) -> str:
    """A table's estimates may be for any rise, so none is named unless the config does."""
    settings = findings.settings
    if has_curves(findings):
        return ""
    if settings.units.exposure:
        return f" per {one_increment(settings)}"
    return f" per {settings.increment:g} units" if settings.increment != 1 else ""


def _forest(findings: Findings, index: int, labels: list[str]) -> Figure:
    own = findings.used
    raw = own[f"estimate{labels[index]}"].to_numpy() + np.outer([-1.96, 0, 1.96], own[f"se{labels[index]}"])
    shrunk, pooled = findings.intervals("site_effect")[:, index :: len(labels)], findings.intervals("pooled")[:, index]
    raw, shrunk, pooled = (_shown(findings, values) for values in (raw, shrunk, pooled))
    names = own["site"] + ", " + own["stratum"] if "stratum" in own else own["site"]
    return forest_plot(list(names), raw, shrunk, pooled, _axis_label(findings))


def _of_outcome(findings: Findings, quantity: str, index: int, labels: list[str]) -> tuple[list[str], np.ndarray]:
    """The labels and intervals of a quantity's elements, for one outcome."""
    end = f", {labels[index][1:]}" if labels[index] else "]"
    names = [name[len(quantity) + 1 : -len(end)] for name in findings.rows(quantity).index[index :: len(labels)]]
    return names, _shown(findings, findings.intervals(quantity)[:, index :: len(labels)])


def _groups(findings: Findings, index: int, labels: list[str]) -> Figure:
    names, effects = _of_outcome(findings, "group_effect", index, labels)
    pooled = _shown(findings, findings.intervals("pooled")[:, index])
    return groups_plot(findings.settings.levels, names, effects, pooled, _axis_label(findings))


def _predictions(findings: Findings, index: int, labels: list[str]) -> Figure:
    names, means = _of_outcome(findings, "predicted_mean", index, labels)
    _, effects = _of_outcome(findings, "predicted_effect", index, labels)
    shown = slice(MOST_DRAWN_PREDICTIONS)
    series = {"Expected effect": means[:, shown], "Prediction interval": effects[:, shown]}
    figure = interval_plot(names[shown], series, _axis_label(findings))
    if len(names) > MOST_DRAWN_PREDICTIONS:
        figure.axes[0].set_title(f"The first {MOST_DRAWN_PREDICTIONS} of {len(names):,} rows", fontsize=9)
    return figure


def _intervals(findings: Findings, quantity: str) -> Figure:
    names = [name[len(quantity) + 1 : -1] for name in findings.rows(quantity).index]
    return interval_plot(names, {"": _shown(findings, findings.intervals(quantity))}, _axis_label(findings))


def _map(findings: Findings, index: int) -> Figure:
    table, places = findings.tables["map"], findings.posterior["constant_data"]["place"].to_numpy()
    table = table[table["outcome"] == table["outcome"].unique()[index]]
    table = table.assign(mean=_shown(findings, table["mean"]), sd=table["sd"] * (100 if _is_log(findings) else 1))
    return map_plot(table, places, _axis_label(findings), signed=True)


def _area_map(findings: Findings, index: int, labels: list[str]) -> Figure:
    rows = findings.tables["site_effects"].iloc[index :: len(labels)].set_index("site")
    pooled = _shown(findings, findings.intervals("pooled")[1, index])
    effect = Layer(_shown(findings, rows["q50"]), _axis_label(findings), centre=pooled)
    return area_maps(findings, [[effect, Layer.of_probability(rows["prob_above_overall"])]])


_PRIORS = {
    "half_normal": "each between-site SD a half-normal prior",
    "uniform": "the between-site covariance a flat prior",
    "jeffreys": "the between-site covariance Jeffreys' prior",
    "uniform_shrinkage": "the between-site covariance a uniform shrinkage prior",
}


def methods(findings: Findings) -> list[str]:
    settings: PoolingSettings = findings.settings
    outcomes = len(findings.rows("basis_coefficient" if has_curves(findings) else "pooled"))
    sites, kind = findings.used["site"].nunique(), "multilevel" if settings.levels else "two-level"
    estimates = f"Estimates of {outcomes} effects" if outcomes > 1 else "Estimates"
    sentences = [
        f"{estimates} from {counted(sites, 'site')} were pooled in a {kind} normal model, which took their "
        "sampling variances as known (Everson and Morris 2000).",
        *modified_by(settings.covariates),
        *nested_within(settings.levels),
    ]
    if has_curves(findings):
        sentences.insert(0, curve_methods(findings))
    if settings.data.place_columns:
        sentences.append(
            "The sites' true effects were partly correlated in space, decaying exponentially with distance."
        )
    if settings.neighbours:
        sentences.append(BYM2_METHODS)
    prior = _PRIORS[settings.prior.kind]
    if outcomes > 1 and settings.prior.kind == "half_normal":
        prior += ", with a uniform prior on their correlations"
    sentences.append(f"The mean had a flat prior, and {prior}.")
    if settings.levels:
        correlations = ", with a uniform prior on each level's correlations" if outcomes > 1 else ""
        sentences.append(f"Each between-group SD had a half-normal prior{correlations}.")
    if settings.sampler.method == "everson_morris":
        sentences.append("That covariance was drawn by importance resampling of constrained Wishart proposals.")
    return sentences
