"""A surface as a paper would describe it."""

from bayes_epi.errors import counted
from bayes_epi.models.surface.settings import GaussianProcess, ProcessConvolution
from bayes_epi.outputs.findings import Findings
from bayes_epi.outputs.words import in_words

_FIXED = {"mean": "mean", "sd": "field's SD", "range": "range", "noise_sd": "noise SD"}


def methods(findings: Findings) -> list[str]:
    settings, monitors = findings.settings, counted(len(findings.tables["validation"]), "monitor")
    return [
        *surface_methods(settings.surface, f"{settings.data.value} at {monitors}", bool(settings.data.date)),
        "The fit was checked by predicting each monitor from the others.",
    ]


def surface_methods(form: GaussianProcess | ProcessConvolution, readings: str, is_dated: bool) -> list[str]:
    fixed = [f"the {words} at {value:g}" for key, words in _FIXED.items() if (value := dict(form).get(key)) is not None]
    return [
        f"{'The logarithms of readings' if form.log else 'Readings'} of {readings} were modelled as a mean, plus "
        f"{_field(form)}{' that was independent from day to day' * is_dated}, plus normal noise (Lee et al. 2024).",
        *[f"The mean depended linearly on {form.covariates}."] * (form.covariates != "1"),
        *[f"Where the days allowed, the mean had a spline in time with {form.trend_df:g} degrees of freedom a year."]
        * (is_dated and form.mean is None and form.trend_df > 0),
        *([f"The analysis fixed {in_words(fixed)}."] if fixed else []),
    ]


def _field(form: GaussianProcess | ProcessConvolution) -> str:
    if isinstance(form, ProcessConvolution):
        return "a convolution of Gaussian kernels on a grid"
    kernel = "an exponential" if form.kernel == "exponential" else f"a Matérn {form.smoothness:g}"
    return f"a Gaussian process with {kernel} covariance"
