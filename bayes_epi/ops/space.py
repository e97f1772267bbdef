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


def embedded(places: Tensor, on_sphere: bool) -> Tensor:
    """Points whose straight distances rise with those above. On the sphere they are chords, in kilometres."""
    return EARTH_RADIUS_KM * _unit_vectors(places) if on_sphere else places


def covering_grid(places: Tensor, on_sphere: bool, cells: int) -> Tensor:
    """Points for a map, `cells` along its longer side, with a small margin."""
    low, high = places.amin(0), places.amax(0)
    low, high = low - (high - low).max() / 20, high + (high - low).max() / 20
    if on_sphere:
        low[1], high[1] = low[1].clamp(min=-90), high[1].clamp(max=90)
    counts = (cells * (high - low) / (high - low).max()).ceil().int().clamp(min=2).tolist()
    axes = zip(low.tolist(), high.tolist(), counts, strict=True)
    return torch.cartesian_prod(*(torch.linspace(*axis, dtype=places.dtype, device=places.device) for axis in axes))


def _straight(first: Tensor, second: Tensor) -> Tensor:
    # The faster form through a matrix product loses half the digits of a short distance.
    return torch.cdist(first, second, compute_mode="donot_use_mm_for_euclid_dist")


def _unit_vectors(places: Tensor) -> Tensor:
    longitude, latitude = places.deg2rad().unbind(-1)
    return torch.stack([latitude.cos() * longitude.cos(), latitude.cos() * longitude.sin(), latitude.sin()], -1)
