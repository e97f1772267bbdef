"""The config keys that every model of counts over time has."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Discriminator, Field, Tag, model_validator

from bayes_epi.config.section import Columns, Number, OneOrMore, Positive, Section, by_default
from bayes_epi.config.settings import AbsentDays, MultiSiteSettings, TableSettings
from bayes_epi.data.counts import SUM
from bayes_epi.data.joined import JoinSettings
from bayes_epi.errors import suggest
from bayes_epi.parts.families import FAMILIES
from bayes_epi.parts.families.matched import MATCHED
from bayes_epi.parts.terms.lags import Lags
from bayes_epi.parts.terms.response import MINIMUM, Levels, Response, label
from bayes_epi.parts.terms.series import Exposure

# Beyond this product of smoothing rate and lags, the prior's factor overflows.
MOST_SMOOTHING = 300


def _one_or_several(names: object) -> object:
    if not isinstance(names, list | tuple):
        return names
    folded = [str(name).casefold() for name in names]
    if repeated := [name for name, fold in zip(names, folded, strict=True) if folded.count(fold) > 1]:
        raise ValueError(f"'{repeated[0]}' is named twice. Name each exposure once, and give it all its lags")
    if not names:
        raise ValueError("name at least one column")
    return names[0] if len(names) == 1 else list(names)


def _summed(names: object) -> object:
    if not isinstance(names, list | tuple):
        return names
    if not names or len({str(name).casefold() for name in names}) < len(names):
        raise ValueError("name at least one column, and none twice")
    return SUM.join(map(str, names))


class DailyData(AbsentDays, TableSettings):
    takes_periods: ClassVar[bool] = True

    site: str | None = None
    """The column of site labels. Left out, there is one site, named `all`."""
    stratum: str | None = None
    """The column of groups, such as ages, where a site has several rows a day."""
    date: str
    """The column of dates, weeks or months. Or several, as in `[year, week]`."""
    step: Literal["day", "week", "month"] | None = None
    """What one count covers, and so the step in which lags count. Left out, detected from the counts' dates."""
    week_date: Literal["first", "middle", "last"] | None = None
    """Which day of its week a weekly count's date is. Needed to average a joined table's days over the weeks."""
    outcome: Annotated[str, BeforeValidator(_summed)]
    """The column of counts, or a list of the main table's to add up. With `rows: events` it may be left out."""
    rows: Literal["counts", "events"] = "counts"
    """With `events`, rows are counted by step, and one with none is 0. `matching` with no `outcome` implies it."""
    exposure: Annotated[str | list[str], BeforeValidator(_one_or_several)]
    """The column of exposure, or a list of several."""
    population: str | None = None
    """The column of people at risk. Its logarithm is the offset."""
    join: dict[str, JoinSettings] = Field(default_factory=dict)
    """Further tables, each under a name of your choice, whose columns are joined on site and date."""

    @property
    def exposure_names(self) -> list[str]:
        return [self.exposure] if isinstance(self.exposure, str) else self.exposure


class HalfNormal(Section):
    half_normal: Positive
    """The scale of the half-normal prior."""


def _ordered(bounds: tuple[float, float]) -> tuple[float, float]:
    if not 0 <= bounds[0] <= bounds[1]:
        raise ValueError("give [low, high] with 0 ≤ low ≤ high, or one number to fix it")
    return bounds


Range = Annotated[
    tuple[Number, Number],
    BeforeValidator(lambda value: value if isinstance(value, list | tuple) else (value, value)),
    AfterValidator(_ordered),
]
Spread = Annotated[
    Annotated[Positive, Tag("fixed")] | Annotated[HalfNormal, Tag("estimated")],
    Discriminator(lambda value: "estimated" if isinstance(value, dict | HalfNormal) else "fixed"),
]


class TaperedPrior(Section):
    kind: Literal["tapered"] = "tapered"
    """Later lags are shrunk toward zero and toward each other."""
    national_sd: Spread | None = None
    """σ_γ per unit of exposure: a number or `{half_normal: s}`. Left out, a number that scales with the data."""
    site_sd: Spread | None = None
    """σ_η per unit of exposure: a number or `{half_normal: s}`. Left out, a half-normal that scales with the data."""
    level_sd: Spread | None = None
    """The same for the groups of each of `levels`. Left out, the half-normal of `site_sd`, or else its default."""
    national_taper: Range = (0.05, 0.75)
    """The uniform range of γ₁, the rate at which the national curve's variance falls with the lag."""
    national_smoothing: Range = (0.05, 0.75)
    """The uniform range of γ₂, the rate at which its lags become correlated."""
    site_taper: Range = (0.2, 0.8)
    """The range of η₁, the same for the departures of the sites, and of any groups."""
    site_smoothing: Range = (0.2, 0.8)
    """The range of η₂."""


class UniformPrior(Section):
    kind: Literal["uniform"]
    """Flat on the national curve and on the between-site covariance."""


class InverseWishartPrior(Section):
    kind: Literal["inverse_wishart"]
    """Inverse Wishart on the between-site covariance of the basis coefficients."""
    df: Positive | None = None
    """Its degrees of freedom. Left out, one more than the basis has columns."""
    scale_matrix: Positive | None = None
    """Its scale matrix is this times the identity. Left out, a typical site's sampling covariance."""
    national_sd: Positive | None = None
    """The SD of a normal prior on each national coefficient, per unit of exposure. Left out, flat."""


class Attributable(Section):
    above: Levels = Field(default_factory=list)
    """Levels of exposure: numbers, percentiles or `minimum`. Each gives the events due to the part above it."""
    below: Levels = Field(default_factory=list)
    """The same, for the events that would be spared if no day's exposure were below the level."""
    cut: Annotated[list[Positive], OneOrMore] = Field(default_factory=list)
    """Amounts. Each gives the events that would be spared if every day's exposure were that much lower."""
    cut_percent: Annotated[list[Annotated[Positive, Field(le=100)]], OneOrMore] = Field(default_factory=list)
    """The same, for a cut by a percentage of each day's exposure."""

    @property
    def labels(self) -> list[str]:
        forms: dict[str, Sequence[float | str]] = {
            "below {}": self.below,
            "above {}": self.above,
            "cut {}": self.cut,
            "cut {}%": self.cut_percent,
        }
        return [form.format(label(value)) for form, values in forms.items() for value in values]

    @model_validator(mode="after")
    def _has_distinct_scenarios(self) -> Self:
        if not self.labels or len(set(self.labels)) < len(self.labels):
            raise ValueError("give at least one of `above`, `below`, `cut` and `cut_percent`, and no value twice")
        return self


Increment = Annotated[
    Annotated[Positive, Tag("number")] | Annotated[Literal["iqr"], Tag("iqr")],
    Discriminator(lambda value: "iqr" if value == "iqr" else "number"),
]


class ExposureKeys(Section):
    lags: Lags | None = None
    """This exposure's own lags. Here and below, what is left out comes from the top level."""
    response: Response | None = None
    """Its own shape."""
    increment: Increment | None = None
    """Its own increment."""
    unit: str | None = None
    """Its own unit, in place of `units.exposure`."""
    prior: TaperedPrior | None = None
    """Its own scales and ranges, under the tapered prior."""
    attributable: Attributable | None = None
    """Its own scenarios."""


_NO_OWN_KEYS = ExposureKeys()


class TimeSeriesSettings(MultiSiteSettings):
    data: DailyData
    confounders: str = "1"
    """A formula, built for each site. It always has an intercept. Left out, it is `1`, with a warning."""
    matching: Columns | None = None
    """Days are compared only within sets that agree in these: `year`, `month`, `weekday`, or columns."""
    lags: Lags
    response: Response = Response()
    increment: Increment = 1.0  # type: ignore[assignment]
    """A linear effect is reported for a rise of this size. `iqr` is the interquartile range of all the readings."""
    exposures: dict[str, ExposureKeys] = Field(default_factory=dict)
    """With several exposures: under the name of any, what it does not share with the others."""
    prior: Annotated[
        TaperedPrior | UniformPrior | InverseWishartPrior,
        Field(discriminator="kind"),
        by_default("tapered"),
    ] = TaperedPrior()
    family: Literal["poisson", "quasipoisson", "negative_binomial"] = "quasipoisson"
    """`quasipoisson` divides the log likelihood by a Pearson dispersion. `negative_binomial` samples one."""
    stratum_curves: Literal["shared", "separate"] = "shared"
    """With `data.stratum`: whether a site's strata share one curve, or each has its own."""
    attributable: Attributable | None = None
    """Also report the numbers and fractions of events that a lower exposure would have spared."""

    @property
    def exposure_terms(self) -> list[Exposure]:
        return [
            Exposure(
                name,
                own.lags or self.lags,
                own.response or self.response,
                own.increment or self.increment,
                own.unit or self.units.exposure,
            )
            for name, own in self.own_keys.items()
        ]

    @property
    def most_lag(self) -> int:
        return max(exposure.lags.max for exposure in self.exposure_terms)

    @property
    def is_plain(self) -> bool:
        """Whether it has one exposure, with a linear effect."""
        return len(self.exposure_terms) == 1 and self.exposure_terms[0].response.is_linear

    @property
    def scenarios(self) -> list[Attributable | None]:
        """Each exposure's."""
        return [own.attributable or self.attributable for own in self.own_keys.values()]

    @property
    def scenario_labels(self) -> list[str]:
        names = self.data.exposure_names
        return [
            f"{name}, {label}" if len(names) > 1 else label
            for name, own in zip(names, self.scenarios, strict=True)
            for label in (own.labels if own else ())
        ]

    def tapered_prior_of(self, name: str) -> TaperedPrior:
        assert isinstance(self.prior, TaperedPrior)
        return self.own_keys[name].prior or self.prior

    @property
    def own_keys(self) -> Mapping[str, ExposureKeys]:
        return {name: self.exposures.get(name, _NO_OWN_KEYS) for name in self.data.exposure_names}

    @property
    def steps_before(self) -> int:
        """How long before a site's first count its exposure is of use."""
        return self.most_lag

    @property
    def site_columns(self) -> list[str]:
        """Those that name a site's groups."""
        return []

    @property
    def joins_add_sites(self) -> bool:
        """Whether a site that only a joined table has is one with no event."""
        return False

    @property
    def imputes(self) -> bool:
        return False

    @model_validator(mode="before")
    @classmethod
    def _lags_may_all_be_own(cls, values: Any) -> Any:
        """Where every exposure has its own, the top level needs none."""
        with suppress(KeyError, TypeError, IndexError):
            names = values["data"]["exposure"]
            own = [values["exposures"][name]["lags"] for name in ([names] if isinstance(names, str) else names)]
            return {"lags": own[0]} | values
        return values

    @model_validator(mode="before")
    @classmethod
    def _events_need_no_outcome(cls, values: Any) -> Any:
        data = values.get("data") if isinstance(values, dict) else None
        if isinstance(data, dict):
            is_matched_list = values.get("matching") and "outcome" not in data
            if data.get("rows", "events" if is_matched_list else "counts") == "events":
                return values | {"data": {"rows": "events", "outcome": "events", "absent_days": "zero"} | data}
        return values

    @model_validator(mode="after")
    def _matching_has_its_likelihood(self) -> Self:
        if self.matching and FAMILIES[self.family] not in MATCHED:
            raise ValueError(
                f"matching: a set's total does not take its rate out of the family {self.family}. Use quasipoisson"
            )
        return self

    @model_validator(mode="after")
    def _exposures_are_whole(self) -> Self:
        names = self.data.exposure_names
        for name, own in self.exposures.items():
            if name not in names:
                raise ValueError(f"exposures: '{name}' is not under data.exposure. {suggest(name, names)}")
            if own.prior and not isinstance(self.prior, TaperedPrior):
                raise ValueError(f"exposures.{name}.prior needs prior.kind tapered. Leave out one or the other")
        for exposure, scenarios in zip(self.exposure_terms, self.scenarios, strict=True):
            response = exposure.response
            if scenarios and MINIMUM in scenarios.below + scenarios.above and not response.has_minimum:
                raise ValueError(
                    f"attributable: with `basis: {response.basis}`, '{exposure.name}' has no one level of least risk. "
                    "Give a number or a percentile, or a spline as its `response`"
                )
            if response.basis == "smooth" and not isinstance(self.prior, TaperedPrior):
                raise ValueError(
                    "`basis: smooth` is a part of the tapered prior. Leave out prior.kind, or use a spline"
                )
        return self

    @model_validator(mode="after")
    def _strata_and_attribution_are_possible(self) -> Self:
        if self.stratum_curves == "separate" and not self.data.stratum:
            raise ValueError("stratum_curves needs data.stratum, the column of groups")
        if any(self.scenarios) and self.sampler.method == "nuts":
            raise ValueError("attributable needs the model's own sampler. Leave out sampler.method")
        return self

    @model_validator(mode="after")
    def _smoothing_is_computable(self) -> Self:
        for exposure in self.exposure_terms if isinstance(self.prior, TaperedPrior) else ():
            prior, most = self.tapered_prior_of(exposure.name), MOST_SMOOTHING / len(exposure.lags.days)
            if max(prior.national_smoothing[1], prior.site_smoothing[1]) > most:
                raise ValueError(f"prior: with this many lags, the smoothing ranges must end at {most:.3g} or less")
        return self
