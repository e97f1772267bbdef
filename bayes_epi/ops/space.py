"""Distances between places `[..., place, 2]`."""

import torch
from torch import Tensor

EARTH_RADIUS_KM = 6371.0088


def distances(first: Tensor, second: Tensor, on_sphere: bool) -> Tensor:
    """Great-circle kilometres between longitudes and latitudes, or planar distances."""
    if not on_sphere:
        return _straight(first, second)
    chords = _straight(_unit_vectors(first), _unit_vectors(second))
    return 2 * EARTH_RADIUS_KM * (chords / 2).clamp(max=1).asin()


def _straight(first: Tensor, second: Tensor) -> Tensor:
    # The faster form through a matrix product loses half the digits of a short distance.
    return torch.cdist(first, second, compute_mode="donot_use_mm_for_euclid_dist")


def _unit_vectors(places: Tensor) -> Tensor:
    longitude, latitude = places.deg2rad().unbind(-1)
    return torch.stack([latitude.cos() * longitude.cos(), latitude.cos() * longitude.sin(), latitude.sin()], -1)
