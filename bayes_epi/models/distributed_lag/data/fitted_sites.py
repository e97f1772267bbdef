"""Dealing the series among the workers, fitting each alone, and keeping track of which day is which."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np
import pandas as pd
import torch
from torch import Generator, Tensor

from bayes_epi.data.dates import are_numbered, for_table
from bayes_epi.data.sites import first_faults
from bayes_epi.engine.block import State
from bayes_epi.engine.distributed.site_share import SiteShare
from bayes_epi.engine.distributed.workers import Workers
from bayes_epi.engine.memory import require_room
from bayes_epi.engine.sites import ALL_SITES, SiteSums
from bayes_epi.errors import counted
from bayes_epi.models.batching import side_by_side
from bayes_epi.models.distributed_lag.data.exclusions import data_used_rows
from bayes_epi.models.distributed_lag.data.reading import DailySeries
from bayes_epi.models.distributed_lag.data.stacking import stack_sites, stacked_shape
from bayes_epi.models.distributed_lag.model import LagModel
from bayes_epi.models.distributed_lag.settings import LagModelSettings
from bayes_epi.models.distributed_lag.strata import codes
from bayes_epi.ops.in_parts import joined, site_parts
from bayes_epi.parts.families import FAMILIES
from bayes_epi.parts.families.first_stage import SiteFits, fit_sites
from bayes_epi.parts.observations import Observations, Prediction
from bayes_epi.parts.terms.exposures import Exposures
from bayes_epi.time_series.data.series import SiteDays
from bayes_epi.time_series.report.attributable import Attribution

# The most copies of the sites' designs that are held at once, as when one is left out.
DESIGN_COPIES = 2


@dataclass(frozen=True)
class FittedSites:
    """`labels` has a row for every series. The rest are of this worker's share."""

    settings: LagModelSettings
    labels: pd.DataFrame
    share: SiteShare
    days: list[SiteDays]
    fits: SiteFits

    def among(self, used: np.ndarray) -> "FittedSites":
        own = self.share.mask(used)
        fits = self.fits.at_sites(torch.tensor(own, device=self.fits.counts.device))
        labels = self.labels[used].reset_index(drop=True)
        return FittedSites(self.settings, labels, self.share.among(used), list(compress(self.days, own)), fits)

    @cached_property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """The series, and the day in its calendar, of each row that the fits use."""
        series, day = np.nonzero(self.fits.is_used[0, 0].cpu().numpy())
        for index, site in enumerate(() if self.settings.impute else self.days):  # usable days have closed ranks
            own = slice(*np.searchsorted(series, [index, index + 1]))
            day[own] = np.flatnonzero(site.usable)[day[own]]
        return series, day

    def observations(self, model: LagModel) -> Observations:
        (series, day), settings = self.places, self.settings
        rows = self.fits.is_used.flatten().nonzero()[:, 0]

        def used(values: Tensor) -> Tensor:
            return values.expand(-1, -1, *self.fits.counts.shape[2:]).flatten(2)[..., rows]

        def predict(state: State, generator: Generator | None) -> Prediction:
            return Prediction(model.fitted(state, generator).across_series().map(used))

        step = self.days[0].calendar.step
        dates = step.after(np.array([site.calendar.dates[0] for site in self.days])[series], day)
        labels = self.labels.iloc[self.share.mask(np.arange(len(self.labels)))[series]].reset_index(drop=True)
        return Observations(
            self.fits.counts.flatten()[rows],
            labels.assign(date=for_table(dates) if are_numbered(dates) else dates),
            predict,
            no_likelihood=settings.why_no_pointwise_likelihood,
            site_lengths=model.series_map.total(self.fits.is_used.sum(-1))[0, 0].cpu().numpy(),
            step=step,
        )

    def attribution(self, terms: Exposures) -> Attribution | None:
        """`terms` are those of every series."""
        settings, fits, lead = self.settings, self.fits, self.settings.most_lag
        if not any(settings.scenarios):
            return None
        length = fits.counts.shape[-1] if settings.impute else max(len(site.counts) for site in self.days)
        counts, exposures = np.zeros((len(self.days), length)), np.zeros((len(terms), len(self.days), lead + length))
        counts[self.places] = fits.counts[fits.is_used].cpu().numpy()
        for index, site in enumerate(self.days):
            exposures[:, index, lead : lead + len(site.counts)] = np.nan_to_num([s.values for s in site.exposures])
        strata = self.labels.get("stratum", pd.Series("", self.labels.index))
        membership = fits.counts.new_tensor(np.eye(strata.nunique())[:, self.share.mask(codes(strata))])
        events, *readings = (fits.counts.new_tensor(array)[None, None] for array in (counts, *exposures))
        return Attribution(
            scenarios=settings.scenarios,
            labels=settings.scenario_labels,
            terms=terms.at_sites(self.share.pick(range(len(self.labels)))),
            counts=events,
            exposures=readings,
            lead=lead,
            strata=sorted(set(strata)) if settings.data.stratum else [],
            membership=membership,
            over_sites=self.share,
        )


def share_and_fit(
    read: DailySeries, settings: LagModelSettings, device: torch.device, workers: Workers
) -> tuple[FittedSites, pd.DataFrame]:
    """This worker's fits, and data_used.csv. If one's sites are all left out, they are dealt again."""
    sites, labels, imputation = read.sites, read.labels, read.imputation
    work = imputation.work() if imputation else [len(site.counts) for site in sites]
    wanted = imputation.sound if imputation else np.ones(len(sites), bool)
    stay_together = imputation or settings.stratum_curves == "shared"
    owners = codes(labels["site"]) if stay_together else np.arange(len(sites))
    while True:
        share = SiteShare.deal_together(workers, work, wanted, owners)
        own = imputation.filled_series(share) if imputation else share.pick(sites)
        fits, data_used = _fit_and_count(own, settings, device, share)
        faults = [imputation.faults] if imputation else []
        faults += [read.knot_faults, data_used.pop("left_out"), read.covariates.faults]
        data_used = data_used.join(imputation.data_used()) if imputation else data_used
        data_used["left_out"] = first_faults(*faults)
        wanted = (data_used["left_out"] == "").to_numpy()
        if share.survives(wanted) or not wanted.any():
            return FittedSites(settings, labels, share, own, fits), data_used


def fit_replicates(
    replicates: Sequence[Sequence[SiteDays]],
    settings: LagModelSettings,
    device: torch.device,
    over_sites: SiteSums = ALL_SITES,
) -> SiteFits:
    """Every site's own regression, in every replicate. A single fit is one replicate."""
    shape = max(stacked_shape(sites, bool(settings.impute), over_sites) for sites in replicates)
    count = len(replicates[0])
    design = torch.empty(len(replicates), 1, count, *shape, dtype=torch.float64, device=device)
    parts = []
    for some in site_parts(count, len(replicates) * math.prod(shape)):
        series, *others = (stack_sites(sites[some], bool(settings.impute), device, shape) for sites in replicates)
        if others:
            names = ["columns", "counts", "population", *(["sets"] if settings.matching else [])]
            series = replace(series, **side_by_side([series, *others], *names))
            others.clear()
        fits = fit_sites(series, FAMILIES[settings.family])
        design[:, :, some] = fits.design
        parts.append(replace(fits, design=design[:, :, :0]))
    return replace(joined(parts), design=design)


def _fit_and_count(
    sites: list[SiteDays], settings: LagModelSettings, device: torch.device, share: SiteShare
) -> tuple[SiteFits, pd.DataFrame]:
    with share.workers.failing_together():  # a formula may fail at one worker's site
        _require_memory(sites, settings, device)
        lost = [site.lost_days() for site in sites]
    fits = fit_replicates([sites], settings, device, share)
    return fits, share.join_rows(data_used_rows(sites, lost, fits, settings))


def _require_memory(sites: list[SiteDays], settings: LagModelSettings, device: torch.device) -> None:
    """Before any design but the longest site's is built."""
    longest = max(sites, key=lambda site: len(site.counts))
    days, width = len(longest.counts), longest.confounder_count + longest.effects
    purpose = f"{counted(len(sites), 'site')} of {counted(days, 'day')} and {counted(width, 'column')}"
    remedy = "Use fewer confounder columns, as with a smaller df, or share the sites among workers on several machines."
    require_room({purpose: DESIGN_COPIES * 8 * len(sites) * days * width}, settings.sampler, device, remedy)
