"""Groups of unequal size, laid out in packs of equal size so that one batched product serves them all."""

import numpy as np


def pack_slots(group: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The packs that each group fills, and each member's place in all the packs laid end to end."""
    counts, order = np.bincount(group), np.argsort(group, kind="stable")
    packs, slots = -(-counts // size), np.empty_like(order)
    padding_before = (packs.cumsum() - packs) * size - (counts.cumsum() - counts)
    slots[order] = np.arange(len(group)) + padding_before[group[order]]
    return packs, slots
