"""The pooling model as a paper would describe it."""

from bayes_epi.errors import counted
from bayes_epi.models.pooling.settings import PoolingSettings
from bayes_epi.outputs.findings import Findings
from bayes_epi.outputs.words import modified_by

_PRIORS = {
    "half_normal": "each between-site SD a half-normal prior",
    "uniform": "the between-site covariance a flat prior",
    "jeffreys": "the between-site covariance Jeffreys' prior",
    "uniform_shrinkage": "the between-site covariance a uniform shrinkage prior",
}


def methods(findings: Findings) -> list[str]:
    settings: PoolingSettings = findings.settings
    outcomes = len(findings.rows("pooled"))
    sites = len(findings.rows("site_effect")) // outcomes
    correlations = ", with a uniform prior on their correlations" * (
        outcomes > 1 and settings.prior.kind == "half_normal"
    )
    return [
        f"Estimates{f' of {outcomes} effects' * (outcomes > 1)} from {counted(sites, 'site')} were pooled in a "
        "two-level normal model, which took their sampling variances as known (Everson and Morris 2000).",
        *modified_by(settings.covariates),
        *["The sites' true effects were partly correlated in space, decaying exponentially with distance."]
        * bool(settings.data.place_columns),
        f"The mean had a flat prior, and {_PRIORS[settings.prior.kind]}{correlations}.",
        *["That covariance was drawn by importance resampling of constrained Wishart proposals."]
        * (settings.sampler.method == "everson_morris"),
    ]
