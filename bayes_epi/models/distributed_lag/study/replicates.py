"""Many multi-site series as one batch. They share their sites, and the days on which exposure is measured."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from bayes_epi.data.sites import SiteDesign
from bayes_epi.models.batching import Batching, Member, Misfits, Replicate, layout_of, side_by_side
from bayes_epi.models.distributed_lag.data.exclusions import fit_faults
from bayes_epi.models.distributed_lag.data.fitted_sites import fit_replicates
from bayes_epi.models.distributed_lag.data.reading import DailySeries, read_daily_series
from bayes_epi.models.distributed_lag.data.stacking import stacked_shape
from bayes_epi.models.distributed_lag.imputation.data.one_exposure import UnfittedExposure
from bayes_epi.models.distributed_lag.imputation.model import ImputedData, ImputedLagModel
from bayes_epi.models.distributed_lag.imputation.report.tables import ExposureSites
from bayes_epi.models.distributed_lag.imputation.sampler.site_series import SeriesOfSites
from bayes_epi.models.distributed_lag.model import LagModel
from bayes_epi.models.distributed_lag.settings import LagModelSettings
from bayes_epi.parts.terms.exposures import Exposures
from bayes_epi.time_series.priors import check_prior


@dataclass(frozen=True)
class _Member:
    settings: LagModelSettings
    series: DailySeries
    covariates: SiteDesign
    exposures: list[UnfittedExposure]
    """Those that are imputed."""


def read(replicate: Replicate, device: torch.device) -> Member[_Member] | None:
    """A data set that loses a site, has strata or asks for attributable numbers is fitted alone."""
    settings: LagModelSettings = replicate.settings
    if settings.data.stratum or any(settings.scenarios):
        return None
    series = read_daily_series(settings, device)
    sites, imputation = series.sites, series.imputation
    if any(series.covariates.faults + series.knot_faults) or (imputation and not imputation.sound.all()):
        return None
    design, _ = series.covariates.design(np.ones(len(sites), bool), device)
    check_prior(settings, design, sites[0].effects, series.origin)
    # Which sets have an event is a matter of chance, so matched replicates need agree only in their calendars.
    keeps_calendar = bool(settings.impute or settings.matching)
    layout: list[object] = [list(series.labels["site"]), vars(design), [site.confounder_count for site in sites]]
    layout += [[len(site.counts) for site in sites], stacked_shape(sites, keeps_calendar)]
    layout.append([exposure.index for exposure in imputation.exposures] if imputation else [])
    exposures = imputation.unfitted() if imputation else []
    for exposure in exposures:
        model = exposure.model
        layout += [model.layout.modelled, model.layout.known, model.is_censored, model.trend_basis.shape]
    return Member(layout_of(*layout), _Member(settings, series, design, exposures))


def stack(members: Sequence[_Member], device: torch.device) -> LagModel:
    first, replicates = members[0], [member.series.sites for member in members]
    terms = Exposures.of([[site.exposures for site in sites] for sites in replicates], device)
    imputation, first_fits = first.series.imputation, []
    for at, exposure in enumerate(imputation.exposures if imputation else ()):
        unfitted = _side_by_side([member.exposures[at] for member in members])
        first_fits.append(unfitted.first_fit(terms.terms[exposure.index]))
    for at, member in enumerate(members):
        if member.series.imputation:
            replicates[at] = member.series.imputation.filled_with(first_fits, replicate=at)
    fits = fit_replicates(replicates, first.settings, device)
    loses_a_site = torch.stack(list(fit_faults(fits).values())).any(0).flatten(1).any(1)
    if loses_a_site.any():
        raise Misfits(loses_a_site.nonzero()[:, 0].tolist())
    names = list(first.series.labels["site"])
    if not imputation:
        return LagModel(first.settings, fits, names, first.covariates, terms=terms)
    dates = np.array([site.calendar.dates[0] for site in first.series.sites])
    one_each = SeriesOfSites(imputation.owners, device)
    data = ImputedData(imputation.placed(first_fits), ExposureSites(names, dates), one_each)
    return ImputedLagModel(data, first.settings, fits, names, first.covariates, terms=terms)


def _side_by_side(exposures: Sequence[UnfittedExposure]) -> UnfittedExposure:
    models = [each.model for each in exposures]
    parts = side_by_side(models, "readings", "log_readings", "fixed_trend", "variance_guess")
    if not all(torch.equal(model.trend_basis, models[0].trend_basis) for model in models):
        parts |= side_by_side(models, "trend_basis")
    return replace(exposures[0], model=replace(models[0], **parts), **side_by_side(exposures, "trend"))


BATCHING = Batching(read, stack)
