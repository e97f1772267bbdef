"""The intrinsic autoregression of Besag, York and Mollié (1991), scaled as in BYM2 (Riebler et al. 2016).

With D - W the graph's Laplacian, the field u has a density in proportion to exp(-s uᵀ(D - W)u / 2), and sums to zero
over each connected group. Each group's s makes the geometric mean of its variances 1, and an island is standard normal
(Freni-Sterrantino, Ventrucci and Rue 2018).

To draw it, one area of each group is *grounded*, by adding 1 to its diagonal. That makes the precision Q proper, and
leaves the differences between areas as they were. So w ~ N(0, Q⁻¹), less its group's mean and over √s, is u = Bz.
Fields are `[area, ...]`.
"""

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from bayes_epi.ops.sparse.gaussian import SparseGaussian
from bayes_epi.ops.sparse.matrix import SparseMatrix

# A larger group's mean log variance is that of this many of its areas, which errs by about 1%.
SCALING_AREAS, SCALED_AT_ONCE = 1024, 128


class BesagField:
    def __init__(self, adjacency: sparse.csr_array, device: torch.device) -> None:
        self.adjacency, self.group = adjacency, connected_components(adjacency)[1]
        _, self.grounded, sizes = np.unique(self.group, return_index=True, return_counts=True)
        areas = np.arange(len(self.group))
        self._gaussian = SparseGaussian.from_precision(
            sparse.diags_array(adjacency.sum(1) + np.isin(areas, self.grounded)) - adjacency, device
        )
        members = sparse.csr_array((np.ones(len(areas)), (self.group, areas)))
        self._means = SparseMatrix.of(sparse.diags_array((sizes > 1) / sizes) @ members, device)
        self._group = torch.tensor(self.group, device=device)
        self.scale = self._unit_variance_scale(sizes)
        """1 / √s, for each area."""

    def grounded_field(self, noise: Tensor) -> Tensor:
        """w, from z."""
        return self._gaussian.colour(noise)

    def field_of(self, grounded_field: Tensor) -> Tensor:
        """u, from w. This map is symmetric."""
        return self._centred(grounded_field) * self.scale.view(-1, *[1] * (grounded_field.ndim - 1))

    def colour(self, noise: Tensor) -> Tensor:
        """Bz."""
        return self.field_of(self.grounded_field(noise))

    def pull_back(self, vectors: Tensor) -> Tensor:
        """Bᵀv."""
        return self._gaussian.pull_back(self.field_of(vectors))

    def _centred(self, fields: Tensor) -> Tensor:
        if len(self.grounded) == 1:
            return fields - fields.mean(0)
        return fields - (self._means @ fields).index_select(0, self._group)

    def _unit_variance_scale(self, sizes: np.ndarray) -> Tensor:
        """Area a's variance is |Bᵀe_a|². Groups do not touch, so one solve serves an area of each."""
        members = np.split(np.argsort(self.group, kind="stable"), sizes.cumsum()[:-1])
        chosen = [own if len(own) <= SCALING_AREAS else _sample(own) for own in members]
        turn = np.full(len(self.group), -1)
        for own in chosen:
            turn[own] = np.arange(len(own))
        turns, counts = torch.tensor(turn, device=self._group.device), np.minimum(sizes, SCALING_AREAS)
        logs = []
        for some in torch.arange(counts.max(), device=turns.device).split(SCALED_AT_ONCE):
            squares = self._gaussian.pull_back(self._centred((turns[:, None] == some).double())).square().cpu().numpy()
            variances = np.stack([np.bincount(self.group, column) for column in squares.T], 1)
            logs.append(np.log(np.where(variances > 0, variances, 1)).sum(1))
        return torch.tensor(np.exp(-np.sum(logs, 0) / counts / 2)[self.group], device=turns.device)


def _sample(areas: np.ndarray) -> np.ndarray:
    """The same each time. Even steps could fall on one edge of a grid."""
    return np.random.default_rng(0).choice(areas, SCALING_AREAS, replace=False)
