"""What the user must hear of the counts, and of priors that were scaled to the data."""

import pandas as pd

from bayes_epi.data.counts import warn_of_cut_counts, warn_of_underdispersion
from bayes_epi.data.detected import rewording
from bayes_epi.engine.distributed.site_share import SiteShare
from bayes_epi.errors import Note, counted
from bayes_epi.models.distributed_lag.imputation.model import ImputedLagModel
from bayes_epi.models.distributed_lag.imputation.sampler.imputed import ImputedExposure
from bayes_epi.models.distributed_lag.model import LagModel
from bayes_epi.models.distributed_lag.settings import LagModelSettings
from bayes_epi.outputs.methods import scaled_prior_notes
from bayes_epi.parts.priors.structured import leaves
from bayes_epi.parts.priors.tapered import TaperedFactor
from bayes_epi.parts.two_level.nested import NestedNormal
from bayes_epi.time_series.data.series import SiteDays, is_overdispersed
from bayes_epi.time_series.priors import WaveCovariance
from bayes_epi.time_series.report.scales import default_scales, listed_numbers, of_exposure


def dispersion_notes(by_series: pd.DataFrame, settings: LagModelSettings) -> list[Note]:
    pearson = by_series["pearson_dispersion"]
    overdispersed = is_overdispersed(pearson, by_series["days"])
    if settings.family != "poisson" or not overdispersed.any():
        return []
    text = (
        f"Counts vary more than a Poisson's at {counted(overdispersed.sum(), 'site')}, most at "
        f"'{by_series['site'][pearson.idxmax()]}' (dispersion {pearson.max():.2f}), so intervals are too narrow."
    )
    families = "quasipoisson" if settings.matching else "quasipoisson or negative_binomial"
    return [Note(f"{text} Consider family: {families}.", warning=True)]


def warn_of_counts(
    sites: list[SiteDays], by_series: pd.DataFrame, used: pd.DataFrame, settings: LagModelSettings
) -> None:
    data, pearson = settings.data, dict(zip(by_series["site"], by_series["pearson_dispersion"], strict=True))
    with rewording(sites[0].calendar.step.worded):
        if data.absent_days != "missing":
            warn_of_cut_counts({site.calendar.site: site.counts for site in sites}, data.outcome)
        warn_of_underdispersion(pearson, by_series["days"].to_numpy(), used["events"].to_numpy(), data.outcome)


def default_scale_notes(model: LagModel) -> list[Note]:
    hierarchy = model.hierarchy
    texts = default_scales(model.settings, model.terms, hierarchy.national_prior, hierarchy.site_prior)
    texts += _level_scales(model)
    if isinstance(model, ImputedLagModel):
        texts += [_variance_scale(exposure, model.data.sites.share) for exposure in model.imputed]
    return scaled_prior_notes(texts)


def _level_scales(model: LagModel) -> list[str]:
    if not isinstance(model.hierarchy, NestedNormal):
        return []
    return [
        f"at each level, the groups' departures from the overall curve{of_exposure(prior.exposure)} had half-normal "
        f"priors on their SDs at the first lag (level_sd), scaled by {listed_numbers(prior.scale.flatten().tolist())}"
        for prior in leaves(model.hierarchy.level_prior.priors[0])
        if isinstance(prior, TaperedFactor | WaveCovariance) and prior.is_scaled_to_data
    ]


def _variance_scale(exposure: ImputedExposure, share: SiteShare) -> str:
    guesses, name = share.join(exposure.model.variance_guess), "exposure" if exposure.is_lone else exposure.name
    return (
        f"each site's precision of log {name} had a gamma prior with shape {exposure.model.variance_shape:g}, "
        "whose mean was the reciprocal of the variance of its readings about their trend "
        f"({guesses.min():.3g} to {guesses.max():.3g})"
    )
