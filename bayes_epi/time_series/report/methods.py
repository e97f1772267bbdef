"""The regression and its priors, as a paper would describe them."""

from bayes_epi.data.steps import TimeStep
from bayes_epi.errors import counted
from bayes_epi.outputs.findings import Findings
from bayes_epi.outputs.words import absent_days_methods, adjusted_for, in_words
from bayes_epi.parts.families import FAMILIES
from bayes_epi.parts.families.matched import MATCHED
from bayes_epi.parts.terms.lags import Lags, LogKnots
from bayes_epi.parts.terms.response import label
from bayes_epi.time_series.report.exposure_results import ExposureResults
from bayes_epi.time_series.settings import TimeSeriesSettings

_ONE_LAG = "The overall effect had a normal prior with mean 0 (Peng et al. 2009)."
_PRIORS = {
    "tapered": "The prior shrank later lags toward zero and toward each other (Peng et al. 2009).",
    "uniform": "The priors on the national curve and on the covariance between sites were flat.",
    "inverse_wishart": "The covariance between sites had an inverse Wishart prior (Caffo et al. 2011).",
}
_ATTRIBUTION = (
    "Attributable numbers were found at each draw from each site's own curve, by applying to each day's count the "
    "fraction due to the exposure of that day and the days before it."
)


def regression_methods(findings: Findings, places: str, bases: int) -> list[str]:
    """`places` is such as `40 sites`, and `bases` how many of them have knots of their own."""
    settings, data = findings.settings, findings.settings.data
    exposures, step = ExposureResults.all_of(findings), findings.step
    related = in_words(f"{each.exposure.name} {_span(each.exposure.lags, step)}" for each in exposures)
    if len(exposures) > 1:
        related += ", all in one model,"
    offset = f", with the logarithm of {data.population} as an offset" if data.population else ""
    family = MATCHED[FAMILIES[settings.family]] if settings.matching else FAMILIES[settings.family]
    return [
        f"{step.adjective.capitalize()} counts of {data.outcome} at {places} were related to "
        f"{related} by {family.regression} regression, {adjusted_for(settings.confounders)}{offset}.",
        *_matching(settings, step),
        *map(step.worded, absent_days_methods(data)),
        *(sentence for each in exposures for sentence in _response(each, bases) + _shape(each)),
    ]


def prior_methods(findings: Findings, curves: int) -> list[str]:
    """`curves` is how many sites have one of their own."""
    if findings.settings.prior.kind != "tapered":
        return [_PRIORS[findings.settings.prior.kind]]
    return list(dict.fromkeys(_tapered(each, curves) for each in ExposureResults.all_of(findings)))


def attribution_methods(findings: Findings) -> list[str]:
    return [findings.step.worded(_ATTRIBUTION)] if any(findings.settings.scenarios) else []


def _matching(settings: TimeSeriesSettings, step: TimeStep) -> list[str]:
    if not settings.matching:
        return []
    return [
        f"{step.unit.capitalize()}s were compared within sets that were matched on {in_words(settings.matching)} at "
        "each site, by conditioning on each set's total, which equals a case-crossover analysis "
        "(Armstrong et al. 2014)."
    ]


def _span(lags: Lags, step: TimeStep) -> str:
    return f"at lag {lags.min}" if lags.min == lags.max else f"at lags of {lags.min} to {lags.max} {step.unit}s"


def _of(results: ExposureResults) -> str:
    return f" of {results.exposure.name}" if len(results.findings.settings.exposure_terms) > 1 else ""


def _shape(results: ExposureResults) -> list[str]:
    lags = results.exposure.lags
    spline = f"{lags.df} degrees of freedom"
    if isinstance(lags.knots, LogKnots):
        spline = f"an intercept and {counted(lags.knots.log, 'knot')} spaced evenly on the log scale"
    elif lags.knots is not None:
        spline = f"an intercept and knots at lags {in_words(map(label, lags.knots))}" if lags.knots else "no knots"
    shapes = {
        "bins": f"constant within bins that started at lags {in_words(lags.starts or [0])}",
        "spline": f"a natural cubic spline with {spline}",
        "polynomial": f"a polynomial of degree {lags.degree}",
    }
    return [f"The lag curve{_of(results)} was {shapes[lags.basis]}."] if lags.basis in shapes else []


def _response(results: ExposureResults, sites: int) -> list[str]:
    response = results.exposure.response
    if response.is_linear:
        return []
    knots, whose = in_words(map(label, response.knots or [0])), "each site's" if sites > 1 else "the"
    size = f"knots at {knots}" if response.knots else f"{response.size} degrees of freedom"
    side = "below the first and above the second of" if response.size == 2 else response.side or "above"
    shape = {
        "spline": f"a natural cubic spline with {size}",
        "smooth": f"a natural cubic spline with {size}, whose smoothness was estimated",
        "bspline": f"a B-spline of degree {response.polynomial_degree} with {size}",
        "bins": f"constant within {response.size + 1} bins, cut at {knots if response.knots else 'even percentiles'}",
        "threshold": f"linear {side} {knots}, and otherwise flat",
    }[response.basis]
    sentences = [
        f"The response to {results.exposure.name} was {shape}, and was crossed with the lag basis (Gasparrini et al. "
        f"2010). Effects are against {results.reference}, and percentiles are of {whose} readings."
    ]
    if sites > 1:
        sentences.append("The overall curve is drawn at the mean of the sites' knots and percentiles.")
    if response.has_minimum:
        sentences.append("The level of least risk was found at each draw, between the 1st and 99th percentiles.")
    return sentences


def _tapered(results: ExposureResults, sites: int) -> str:
    exposure, prior = results.exposure, results.findings.settings.tapered_prior_of(results.exposure.name)
    if exposure.response.is_linear:
        text = _ONE_LAG if exposure.lags.min == exposure.lags.max else _PRIORS["tapered"]
        return text if results.findings.settings.is_plain else f"For {exposure.name}, {text[0].lower()}{text[1:]}"
    overall = "a flat prior" if prior.national_sd is None else "a normal prior that shrank later lags toward zero"
    if exposure.response.basis == "smooth":
        overall = "a flat prior on its straight part, and a normal one that shrank rougher parts and later lags"
    between = (
        ", and the covariance between sites was the product of one over the response and one that shrank later lags "
        "toward zero and toward each other (Peng et al. 2009)"
    )
    return f"The overall surface{_of(results)} had {overall}{between if sites > 1 else ''}."
