"""The two-level normal model, with the site effects and their mean integrated out.

    d_c = R_c θ_c + N(0, I)        site c's evidence, whitened
    θ_c = Σ_q W_cq μ_q + F u_c     u_c ~ N(0, I)
    μ_q = G v_q                    v_q ~ N(0, I), or flat

Only the factors F and G appear, never an inverse covariance, so a spread may be tiny or exactly zero.
Shapes after the batch axes: θ `[site, effect]`, W `[site, term]`, μ `[term, effect]`, F and G `[effect, effect]`.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from bayes_epi.ops.linalg import (
    cholesky,
    gram,
    identity,
    log_det,
    matmul,
    matvec,
    solve_lower,
    squared_norm,
    unwhiten,
    whiten,
)


@dataclass(frozen=True)
class Evidence:
    """What each site's data say of its effects."""

    root: Tensor  # R [..., site, effect, effect], where RᵀR is the precision
    value: Tensor  # d [..., site, effect], which is R times the estimate

    def residual(self, effects: Tensor) -> Tensor:
        return self.value - matvec(self.root, effects)


@dataclass(frozen=True)
class Normal:
    """A normal distribution by its precision's Cholesky factor L, and Lᵀ times its mean."""

    root: Tensor
    scaled_mean: Tensor

    @classmethod
    def from_precision(cls, precision: Tensor, shift: Tensor) -> "Normal":
        """The density proportional to exp(shift·x - xᵀ precision x / 2)."""
        root = cholesky(precision)
        return cls(root, whiten(root, shift))

    @property
    def mean(self) -> Tensor:
        return unwhiten(self.root, self.scaled_mean)

    @property
    def log_integral(self) -> Tensor:
        """The log integral of that exponential, up to a constant."""
        return squared_norm(self.scaled_mean) / 2 - log_det(self.root)

    def at(self, noise: Tensor) -> Tensor:
        """The draw that standard normal `noise` stands for."""
        return unwhiten(self.root, self.scaled_mean + noise)

    def noise_of(self, value: Tensor) -> Tensor:
        return matvec(self.root.mT, value) - self.scaled_mean


def pool_sites(evidence: Evidence, design: Tensor, site_factor: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """With θ integrated out, the log likelihood of the flattened μ is `constant + shift·μ - μᵀ precision μ / 2`."""
    spread = matmul(evidence.root, site_factor[..., None, :, :])
    marginal_root = cholesky(gram(spread.mT) + identity(spread))
    scaled = solve_lower(marginal_root, torch.cat([evidence.root, evidence.value[..., None]], -1))
    root, value = scaled[..., :-1], scaled[..., -1].flatten(-2)
    regressors = (design[..., None, :, None] * root[..., None, :]).flatten(-2).flatten(-3, -2)
    constant = -log_det(marginal_root).sum(-1) - squared_norm(value) / 2
    return gram(regressors), matvec(regressors.mT, value), constant


def national_conditional(precision: Tensor, shift: Tensor, national_factor: Tensor, proper: bool) -> Normal:
    """The flattened v given both factors, from what `pool_sites` returns."""
    effects = national_factor.shape[-1]
    terms = torch.eye(shift.shape[-1] // effects, dtype=shift.dtype, device=shift.device)
    factor = (terms[:, None, :, None] * national_factor[..., None, :, None, :]).flatten(-2).flatten(-3, -2)
    scaled_precision = matmul(factor.mT, matmul(precision, factor))
    return Normal.from_precision(scaled_precision + proper * identity(shift), matvec(factor.mT, shift))


def site_conditional(evidence: Evidence, site_mean: Tensor, site_factor: Tensor) -> Normal:
    """Each u_c given its mean Σ_q W_cq μ_q and F."""
    spread = matmul(evidence.root, site_factor[..., None, :, :])
    return Normal.from_precision(gram(spread) + identity(spread), matvec(spread.mT, evidence.residual(site_mean)))
