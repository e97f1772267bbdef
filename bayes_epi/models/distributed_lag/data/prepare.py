"""From settings to an analysis: read the data, fit each site, and say what was used."""

from collections.abc import Callable
from functools import partial
from itertools import compress

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from bayes_epi.data.sites import SiteDesign
from bayes_epi.engine.distributed.workers import ALONE, Workers
from bayes_epi.models.base import Analysis, Model
from bayes_epi.models.distributed_lag.data.exclusions import site_notes, sparse_site_notes
from bayes_epi.models.distributed_lag.data.fitted_sites import FittedSites, share_and_fit
from bayes_epi.models.distributed_lag.data.notes import default_scale_notes, dispersion_notes, warn_of_counts
from bayes_epi.models.distributed_lag.data.reading import read_daily_series
from bayes_epi.models.distributed_lag.imputation.data.assemble import imputed_data
from bayes_epi.models.distributed_lag.imputation.data.notes import excerpts, imputation_notes, residual_notes
from bayes_epi.models.distributed_lag.imputation.model import ImputedData, ImputedLagModel, ImputedSeparateCurvesModel
from bayes_epi.models.distributed_lag.model import LagModel
from bayes_epi.models.distributed_lag.settings import LagModelSettings
from bayes_epi.models.distributed_lag.strata import SeparateCurvesModel, shared_curve_model
from bayes_epi.parts.terms.exposures import Exposures
from bayes_epi.parts.terms.own_fits import effect_rows, stored
from bayes_epi.time_series.data.exposure_notes import correlation_table, exposure_notes, exposures_table
from bayes_epi.time_series.priors import check_prior
from bayes_epi.time_series.report.labels import series_names


def prepare(settings: LagModelSettings, device: torch.device, workers: Workers = ALONE) -> Analysis:
    read = read_daily_series(settings, device)
    sites, labels, imputation = read.sites, read.labels, read.imputation
    fitted, data_used = share_and_fit(read, settings, device, workers)
    notes = read.notes + site_notes(data_used, labels, read.origin)
    used = (data_used["left_out"] == "").to_numpy()
    share, fitted, used_sites = fitted.share, fitted.among(used), list(compress(sites, used))
    has_curve = used & ~(labels["site"].where(used).duplicated().to_numpy() & (settings.stratum_curves == "shared"))
    design, design_notes = read.covariates.design(has_curve, device)
    exposures = [site.exposures for site in used_sites]
    terms, names = Exposures.of([exposures], device), series_names(fitted.labels)
    notes += design_notes + exposure_notes(exposures, names, settings)
    if imputation:
        alone, days = partial(_model_of, device=device, workers=workers), fitted.fits.counts.shape[-1]
        model = _model(fitted, design, terms, imputed_data(imputation, used, share, days, terms, alone, device))
        notes += imputation_notes(imputation, used)
        if isinstance(model, ImputedLagModel) and model.is_joint:
            notes += residual_notes(imputation, used, names, fitted.fits, model.health, fitted.share)
    else:
        model = _model(fitted, design, terms)
        notes += sparse_site_notes(used_sites, data_used[used], settings)
    if attribution := fitted.attribution(terms):
        model.attribute(attribution)
    notes += check_prior(settings, model.design, fitted.fits.effects, read.origin, model.has_one_site)
    own_fits = fitted.share.join(fitted.fits.estimate), fitted.share.join(fitted.fits.covariance)
    by_series, first_stage = _first_stage(fitted, terms, *own_fits)
    notes += dispersion_notes(by_series, settings) + default_scale_notes(model)
    warn_of_counts(sites, by_series, data_used[used], settings)
    tables = {"data_used": _relabelled(data_used, labels), "first_stage": first_stage}
    if not settings.is_plain or settings.exposure_terms[0].increment == "iqr":
        tables["exposures"] = exposures_table(terms, exposures)
    if len(terms) > 1 and imputation:
        tables["readings_used"] = imputation.readings_used(used)
    if len(terms) > 1:
        tables["exposure_correlation"], warnings = correlation_table(terms, exposures, *own_fits)
        notes += warnings
    constants = stored(terms, names, *own_fits).merge(excerpts(imputation, used) if imputation else {})
    return Analysis(model, read.digests, notes, tables, constants, fitted.observations(model))


def _model(fitted: FittedSites, design: SiteDesign, terms: Exposures, imputed: ImputedData | None = None) -> LagModel:
    settings = fitted.settings
    one_curve: Callable[..., LagModel] = partial(ImputedLagModel, imputed) if imputed else LagModel
    separate: Callable[..., LagModel] = partial(ImputedSeparateCurvesModel, imputed) if imputed else SeparateCurvesModel
    if not settings.data.stratum:
        return one_curve(settings, fitted.fits, series_names(fitted.labels), design, fitted.share, terms=terms)
    kind = partial(shared_curve_model, kind=one_curve) if settings.stratum_curves == "shared" else separate
    return kind(settings, fitted.fits, fitted.labels, design, fitted.share, terms)


def _model_of(settings: LagModelSettings, device: torch.device, workers: Workers) -> Model:
    return prepare(settings, device, workers).model


def _relabelled(table: pd.DataFrame, labels: pd.DataFrame) -> pd.DataFrame:
    """Messages name a series in one piece, and tables by its site and its stratum."""
    return labels.join(table.drop(columns="site")).reset_index(drop=True)


def _first_stage(
    fitted: FittedSites, terms: Exposures, estimate: Tensor, covariance: Tensor
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """What is known of each series' own fit as a whole, and first_stage.csv, which has a row for each effect."""

    def of_all_sites(values: Tensor) -> np.ndarray:
        return fitted.share.join(values)[0, 0].cpu().numpy()

    fits, effects = fitted.fits, effect_rows(terms, estimate, covariance)
    first = {"days": fits.days, "dispersion": fits.scale}
    last = {"pearson_dispersion": fits.pearson} | fits.family.estimates()
    by_series = pd.DataFrame({name: of_all_sites(values) for name, values in (first | last).items()})
    by_series.insert(0, "site", series_names(fitted.labels))
    labels = [name for name in ("exposure", "at") if name in effects]
    order = ["site", *labels, *first, *effects.columns.drop(labels), *last]
    return by_series, _relabelled(by_series.join(effects)[order], fitted.labels)
