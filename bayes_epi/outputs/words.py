"""Phrases that the models' answers share."""

import pandas as pd

AVERAGE_SITE = "That is for a site with average covariates. The `coefficient` rows show how they modify the effect."


def probability(value: float) -> str:
    return "over 0.99" if value > 0.99 else "under 0.01" if value < 0.01 else f"{value:.2f}"


def with_interval(row: pd.Series, unit: str = "", sign: str = "+") -> str:
    middle, low, high = (f"{row[column]:{sign}.3g}{unit}" for column in ("q50", "q2.5", "q97.5"))
    return f"{middle} (95% interval {low} to {high})"
