"""The settings that every model shares."""

from pathlib import Path
from typing import Annotated, Literal, Self

import pandas as pd
from pydantic import (
    Field,
    PlainSerializer,
    PlainValidator,
    ValidationInfo,
    model_validator,
)

from bayes_epi.config.sampler import SamplerSettings
from bayes_epi.config.section import OneOrMore, Positive, Section

FRAME_PLACEHOLDER = "<DataFrame>"


def _as_source(value: object, info: ValidationInfo) -> Path | pd.DataFrame:
    if isinstance(value, pd.DataFrame):
        return value
    if not isinstance(value, str | Path):
        raise ValueError("give the path of a file, or a pandas DataFrame")
    context = info.context or {}
    if value == FRAME_PLACEHOLDER and context.get("without_data"):
        return pd.DataFrame()
    if value == FRAME_PLACEHOLDER:
        raise ValueError(
            "the data came from a DataFrame, which a run folder does not copy. "
            "Pass it again from Python, under this key in `overrides`"
        )
    return (Path(context.get("folder", "")) / Path(value).expanduser()).resolve()


Source = Annotated[
    Path | pd.DataFrame,
    PlainValidator(_as_source),
    PlainSerializer(lambda source: str(source) if isinstance(source, Path) else FRAME_PLACEHOLDER),
]


class TableSettings(Section):
    path: Source
    """The file, relative to the config. From Python, also a DataFrame."""
    select: dict[str, Annotated[list[str], OneOrMore, Field(min_length=1)]] = Field(default_factory=dict)
    """Keep only the rows where each named column has one of the listed values."""
    missing: Annotated[list[str], OneOrMore] = Field(default_factory=list)
    """Further codes for a missing value, such as `-999`."""
    encoding: str | None = None
    """The file's text encoding, where it is neither UTF-8 nor marked."""
    decimal: Literal[".", ","] = "."
    """The decimal mark."""
    date_format: str | None = None
    """How dates are written, such as `%d/%m/%Y`, where they are not year first."""


class SiteData(TableSettings):
    site: str
    """The column of site labels, which match those of the data."""


class Places(Section):
    lon: str | None = None
    """The column of longitudes in degrees. With `lat`, distances are great-circle kilometres."""
    lat: str | None = None
    """The column of latitudes."""
    x: str | None = None
    """The column of eastings. With `y`, distances are planar, in the columns' own unit."""
    y: str | None = None
    """The column of northings."""

    @property
    def on_sphere(self) -> bool:
        return self.lon is not None

    @property
    def place_columns(self) -> list[str]:
        return [name for name in (self.lon, self.lat, self.x, self.y) if name is not None]

    @model_validator(mode="after")
    def _one_pair(self) -> Self:
        given = {key for key in ("lon", "lat", "x", "y") if getattr(self, key) is not None}
        if given not in (set(), {"lon", "lat"}, {"x", "y"}):
            raise ValueError("give both `lon` and `lat`, or both `x` and `y`")
        return self


class PlacedTable(TableSettings, Places):
    @model_validator(mode="after")
    def _has_places(self) -> Self:
        if not self.place_columns:
            raise ValueError("give `lon` and `lat`, or `x` and `y`")
        return self


class ModelSettings(Section):
    model: str
    """The model's name."""
    increment: Positive = 1
    """Effects are reported for a rise in exposure of this size."""
    sampler: SamplerSettings = SamplerSettings()


class MultiSiteSettings(ModelSettings):
    covariates: str = "1"
    """A formula of site-level terms, such as `region`, that may modify the effect."""
    site_data: SiteData | None = None
    """A table that holds the site-level columns, where the data do not."""
