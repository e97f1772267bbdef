"""People in chunks of equal size, each from one centre and one subgroup.

Centres differ in size many times over, so padding each to the largest would waste most of a sweep. Tensors are
`[replicate or 1, 1, chunk, person, ...]`, and padding is all zero. Coefficients are the confounders', then the slopes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from bayes_epi.models.multicentre.data.people import Participants
from bayes_epi.ops.chunks import chunk_slots
from bayes_epi.ops.linalg import gram, matmul, matvec


@dataclass(frozen=True)
class Chunks:
    confounders: Tensor
    outcome: Tensor
    exposure: Tensor
    relative_sd: Tensor
    site: Tensor  # [chunk]
    subgroup: Tensor  # [chunk]
    slots: Tensor  # [person]: each one's place in the flattened chunks, in the order of `people`
    sites: int
    subgroups: int

    @classmethod
    def of(cls, people: Participants, device: torch.device, own_sites: Sequence[int]) -> "Chunks":
        """Of some centres, by their places among the sorted labels. They are numbered afresh from zero."""
        (_, site), (groups, group) = (np.unique(x, return_inverse=True) for x in (people.site, people.subgroup))
        size = int(np.clip(len(site) / len(np.unique(site * len(groups) + group)) // 4, 4, 128))
        rows = np.isin(site, own_sites)
        chunks, slots = chunk_slots(np.searchsorted(own_sites, site[rows]) * len(groups) + group[rows], size)

        def packed(values: np.ndarray) -> Tensor:
            padded = np.zeros((chunks.sum() * size, *values.shape[1:]))
            padded[slots] = values[rows]
            return torch.tensor(padded, device=device).unflatten(0, (-1, size))[None, None]

        cells = torch.tensor(np.repeat(np.arange(len(chunks)), chunks), device=device)
        columns = (people.confounders, people.outcome, people.exposure, people.exposure_sd / people.exposure)
        confounders, outcome, exposure, relative_sd = map(packed, columns)
        places = (cells // len(groups), cells % len(groups), torch.tensor(slots, device=device))
        return cls(confounders, outcome, exposure, relative_sd, *places, len(own_sites), len(groups))

    @property
    def terms(self) -> int:
        return self.confounders.shape[-1] + self.subgroups

    @cached_property
    def sizes(self) -> Tensor:
        """The people at each centre."""
        return self._by_cell(self.confounders[..., :1].sum(-2)).sum((-2, -1))

    def exposure_products(self, exposure: Tensor) -> Tensor:
        """`[..., site, subgroup, ·]`: the exposure's products with the confounders, the outcome and itself."""
        others = [(exposure * self.outcome).sum(-1, keepdim=True), exposure.square().sum(-1, keepdim=True)]
        confounders = matvec(self.confounders.mT, exposure).expand(*others[0].shape[:-1], -1)
        return self._by_cell(torch.cat([confounders, others[0], others[1].expand_as(others[0])], -1))

    def cross_products(self, products: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each centre's XᵀX, Xᵀy and yᵀy. Only the exposure's share of them is ever computed twice."""
        fixed, with_outcome, squares = self._fixed_products
        batch, mixed = products.shape[:-2], products[..., :-2]
        top = torch.cat([fixed.expand(*batch, -1, -1), mixed.mT], -1)
        bottom = torch.cat([mixed, torch.diag_embed(products[..., -1])], -1)
        return (
            torch.cat([top, bottom], -2),
            torch.cat([with_outcome.expand(*batch, -1), products[..., -2]], -1),
            squares,
        )

    def partial_residuals(self, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """The outcome less the confounders' part, and each chunk's slope."""
        confounders = coefficients[..., self.site, : -self.subgroups]
        return self.outcome - matvec(self.confounders, confounders), self.slopes(coefficients)

    def slopes(self, coefficients: Tensor) -> Tensor:
        """`[..., chunk, 1]`."""
        return coefficients[..., -self.subgroups :][..., self.site, self.subgroup, None]

    def by_site(self, values: Tensor) -> Tensor:
        """From `[..., chunk]`, each centre's sum."""
        return self._by_cell(values[..., None]).sum((-2, -1))

    @cached_property
    def _fixed_products(self) -> tuple[Tensor, Tensor, Tensor]:
        def by_site(values: Tensor) -> Tensor:
            return self._by_cell(values).sum(-2)

        fixed = by_site(gram(self.confounders).flatten(-2)).unflatten(-1, (self.confounders.shape[-1], -1))
        squares = by_site(self.outcome.square().sum(-1, keepdim=True))[..., 0]
        return fixed, by_site(matvec(self.confounders.mT, self.outcome)), squares

    @cached_property
    def _membership(self) -> Tensor:
        cells = torch.arange(self.sites * self.subgroups, device=self.site.device)
        return (cells[:, None] == self.site * self.subgroups + self.subgroup).to(self.outcome)

    def _by_cell(self, values: Tensor) -> Tensor:
        """Sums over chunks, as a product: on a GPU, `index_add` would sum in a different order each time."""
        return matmul(values.mT, self._membership.T).mT.unflatten(-2, (self.sites, self.subgroups))
