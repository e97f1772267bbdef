"""The config keys of `distributed_lag`."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from bayes_epi.config.section import Number, Positive, Section, Whole
from bayes_epi.config.settings import NestedSiteSettings
from bayes_epi.parts.families import FAMILIES
from bayes_epi.time_series.settings import ExposureKeys, TaperedPrior, TimeSeriesSettings

NO_JOINT_DENSITY = "NUTS and Pyro need one joint density, so set impute.method to joint and impute.learn_from to all"


class ExposureModelKeys(Section):
    order: Whole = Field(4, ge=1, le=10)
    """Of the autoregression of log exposure."""
    max_gap: Whole = Field(14, ge=0)
    """The longest run of missing days that is imputed."""
    trend: Literal["drawn", "least_squares"] = "drawn"
    """Whether the trend is drawn with the rest, or fixed at its least-squares fit."""
    trend_df: Number | None = Field(None, ge=0, le=52)
    """The trend's degrees of freedom a year. Left out, 4 for a drawn trend and 24 for a fixed one."""
    predictors: str = "1"
    """A formula of further terms that predict log exposure, such as weather."""
    learn_from: Literal["all", "daily"] = "all"
    """The sites that inform the distribution of partial autocorrelations."""
    censored_below: Positive | None = None
    """Readings below this are censored. Left out, those of zero or less are, at the site's least positive reading."""

    @property
    def trend_df_a_year(self) -> float:
        return {"drawn": 4, "least_squares": 24}[self.trend] if self.trend_df is None else self.trend_df


class Impute(ExposureModelKeys):
    method: Literal["expected", "joint"] = "expected"
    """`expected` gives the health model each missing day's expectation. `joint` lets the outcome inform the days."""


OwnImpute = Annotated[
    Annotated[bool, Tag("switch")] | Annotated[ExposureModelKeys, Tag("own")],
    Discriminator(lambda value: "switch" if isinstance(value, bool) else "own"),
]


class OwnKeys(ExposureKeys):
    impute: OwnImpute | None = None
    """With `impute`: `false` leaves it as measured, `true` imputes it whatever its values, and keys are its own."""


_NO_OWN_KEYS = OwnKeys()


def _switch(value: object) -> object:
    return {True: {}, False: None}[value] if isinstance(value, bool) else value


class LagModelSettings(TimeSeriesSettings, NestedSiteSettings):
    exposures: dict[str, OwnKeys] = Field(default_factory=dict)  # type: ignore[assignment]
    """With several exposures: under the name of any, what it does not share with the others."""
    likelihood: Literal["full", "profile", "normal"] = "full"
    """`full` samples the confounders' coefficients, `profile` maximises over them, and `normal` approximates."""

    impute: Annotated[Impute | None, BeforeValidator(_switch)] = None
    """Impute the days on which exposure was not measured. `true` takes every default."""

    @property
    def exposure_models(self) -> dict[str, ExposureModelKeys]:
        """Those of the exposures that may be imputed, by name."""
        return {
            name: own.impute if isinstance(own.impute, ExposureModelKeys) else self.impute
            for name, own in self.own_keys.items()
            if self.impute and own.impute is not False
        }

    @property
    def steps_before(self) -> int:
        return self.most_lag + max((keys.max_gap for keys in self.exposure_models.values()), default=0)

    @property
    def site_columns(self) -> list[str]:
        return self.levels

    @property
    def imputes(self) -> bool:
        return self.impute is not None

    @property
    def has_joint_density(self) -> bool:
        is_joint = not self.impute or self.impute.method == "joint"
        return is_joint and all(keys.learn_from == "all" for keys in self.exposure_models.values())

    @property
    def own_keys(self) -> dict[str, OwnKeys]:
        return {name: self.exposures.get(name, _NO_OWN_KEYS) for name in self.data.exposure_names}

    @property
    def why_no_pointwise_likelihood(self) -> str:
        if FAMILIES[self.family].is_quasi:
            return "a quasi-likelihood is not a distribution of counts. Set family to poisson or negative_binomial"
        if self.matching:
            return "given their total, the counts of a matched set are not independent. Leave out `matching`"
        if self.likelihood != "full":
            return f"the likelihood {self.likelihood} does not sample the confounders' coefficients. Set it to full"
        if not self.has_joint_density:
            return "the draws are not from one joint posterior. Set impute.method to joint and impute.learn_from to all"
        return ""

    @model_validator(mode="after")
    def _imputation_has_its_likelihood(self) -> Self:
        for name, own in self.exposures.items():
            if own.impute and not self.impute:
                raise ValueError(f"exposures.{name}.impute needs `impute` at the top level too. Add `impute: true`")
        if self.impute and self.impute.method == "joint" and self.likelihood == "normal":
            raise ValueError("impute.method joint needs the likelihood full or profile")
        if self.sampler.method == "nuts" and not self.has_joint_density:
            raise ValueError(NO_JOINT_DENSITY)
        return self

    @model_validator(mode="after")
    def _level_sd_has_a_use(self) -> Self:
        priors = [self.prior, *(own.prior for own in self.exposures.values())]
        if not self.levels and any(isinstance(prior, TaperedPrior) and prior.level_sd for prior in priors):
            raise ValueError("prior.level_sd needs `levels`")
        return self
