"""Priors on a covariance matrix FFᵀ, as densities on an unconstrained position `[..., size]` that gives F."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Generator, Tensor

from bayes_epi.ops import random
from bayes_epi.ops.linalg import cholesky, gram, log_det, matmul, solve_lower


class FactorPrior(ABC):
    size: int

    @abstractmethod
    def factor(self, position: Tensor) -> Tensor:
        """F, as `[..., effect, effect]`."""

    @abstractmethod
    def log_density(self, position: Tensor) -> Tensor:
        """Up to a constant, with the Jacobian of the map from the position."""

    def start(self, batch: tuple[int, int], generator: Generator) -> Tensor:
        return random.normal((*batch, self.size), generator)


class FixedFactor(FactorPrior):
    size = 0

    def __init__(self, factor: Tensor) -> None:
        self.fixed = factor

    def factor(self, position: Tensor) -> Tensor:
        return self.fixed.expand(*position.shape[:-1], -1, -1)

    def log_density(self, position: Tensor) -> Tensor:
        return position.sum(-1)


class CovariancePrior(FactorPrior):
    """A density on the whole matrix. Positions are log SDs and Fisher-transformed partial correlations.

    Both are measured after whitening by `unit`, a lower-triangular guess at F. The guess conditions the
    sampler and has no effect on the prior.
    """

    def __init__(self, unit: Tensor) -> None:
        self.unit, self.effects = unit, unit.shape[-1]
        self.size = self.effects * (self.effects + 1) // 2
        self._rows, self._columns = torch.tril_indices(self.effects, self.effects, -1, device=unit.device)

    @abstractmethod
    def log_kernel(self, factor: Tensor) -> Tensor:
        """The log density of the matrix FFᵀ itself."""

    def factor(self, position: Tensor) -> Tensor:
        log_sd, angles = position[..., : self.effects], position[..., self.effects :]
        if self.effects == 1:
            return self.unit * log_sd.exp()[..., None]
        lower = position.new_zeros(*log_sd.shape, self.effects)
        lower[..., self._rows, self._columns] = angles
        shrink = _log_cosh(lower)
        entries = lower.tanh() + torch.diag_embed(torch.ones_like(log_sd))
        return matmul(self.unit, entries * (log_sd[..., None] + shrink - shrink.cumsum(-1)).exp())

    def log_density(self, position: Tensor) -> Tensor:
        log_sd, angles = position[..., : self.effects], position[..., self.effects :]
        jacobian = (self.effects + 1) * log_sd.sum(-1) - ((self.effects - self._columns) * _log_cosh(angles)).sum(-1)
        return jacobian + self.log_kernel(self.factor(position))

    def start(self, batch: tuple[int, int], generator: Generator) -> Tensor:
        position = 0.5 * super().start(batch, generator)
        return torch.cat([position[..., : self.effects] - 0.5, position[..., self.effects :] / self.effects], -1)


class UniformCovariance(CovariancePrior):
    def log_kernel(self, factor: Tensor) -> Tensor:
        return factor.new_zeros(factor.shape[:-2])


class ShrinkageCovariance(CovariancePrior):
    """|V₀ + A|^(-power), the family of Everson and Morris (2000)."""

    def __init__(self, unit: Tensor, reference: Tensor, power: float) -> None:
        super().__init__(unit)
        self.reference, self.power = reference, power

    def log_kernel(self, factor: Tensor) -> Tensor:
        return -2 * self.power * log_det(cholesky(self.reference + gram(factor.mT)))


class InverseWishartCovariance(CovariancePrior):
    def __init__(self, unit: Tensor, scale: Tensor, df: float) -> None:
        super().__init__(unit)
        self.scale, self.df, self._scale_root = scale, df, cholesky(scale)

    def log_kernel(self, factor: Tensor) -> Tensor:
        trace = solve_lower(factor, self._scale_root).square().sum((-2, -1))
        return -(self.df + self.effects + 1) * log_det(factor) - trace / 2


def least_sites_for(prior_df: int, terms: int, effects: int) -> int:
    """The fewest sites that make the posterior proper under |V₀ + A|^(-(prior_df + effects + 1)/2).

    For large A the posterior of (V₀ + A)⁻¹ is Wishart with sites - terms + prior_df degrees of freedom, which
    integrates only above effects - 1.
    """
    return max(terms + effects - prior_df, terms)


def _log_cosh(value: Tensor) -> Tensor:
    return torch.logaddexp(value, -value) - math.log(2)
