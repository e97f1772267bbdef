"""A simulated multi-site study, with weather and season as confounders."""

from typing import Annotated, Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from bayes_epi.config.section import Number, OneOrMore, Positive, Section, Whole
from bayes_epi.data.steps import STEPS
from bayes_epi.models.base import Example, numbered
from bayes_epi.time_series.simulated import FIRST_DAY, INCREMENT, autoregression

CONFOUNDERS = "weekday + trend(4) + ns(temp, 3)"


class Scenario(Section):
    sites: Whole = Field(30, ge=1)
    """The number of sites."""
    days: Whole = Field(1461, ge=30)
    """Days at each site, or weeks or months."""
    step: Literal["day", "week", "month"] = "day"
    """What one row covers. `days`, `events` and the lags of `curve` count in it."""
    events: Positive = 25
    """Events in one step at a typical site."""
    curve: Annotated[tuple[Number, ...], OneOrMore, Field(min_length=1)] = (0.006, 0.004, 0.002, 0.001, 0.0005, 0, 0)
    """The national log relative risk at each lag, per 10 units."""
    site_sd: Number = Field(0.002, ge=0)
    """The between-site SD at lag 0, per 10 units. It tapers with the lag."""
    sparse_sites: Whole = Field(0, ge=0)
    """How many of the sites, counting from the last, measure exposure on only some days."""
    every: Whole = Field(3, ge=2)
    """They measure it one day in this many."""
    dispersion: Number = Field(1, ge=1)
    """The counts' variance over their mean."""
    residual_autocorrelation: Number = Field(0, ge=0, lt=1)
    """Of the noise that makes them overdispersed."""
    strata: Whole = Field(1, ge=1, le=9)
    """Age groups, each with a row a day. The national curve of the second is twice `curve`, and so on."""

    @model_validator(mode="after")
    def _sparse_sites_exist(self) -> Self:
        if self.sparse_sites > self.sites:
            raise ValueError("sparse_sites must not be more than sites")
        if self.sparse_sites and self.step != "day":
            raise ValueError("sparse_sites are imputed by day, so leave out step")
        return self


def simulate(scenario: Scenario, rng: np.random.Generator) -> Example:
    lags, shape = len(scenario.curve), (scenario.sites, scenario.days + len(scenario.curve))
    step = STEPS[scenario.step]
    season = np.cos(2 * np.pi * np.arange(shape[1]) / step.a_year + rng.normal(0, 0.3, (scenario.sites, 1)))
    temperature = 13 - 10 * season + 3 * autoregression(rng, shape, 0.7)
    log_level = rng.normal(np.log(20), 0.25, (scenario.sites, 1)) + 0.35 * season + 0.02 * (temperature - 13)
    exposure = np.exp(log_level + 0.45 * autoregression(rng, shape, 0.6)).round(2)
    spread = scenario.site_sd * np.exp(-0.25 * np.arange(lags))
    national = np.outer(1 + np.arange(scenario.strata), scenario.curve)
    curves = national[:, None] + spread * rng.normal(size=(scenario.strata, scenario.sites, lags))
    effect = np.array([list(map(_convolved, exposure, by_site)) for by_site in curves])
    dates = pd.DatetimeIndex(step.after(FIRST_DAY, np.arange(-lags, scenario.days)))
    size = scenario.events * rng.lognormal(0, 0.4, (scenario.sites, 1))
    confounding = 0.1 * season + 0.0004 * (temperature - 18) ** 2
    if step.is_day:
        confounding -= 0.03 * (np.asarray(dates.day_of_week) >= 5)
    elif step.unit == "month":
        confounding += np.log(np.asarray(dates.days_in_month) / 30)
    if scenario.dispersion > 1:
        confounding += np.sqrt(np.log1p((scenario.dispersion - 1) / size)) * autoregression(
            rng, shape, scenario.residual_autocorrelation
        )
    counts = rng.poisson(size * np.exp(confounding + effect / INCREMENT))
    is_sparse = np.arange(scenario.sites)[:, None] >= scenario.sites - scenario.sparse_sites
    measured = np.where(is_sparse & ((np.arange(shape[1]) - lags) % scenario.every > 0), np.nan, exposure)

    names = numbered("s", scenario.sites)
    columns = {"deaths": counts[0], "pm": measured, "temp": temperature.round(1)}
    if scenario.sparse_sites:
        columns |= {"true_pm": exposure, "schedule": np.broadcast_to(np.where(is_sparse, "sparse", "daily"), shape)}
    table = pd.DataFrame(
        {"site": np.repeat(names, scenario.days), "date": np.tile(dates[lags:].strftime("%Y-%m-%d"), scenario.sites)}
        | {name: values[:, lags:].ravel() for name, values in columns.items()}
    )
    national = national if scenario.sites > 1 else curves[:, 0]
    config = {
        "model": "distributed_lag",
        "data": {"path": "daily.csv", "site": "site", "date": "date", "outcome": "deaths", "exposure": "pm"},
        "confounders": CONFOUNDERS if step.is_day else CONFOUNDERS.removeprefix("weekday + "),
        "lags": {"min": 0, "max": lags - 1},
        "increment": INCREMENT,
        "units": {"exposure": "µg/m³"},
    }
    config |= {"impute": True} if scenario.sparse_sites else {}
    if scenario.strata > 1:
        return _by_age(table, config, counts[..., lags:], national)
    truth = {"cumulative": national.sum()} | {f"lag_effect[{lag}]": value for lag, value in enumerate(national[0])}
    truth |= {f"site_cumulative[{name}]": curve.sum() for name, curve in zip(names, curves[0], strict=True)}
    return Example({"daily": table}, config, truth)


def _by_age(table: pd.DataFrame, config: dict[str, Any], counts: np.ndarray, national: np.ndarray) -> Example:
    ages = numbered("age", len(counts))
    rows = pd.concat([table.assign(age=age, deaths=own.ravel()) for age, own in zip(ages, counts, strict=True)])
    truth = {f"cumulative[{age}]": curve.sum() for age, curve in zip(ages, national, strict=True)}
    config = config | {"data": config["data"] | {"stratum": "age"}, "stratum_curves": "separate"}
    return Example({"daily": rows.reset_index(drop=True)}, config, truth)


def _convolved(exposure: np.ndarray, curve: np.ndarray) -> np.ndarray:
    return np.convolve(exposure - exposure.mean(), curve)[: len(exposure)]
