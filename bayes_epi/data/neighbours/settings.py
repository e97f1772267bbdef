"""The `neighbours` section."""

from typing import Annotated, Literal, Self

import pandas as pd
from pydantic import BeforeValidator, Field, model_validator

from bayes_epi.config.section import Section, Whole
from bayes_epi.config.settings import Places, Source, TableSettings

NEAREST = 5


def _path_alone(value: object) -> object:
    is_section = isinstance(value, dict | Section) and not isinstance(value, pd.DataFrame)
    return value if is_section or value is None else {"path": value}


PathAlone = BeforeValidator(_path_alone)


class BoundaryFile(Section):
    path: Source
    """GeoJSON, or a shapefile, which may be zipped."""
    site: str | None = None
    """The property that holds the labels. Left out, the one that matches most sites."""


class Neighbours(TableSettings, Places):
    site: str | None = None
    """The column or property of labels. Left out, a table's first column, or the property that matches most sites."""
    neighbour: str | None = None
    """In a table of pairs: the column of each site's neighbour. Left out, the first other than `site`."""
    contiguity: Literal["queen", "rook"] = "queen"
    """For boundaries: `queen` takes areas that touch at all as neighbours, and `rook` those that share an edge."""
    nearest: Whole | None = Field(None, ge=1, le=50)
    """With coordinates: how many of the nearest sites are each one's neighbours. Left out, 5."""
    boundaries: Annotated[BoundaryFile | None, PathAlone] = None
    """For the maps alone, where the neighbours come from another kind of file."""

    @model_validator(mode="after")
    def _keys_suit_one_kind(self) -> Self:
        if self.nearest and not self.place_columns:
            raise ValueError("`nearest` needs coordinates: `lon` and `lat`, or `x` and `y`")
        if self.neighbour and self.place_columns:
            raise ValueError("give `neighbour` for a table of pairs, or coordinates, but not both")
        return self
