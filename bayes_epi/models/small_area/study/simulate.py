"""Simulated small areas on a grid, whose effect of pollution varies smoothly, at random, or both."""

from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field
from scipy.ndimage import gaussian_filter

from bayes_epi.config.section import Number, OneOrMore, Positive, Section, Whole
from bayes_epi.models.base import Example
from bayes_epi.models.small_area.study.lattice import Lattice
from bayes_epi.time_series.simulated import FIRST_DAY, INCREMENT, autoregression


class Scenario(Section):
    areas: Whole = Field(225, ge=4)
    """The number of areas."""
    days: Whole = Field(730, ge=30)
    """Days in each."""
    events: Positive = 1
    """Events a day in a typical area. Their sizes are log-normal."""
    size_sd: Number = Field(0.7, ge=0)
    """The SD of the logarithm of those sizes."""
    curve: Annotated[tuple[Number, ...], OneOrMore, Field(min_length=1)] = (0.02, 0.012, 0.005, 0.002)
    """The overall log relative risk at each lag, per 10 units."""
    site_sd: Number = Field(0.03, ge=0)
    """The SD between areas of the cumulative effect. An area's departure has the shape of `curve`."""
    spatial_share: Number = Field(0.9, ge=0, le=1)
    """The share of that variance which is smooth. It is blurred noise, and so not the model's own kind of field."""
    smoothness: Positive = 2.5
    """The SD of that blur, in areas."""
    dispersion: Number = Field(1, ge=1)
    """The counts' variance over their mean, in a typical area."""


def simulate(scenario: Scenario, rng: np.random.Generator) -> Example:
    lattice, lags = Lattice(scenario.areas), len(scenario.curve)
    shape = (scenario.areas, scenario.days + lags)
    season = np.cos(2 * np.pi * np.arange(shape[1]) / 365.25)
    temperature = 13 - 10 * season + 3 * _regional(rng, shape, 0.7)
    exposure = np.exp(np.log(20) + 0.3 * season + 0.02 * (temperature - 13) + 0.45 * _regional(rng, shape, 0.6)).round(
        1
    )
    smooth, share = _smooth_field(lattice, scenario.smoothness, rng), scenario.spatial_share
    departure = scenario.site_sd * (np.sqrt(share) * smooth + np.sqrt(1 - share) * rng.normal(size=scenario.areas))
    curve = np.array(scenario.curve)
    curves = curve + departure[:, None] * (np.abs(curve) / np.abs(curve).sum() if curve.any() else 1 / lags)
    log_mean = rng.normal(np.log(scenario.events), scenario.size_sd, (scenario.areas, 1)) + 0.1 * season[lags:]
    dates = pd.DatetimeIndex(FIRST_DAY + np.arange(scenario.days))
    log_mean += 0.0004 * (temperature[:, lags:] - 18) ** 2 - 0.03 * (np.asarray(dates.day_of_week) >= 5)
    for lag in range(lags):
        log_mean += curves[:, lag, None] * (exposure[:, lags - lag : shape[1] - lag] - 20) / INCREMENT
    mean, excess = np.exp(log_mean), (scenario.dispersion - 1) / scenario.events
    counts = rng.poisson(rng.gamma(1 / excess, excess * mean) if excess else mean)

    names, days = lattice.names, np.array(dates.strftime("%Y-%m-%d"), object)
    table = {"area": np.repeat(names, scenario.days), "date": np.tile(days, scenario.areas), "deaths": counts.ravel()}
    table |= {"pm": exposure[:, lags:].ravel(), "temp": temperature[:, lags:].round(1).ravel()}
    places = pd.DataFrame({"area": names} | dict(zip("xy", lattice.places.T, strict=True)))
    config = {
        "model": "small_area",
        "data": {"path": "daily.csv", "site": "area", "date": "date", "outcome": "deaths", "exposure": "pm"},
        "confounders": "weekday + trend(4) + ns(temp, 3)",
        "lags": {"max": lags - 1},
        "increment": INCREMENT,
        "units": {"exposure": "µg/m³"},
        "site_curves": "spatial",
        "neighbours": {"path": "areas.csv", "x": "x", "y": "y", "nearest": 4},
    }
    truth = {"cumulative": curves.sum(1).mean()} | {
        f"lag_effect[{lag}]": each for lag, each in enumerate(curves.mean(0))
    }
    truth |= {f"site_cumulative[{name}]": own for name, own in zip(names, curves.sum(1), strict=True)}
    return Example({"daily": pd.DataFrame(table), "areas": places}, config, truth)


def _regional(rng: np.random.Generator, shape: tuple[int, int], correlation: float) -> np.ndarray:
    """Series with unit variance, half of which all areas share."""
    return (autoregression(rng, (1, shape[1]), correlation) + autoregression(rng, shape, correlation)) / np.sqrt(2)


def _smooth_field(lattice: Lattice, blur: float, rng: np.random.Generator) -> np.ndarray:
    field = gaussian_filter(rng.normal(size=(lattice.side, lattice.side)), blur).ravel()[: lattice.count]
    return (field - field.mean()) / field.std()
