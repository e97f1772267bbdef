"""A simulator of sites in regions, whose effects are alike within a region."""

import numpy as np
from pydantic import Field

from bayes_epi.config.section import Number, Whole
from bayes_epi.models.base import Example, Simulator, numbered
from bayes_epi.models.distributed_lag.study.designs import LEAD, Sites, daily_config, lagged_sum
from bayes_epi.time_series.simulated import INCREMENT, autoregression


class Regions(Sites):
    sites: Whole = Field(24, ge=3)
    """The number of sites."""
    regions: Whole = Field(6, ge=2)
    """The number of regions, among which the sites are dealt in turn."""
    curve: tuple[Number, ...] = Field((0.01, 0.005, 0.002), min_length=1, max_length=LEAD)
    """The overall log relative risk at each lag, per 10 units."""
    region_spread: Number = Field(0.5, ge=0)
    """The between-region SD of the effect, as a share of the overall one."""


def simulate(scenario: Regions, rng: np.random.Generator) -> Example:
    season, curve, total = scenario.season(rng), np.array(scenario.curve), sum(scenario.curve)
    exposure = np.exp(3 + 0.3 * season + 0.4 * autoregression(rng, season.shape, 0.5)).round(1)
    names, region = numbered("r", scenario.regions), np.arange(scenario.sites) % scenario.regions
    departures = scenario.region_spread * rng.normal(size=scenario.regions)
    multipliers = scenario.multipliers(rng) + departures[region, None]
    table = scenario.table(0.1 * season + multipliers * lagged_sum(exposure, curve) / INCREMENT, rng, pm=exposure)
    table.insert(1, "region", np.repeat(np.array(names)[region], scenario.days))
    config = daily_config("pm") | {
        "confounders": "weekday + trend(6)",
        "levels": ["region"],
        "lags": {"max": len(curve) - 1},
        "increment": INCREMENT,
        "units": {"exposure": "µg/m³"},
    }
    truth = {
        "cumulative": total,
        "level_sd[region]": scenario.region_spread * abs(total),
        "cumulative_site_sd": scenario.site_spread * abs(total),
    }
    truth |= {f"group_cumulative[region={names[at]}]": total * (1 + departures[at]) for at in np.unique(region)}
    return Example({"daily": table}, config, truth)


REGIONS = Simulator(Regions, simulate)
