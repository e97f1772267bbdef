"""Solving with a sparse triangular matrix T, by products alone (Anderson and Saad 1989; Alvarado and Schreiber 1993).

A row's *level* is one more than the highest among the rows that it depends on. Rows of one level do not depend on each
other, so one product solves them all:

    x_i = (b_i - Σ_{j≠i} T_ij x_j) / T_ii

One array holds x for the rows that are done, and b for the rest. A small level costs less than launching its product,
so it joins the one before, with the rows of that one substituted into its own.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from bayes_epi.ops.sparse.matrix import SparseMatrix

# With a few columns, launching a product costs about as much as this many of its entries.
ENTRIES_A_LAUNCH = 10_000


@dataclass(frozen=True)
class TriangularSolver:
    order: Tensor  # the rows, by level
    places: Tensor  # each row's place in that order
    stages: list[tuple[slice, SparseMatrix]]

    @classmethod
    def of(cls, matrix: sparse.sparray, device: torch.device, dtype: torch.dtype = torch.float64) -> "TriangularSolver":
        """`matrix` may be lower or upper triangular, or either with its rows and columns in another order."""
        diagonal, others = matrix.diagonal(), sparse.csr_array(sparse.tril(matrix, -1) + sparse.triu(matrix, 1))
        others.eliminate_zeros()
        levels = dependency_levels(others)
        order = np.concatenate(levels)
        substitution = sparse.diags_array(1 / diagonal) @ (sparse.eye_array(len(diagonal)) - others)
        stages = _merged(sparse.csr_array(substitution)[order][:, order], [len(level) for level in levels])
        on_device = [(rows, SparseMatrix.of(product, device, dtype)) for rows, product in stages]
        return cls(torch.tensor(order, device=device), torch.tensor(order.argsort(), device=device), on_device)

    def solve(self, vectors: Tensor) -> Tensor:
        """T⁻¹b, for vectors `[row, ...]`."""
        values = vectors.reshape(len(vectors), -1).contiguous().index_select(0, self.order)
        for rows, product in self.stages:
            values[rows] = product @ values
        return values.index_select(0, self.places).view(vectors.shape)


def dependency_levels(dependencies: sparse.csr_array) -> list[np.ndarray]:
    """The rows of each level. Row i depends on row j where the matrix has an entry at (i, j)."""
    waiting, dependants = np.diff(dependencies.indptr), dependencies.T.tocsr()
    ready, levels = np.flatnonzero(waiting == 0), []
    while len(ready):
        levels.append(ready)
        freed, times = np.unique(dependants[ready].indices, return_counts=True)
        waiting[freed] -= times
        ready = freed[waiting[freed] == 0].astype(np.int64)
    if waiting.any():
        raise ValueError("The matrix is not triangular in any order of its rows.")
    return levels


def _merged(substitution: sparse.csr_array, sizes: list[int]) -> list[tuple[slice, sparse.csr_array]]:
    """Levels join a stage until the entries that this adds would cost more than another launch."""
    first, end = 0, sizes[0]
    stage, stages = substitution[:end], []
    for size in sizes[1:]:
        level, merged = substitution[end : end + size], None
        if level.nnz <= ENTRIES_A_LAUNCH:
            merged = sparse.vstack([stage, _substituted(level, stage, first)], format="csr")
        unmerged_entries = substitution.indptr[end + size] - substitution.indptr[first]
        if merged is not None and merged.nnz <= unmerged_entries + ENTRIES_A_LAUNCH:
            stage = merged
        else:
            stages.append((slice(first, end), stage))
            first, stage = end, level
        end += size
    return [*stages, (slice(first, end), stage)]


def _substituted(level: sparse.csr_array, stage: sparse.csr_array, first: int) -> sparse.csr_array:
    """The level's rows, with what they need of the stage's results written in terms of its inputs."""
    within = slice(first, first + stage.shape[0])
    outside = level.copy()
    outside.data[(level.indices >= within.start) & (level.indices < within.stop)] = 0
    return outside + level[:, within] @ stage
