"""The two-level normal model, with the site effects and their mean integrated out.

    d_c = R_c θ_c + N(0, I)        site c's evidence, whitened
    θ_c = Σ_q W_cq μ_q + F u_c     u_c ~ N(0, I)
    μ_q = G v_q                    v_q ~ N(0, I), or flat

Only the factors F and G appear, never an inverse covariance, so a spread may be tiny or exactly zero.
Shapes after the batch axes: θ `[site, effect]`, W `[site, term]`, μ `[term, effect]`, F and G `[effect, effect]`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from bayes_epi.ops.columns import invert_columns, multiply_columns
from bayes_epi.ops.linalg import (
    cholesky,
    gram,
    identity,
    inverse_lower,
    kronecker,
    log_det,
    matmul,
    matvec,
    squared_norm,
    unwhiten,
    whiten,
)


@dataclass(frozen=True)
class Evidence:
    """What each site's data say of its effects."""

    root: Tensor  # R [..., site, effect, effect], where RᵀR is the precision
    value: Tensor  # d [..., site, effect], which is R times the estimate

    @classmethod
    def from_estimates(cls, estimate: Tensor, covariance: Tensor) -> "Evidence":
        root = inverse_lower(cholesky(covariance))
        return cls(root, matvec(root, estimate))

    @cached_property
    def estimates_by_column(self) -> tuple[Tensor, Tensor]:
        """The estimates and their covariances, with the site last."""
        inverse = torch.linalg.inv_ex(self.root).inverse if self.root.shape[-1] > 1 else 1 / self.root
        return matvec(inverse, self.value).mT.contiguous(), gram(inverse.mT).movedim(-3, -1).contiguous()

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

    def expansion(self) -> Tensor:
        """Along a new first axis: the mean, then what each element of the noise adds to it."""
        return torch.cat([self.mean[None], inverse_lower(self.root).movedim(-2, 0)])

    def noise_of(self, value: Tensor) -> Tensor:
        return matvec(self.root.mT, value) - self.scaled_mean


def moments(expansion: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and SD of each element. An expansion stays one under any linear map."""
    return expansion[0], expansion[1:].square().sum(0).sqrt()


def pool_sites(evidence: Evidence, design: Tensor, site_factor: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """With θ integrated out, the log likelihood of the flattened μ is `constant + shift·μ - μᵀ precision μ / 2`."""
    return _PoolSites.apply(gram(site_factor.mT), design[0, 0], *evidence.estimates_by_column)


class _PoolSites(torch.autograd.Function):
    """Its gradient in A = FFᵀ has a closed form, several times faster than autograd's. Sites are the last axis."""

    @staticmethod
    def forward(context: Any, spread: Tensor, design: Tensor, estimate: Tensor, covariance: Tensor) -> tuple:
        precision, log_determinant = invert_columns(covariance + spread[..., None])
        shift = (precision * estimate[..., None, :, :]).sum(-2)
        context.save_for_backward(precision, shift, design)
        pairs = (design[:, :, None] * design[:, None, :]).flatten(1)
        pooled = (precision @ pairs).unflatten(-1, (design.shape[1], -1))
        constant = -(log_determinant.sum(-1) + (shift * estimate).sum((-2, -1))) / 2
        return (
            torch.einsum("...ijpq->...piqj", pooled).flatten(-2).flatten(-3, -2),
            (shift @ design).mT.flatten(-2),
            constant,
        )

    @staticmethod
    def backward(context: Any, by_precision: Tensor, by_shift: Tensor, by_constant: Tensor) -> tuple:
        precision, shift, design = context.saved_tensors
        terms, effects = design.shape[1], shift.shape[-2]
        pairs = (design[:, :, None] * design[:, None, :]).flatten(1)
        blocks = by_precision.unflatten(-1, (terms, effects)).unflatten(-3, (terms, effects))
        inner = torch.einsum("...piqj->...ijpq", blocks).flatten(-2) @ pairs.T
        pull = by_shift.unflatten(-1, (terms, effects)).mT @ design.T
        right = multiply_columns(inner, precision).addcmul_(pull[..., None, :], shift[..., None, :, :])
        direct = by_constant[..., None, None] * (shift @ shift.mT - precision.sum(-1)) / 2
        return direct - precision.flatten(-2) @ right.transpose(-3, -2).flatten(-2).mT, None, None, None


def national_conditional(precision: Tensor, shift: Tensor, national_factor: Tensor, proper: bool | Tensor) -> Normal:
    """The flattened v given both factors, from what `pool_sites` returns. `proper` may be 0 or 1 for each effect."""
    effects = national_factor.shape[-1]
    terms, factor = shift.shape[-1] // effects, national_factor
    if terms > 1:
        factor = kronecker(torch.eye(terms, dtype=shift.dtype, device=shift.device), factor)
    scaled_precision = matmul(factor.mT, matmul(precision, factor))
    if isinstance(proper, Tensor):
        scaled_precision = scaled_precision + proper.repeat(terms).diag()
    elif proper:
        scaled_precision = scaled_precision + identity(shift)
    return Normal.from_precision(scaled_precision, matvec(factor.mT, shift))


def site_conditional(evidence: Evidence, site_mean: Tensor, site_factor: Tensor) -> Normal:
    """Each u_c given its mean Σ_q W_cq μ_q and F."""
    spread = matmul(evidence.root, site_factor[..., None, :, :])
    return Normal.from_precision(gram(spread) + identity(spread), matvec(spread.mT, evidence.residual(site_mean)))
