"""posterior.nc, in ArviZ's layout."""

from collections.abc import Iterable
from pathlib import Path

import h5netcdf
import numpy as np
import xarray as xr

from bayes_epi import __version__
from bayes_epi.engine.block import State
from bayes_epi.engine.draws import Draws
from bayes_epi.engine.files import FORMAT_VERSION, atomically


def write_posterior(path: Path, draws: Draws, segments: Iterable[State], constants: xr.Dataset) -> None:
    """Stored quantities are copied in from the checkpoint a segment at a time, and never held whole."""
    attributes = {"format_version": FORMAT_VERSION, "inference_library": "bayes_epi"}
    attributes["inference_library_version"] = __version__
    groups = {"/": xr.Dataset(attrs=attributes), "posterior": _reported(draws).assign_attrs(attributes)}
    if constants:
        groups["constant_data"] = constants
    with atomically(path) as partial:
        xr.DataTree.from_dict(groups).to_netcdf(partial, engine="h5netcdf")
        with h5netcdf.File(partial, "a") as file:
            _append_stored(file["posterior"], draws, segments)


def _reported(draws: Draws) -> xr.Dataset:
    coords = {"chain": np.arange(draws.reported.shape[-2]), "draw": np.arange(draws.count)}
    labels = {axis: list(names) for q in (*draws.quantities, *draws.stored) for axis, names in q.coords.items()}
    variables = {
        q.name: (("chain", "draw", *q.coords), draws[q.name][0].movedim((-2, -1), (0, 1)).cpu().numpy())
        for q in draws.quantities
    }
    return xr.Dataset(variables, coords | labels)


def _append_stored(group: h5netcdf.Group, draws: Draws, segments: Iterable[State]) -> None:
    variables = {q.name: group.create_variable(q.name, ("chain", "draw", *q.coords), float) for q in draws.stored}
    start = 0
    for segment in segments if variables else ():
        end = start + len(segment["reported"])
        for name, variable in variables.items():
            variable[:, start:end] = segment[name][:, 0].transpose(0, 1).numpy()
        start = end
