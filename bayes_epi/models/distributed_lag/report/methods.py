"""The lag model as a paper would describe it."""

from bayes_epi.errors import counted
from bayes_epi.models.distributed_lag.imputation.report.methods import imputation_methods
from bayes_epi.models.distributed_lag.report.present_levels import levels_methods
from bayes_epi.models.distributed_lag.settings import LagModelSettings
from bayes_epi.outputs.findings import Findings
from bayes_epi.outputs.words import modified_by
from bayes_epi.parts.families import FAMILIES
from bayes_epi.time_series.report.methods import attribution_methods, prior_methods, regression_methods

_LIKELIHOODS = {
    "full": "The confounders' coefficients had flat priors, and were sampled with the rest.",
    "profile": "The likelihood was maximised over the confounders' coefficients.",
    "normal": "Each site's likelihood was replaced by a normal approximation about its own fit.",
}


def methods(findings: Findings) -> list[str]:
    settings: LagModelSettings = findings.settings
    sites = findings.tables["first_stage"]["site"].nunique()
    family = FAMILIES[settings.family]
    sentences = [
        *regression_methods(findings, counted(sites, "site"), sites),
        *_strata(settings),
        *family.methods(by_site=True, is_sampled=settings.likelihood != "normal"),
        _LIKELIHOODS[settings.likelihood],
    ]
    if sites > 1:
        sentences.append("The sites' lag curves were normal about a national curve (Peng et al. 2009).")
    sentences += modified_by(settings.covariates) + levels_methods(settings)
    return sentences + prior_methods(findings, sites) + imputation_methods(findings) + attribution_methods(findings)


def _strata(settings: LagModelSettings) -> list[str]:
    curves = {
        "shared": "shared one lag curve at each site",
        "separate": "their own lag curves, whose departures from their national curves were independent",
    }
    text = f"The strata of {settings.data.stratum} had their own confounders' coefficients, and "
    return [f"{text}{curves[settings.stratum_curves]}."] if settings.data.stratum else []
