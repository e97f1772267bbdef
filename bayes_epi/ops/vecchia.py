"""Vecchia's approximation: each variable given a few earlier ones, which makes the precision Q = UᵀU sparse.

    p(x) ≈ Π_i p(x_i | x_N(i)),    x_i | x_N(i) ~ N(a_iᵀ x_N(i), d_i)

That is equation 6 of Lee et al., §3.1. Row i of U holds -a_i / √d_i at the neighbours N(i), and 1 / √d_i at i. The
paper's U is the transpose of this one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from bayes_epi.ops.linalg import cholesky, identity, unwhiten
from bayes_epi.ops.sparse.gaussian import SparseGaussian


def neighbour_sets(neighbours: Tensor) -> Tensor:
    """`[point, count + 1]`: each point's neighbours, then itself. It also fills the place of any that it lacks."""
    own = torch.arange(len(neighbours), device=neighbours.device)[:, None]
    return torch.cat([neighbours.where(neighbours >= 0, own), own], -1)


@dataclass(frozen=True)
class Vecchia:
    """U, which is lower triangular. Vectors are `[replicate, chain, point]`."""

    sets: Tensor
    weights: Tensor  # [replicate or 1, point, count + 1]

    @classmethod
    def of(cls, neighbours: Tensor, covariances: Tensor, nugget: Tensor) -> "Vecchia":
        """U from the covariance `[replicate, point, ·, ·]` of each neighbour set, with `nugget` added to its diagonal.

        A row of U is the last row of the inverse of that matrix's Cholesky factor.
        """
        present = torch.nn.functional.pad(neighbours >= 0, (0, 1), value=True)
        unit = identity(covariances)
        matrices = (covariances + nugget[:, None, None, None] * unit).where(present[:, None] & present[..., None], unit)
        return cls(neighbour_sets(neighbours), unwhiten(cholesky(matrices), unit[-1].expand(matrices.shape[:-1])))

    def whiten(self, values: Tensor) -> Tensor:
        """Uv."""
        return (self.weights[:, None] * values[..., self.sets]).sum(-1)

    def solve(self, values: Tensor, transposed: bool = False) -> Tensor:
        """U⁻¹v or U⁻ᵀv."""
        solve = self.gaussian.pull_back if transposed else self.gaussian.colour
        solved = self._by_block(solve, values.permute(2, 0, 1))
        return solved.permute(1, 2, 0).contiguous()  # arithmetic on arrays of two layouts is several times slower

    def times_covariance(self, values: Tensor) -> Tensor:
        """U⁻¹U⁻ᵀv, for vectors `[point, replicate, column]`."""
        return self._by_block(lambda folded: self.gaussian.colour(self.gaussian.pull_back(folded)), values)

    def to(self, dtype: torch.dtype) -> "Vecchia":
        return self if dtype == self.weights.dtype else Vecchia(self.sets, self.weights.to(dtype))

    def on_host(self, replicate: int) -> sparse.csr_array:
        """One replicate's U, as a SciPy matrix."""
        points, size = self.sets.shape
        rows, columns = np.repeat(np.arange(points), size), self.sets.flatten().cpu().numpy()
        return sparse.csr_array((self.weights[replicate].flatten().cpu().numpy(), (rows, columns)), (points, points))

    @cached_property
    def gaussian(self) -> SparseGaussian:
        """All the replicates in one matrix, in which each point has a row for every replicate in turn."""
        replicates, points, size = self.weights.shape
        rows = np.repeat(np.arange(points * replicates), size)
        columns = replicates * self.sets.cpu().numpy()[:, None] + np.arange(replicates)[:, None]
        entries = self.weights.transpose(0, 1).flatten().double().cpu().numpy()
        root = sparse.csr_array((entries, (rows, columns.ravel())), (points * replicates,) * 2)
        return SparseGaussian.from_root(root, self.weights.device, self.weights.dtype)

    def _by_block(self, operator: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
        """Replicates that share one U are only more columns."""
        return operator(values.reshape(len(values) * len(self.weights), -1)).view(values.shape)
