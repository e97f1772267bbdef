"""Many sets of counts as one batch. They share their areas, covariates, neighbours and columns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from bayes_epi.models.batching import Batching, Member, Replicate, layout_of
from bayes_epi.models.small_area.data.assemble import areas_of, fit_replicates, padded_strata
from bayes_epi.models.small_area.data.prepare import prior_notes
from bayes_epi.models.small_area.data.reading import AreaSeries, read_areas
from bayes_epi.models.small_area.model import SmallAreaModel
from bayes_epi.models.small_area.sampler.likelihood import StratumCounts
from bayes_epi.models.small_area.settings import SmallAreaSettings
from bayes_epi.parts.terms.exposures import Exposures


@dataclass(frozen=True)
class _Member:
    settings: SmallAreaSettings
    series: AreaSeries
    strata: list[StratumCounts]


def read(replicate: Replicate, device: torch.device) -> Member[_Member] | None:
    """A data set that asks for attributable numbers is fitted alone."""
    settings: SmallAreaSettings = replicate.settings
    if any(settings.scenarios):
        return None
    series = read_areas(settings, device)
    strata, _ = padded_strata(series, np.arange(len(series.labels.areas)), settings, device)
    shapes = [(each.columns.shape[-2], each.date_columns.shape) for each in strata]
    layout = layout_of(series.labels, vars(series.covariates), series.graph and series.graph.pairs, shapes)
    return Member(layout, _Member(settings, replace(series, panels=[]), strata))


def stack(members: Sequence[_Member], device: torch.device) -> SmallAreaModel:
    settings, series = members[0].settings, members[0].series
    areas = areas_of(series, settings, device)
    fit = fit_replicates([member.strata for member in members], areas, settings, series.origin)
    prior_notes(settings, fit, areas, series.origin)
    return SmallAreaModel(settings, fit, areas, Exposures.of([[each.series.exposures] for each in members], device))


BATCHING = Batching(read, stack)
