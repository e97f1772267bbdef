"""Several series at a site, such as age groups. Each has its own confounders' coefficients and dispersion."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd
import torch

from bayes_epi.data.sites import SiteDesign
from bayes_epi.engine.distributed.site_share import SiteShare
from bayes_epi.models.distributed_lag.data.site_groups import within_strata
from bayes_epi.models.distributed_lag.model import LagModel
from bayes_epi.models.distributed_lag.sampler.series_map import SharedCurveMap
from bayes_epi.models.distributed_lag.settings import LagModelSettings
from bayes_epi.parts.families.first_stage import SiteFits
from bayes_epi.parts.terms.exposures import Exposures
from bayes_epi.time_series.curves import by_stratum
from bayes_epi.time_series.report.labels import series_names


def codes(labels: pd.Series) -> np.ndarray:
    """Each label's place among the distinct ones, sorted."""
    return pd.factorize(labels, sort=True)[0]


def shared_curve_model(
    settings: LagModelSettings,
    fits: SiteFits,
    labels: pd.DataFrame,
    covariates: SiteDesign,
    share: SiteShare,
    terms: Exposures | None = None,
    kind: Callable[..., LagModel] = LagModel,
) -> LagModel:
    """`fits`, `labels`, `share` and `terms` are by series, and `covariates` by site."""
    site, stratum = codes(labels["site"]), codes(labels["stratum"])
    own = (np.unique(share.mask(site), return_inverse=True)[1], share.mask(stratum))
    own_site, own_stratum = (torch.tensor(part, device=fits.counts.device) for part in own)
    series_map = SharedCurveMap(own_site, own_stratum, int(stratum.max()) + 1, series_names(labels))
    terms = terms and terms.at_sites(np.unique(site, return_index=True)[1].tolist())
    return kind(settings, fits, sorted(set(labels["site"])), covariates, share.by_owner(site), series_map, terms)


class SeparateCurvesModel(LagModel):
    """Each stratum has a national curve, and each series a curve about that. Here a `site` is a series."""

    def __init__(
        self,
        settings: LagModelSettings,
        fits: SiteFits,
        labels: pd.DataFrame,
        covariates: SiteDesign,
        share: SiteShare,
        terms: Exposures | None = None,
    ) -> None:
        self.labels, self.strata = labels, sorted(set(labels["stratum"]))
        super().__init__(settings, fits, series_names(labels), covariates, share, terms=terms)

    @cached_property
    def design(self) -> SiteDesign:
        strata = list(self.labels["stratum"])
        return within_strata(by_stratum(self.covariates, strata), strata)

    @property
    def has_one_site(self) -> bool:
        return self.labels["site"].nunique() == 1
