"""From settings to an analysis: read the areas, fit the curve that they share, and say what was used."""

import numpy as np
import pandas as pd
import torch

from bayes_epi.data.sites import SiteDesign
from bayes_epi.engine.distributed.site_share import SiteShare
from bayes_epi.engine.distributed.workers import ALONE, Workers
from bayes_epi.errors import Note
from bayes_epi.models.base import Analysis
from bayes_epi.models.small_area.data.assemble import areas_of, fit_replicates, padded_strata
from bayes_epi.models.small_area.data.notes import data_notes, data_used_table
from bayes_epi.models.small_area.data.reading import AreaSeries, read_areas
from bayes_epi.models.small_area.model import Areas, SmallAreaModel
from bayes_epi.models.small_area.report.attributable import AreaAttribution
from bayes_epi.models.small_area.report.observations import observations_of
from bayes_epi.models.small_area.sampler.shared_fit import SharedFit
from bayes_epi.models.small_area.settings import SmallAreaSettings
from bayes_epi.outputs.methods import scaled_prior_notes
from bayes_epi.parts.terms.exposures import Exposures
from bayes_epi.parts.terms.own_fits import effect_rows, stored
from bayes_epi.time_series.data.exposure_notes import correlation_table, exposure_notes, exposures_table
from bayes_epi.time_series.priors import check_prior
from bayes_epi.time_series.report.scales import default_scales

ALL_AREAS = ["all"]


def prepare(settings: SmallAreaSettings, device: torch.device, workers: Workers = ALONE) -> Analysis:
    read = read_areas(settings, device)
    data_used = data_used_table(read)
    share = _dealt(read, data_used, workers)
    areas, held = areas_of(read, settings, device, share), np.unique(share.mask(read.labels.series_of_sites[0]))
    with workers.failing_together():
        strata, layouts = padded_strata(read, held, settings, device)
    fit, terms = fit_replicates([strata], areas, settings, read.origin), Exposures.of([[read.exposures]], device)
    del strata
    notes = read.notes + data_notes(read, data_used, fit, settings) + prior_notes(settings, fit, areas, read.origin)
    model = SmallAreaModel(settings, fit, areas, terms, AreaAttribution.of(read, held, terms, settings, share))
    notes += exposure_notes([read.exposures], ALL_AREAS, settings)
    notes += scaled_prior_notes(default_scales(settings, terms, model.priors.national, model.priors.site))
    tables = {"data_used": data_used, "shared_fit": _shared_fit_table(model)}
    if not settings.is_plain or settings.exposure_terms[0].increment == "iqr":
        tables["exposures"] = exposures_table(terms, [read.exposures])
    if len(terms) > 1:
        by_stratum = [panel.exposures for panel in read.panels]
        tables["exposure_correlation"], warnings = correlation_table(terms, by_stratum, *model.shared_estimate())
        notes += warnings
    constants = stored(terms, ALL_AREAS, *model.shared_estimate()).merge(read.graph.stored() if read.graph else {})
    return Analysis(model, read.digests, notes, tables, constants, observations_of(model, read, layouts, held))


def prior_notes(settings: SmallAreaSettings, fit: SharedFit, areas: Areas, origin: str) -> list[Note]:
    """Only the areas that have events can make a flat prior on their covariance proper."""
    informative = int((fit.counts.events > 0).sum(-1).min())
    design = SiteDesign(areas.design[:, :, :informative], areas.covariates.unscaling, areas.covariates.names)
    return check_prior(settings, design, fit.national.shape[-1], origin, one_site=not settings.has_site_curves)


def _dealt(read: AreaSeries, data_used: pd.DataFrame, workers: Workers) -> SiteShare:
    """An area's strata stay together."""
    used, site_of = data_used[data_used["left_out"] == ""], read.labels.site_of
    days = np.bincount(site_of[site_of >= 0], used["days_used"])
    return SiteShare.deal_together(workers, days.tolist(), days > 0, read.labels.series_of_sites[0])


def _shared_fit_table(model: SmallAreaModel) -> pd.DataFrame:
    """shared_fit.csv. Its dispersion is Pearson's, over all the strata."""
    fit, rows = model.fit, effect_rows(model.terms, *model.shared_estimate())
    return rows.assign(pearson_dispersion=float(fit.counts.squared_residuals.sum() / fit.residual_df.sum()))
