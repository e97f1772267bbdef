"""The config keys of `cohort`."""

from typing import Annotated, Literal, Self

from pydantic import Discriminator, Field, Tag, model_validator

from bayes_epi.config.section import OneOrMore, Positive, Section, Whole
from bayes_epi.config.settings import ModelSettings, Places, Source, TableSettings, Windows
from bayes_epi.models.surface.settings import MonitorData, SurfaceKind

PriorKind = Literal["plug_in", "independent", "sparse", "dense", "joint"]
SOURCES = ("monitors", "run", "draws", "moments")


class CohortData(TableSettings, Places, Windows):
    outcome: str
    """The column of outcomes."""


class FinishedRun(Section):
    path: Source
    """The folder of a finished `surface` run, or of a `sources` run on many monitors."""
    source: str | None = None
    """For a `sources` run: the source whose contribution is the exposure."""


class DrawsData(TableSettings):
    id: str | None = None
    """The column that matches `data.id`. Left out, rows match in order. Every other column is a draw."""


class MomentsData(DrawsData):
    id: str | None = None
    """The column that matches `data.id`. Left out, rows match in order."""
    mean: str = "mean"
    """The column of means. The other columns, in order, are those of the covariance matrix."""


class PriorSettings(Section):
    kind: Annotated[list[PriorKind], OneOrMore, Field(min_length=1)] | None = None
    """How the exposure's uncertainty is carried. Left out, `dense` where that is cheap, and otherwise `sparse`."""
    neighbours: Whole = Field(10, ge=0, le=100)
    """For `sparse`: how many earlier people each is conditioned on."""
    order: Literal["auto", "coordinate", "maximin"] = "auto"
    """For `sparse`: the order of the people. `auto` is `maximin` unless `coordinate` keeps distant covariances."""
    nugget: Positive = 1e-3
    """For `sparse`: independent variance that is added to everyone's, as a share of the mean variance."""
    solver: Literal["auto", "factorisation", "lanczos"] = "auto"
    """For `sparse` with a linear outcome. `auto` factorises on a CPU for up to 5,000 people."""

    @model_validator(mode="after")
    def _no_repeats(self) -> Self:
        if self.kind and len(set(self.kind)) < len(self.kind):
            raise ValueError("`kind` lists a value twice")
        return self


class CohortExposure(Section):
    monitors: MonitorData | None = None
    """Readings, to which `surface` is fitted first."""
    surface: SurfaceKind | None = None
    """The surface for those monitors. Left out, a Gaussian process."""
    run: FinishedRun | None = None
    """A surface that has been fitted already."""
    draws: DrawsData | None = None
    """Another tool's draws: a row for each person."""
    moments: MomentsData | None = None
    """Another tool's mean and covariance: a row for each person."""
    prior: PriorSettings = PriorSettings()

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if sum(getattr(self, key) is not None for key in SOURCES) != 1:
            raise ValueError(f"give exactly one of {', '.join(SOURCES)}")
        if self.surface and not self.monitors:
            raise ValueError("`surface` goes with `monitors`")
        return self


class CohortPrior(Section):
    effect_sd: Positive | None = None
    """The SD of the normal prior on the effect, per unit of exposure. Left out, it scales with the data."""
    residual_scale: Positive | None = None
    """The scale of the half-normal prior on the residual SD. Left out, twice the outcome's SD."""


Increment = Annotated[
    Annotated[Positive, Tag("number")] | Annotated[Literal["iqr", "doubling"], Tag("word")],
    Discriminator(lambda value: "word" if isinstance(value, str) else "number"),
]


class CohortSettings(ModelSettings):
    increment: Increment = 1.0  # type: ignore[assignment]
    """A number, `iqr` for the interquartile range of the predicted exposures, or `doubling` for a log exposure."""
    data: CohortData
    confounders: str = "1"
    """A formula of each person's other terms. It always has an intercept. Left out, it is `1`, with a warning."""
    family: Literal["gaussian", "binomial"] = "gaussian"
    """`binomial` is logistic regression, for an outcome of 0 or 1."""
    exposure: CohortExposure
    prior: CohortPrior = CohortPrior()

    @model_validator(mode="after")
    def _nuts_takes_one_kind(self) -> Self:
        if self.sampler.method == "nuts" and len(self.exposure.prior.kind or ()) > 1:
            raise ValueError("sampler.method nuts takes one exposure.prior.kind at a time")
        return self
