"""Simulators of the field's other designs: a curved response, two pollutants, and a case-crossover."""

from typing import Any

import numpy as np
import pandas as pd
from pydantic import Field

from bayes_epi.config.section import Number, Positive, Section, Whole
from bayes_epi.data.calendar import DAYS_A_YEAR
from bayes_epi.data.splines import lag_spline
from bayes_epi.models.base import Example, Simulator, numbered
from bayes_epi.time_series.simulated import INCREMENT, autoregression

# Days before the first count, which only the lags reach.
LEAD = 30
COLD, BEST, HOT = 2, 17, 25
MOST_LAG, LAG_KNOTS = 14, 2


class Sites(Section):
    sites: Whole = Field(10, ge=1)
    """The number of sites."""
    days: Whole = Field(1461, ge=60)
    """Days at each site."""
    events: Positive = 40
    """Daily events at a typical site."""
    site_spread: Number = Field(0.2, ge=0)
    """The between-site SD of each effect, as a share of that effect."""

    def season(self, rng: np.random.Generator) -> np.ndarray:
        """`[site, day]`, highest in winter."""
        return np.cos(2 * np.pi * np.arange(-LEAD, self.days) / DAYS_A_YEAR + rng.normal(0, 0.2, (self.sites, 1)))

    def multipliers(self, rng: np.random.Generator) -> np.ndarray:
        """Of each site's effect. A lone site's is the overall one."""
        return 1 + self.site_spread * rng.normal(size=(self.sites, 1)) if self.sites > 1 else np.ones((1, 1))

    def table(self, log_risk: np.ndarray, rng: np.random.Generator, **columns: np.ndarray) -> pd.DataFrame:
        size = self.events * rng.lognormal(0, 0.3, (self.sites, 1))
        columns = {"deaths": rng.poisson(size * np.exp(log_risk))} | columns
        dates = (np.datetime64("2001-01-01") + np.arange(self.days)).astype(str)
        labels = {"site": np.repeat(numbered("s", self.sites), self.days), "date": np.tile(dates, self.sites)}
        return pd.DataFrame(labels | {name: values[:, LEAD:].ravel() for name, values in columns.items()})


class Temperature(Sites):
    cold: Number = 0.2
    """The cumulative log relative risk at 2°, against 17°. It builds up over two weeks."""
    heat: Number = 0.12
    """The same at 25°. It comes within days."""


def simulate_temperature(scenario: Temperature, rng: np.random.Generator) -> Example:
    """Risk is a parabola on each side of its least, so that the config's basis holds the truth."""
    season, lag = scenario.season(rng), np.arange(MOST_LAG + 1)
    temperature = (13 - 9 * season + 3.5 * autoregression(rng, season.shape, 0.7)).round(1)
    basis, log_risk, truth = lag_spline(0, MOST_LAG, LAG_KNOTS), 0.05 * season, {"minimum": float(BEST)}
    for level, total, shape in ((COLD, scenario.cold, (lag + 1) * 0.7**lag), (HOT, scenario.heat, 0.5**lag)):
        curve = basis @ np.linalg.lstsq(basis, total * shape / shape.sum())[0]
        excess = np.maximum((temperature - BEST) / (level - BEST), 0) ** 2
        log_risk = log_risk + scenario.multipliers(rng) * lagged_sum(excess, curve)
        truth |= {f"cumulative[{level}]": curve.sum()} | {f"lag_effect[{level}, {at}]": curve[at] for at in lag}
    config = daily_config("temp") | {
        "confounders": "weekday + trend(6)",
        "response": {"basis": "bspline", "degree": 2, "knots": [BEST], "reference": BEST, "at": [COLD, HOT]},
        "lags": {"max": MOST_LAG, "basis": "spline", "knots": {"log": LAG_KNOTS}},
        "units": {"exposure": "°C"},
    }
    return Example({"daily": scenario.table(log_risk, rng, temp=temperature)}, config, truth)


class Pollutants(Sites):
    pm: tuple[Number, ...] = Field((0.006, 0.003, 0.001), min_length=1, max_length=LEAD)
    """The log relative risk of particles at each lag, per 10 units."""
    no2: tuple[Number, ...] = Field((0.004, 0.002), min_length=1, max_length=LEAD)
    """The same for nitrogen dioxide."""
    correlation: Number = Field(0.6, gt=-1, lt=1)
    """Of their logarithms, apart from the season."""


def simulate_pollutants(scenario: Pollutants, rng: np.random.Generator) -> Example:
    season, shared = scenario.season(rng), scenario.correlation
    first, other = (autoregression(rng, season.shape, 0.5) for _ in range(2))
    noise = {"pm": first, "no2": shared * first + np.sqrt(1 - shared**2) * other}
    readings = {name: np.exp(3 + 0.3 * season + 0.4 * own).round(1) for name, own in noise.items()}
    curves, log_risk, truth = {"pm": scenario.pm, "no2": scenario.no2}, 0.1 * season, dict[str, float]()
    for name, curve in curves.items():
        log_risk = log_risk + scenario.multipliers(rng) * lagged_sum(readings[name], np.array(curve)) / INCREMENT
        truth[f"cumulative[{name}]"] = sum(curve)
    config = daily_config(list(curves)) | {
        "confounders": "weekday + trend(6)",
        "lags": {"max": len(scenario.pm) - 1},
        "exposures": {"no2": {"lags": {"max": len(scenario.no2) - 1}}},
        "increment": INCREMENT,
        "units": {"exposure": "µg/m³"},
    }
    truth["joint_cumulative"] = sum(truth.values())
    return Example({"daily": scenario.table(log_risk, rng, **readings)}, config, truth)


class CaseCrossover(Sites):
    events: Positive = 3
    """Daily events at a typical site."""
    curve: tuple[Number, ...] = Field((0.02, 0.01), min_length=1, max_length=LEAD)
    """The log relative risk at each lag, per 10 units."""
    set_sd: Number = Field(0.3, ge=0)
    """The SD of a hidden cause of both events and exposure, which is constant over a month's Mondays and so on."""


def simulate_case_crossover(scenario: CaseCrossover, rng: np.random.Generator) -> Example:
    dates = np.datetime64("2001-01-01") + np.arange(-LEAD, scenario.days)
    sets = np.unique(7 * dates.astype("datetime64[M]").astype(int) + dates.astype(int) % 7, return_inverse=True)[1]
    hidden = scenario.set_sd * rng.normal(size=(scenario.sites, sets.max() + 1))[:, sets]
    exposure = np.exp(3 + hidden / 2 + 0.4 * autoregression(rng, hidden.shape, 0.5)).round(1)
    effect = scenario.multipliers(rng) * lagged_sum(exposure, np.array(scenario.curve)) / INCREMENT
    config = daily_config("pm") | {
        "matching": ["year", "month", "weekday"],
        "confounders": "1",
        "lags": {"max": len(scenario.curve) - 1},
        "increment": INCREMENT,
        "units": {"exposure": "µg/m³"},
    }
    truth = {"cumulative": sum(scenario.curve)} | {f"lag_effect[{lag}]": x for lag, x in enumerate(scenario.curve)}
    return Example({"daily": scenario.table(hidden + effect, rng, pm=exposure)}, config, truth)


def daily_config(exposure: str | list[str]) -> dict[str, Any]:
    data = {"path": "daily.csv", "site": "site", "date": "date", "outcome": "deaths", "exposure": exposure}
    return {"model": "distributed_lag", "data": data}


def lagged_sum(series: np.ndarray, curve: np.ndarray) -> np.ndarray:
    """Less its mean, so that `events` stays the typical count."""
    sums = np.array([np.convolve(own, curve)[: len(own)] for own in series])
    return sums - sums[:, LEAD:].mean(1, keepdims=True)


DESIGNS = {
    "temperature": Simulator(Temperature, simulate_temperature),
    "pollutants": Simulator(Pollutants, simulate_pollutants),
    "case_crossover": Simulator(CaseCrossover, simulate_case_crossover),
}
