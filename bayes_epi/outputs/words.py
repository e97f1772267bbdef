"""Phrases that the models' answers and methods share."""

from collections.abc import Iterable

import pandas as pd

from bayes_epi.config.settings import AbsentDays, ModelSettings

AVERAGE_SITE = "That is for a site with average covariates. The `coefficient` rows show how they modify the effect."
BYM2_METHODS = (
    "Each area's departure was the sum of an independent part and an intrinsic autoregression over its neighbours, "
    "scaled to a like variance, with a uniform prior on the share that was spatial (Riebler et al. 2016)."
)
QUANTILES = ["q2.5", "q50", "q97.5"]


def probability(value: float) -> str:
    return "over 0.99" if value > 0.99 else "under 0.01" if value < 0.01 else f"{value:.2f}"


def rounded(value: float, sign: str = "", digits: int = 3) -> str:
    """With no exponent in the thousands."""
    text = f"{value:{sign}.{digits}g}"
    return f"{value:{sign},.0f}" if "e+" in text and abs(value) < 1e9 else text


def with_interval(row: pd.Series, unit: str = "", sign: str = "+") -> str:
    low, middle, high = (rounded(row[column], sign) for column in QUANTILES)
    repeated = "%" if unit == "%" else ""
    return f"{middle}{unit} (95% interval {low}{repeated} to {high}{repeated})"


def share_sentence(rows: pd.DataFrame) -> list[str]:
    """From the summary's `spatial_share`, if it has one, in a model with neighbours."""
    start = "The share of the variance between areas that neighbours have in common is"
    return [f"{start} {with_interval(100 * row[QUANTILES], '%', '')}." for _, row in rows.iterrows()]


def exposure_unit(settings: ModelSettings) -> str:
    """To follow a number. Empty where the config names none."""
    return f" {settings.units.exposure}" if settings.units.exposure else ""


def outcome_unit(settings: ModelSettings) -> str:
    return f" {settings.units.outcome}" if settings.units.outcome else ""


def one_increment(settings: ModelSettings) -> str:
    return f"{settings.increment:g}{exposure_unit(settings)}"


def labelled(name: str, unit: str | None) -> str:
    """For an axis."""
    return f"{name} ({unit})" if unit else name


def in_words(items: Iterable[object]) -> str:
    *first, last = map(str, items)
    return f"{', '.join(first)} and {last}" if first else last


def adjusted_for(confounders: str) -> str:
    return "with no confounders" if confounders.strip() == "1" else f"adjusted for {confounders}"


def absent_days_methods(data: AbsentDays) -> list[str]:
    return ["Days with no record were counted as days with no event."] if data.absent_days == "zero" else []


def nested_within(levels: list[str]) -> list[str]:
    if not levels:
        return []
    return [
        f"Sites were nested within {' within '.join(levels[::-1])}, and each group added a normal departure that its "
        f"sites shared{', with a variance for each level' if len(levels) > 1 else ''}."
    ]


def modified_by(covariates: str) -> list[str]:
    return [f"The mean across sites depended linearly on {covariates}."] if covariates.strip() != "1" else []
