"""Areas whose effects are drawn from the prior, with dense algebra and none of the sampler's own.

A flat prior on an area's log rate is the same as conditioning on its total, so the counts are multinomial.
"""

import numpy as np
import pandas as pd
from pydantic import Field

from bayes_epi.config.section import Section, Whole
from bayes_epi.models.base import Example, Simulator
from bayes_epi.models.small_area.study.lattice import Lattice
from bayes_epi.time_series.simulated import FIRST_DAY

NATIONAL_SD, SITE_SCALE = 0.3, 0.3


class Scenario(Section):
    areas: Whole = Field(9, ge=4, le=2000)
    """The number of areas."""
    days: Whole = Field(20, ge=10)
    """Days in each."""
    events: Whole = Field(15, ge=1)
    """Events in all in each."""


def simulate(scenario: Scenario, rng: np.random.Generator) -> Example:
    lattice = Lattice(scenario.areas)
    national, sd, share = rng.normal(0, NATIONAL_SD), abs(rng.normal(0, SITE_SCALE)), rng.uniform()
    spatial, independent = _besag_factor(lattice) @ rng.normal(size=scenario.areas - 1), rng.normal(size=scenario.areas)
    effects = national + sd * (np.sqrt(1 - share) * independent + np.sqrt(share) * spatial)
    exposure = rng.exponential(size=(scenario.areas, scenario.days))
    risk = np.exp(effects[:, None] * exposure)
    counts = rng.multinomial(scenario.events, risk / risk.sum(1, keepdims=True))
    dates = (FIRST_DAY + np.arange(scenario.days)).astype(str)
    table = {"area": np.repeat(lattice.names, scenario.days), "date": np.tile(dates, scenario.areas)}
    table |= {"deaths": counts.ravel(), "pm": exposure.ravel()}
    config = {
        "model": "small_area",
        "data": {"path": "daily.csv", "site": "area", "date": "date", "outcome": "deaths", "exposure": "pm"},
        "confounders": "1",
        "lags": {"max": 0},
        "family": "poisson",
        "prior": {"national_sd": NATIONAL_SD, "site_sd": {"half_normal": SITE_SCALE}},
        "neighbours": {"path": "neighbours.csv"},
    }
    truth = {"cumulative": national, "site_sd": sd, "spatial_share": share}
    truth |= {f"site_cumulative[{name}]": effect for name, effect in zip(lattice.names, effects, strict=True)}
    return Example({"daily": pd.DataFrame(table), "neighbours": lattice.pairs_table()}, config, truth)


def _besag_factor(lattice: Lattice) -> np.ndarray:
    adjacency = np.zeros((lattice.count, lattice.count))
    adjacency[*lattice.pairs.T] = 1
    adjacency += adjacency.T
    values, vectors = np.linalg.eigh(np.diag(adjacency.sum(1)) - adjacency)
    factor = vectors[:, 1:] / np.sqrt(values[1:])
    return factor / np.exp(np.log(np.square(factor).sum(1)).mean() / 2)


FROM_PRIOR = Simulator(Scenario, simulate)
