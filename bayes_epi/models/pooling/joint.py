"""The pooling model's joint density in Pyro, stated plainly and apart from the blocks. Nothing has batch axes."""

from collections.abc import Sequence

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from bayes_epi.engine.block import State
from bayes_epi.models.pooling.sampler.spatial import SpatialPrior
from bayes_epi.parts.areas.joint import sample_bym2
from bayes_epi.parts.priors.besag import BesagField
from bayes_epi.parts.priors.covariance import FactorPrior
from bayes_epi.parts.pyro_sites import factor_values, sample_factor, sample_flat, sample_standard
from bayes_epi.parts.two_level.nested import Nesting
from bayes_epi.parts.two_level.nested_joint import sample_departures


def sample_effects(
    estimates: Tensor,
    covariance: Tensor,
    design: Tensor,
    units: FactorPrior,
    tiers: Sequence[FactorPrior],
    nesting: Nesting | None,
    spatial: SpatialPrior | BesagField | None,
) -> tuple[Tensor, Tensor, Tensor, Tensor | None, State]:
    """μ, the sites' effects, each tier's factor, any groups' departures, and any spatial parameters."""
    effects, of_groups = estimates.shape[-1], None
    national = sample_flat("national_raw", design, design.shape[1], effects) @ sample_factor("mean_units", units).T
    factors = [sample_factor(name, prior) for name, prior in zip(_tier_names(tiers), tiers, strict=True)]
    raw, shares = sample_bym2(spatial if isinstance(spatial, BesagField) else None, design, *estimates.shape)
    departures, field = raw @ factors[-1].T, {"share": shares["spatial_share"]} if shares else {}
    if isinstance(spatial, SpatialPrior):
        log_range = pyro.sample("log_range", dist.Uniform(*spatial.log_ranges, validate_args=False))
        share = pyro.sample("share", dist.Uniform(design.new_zeros(()), 1, validate_args=False))
        correlation = (share * (-spatial.distances / log_range.exp()).exp()).clone().fill_diagonal_(1)
        departures, field = torch.linalg.cholesky(correlation) @ departures, {"log_range": log_range, "share": share}
    if nesting:
        of_groups = sample_departures(nesting, factors[: len(nesting.sizes)])
        has_strata = len(nesting.sizes) == len(tiers)  # then the sites are groups, and their rows add nothing
        departures = nesting.at_sites(of_groups) + (0 if has_strata else departures)
    sites = design @ national + departures
    pyro.sample("estimates", dist.MultivariateNormal(sites, covariance, validate_args=False).to_event(1), obs=estimates)
    return national, sites, torch.stack(factors), of_groups, field


def sample_noise(shapes: dict[str, tuple[int, ...]], like: Tensor) -> State:
    """That behind the sites and groups that were not studied."""
    return {name: sample_standard(name, like, *shape) for name, shape in shapes.items()}


def tier_values(tiers: Sequence[FactorPrior], factors: Tensor) -> State:
    """The values of the sample sites that give those factors, which here have batch axes."""
    values: State = {}
    for name, prior, factor in zip(_tier_names(tiers), tiers, factors.unbind(-3), strict=True):
        values |= factor_values(name, prior, factor)
    return values


def _tier_names(tiers: Sequence[FactorPrior]) -> list[str]:
    return [*(f"level{number}" for number in range(1, len(tiers))), "spread"]
