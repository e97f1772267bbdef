"""Normal priors on the people's exposures: X* = m + B u, with u standard normal and covariance S = BBᵀ.

They are the priors of Lee et al., §2.2 and §3.2. The paper works with S⁻¹. Here only B is applied, so S may be
singular. Vectors are `[replicate, chain, ...]`, and data `[replicate or 1, 1, ...]`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from bayes_epi.models.cohort.sampler.resolvents import FactorisedResolvent, LanczosResolvent
from bayes_epi.ops.linalg import gram, matvec
from bayes_epi.ops.vecchia import Vecchia

POWER_STEPS = 12

Resolvent = Callable[[Tensor], tuple[Tensor, Tensor]]
"""From λ `[replicate, node]` to Mᵀ(I + λS)⁻¹M and log det(I + λS), for some columns M."""


@dataclass(frozen=True)
class Latent(ABC):
    """The prior N(m, BBᵀ) on X*, where m is `mean`."""

    mean: Tensor

    @property
    def size(self) -> int:
        """The number of elements of u, which is the number of columns of B."""
        return self.mean.shape[-1]

    @abstractmethod
    def colour(self, noise: Tensor) -> Tensor:
        """B u, the exposures' departure from m."""

    @abstractmethod
    def pull_back(self, gradient: Tensor) -> Tensor:
        """Bᵀ v, which turns a gradient v in X* into the gradient in u."""

    @abstractmethod
    def resolvent(self, columns: Tensor) -> Resolvent:
        """The function from λ to Mᵀ(I + λS)⁻¹M and log det(I + λS), where M is `columns`."""

    def to(self, dtype: torch.dtype) -> "Latent":
        return replace(self, **{name: part.to(dtype) for name, part in vars(self).items()})

    def largest_eigenvalue(self, middle: Callable[[Tensor], Tensor] = lambda values: values) -> Tensor:
        """Roughly the largest eigenvalue of BᵀAB, by power iteration. `middle` multiplies by A, which defaults to I."""
        vector = self.mean.new_ones(*self.mean.shape[:-1], self.size).cumsum(-1).cos() + 0.5
        for _ in range(POWER_STEPS):
            vector = self.pull_back(middle(self.colour(torch.nn.functional.normalize(vector, dim=-1, eps=1e-300))))
        return torch.linalg.vector_norm(vector, dim=-1)


@dataclass(frozen=True)
class Independent(Latent):
    """The independent normal prior of §2.2: B is the diagonal matrix of `sd`."""

    sd: Tensor

    def colour(self, noise: Tensor) -> Tensor:
        return self.sd * noise

    def pull_back(self, gradient: Tensor) -> Tensor:
        return self.sd * gradient

    def resolvent(self, columns: Tensor) -> Resolvent:
        """I + λS is diagonal, with the elements 1 + λ sd²."""

        def at(ratio: Tensor) -> tuple[Tensor, Tensor]:
            growth = 1 + ratio[..., None] * self.sd.square()
            forms = [gram(columns * one.rsqrt()[..., None]) for one in growth.split(1, 1)]  # all at once is large
            return torch.cat(forms, 1), growth.log().sum(-1)

        return at


@dataclass(frozen=True)
class Factored(Latent):
    """The dense prior of §2.2, equation 4, with B as `factor`. With no columns, it is the plug-in X* = m."""

    factor: Tensor

    @property
    def size(self) -> int:
        return self.factor.shape[-1]

    def colour(self, noise: Tensor) -> Tensor:
        return matvec(self.factor, noise)

    def pull_back(self, gradient: Tensor) -> Tensor:
        return matvec(self.factor.mT, gradient)

    def resolvent(self, columns: Tensor) -> Resolvent:
        """With the thin singular value decomposition B = V diag(d) Wᵀ,

        (I + λS)⁻¹ = (I - VVᵀ) + V diag(1 / (1 + λd²)) Vᵀ,    det(I + λS) = Π (1 + λd²)
        """
        directions, sizes, _ = torch.linalg.svd(self.factor, full_matrices=False)
        along = directions.mT @ columns
        across = gram(columns - directions @ along)

        def at(ratio: Tensor) -> tuple[Tensor, Tensor]:
            growth = 1 + ratio[..., None] * sizes.square()
            return across + gram(along * growth.rsqrt()[..., None]), growth.log().sum(-1)

        return at


@dataclass(frozen=True)
class Sparse(Latent):
    """The sparse prior N(m, Q⁻¹) of §3.2. Q = UᵀU is Vecchia's approximation to the precision, and B = U⁻¹."""

    vecchia: Vecchia

    def colour(self, noise: Tensor) -> Tensor:
        return self.vecchia.solve(noise)

    def pull_back(self, gradient: Tensor) -> Tensor:
        return self.vecchia.solve(gradient, transposed=True)

    def resolvent(self, columns: Tensor) -> Resolvent:
        return FactorisedResolvent(self.vecchia, columns)


class SparseByLanczos(Sparse):
    """The same prior, for a GPU or for many people."""

    def resolvent(self, columns: Tensor) -> Resolvent:
        return LanczosResolvent(self.vecchia, columns)
