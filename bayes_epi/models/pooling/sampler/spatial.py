"""Site effects that are correlated over space.

    Cov(θ_c, θ_d) = C_cd A,    C_cd = share · exp(-distance / range) + (1 - share) · (c = d)

The share is uniform. The range is log-uniform, from the typical distance to a nearest site up to the largest of all.
This is our own extension of Everson and Morris's model, which has C = I. Other symbols are those of `ops.two_level`,
with A = FFᵀ.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Generator, Tensor
from torch.special import ndtr

from bayes_epi.engine.block import State
from bayes_epi.engine.schema import Variable
from bayes_epi.ops import random
from bayes_epi.ops.linalg import (
    cholesky,
    gram,
    identity,
    kronecker,
    log_det,
    matmul,
    matvec,
    solve_lower,
    squared_norm,
    whiten,
)
from bayes_epi.ops.two_level import Evidence, Normal, site_conditional
from bayes_epi.parts.priors.covariance import FactorPrior
from bayes_epi.parts.two_level.hierarchy import TwoLevelNormal


def spatial_correlation(distances: Tensor, log_range: Tensor, share: Tensor) -> Tensor:
    """C `[..., site, site]`."""
    smooth = share[..., None, None] * (-distances * (-log_range).exp()[..., None, None]).exp()
    return smooth + (1 - share[..., None, None]) * identity(distances)


class SpatialPrior(FactorPrior):
    """A prior on A, with two more positions: the normal scores of the range and the share."""

    def __init__(self, covariance: FactorPrior, distances: Tensor) -> None:
        self.covariance, self.distances, self.size = covariance, distances, covariance.size + 2
        nearest = distances.where(distances > 0, torch.inf).amin(-1).quantile(0.5)
        self.log_ranges = torch.stack([nearest.minimum(distances.max() / 4), distances.max()]).log()

    def field(self, position: Tensor) -> dict[str, Tensor]:
        """The log range and the share, each uniform when its score is standard normal."""
        (low, high), (reach, share) = self.log_ranges, ndtr(position[..., -2:]).unbind(-1)
        return {"log_range": low + (high - low) * reach, "share": share}

    def correlation(self, position: Tensor) -> Tensor:
        return spatial_correlation(self.distances, **self.field(position))

    def factor(self, position: Tensor) -> Tensor:
        return self.covariance.factor(position[..., :-2])

    def log_density(self, position: Tensor) -> Tensor:
        return self.covariance.log_density(position[..., :-2]) - squared_norm(position[..., -2:]) / 2

    def start(self, batch: tuple[int, int], generator: Generator) -> Tensor:
        return torch.cat([self.covariance.start(batch, generator), random.normal((*batch, 2), generator)], -1)


def with_sites_joined(schema: Iterable[Variable]) -> list[Variable]:
    """The state of `SpatialTwoLevel`."""
    axes = {"site_root": "joined site_effect site_effect", "site_scaled_mean": "joined site_effect"}
    return [replace(variable, axes=axes.get(variable.name, variable.axes)) for variable in schema]


@dataclass(frozen=True)
class SpatialTwoLevel(TwoLevelNormal):
    """All sites act as one, whose effects are theirs end to end. So a sweep costs (sites × outcomes)³."""

    site_prior: SpatialPrior

    @cached_property
    def joined(self) -> Evidence:
        """The evidence of that one site: the block-diagonal R of the R_c, and the d_c end to end."""
        root = self.evidence.root
        blocks = identity(self.site_prior.distances)[:, None, :, None] * root[..., None, :]
        return Evidence(
            blocks.flatten(-2).flatten(-3, -2)[..., None, :, :], self.evidence.value.flatten(-2)[..., None, :]
        )

    def place_sites(self, state: State, noise: Tensor) -> State:
        """The draw θ = mean + (L ⊗ F) u that standard normal noise gives, where C = LLᵀ."""
        raw = Normal(state["site_root"], state["site_scaled_mean"]).at(noise.flatten(-2)[..., None, :])
        raw = raw.reshape(noise.shape)
        correlated = matmul(cholesky(self.site_prior.correlation(state["site_prior"])), raw)
        effects = state["site_mean"] + matmul(correlated, state["site_factor"].mT)
        return {"site_noise": noise, "site_raw": raw, "site_effects": effects}

    @cached_property
    def _elements(self) -> int:
        return self.evidence.value.shape[-2:].numel() ** 2

    def _pool(self, position: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The log likelihood of μ as a precision, a shift and a constant, from d ~ N(R (W ⊗ I) μ, R (C ⊗ A) Rᵀ + I)."""
        root = self.evidence.root
        spread = matmul(root, self.site_prior.factor(position)[..., None, :, :]).flatten(-3, -2)
        correlation = kronecker(self.site_prior.correlation(position), root.new_ones(root.shape[-2:]))
        marginal_root = cholesky(gram(spread.mT) * correlation + identity(correlation))
        regressors = (self.design[..., None, :, None] * root[..., None, :]).flatten(-2).flatten(-3, -2)
        regressors = solve_lower(marginal_root, regressors)
        value = whiten(marginal_root, self.evidence.value.flatten(-2))
        return gram(regressors), matvec(regressors.mT, value), -log_det(marginal_root) - squared_norm(value) / 2

    def _site_conditional(self, state: State, site_mean: Tensor, site_factor: Tensor) -> Normal:
        """u | μ, A, C, d ~ N(Q⁻¹Bᵀ(d - R mean), Q⁻¹), with B = R (L ⊗ F) and Q = BᵀB + I."""
        factor = kronecker(cholesky(self.site_prior.correlation(state["site_prior"])), site_factor)
        return site_conditional(self.joined, site_mean.flatten(-2)[..., None, :], factor)
