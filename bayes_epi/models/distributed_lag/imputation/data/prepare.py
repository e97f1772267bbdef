"""The steps that imputation adds before the series are fitted. A site has a *series* of counts for each stratum."""

from collections.abc import Sequence
from itertools import chain

import numpy as np
import pandas as pd
import torch

from bayes_epi.data.cautions import warn_of_outcome_in
from bayes_epi.data.design import Design
from bayes_epi.data.sites import first_faults
from bayes_epi.data.table import Table
from bayes_epi.engine.distributed.site_share import WHOLE, SiteShare
from bayes_epi.errors import Note
from bayes_epi.models.distributed_lag.imputation.data.choice import is_imputed
from bayes_epi.models.distributed_lag.imputation.data.one_exposure import (
    ExposureToImpute,
    UnfittedExposure,
    with_exposures_of,
)
from bayes_epi.models.distributed_lag.imputation.data.one_series import (
    on_one_calendar,
    pooled_readings,
    with_pooled_readings,
    with_series,
)
from bayes_epi.models.distributed_lag.imputation.data.readings import SiteReadings
from bayes_epi.models.distributed_lag.imputation.sampler.first_fit import FirstFit
from bayes_epi.models.distributed_lag.imputation.sampler.imputed import ImputedExposure
from bayes_epi.models.distributed_lag.settings import LagModelSettings
from bayes_epi.time_series.data.series import SiteDays

# A rough figure for what a missing day adds to a sweep, in measured days. It only balances the workers.
MISSING_DAY_WORK = 4


def ready_to_impute(
    series: Sequence[SiteDays], owners: np.ndarray, settings: LagModelSettings
) -> tuple[list[SiteDays], list[int], list[Note]]:
    """The series with each site's strata made alike, the places of the exposures to impute, and notes on the choice.

    `owners` numbers each series' site, in rising order.
    """
    if not settings.impute:
        return list(series), [], []
    sites = [on_one_calendar([series[at] for at in own]) for own in _members(owners)]
    chosen, notes = [], []
    for index, name in enumerate(settings.data.exposure_names):
        is_chosen, own_notes = is_imputed(name, [pooled_readings(strata, index) for strata in sites], settings)
        notes += own_notes
        if is_chosen:
            chosen.append(index)
            sites = [with_pooled_readings(strata, index) for strata in sites]
    return list(chain.from_iterable(sites) if chosen else series), chosen, notes


class Imputation:
    """Its methods' masks, shares and results are by series, unless they say otherwise."""

    def __init__(
        self,
        tables: Sequence[Table],
        series: Sequence[SiteDays],
        labels: pd.DataFrame,
        chosen: Sequence[int],
        settings: LagModelSettings,
        device: torch.device,
    ) -> None:
        """`tables` has the one that each series was read from."""
        self.settings, self._series, self._device = settings, series, device
        self.owners, names = pd.factorize(labels["site"])
        self.site_names, self._members = list(names), _members(self.owners)
        self.calendars = [series[own[0]].calendar for own in self._members]
        self.is_lone = len(settings.data.exposure_names) == 1
        keys = {index: settings.exposure_models[settings.data.exposure_names[index]] for index in chosen}
        self._margin = max(settings.most_lag, *(own.order for own in keys.values()))
        self._days = max(len(each.counts) for each in series)
        self.exposures, self.predictor_names = [], dict[int, list[str]]()
        for index, own in keys.items():
            by_site = [series[members[0]].exposures[index] for members in self._members]
            predictors, self.predictor_names[index] = self._predictors(tables, own.predictors)
            readings = [SiteReadings.of(s.values, x, own) for s, x in zip(by_site, predictors, strict=True)]
            self.exposures.append(ExposureToImpute(index, by_site, readings, own, self._margin, device))
        faults = first_faults(*([site.fault(each.name) for site in each.readings] for each in self.exposures))
        self.faults = [faults[site] for site in self.owners]
        self.sound = np.array(self.faults) == ""

    def sites_of(self, used: np.ndarray) -> np.ndarray:
        """Which sites have a series that is `used`."""
        return np.bincount(self.owners, used) > 0

    def data_used(self) -> pd.DataFrame:
        """Each series' row repeats its site's. Several exposures have their counts in `readings_used`."""
        tables = [pd.DataFrame([site.data_used() for site in each.readings]) for each in self.exposures]
        by_site = tables[0] if self.is_lone else pd.DataFrame({"daily": np.all([t["daily"] for t in tables], 0)})
        return by_site.iloc[self.owners].reset_index(drop=True)

    def readings_used(self, used: np.ndarray) -> pd.DataFrame:
        """A row for each site that is used, and each exposure that is imputed."""
        return pd.DataFrame(
            {"site": self.site_names[site], "exposure": each.name, "days_spanned": len(self.calendars[site].dates)}
            | each.readings[site].data_used()
            for site in np.flatnonzero(self.sites_of(used)).tolist()
            for each in self.exposures
        )

    def measured(self, exposure: int) -> list[np.ndarray]:
        """Each site's readings of any exposure, whether or not it is imputed."""
        return [pooled_readings([self._series[at] for at in own], exposure) for own in self._members]

    def work(self) -> list[float]:
        """Each series' part in a sweep's time. Every one is padded to the longest."""
        missing = np.sum([[(site.modelled & ~site.known).sum() for site in e.readings] for e in self.exposures], 0)
        return (self._days + MISSING_DAY_WORK * missing[self.owners]).tolist()

    def unfitted(self) -> list[UnfittedExposure]:
        """Each exposure's model, at all the sound sites."""
        return [each.unfitted(self.sites_of(self.sound), self._days) for each in self.exposures]

    def filled_series(self, share: SiteShare) -> list[SiteDays]:
        """This worker's, with a first estimate of each missing day's expectation."""
        for each in self.exposures:
            each.forget_fits()
        return self.filled_with(self._sound_fits(share), share) if self.sound.any() else share.pick(self._series)

    def filled_with(self, fits: Sequence[FirstFit], share: SiteShare = WHOLE, replicate: int = 0) -> list[SiteDays]:
        """`fits` are each exposure's, to this worker's sound sites."""
        series, sound, owners = share.pick(self._series), share.mask(self.sound), share.mask(self.owners)
        places = np.unique(owners[sound], return_inverse=True)[1]
        for each, fit in zip(self.exposures, fits, strict=True):
            means, bases = (x[replicate, 0, ..., self._margin :].cpu().numpy() for x in (fit.exposure, fit.expanded))
            is_linear = each.series[0].exposure.response.is_linear
            for at, place in zip(np.flatnonzero(sound).tolist(), places, strict=True):
                site = each.readings[owners[at]]
                days = slice(len(site.exposure))
                values = np.where(site.modelled, means[place, days], site.exposure)
                series[at] = with_series(series[at], each.index, values, None if is_linear else bases[place, :, days].T)
        return series

    def fits_behind(self, share: SiteShare, used: np.ndarray, days: int) -> list[ImputedExposure]:
        """The fits for the sites that are used, with the very exposures that their regressions were given."""
        sites, of_sites = self.sites_of(used), share.by_owner(self.owners)
        stays = torch.tensor(of_sites.mask(sites)[of_sites.mask(self.sites_of(self.sound))], device=self._device)
        pairs = zip(self.exposures, self._sound_fits(share), strict=True)
        return self.placed([with_exposures_of(e.first_fit(sites, days, of_sites), given, stays) for e, given in pairs])

    def placed(self, fits: Sequence[FirstFit]) -> list[ImputedExposure]:
        """Each exposure's fit, with its place among all the exposures."""
        return [ImputedExposure(fit, each.index, self.is_lone) for each, fit in zip(self.exposures, fits, strict=True)]

    def _sound_fits(self, share: SiteShare) -> list[FirstFit]:
        sites, of_sites = self.sites_of(self.sound), share.by_owner(self.owners)
        return [each.first_fit(sites, self._days, of_sites) for each in self.exposures]

    def _predictors(self, tables: Sequence[Table], formula: str) -> tuple[list[np.ndarray], list[str]]:
        """Each site's `[day, column]`, from the stratum that has them on the most days, and the columns they read."""
        designs, data = {}, self.settings.data
        for key, table in {id(table): table for table in tables}.items():
            designs[key] = Design(formula, table, "impute.predictors", data.date, intercept=True)
            warn_of_outcome_in(table, designs[key].formula, "impute.predictors", data.outcome)
        by_site = [
            min((designs[id(tables[at])].build(self._series[at].calendar).values for at in own), key=_incomplete_days)
            for own in self._members
        ]
        return by_site, designs[id(tables[0])].formula.names


def _members(owners: np.ndarray) -> list[list[int]]:
    return [own.tolist() for own in np.split(np.arange(len(owners)), np.flatnonzero(np.diff(owners)) + 1)]


def _incomplete_days(predictors: np.ndarray) -> int:
    return int(np.isnan(predictors).any(1).sum())
