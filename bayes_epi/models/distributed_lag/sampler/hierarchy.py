"""From the `prior` settings and the sites' evidence to a two-level model."""

import torch
from torch import Tensor

from bayes_epi.engine.sites import SiteSums
from bayes_epi.models.distributed_lag.settings import LagModelSettings
from bayes_epi.ops.two_level import Evidence
from bayes_epi.parts.priors.covariance import (
    FixedFactor,
)
from bayes_epi.parts.terms.exposures import Exposures
from bayes_epi.parts.two_level.hierarchy import TwoLevelNormal
from bayes_epi.time_series.priors import build_priors


def build_hierarchy(
    settings: LagModelSettings,
    evidence: Evidence,
    own_fits: Evidence,
    design: Tensor,
    terms: Exposures,
    one_site: bool,
    over_sites: SiteSums,
) -> TwoLevelNormal:
    """Defaults scale with `own_fits`, every site's maximum-likelihood fit, so every likelihood gets the same prior."""
    priors = build_priors(settings, own_fits, terms)
    site = priors.site
    if one_site:  # which has one level
        site = FixedFactor(torch.zeros_like(evidence.root[..., 0, :, :]))
    proper = priors.is_proper[0] if len(set(priors.is_proper)) == 1 else design.new_tensor(priors.is_proper)
    return TwoLevelNormal(evidence, design, site, priors.national, proper, over_sites=over_sites)
