"""What a model's answer and figures are made from. All of it is in the run folder, so neither needs the data."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from bayes_epi.outputs.drawing import house_style
from bayes_epi.outputs.words import QUANTILES

MOST_PLOTTED_DRAWS = 1000


@dataclass(frozen=True)
class Findings:
    settings: Any
    summary: pd.DataFrame
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    posterior: xr.DataTree = field(default_factory=xr.DataTree)

    @property
    def quantities(self) -> list[str]:
        return list(dict.fromkeys(name.partition("[")[0] for name in self.summary.index))

    @property
    def used(self) -> pd.DataFrame:
        """The rows of data_used.csv that were not left out."""
        accounts = self.tables["data_used"]
        return accounts[accounts["left_out"].isna() | accounts["left_out"].isin([""])]

    def rows(self, quantity: str) -> pd.DataFrame:
        names = self.summary.index
        return self.summary[(names == quantity) | names.str.startswith(f"{quantity}[")]

    def intervals(self, quantity: str) -> np.ndarray:
        """The 2.5%, 50% and 97.5% quantiles, as `[3, element]`."""
        return self.rows(quantity)[QUANTILES].to_numpy().T

    def some_draws(self, quantity: str, **labels: Any) -> np.ndarray:
        """Evenly spaced draws `[draw, ...]` from all chains, enough for a figure."""
        variable = self.posterior["posterior"].to_dataset()[quantity]
        thinned = variable.isel(draw=slice(None, None, variable.sizes["draw"] // MOST_PLOTTED_DRAWS + 1))
        return np.concatenate([thinned.isel(chain=chain).load().sel(labels) for chain in range(thinned.sizes["chain"])])


@dataclass(frozen=True)
class Plot:
    draw: Callable[[], Figure]
    caption: str

    def figure(self) -> Figure:
        with house_style():
            return self.draw()
