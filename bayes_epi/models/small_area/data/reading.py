"""From settings to a panel for each stratum, with the areas' covariates and neighbours. Fits and studies read here."""

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import pandas as pd
import torch

from bayes_epi.data.counts import warn_of_cut_counts
from bayes_epi.data.detected import rewording
from bayes_epi.data.neighbours.graph import AreaGraph
from bayes_epi.data.neighbours.labels import matched, remark_on_zeros
from bayes_epi.data.neighbours.read import read_neighbours
from bayes_epi.data.sites import Covariates, SiteDesign, SiteFacts, first_faults, left_out_notes
from bayes_epi.data.steps import TimeStep
from bayes_epi.data.table import load_table
from bayes_epi.errors import InputError, Note
from bayes_epi.models.small_area.data.panel import Panel
from bayes_epi.models.small_area.settings import SmallAreaSettings
from bayes_epi.parts.terms.series import ExposureSeries, placed
from bayes_epi.time_series.data.reading import CountSeries, read_count_series
from bayes_epi.time_series.data.series import SiteDays, readings_of
from bayes_epi.time_series.report.labels import series_names


@dataclass(frozen=True)
class AreaLabels:
    """A *site* has a curve. It is an area, or with separate curves one stratum of an area."""

    areas: list[str]
    strata: list[str]
    """Empty where there are none."""
    sites: list[str]
    site_of: np.ndarray
    """`[area, stratum]`: each series' site, or -1 where an area lacks a stratum."""

    @property
    def series_of_sites(self) -> tuple[np.ndarray, np.ndarray]:
        """Each site's area, and its first stratum."""
        area, stratum = np.nonzero(self.site_of >= 0)
        first = np.unique(self.site_of[area, stratum], return_index=True)[1]
        return area[first], stratum[first]


@dataclass(frozen=True)
class AreaSeries:
    origin: str
    step: TimeStep
    labels: AreaLabels
    panels: list[Panel]
    exposures: list[ExposureSeries]
    """With all the areas' readings as their values."""
    covariates: SiteDesign
    """With a row for each site."""
    graph: AreaGraph | None
    series: pd.DataFrame
    """Each one's `site`, any `stratum`, and why it was `left_out`."""
    digests: dict[str, str]
    notes: list[Note]


def read_areas(settings: SmallAreaSettings, device: torch.device) -> AreaSeries:
    read = read_count_series(settings)
    settings, step = read.settings, read.sites[0].calendar.step
    if settings.data.absent_days != "missing":
        with rewording(step.worded):
            warn_of_cut_counts({site.calendar.site: site.counts for site in read.sites}, settings.data.outcome)
    covariates, digests = _covariates(read)
    empty = ["" if len(site.counts) else "it has no row with a value." for site in read.sites]
    series = read.labels.assign(left_out=first_faults(covariates.faults, empty))
    notes = read.notes + left_out_notes(series.assign(site=series_names(series)), read.origin)
    used = (series["left_out"] == "").to_numpy()
    labels, sites = _labels(series[used], settings), list(compress(read.sites, used))
    if settings.has_site_curves and len(labels.areas) < 2:
        raise InputError(f"{read.origin} has one area, which has no other to differ from. Use `site_curves: shared`.")
    area, stratum = np.nonzero(labels.site_of >= 0)
    has_curve = used.copy()
    has_curve[used] = np.diff(labels.site_of[area, stratum], prepend=-1) > 0
    design, design_notes = covariates.design(has_curve, device)
    graph = None
    if settings.neighbours:
        graph, of_graph = read_neighbours(settings.neighbours, labels.areas, set(series["site"]) - set(labels.areas))
        digests |= of_graph
    exposures = _over_all_areas(sites, area, read.origin)
    members = [stratum == each for each in range(labels.site_of.shape[1])]
    panels = [Panel.of(list(compress(sites, own)), area[own].tolist(), exposures) for own in members]
    return AreaSeries(
        read.origin,
        step,
        labels,
        panels,
        exposures,
        design,
        graph,
        series,
        read.digests | digests,
        notes + design_notes,
    )


def _covariates(read: CountSeries) -> tuple[Covariates, dict[str, str]]:
    sites, settings = list(read.labels["site"]), read.settings
    if not settings.site_data:
        return Covariates(settings.covariates, read.facts(sites)), {}
    table = replace(load_table(settings.site_data), groups=read.own_table.groups)
    written = table.labels(settings.site_data.site)
    meanings = matched(written, sites)
    remark_on_zeros(meanings, table.source.detected)
    facts = SiteFacts.of_site_data(sites, table, np.array([meanings.get(each, each) for each in written], object))
    return Covariates(settings.covariates, facts), facts.digests


def _labels(series: pd.DataFrame, settings: SmallAreaSettings) -> AreaLabels:
    """`series` are in order of area and stratum."""
    area, areas = pd.factorize(series["site"])
    stratum, strata = pd.factorize(series.get("stratum", pd.Series("", series.index)), sort=True)
    is_separate, site_of = settings.stratum_curves == "separate", np.full((len(areas), len(strata)), -1)
    site_of[area, stratum] = np.arange(len(series)) if is_separate else area
    sites = series_names(series) if is_separate else list(areas)
    return AreaLabels(list(areas), list(strata) if settings.data.stratum else [], sites, site_of)


def _over_all_areas(sites: list[SiteDays], area: np.ndarray, origin: str) -> list[ExposureSeries]:
    """Knots, percentiles and increments are those of all the readings together."""
    starts = np.flatnonzero(np.diff(area, prepend=-1)).tolist()
    by_area = [sites[start:end] for start, end in zip(starts, [*starts[1:], len(sites)], strict=True)]
    exposures = []
    for index, series in enumerate(sites[0].exposures):
        readings = np.concatenate([readings_of(strata, index) for strata in by_area])
        (whole,) = placed([replace(series, values=readings)], [readings], [0])
        if whole.fault:
            raise InputError(f"{origin}: {whole.fault.replace(' there', '')}")
        exposures.append(whole)
    return exposures
