"""Small analyses of areas."""

import numpy as np
import pandas as pd

from bayes_epi.config.load import override
from tests.support.examples import example, pooling_config

# A path of four, a triangle, and two islands.
PAIRS = [(1, 2), (2, 3), (3, 4), (5, 6), (6, 7), (5, 7)]


def pairs_table(pairs=PAIRS, prefix="a"):
    return pd.DataFrame([[f"{prefix}{end}" for end in pair] for pair in pairs], columns=["area", "neighbour"])


def area_config(overrides=None, seed=0, **scenario):
    """Nine areas in separate groups. The second has no event, the third starts late, and the fourth has a gap."""
    scenario = {"areas": 9, "days": 60, "events": 3, "curve": (0.05, 0.02), "site_sd": 0.1} | scenario
    own = {"confounders": "temp + weekday", "neighbours": None}
    config = example("small_area", own, seed, **scenario)[0] | {"neighbours": {"path": pairs_table()}}
    table = config["data"]["path"]
    table.loc[table["area"] == "a2", "deaths"] = 0
    lacking = "(area == 'a3' and date < '2001-01-10') or (area == 'a4' and '2001-02-03' < date < '2001-02-09')"
    table = table.drop(table.query(lacking).index).reset_index(drop=True)
    config["data"]["path"] = table.assign(size=table["area"].str[1:].astype(int) % 4, ozone=np.cos(table.index) + 2)
    return override(config, overrides or {})


def in_strata(config):
    """Two age groups. The fifth area lacks the first."""
    table = config["data"]["path"]
    older = table.assign(age="old", deaths=np.random.default_rng(1).poisson(2 * table["deaths"].mean(), len(table)))
    table = pd.concat([table.assign(age="mid").query("area != 'a5'"), older], ignore_index=True)
    return override(config, {"data.path": table, "data.stratum": "age"})


def neighbours_pooling(overrides=None, **scenario):
    config = pooling_config(overrides, **({"sites": 9} | scenario))
    prefix = config["data"]["path"]["site"].iloc[0][:-1]
    return config | {"neighbours": {"path": pairs_table(prefix=prefix)}}
