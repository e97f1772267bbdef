"""Square areas on a grid, for the simulators."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_epi.models.base import numbered


@dataclass(frozen=True)
class Lattice:
    """Rows are filled in turn, so the last may be short. Areas that share a side are neighbours."""

    count: int

    @property
    def names(self) -> np.ndarray:
        return np.array(numbered("a", self.count), object)

    @property
    def side(self) -> int:
        return math.ceil(math.sqrt(self.count))

    @property
    def places(self) -> np.ndarray:
        """`[area, 2]`: each one's column and row."""
        return np.stack(np.divmod(np.arange(self.count), self.side)[::-1], 1)

    @property
    def pairs(self) -> np.ndarray:
        areas = np.arange(self.count)
        across, up = areas[:-1][areas[1:] % self.side > 0], areas[: self.count - self.side]
        return np.concatenate([np.stack([across, across + 1], 1), np.stack([up, up + self.side], 1)])

    def pairs_table(self) -> pd.DataFrame:
        return pd.DataFrame(self.names[self.pairs], columns=["area", "neighbour"])
