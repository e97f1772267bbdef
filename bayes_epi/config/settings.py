"""The settings that every model shares."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import pandas as pd
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    ValidationInfo,
    field_validator,
    model_validator,
)

from bayes_epi.diagnostics.convergence import LEAST_DRAWS
from bayes_epi.errors import suggest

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


def _as_list(value: object) -> object:
    return list(value) if isinstance(value, list | tuple) else [value]


def _refuse_truth_value(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("give a number")
    return value


Source = Annotated[
    Path | pd.DataFrame,
    PlainValidator(_as_source),
    PlainSerializer(lambda source: str(source) if isinstance(source, Path) else FRAME_PLACEHOLDER),
]
OneOrMore = BeforeValidator(_as_list)
Columns = Annotated[list[str], OneOrMore, Field(min_length=1)]
Number = Annotated[float, BeforeValidator(_refuse_truth_value)]
Whole = Annotated[int, BeforeValidator(_refuse_truth_value)]
Positive = Annotated[Number, Field(gt=0)]


class Section(BaseModel):
    """A mapping in a config. An unknown key is an error that suggests the nearest one."""

    model_config = ConfigDict(
        frozen=True,
        arbitrary_types_allowed=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        use_attribute_docstrings=True,
    )

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, values: Any) -> Any:
        for key in values if isinstance(values, dict) else ():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key '{key}'. {suggest(str(key), cls.model_fields)}")
        return values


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


class SamplerSettings(Section):
    method: Literal["gibbs", "nuts"] = "gibbs"
    """`gibbs` is the model's own blocks. `nuts` is Pyro's NUTS on the model's joint density, and far slower."""
    chains: Whole = Field(4, ge=1)
    """Chains, all run in one batch."""
    warmup: Whole = Field(200, ge=0)
    """Iterations that tune the steps and are not kept."""
    draws: Whole | None = Field(None, ge=LEAST_DRAWS)
    """Draws kept from each chain. Left out, the run goes on until it has converged."""
    max_draws: Whole = Field(20_000, ge=LEAST_DRAWS)
    """Where a run with no `draws` gives up."""
    thin: Whole = Field(1, ge=1)
    """Iterations for each kept draw."""
    seed: Whole = Field(0, ge=0, lt=2**32)
    """The same seed, data, versions, device and thread count give the same draws."""
    device: str = "auto"
    """`auto`, `cpu`, `cuda` or `cuda:n`."""
    checkpoint_every: Whole = Field(250, ge=1)
    """Iterations between checkpoints."""

    @field_validator("device")
    @classmethod
    def _known_device(cls, device: str) -> str:
        if not re.fullmatch(r"auto|cpu|cuda(:\d+)?", device):
            raise ValueError(f"'{device}' is not a device. Use auto, cpu, cuda or cuda:n")
        return device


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


def by_default(kind: str) -> BeforeValidator:
    """Lets a section that comes in several kinds leave out its `kind`."""
    return BeforeValidator(lambda section: {"kind": kind} | section if isinstance(section, dict) else section)
