"""A simulator of two components of PM2.5, which most sites measure on only some days."""

from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from bayes_epi.config.section import Number, Positive, Whole
from bayes_epi.models.base import Example, Simulator
from bayes_epi.models.distributed_lag.study.designs import LEAD, Sites, daily_config, lagged_sum
from bayes_epi.time_series.simulated import autoregression

# Each component's median in µg/m³, the seasonal amplitude of its logarithm, and its autocorrelation.
COMPOSITION = {"sulfate": (3.0, -0.3, 0.6), "carbon": (2.0, 0.2, 0.5)}
LOG_SD = 0.5


class Components(Sites):
    sulfate: tuple[Number, ...] = Field((0.006, 0.003), min_length=1, max_length=LEAD)
    """The log relative risk of sulfate at each lag, per µg/m³."""
    carbon: tuple[Number, ...] = Field((0.012, 0.004), min_length=1, max_length=LEAD)
    """The same for carbon."""
    threshold: Positive | None = None
    """Carbon has no effect below this level. Left out, its effect is linear."""
    correlation: Number = Field(0.4, gt=-1, lt=1)
    """Of their logarithms, apart from the season. It is approximate, as their autocorrelations differ."""
    sparse_sites: Whole | None = Field(None, ge=0)
    """How many of the sites, counting from the last, measure on only some days. Left out, two in three."""
    every: Whole = Field(3, ge=2)
    """They measure one day in this many, and both components on the same days."""
    daily_sulfate: bool = False
    """Whether every site measures sulfate daily, so that only carbon has gaps."""

    @model_validator(mode="after")
    def _sparse_sites_exist(self) -> Self:
        if (self.sparse_sites or 0) > self.sites:
            raise ValueError("sparse_sites must not be more than sites")
        return self

    @property
    def is_measured(self) -> np.ndarray:
        """`[site, day]`."""
        sparse = 2 * self.sites // 3 if self.sparse_sites is None else self.sparse_sites
        is_daily = np.arange(self.sites) < self.sites - sparse
        return is_daily[:, None] | (np.arange(-LEAD, self.days) % self.every == 0)


def simulate(scenario: Components, rng: np.random.Generator) -> Example:
    season, curves = scenario.season(rng), {"sulfate": scenario.sulfate, "carbon": scenario.carbon}
    first, other = (autoregression(rng, season.shape, persistence) for *_, persistence in COMPOSITION.values())
    noise = {"sulfate": first, "carbon": scenario.correlation * first + np.sqrt(1 - scenario.correlation**2) * other}
    log_risk, readings, truth = 0.1 * season, {}, {}
    own_keys: dict[str, Any] = {name: {"lags": {"max": len(curve) - 1}} for name, curve in curves.items()}
    for name, (median, amplitude, _) in COMPOSITION.items():
        harmful = values = (median * np.exp(amplitude * season + LOG_SD * noise[name])).round(3)
        label = name
        if name == "carbon" and (threshold := scenario.threshold):
            harmful, label = np.maximum(values - threshold, 0), f"{name}, {threshold + 1:g}"
            response = {"basis": "threshold", "knots": threshold, "reference": threshold, "at": threshold + 1}
            own_keys[name]["response"] = response
        log_risk = log_risk + scenario.multipliers(rng) * lagged_sum(harmful, np.array(curves[name]))
        is_complete = name == "sulfate" and scenario.daily_sulfate
        readings[name] = values if is_complete else np.where(scenario.is_measured, values, np.nan)
        truth[f"cumulative[{label}]"] = sum(curves[name])
    config = daily_config(list(curves)) | {
        "confounders": "weekday + trend(6)",
        "lags": own_keys["sulfate"].pop("lags"),
        "exposures": {"carbon": own_keys["carbon"]},
        "impute": True,
        "increment": 1,
        "units": {"exposure": "µg/m³"},
    }
    return Example({"daily": scenario.table(log_risk, rng, **readings)}, config, truth)


COMPONENTS = Simulator(Components, simulate)
