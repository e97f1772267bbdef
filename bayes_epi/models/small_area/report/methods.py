"""The small-area model as a paper would describe it."""

from bayes_epi.errors import counted
from bayes_epi.models.small_area.settings import SmallAreaSettings
from bayes_epi.outputs.findings import Findings
from bayes_epi.outputs.words import BYM2_METHODS, modified_by
from bayes_epi.parts.families.negative_binomial import PRIOR_SCALE
from bayes_epi.time_series.report.methods import attribution_methods, prior_methods, regression_methods

_DISPERSION = {
    "poisson": [],
    "quasipoisson": ["Overdispersion was allowed for by dividing the log likelihood by its Pearson dispersion."],
    "negative_binomial": [
        "The counts had the variance μ + αμ² about their mean μ, and α was sampled with the rest, under a half-normal "
        f"prior with scale {PRIOR_SCALE:g} on its square root."
    ],
}
_CURVES = {
    "shared": ["All areas shared one curve."],
    "independent": ["Each area's curve departed from the overall one by an independent normal amount."],
    "spatial": ["Each area's curve departed from the overall one by a normal amount.", BYM2_METHODS],
}


def methods(findings: Findings) -> list[str]:
    settings: SmallAreaSettings = findings.settings
    areas, curves = findings.used["site"].nunique(), {"shared": "one curve", "separate": "curves of their own"}
    sentences = regression_methods(findings, counted(areas, "small area"), bases=1)
    sentences.append(
        "Each area had a baseline rate of its own, and the confounders' coefficients had flat priors and were shared "
        "by all areas, as in a case time series (Gasparrini 2022)."
    )
    if settings.data.stratum:
        sentences.append(
            f"The strata of {settings.data.stratum} had their own rates, confounders' coefficients and dispersion, and "
            f"{curves[settings.stratum_curves]}."
        )
    sentences += _DISPERSION[settings.family] + _CURVES[settings.site_curves] + modified_by(settings.covariates)
    if settings.has_site_curves or settings.prior.kind == "tapered":
        sentences += prior_methods(findings, areas if settings.has_site_curves else 1)
    else:
        is_flat = getattr(settings.prior, "national_sd", None) is None
        sentences.append(f"The curve's coefficients had {'flat' if is_flat else 'normal'} priors.")
    return sentences + attribution_methods(findings)
