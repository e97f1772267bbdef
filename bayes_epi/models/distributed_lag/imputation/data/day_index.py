"""Where each day lies, as indices that are worked out once.

Series are `[..., site, day]`, with a margin of unmodelled days at each end, so that no window reaches another site.
A *day* here is an index into those two axes flattened. A *slot* is an index into the flattened precision band.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor


def take(values: Tensor, index: Tensor) -> Tensor:
    """From `[replicate, chain, ...]` flattened, the elements at `index`, in its shape."""
    flat = values.flatten(2)
    return flat.gather(2, index.flatten().expand(*flat.shape[:2], -1)).unflatten(2, index.shape)


def put_(series: Tensor, days: Tensor, values: Tensor) -> Tensor:
    flat = series.view(*series.shape[:2], -1)
    flat.scatter_(2, days.flatten().expand(*flat.shape[:2], -1), values.flatten(2))
    return series


def run_sums(values: Tensor, bounds: Tensor) -> Tensor:
    """Sums along the last axis, from each bound up to the next."""
    return torch.nn.functional.pad(values.cumsum(-1), (1, 0)).index_select(-1, bounds).diff(dim=-1)


@dataclass(frozen=True)
class Neighbourhood:
    """Some days, and their rows of the precision."""

    days: Tensor
    sites: Tensor
    neighbours: Tensor  # [offset, day], with the day itself in the middle
    slots: Tensor  # [offset, day]

    def product(self, band: Tensor, series: Tensor) -> tuple[Tensor, Tensor]:
        """Q times the series on these days, and Q's diagonal there."""
        weights = take(band, self.slots)
        return (weights * take(series, self.neighbours)).sum(-2), weights[..., len(self.slots) // 2, :]


class DayIndex:
    def __init__(self, modelled: np.ndarray, known: np.ndarray, order: int, device: torch.device) -> None:
        """Each run of `modelled` days is a stationary series of its own. `known` days are those with a reading."""
        self.order, self.shape, self._device = order, modelled.shape, device
        self._modelled = modelled.ravel()
        self.days_into_series, self.is_known = _days_since_gap(self._modelled), known
        self._age = self.days_into_series.clip(max=order)
        self._remaining = _days_since_gap(self._modelled[::-1])[::-1].clip(max=order)
        self._zero_slot = len(modelled) * (order + 1) ** 3
        self.modelled, self.known = (self._tensor(mask.astype(float)) for mask in (modelled, known))
        self.ages = self._tensor(np.where(self._modelled, self._age, -1).reshape(self.shape))
        self.age_counts = torch.stack([(self.ages == age).sum(-1) for age in range(order + 1)], -1).double()
        self.edges = self.around(np.flatnonzero(self._modelled & (np.minimum(self._age, self._remaining) < order)))
        self.is_missing = modelled & ~known
        self._lay_blocks()

    def around(self, days: np.ndarray) -> Neighbourhood:
        neighbours = days + np.arange(-self.order, self.order + 1)[:, None]
        parts = (days, days // self.shape[1], neighbours, self._slots(days, neighbours))
        return Neighbourhood(*map(self._tensor, parts))

    def passes(self, mask: np.ndarray, stride: int) -> list[Neighbourhood]:
        """The masked days, in sets whose members are at least `stride` days apart."""
        days = np.flatnonzero(mask)
        return [self.around(days[days % stride == colour]) for colour in np.unique(days % stride)]

    def about_ends(self) -> Tensor:
        """`[site, ·]`: each series' first `order` days, and as many after its last. Other days fill up a short row."""
        modelled = self._modelled.reshape(self.shape)
        is_near = np.any([np.roll(modelled, lag, -1) for lag in range(self.order + 1)], 0)
        is_edge = is_near & ~(modelled & (self._age.reshape(self.shape) == self.order))
        return self._tensor(np.argsort(~is_edge, -1, kind="stable")[:, : is_edge.sum(-1).max()])

    def by_site(self, values: Tensor) -> Tensor:
        """From `[..., block]`, each site's sum."""
        return run_sums(values, self._block_bounds)

    def by_block(self, values: Tensor) -> Tensor:
        """The reverse: each site's value, repeated for each of its blocks of missing days."""
        return take(values, self.block_sites[None])

    def _lay_blocks(self) -> None:
        """Missing days, `order` to a block. Their precision is then block-tridiagonal. Padding points at day 0."""
        found = [np.flatnonzero(row) + site * self.shape[1] for site, row in enumerate(self.is_missing)]
        padded = [np.pad(days, (0, -len(days) % self.order)) for days in found]
        days = np.concatenate([*padded, np.zeros(self.order, int)]).reshape(-1, self.order).T
        diagonal = self._slots(days[:, None], days[None])
        diagonal[np.diag_indices(self.order)] += days == 0  # the slot after the zero holds a one
        coupling = self._slots(days[:, None], np.pad(days[:, 1:], [(0, 0), (0, 1)])[None])
        self.missing, self.diagonal_slots, self.coupling_slots = map(self._tensor, (days, diagonal, coupling))
        self.is_real, self.block_sites = self._tensor(days > 0), self._tensor(days[0] // self.shape[1])
        self.site_blocks = np.array([len(days) // self.order for days in padded])
        self._block_bounds = self._tensor(np.append(0, self.site_blocks.cumsum()))

    def _slots(self, days: np.ndarray, others: np.ndarray) -> np.ndarray:
        first, offset, size = np.minimum(days, others), np.abs(days - others), self.order + 1
        slots = ((first // self.shape[1] * size + self._age[first]) * size + self._remaining[first]) * size + offset
        return np.where(self._modelled[first] & (offset < size), slots, self._zero_slot)

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.tensor(np.ascontiguousarray(array), device=self._device)


def _days_since_gap(modelled: np.ndarray) -> np.ndarray:
    days = np.arange(len(modelled))
    return (days - np.maximum.accumulate(np.where(modelled, -1, days)) - 1).clip(min=0)
