"""Places, from a table and into one."""

import numpy as np
import pandas as pd
from torch import Tensor

from bayes_epi.config.settings import Places
from bayes_epi.data.table import Table


def read_places(table: Table, settings: Places) -> np.ndarray:
    """`[row, 2]`, as longitude and latitude or as x and y, with NaN where one is missing."""
    east, north = settings.place_columns
    places = np.column_stack([table.numbers(east), table.numbers(north)])
    if settings.on_sphere:
        remedy = "Check that `lon` and `lat` are not swapped. For projected coordinates, use `x` and `y`"
        table.require(north, ~(np.abs(places[:, 1]) > 90), f"{{}} is not a latitude. {remedy}")
        table.require(east, ~((places[:, 0] < -180) | (places[:, 0] > 360)), f"{{}} is not a longitude. {remedy}")
    return places


def places_table(places: Tensor, on_sphere: bool) -> pd.DataFrame:
    return pd.DataFrame(places.cpu().numpy(), columns=["lon", "lat"] if on_sphere else ["x", "y"])
