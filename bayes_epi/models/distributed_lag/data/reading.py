"""From settings to every series with its knots and covariates. A fit and a study both read their data here."""

from dataclasses import dataclass

import pandas as pd
import torch

from bayes_epi.data.sites import Covariates
from bayes_epi.errors import Note
from bayes_epi.models.distributed_lag.data.site_groups import read_covariates
from bayes_epi.models.distributed_lag.data.stacking import with_knots
from bayes_epi.models.distributed_lag.imputation.data.prepare import Imputation, ready_to_impute
from bayes_epi.models.distributed_lag.settings import LagModelSettings
from bayes_epi.time_series.data.reading import read_count_series
from bayes_epi.time_series.data.series import SiteDays


@dataclass(frozen=True)
class DailySeries:
    origin: str
    sites: list[SiteDays]
    labels: pd.DataFrame
    """Each series' `site`, and any `stratum`."""
    covariates: Covariates
    imputation: Imputation | None
    digests: dict[str, str]
    notes: list[Note]

    @property
    def knot_faults(self) -> list[str]:
        """For each series, why it cannot bear a response, or nothing."""
        return [next(filter(None, (series.fault for series in site.exposures)), "") for site in self.sites]


def read_daily_series(settings: LagModelSettings, device: torch.device) -> DailySeries:
    read = read_count_series(settings)
    settings, labels, owners = read.settings, read.labels, pd.factorize(read.labels["site"])[0]
    sites, to_impute, choice_notes = ready_to_impute(read.sites, owners, settings)
    sites, facts = with_knots(sites, owners), read.facts(list(labels["site"]))
    covariates = read_covariates(settings, facts)
    imputation = Imputation(read.tables, sites, labels, to_impute, settings, device) if to_impute else None
    digests = read.digests | facts.digests
    return DailySeries(read.origin, sites, labels, covariates, imputation, digests, read.notes + choice_notes)
