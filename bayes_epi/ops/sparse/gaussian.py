"""The normal distribution N(0, Q⁻¹) with a sparse precision Q = UᵀU. Vectors are `[row, ...]`."""

from dataclasses import dataclass

import torch
from scipy import sparse
from scipy.sparse.linalg import splu
from torch import Generator, Tensor

from bayes_epi.ops import random
from bayes_epi.ops.sparse.triangular import TriangularSolver


@dataclass(frozen=True)
class SparseGaussian:
    root: TriangularSolver
    transposed_root: TriangularSolver

    @classmethod
    def from_root(
        cls, root: sparse.sparray, device: torch.device, dtype: torch.dtype = torch.float64
    ) -> "SparseGaussian":
        """U, which must be triangular in some order."""
        return cls(TriangularSolver.of(root, device, dtype), TriangularSolver.of(root.T, device, dtype))

    @classmethod
    def from_precision(cls, precision: sparse.sparray, device: torch.device) -> "SparseGaussian":
        return cls.from_root(cholesky_root(precision), device)

    def colour(self, noise: Tensor) -> Tensor:
        """U⁻¹z, the draw that standard normal noise stands for."""
        return self.root.solve(noise)

    def pull_back(self, vectors: Tensor) -> Tensor:
        """U⁻ᵀv, whose squared norm is vᵀQ⁻¹v."""
        return self.transposed_root.solve(vectors)

    def draw(self, batch: tuple[int, ...], generator: Generator) -> Tensor:
        return self.colour(random.normal((len(self.root.order), *batch), generator))


def cholesky_root(precision: sparse.sparray) -> sparse.csr_array:
    """A U with UᵀU = Q. It is triangular in the order of minimum degree, which keeps it sparse.

    torch has no sparse factorisation, so this runs on the host. With no pivoting, SuperLU's factors are L and DLᵀ.
    """
    factors = splu(precision.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    pivots, places = factors.U.diagonal(), factors.perm_c
    if not (pivots > 0).all() or (factors.perm_r != places).any():
        raise ValueError("The precision is not positive definite.")
    return sparse.csr_array(sparse.diags_array(pivots**-0.5) @ factors.U)[places][:, places]
