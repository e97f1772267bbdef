"""The config keys of `pooling`."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from bayes_epi.config.sampler import SamplerSettings
from bayes_epi.config.section import Columns, Number, OneOrMore, Positive, Section, Whole
from bayes_epi.config.settings import NestedSiteSettings, Places, TableSettings
from bayes_epi.data.neighbours.settings import Neighbours, PathAlone


class EstimatesData(TableSettings, Places):
    site: str | None = None
    """The column of site labels. Left out, sites are named by their row."""
    stratum: str | None = None
    """The column of groups, such as ages or periods, where a site has several rows. They share its departure."""
    estimate: Columns | None = None
    """The column of estimates, or one for each outcome. For a run folder: `cumulative`, the default, or `curve`."""
    exposure: str | None = None
    """For a run folder with several exposures: the one to pool. Left out, all, if their effects are linear."""
    variance: Columns | None = None
    """The estimates' variances. Several outcomes are then uncorrelated within a site."""
    se: Columns | None = None
    """Their standard errors, in place of `variance`."""
    covariance: Columns | None = None
    """The lower triangle of their covariance matrix, column by column, in place of `variance`."""
    lower: Columns | None = None
    """Their lower confidence limits, in place of `variance`. Cells such as `1.008 (1.002, 1.014)` need none."""
    upper: Columns | None = None
    """Their upper limits."""
    level: Number = Field(95, ge=50, lt=100)
    """The limits' confidence level, in percent."""
    reported_as: Literal["coefficient", "ratio", "percent"] | None = None
    """Ratios and percent changes are pooled as log ratios. Left out, `coefficient`, with a warning if in doubt."""
    per: Positive | str | None = Field(None, union_mode="left_to_right")
    """The rise in exposure that each estimate is for, or its column. Estimates are divided by it. Left out, 1."""
    population: str | None = None
    """The column of site populations, for weighted averages."""
    region: str | None = None
    """The column of regions, each of which gets an average."""

    @property
    def is_run_folder(self) -> bool:
        return isinstance(self.path, Path) and self.path.is_dir()

    @model_validator(mode="after")
    def _errors_match_estimates(self) -> Self:
        given = {key: columns for key in ("variance", "se", "covariance", "lower") if (columns := getattr(self, key))}
        if len(given) > 1:
            raise ValueError(f"give only one of {' and '.join(given)}")
        if len(self.lower or ()) != len(self.upper or ()):
            raise ValueError("`lower` and `upper` go together. Give both, with a column for each estimate")
        if self.covariance and self.reported_as == "percent":
            raise ValueError(
                "`covariance` goes with coefficients or log ratios. For percent changes, give `se` or limits"
            )
        if self.stratum and not self.site and not self.is_run_folder:
            raise ValueError("`stratum` tells a site's rows apart, so it needs `site` too")
        outcomes = len(self.estimate or ())
        if len(set(self.estimate or ())) < outcomes:
            raise ValueError("`estimate` names a column twice")
        for key, columns in given.items():
            wanted = outcomes * (outcomes + 1) // 2 if key == "covariance" else outcomes
            if len(columns) != wanted:
                raise ValueError(
                    f"with {outcomes} under `estimate`, `{key}` needs {wanted} columns, not {len(columns)}"
                )
        return self


class PoolingPrior(Section):
    kind: Literal["half_normal", "uniform", "jeffreys", "uniform_shrinkage"] = "half_normal"
    """The prior on the between-site covariance. The mean and the covariates' coefficients are flat."""
    scale: Annotated[list[Positive], OneOrMore] | None = None
    """For `half_normal`: the scale of each between-site SD, in the estimates' units. Left out, from the data."""
    level_scale: Annotated[list[Positive], OneOrMore] | None = None
    """The same for the SDs of `levels`, which are half-normal under every `kind`. Left out, as `scale`."""

    @model_validator(mode="after")
    def _scale_has_a_use(self) -> Self:
        if self.scale is not None and self.kind != "half_normal":
            raise ValueError("`scale` goes with `kind: half_normal` only")
        return self


class PoolingSampler(SamplerSettings):
    method: Literal["gibbs", "nuts", "everson_morris"] = "gibbs"  # type: ignore[assignment]
    """As for every model, or `everson_morris`: constrained Wishart proposals with importance resampling."""
    proposals: Whole = Field(8, ge=1, le=1000)
    """For `everson_morris`: the proposals from which each draw is resampled."""


class NewSites(TableSettings):
    id: str | None = None
    """The column that names each row's prediction. Left out, they are named by their row."""
    level: str | None = None
    """One of `levels`, to predict for groups at that level. Left out, each row is a site."""


class PoolingSettings(NestedSiteSettings):
    data: EstimatesData
    link: Literal["identity", "log"] | None = None
    """`log` words the estimates as percent changes. Left out, `log` for a run, ratios or percents, else `identity`."""
    prior: PoolingPrior = PoolingPrior()
    predict: NewSites | None = None
    """Sites or groups to predict for. The table has the columns of `covariates`, and any of those of `levels`."""
    neighbours: Annotated[Neighbours | None, PathAlone] = None
    """Each site then borrows from its neighbours. Unlike coordinates under `data`, this takes any number of sites."""
    sampler: PoolingSampler = PoolingSampler()

    @property
    def chosen_link(self) -> str:
        is_log = self.data.is_run_folder or self.data.reported_as in ("ratio", "percent")
        return self.link or ("log" if is_log else "identity")

    @model_validator(mode="after")
    def _method_suits_the_model(self) -> Self:
        if self.sampler.method == "everson_morris" and self.prior.kind == "half_normal":
            raise ValueError("sampler.method everson_morris needs prior.kind uniform, jeffreys or uniform_shrinkage")
        if self.sampler.method == "everson_morris" and self.data.place_columns:
            raise ValueError("sampler.method everson_morris cannot fit spatial correlation. Use gibbs")
        return self

    @model_validator(mode="after")
    def _neighbours_stand_alone(self) -> Self:
        others = {
            "coordinates under `data`": self.data.place_columns,
            "`levels`": self.levels,
            "`predict`": self.predict,
            "sampler.method everson_morris": self.sampler.method == "everson_morris",
        }
        if self.neighbours and (given := [name for name, value in others.items() if value]):
            raise ValueError(f"`neighbours` cannot go with {given[0]}. Leave out one or the other")
        return self

    @model_validator(mode="after")
    def _levels_and_predictions_suit_the_rest(self) -> Self:
        if self.prior.level_scale and not self.levels:
            raise ValueError("prior.level_scale needs `levels`")
        if self.predict and self.predict.level and self.predict.level not in self.levels:
            raise ValueError(f"predict.level is '{self.predict.level}', which `levels` does not list")
        if self.predict and self.data.place_columns:
            raise ValueError("`predict` takes no coordinates. Leave them out, or see map.csv for new places")
        return self
