"""posterior.nc, in ArviZ's layout."""

import io
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np
import xarray as xr

from bayes_epi import __version__
from bayes_epi.engine.block import State
from bayes_epi.engine.draws import CONDITIONAL, Draws
from bayes_epi.engine.files import FORMAT_VERSION, atomically
from bayes_epi.engine.target import LOG_LIKELIHOOD


def write_posterior(path: Path, draws: Draws, segments: Iterator[State], extras: dict[str, xr.Dataset]) -> None:
    """Stored quantities and conditionals are copied from the checkpoint in segments, and never held whole."""
    attributes = {"format_version": FORMAT_VERSION, "inference_library": "bayes_epi"}
    attributes["inference_library_version"] = __version__
    groups = {"/": xr.Dataset(attrs=attributes), "posterior": _reported(draws).assign_attrs(attributes)}
    groups |= {name: group for name, group in extras.items() if group.variables}
    if LOG_LIKELIHOOD in groups:  # which has only its labels so far
        groups["posterior"] = groups["posterior"].drop_vars("observation")
        groups[LOG_LIKELIHOOD] = groups[LOG_LIKELIHOOD].assign_coords(groups["posterior"][["chain", "draw"]].coords)
    first = next(segments)
    if any(key.startswith(CONDITIONAL) for key in first):
        groups["conditional"] = xr.Dataset(coords=groups["posterior"].coords).assign_coords(moment=["mean", "sd"])
    outline = io.BytesIO()  # HDF5 reads labels back as it writes them, so those must not meet a full disk
    xr.DataTree.from_dict(groups).to_netcdf(outline, engine="h5netcdf")
    with h5netcdf.File(outline, "r+") as file:
        for key in [key for key in first if key != "reported"]:
            _variable(file, key, draws)  # which takes no room until it is written to
    with atomically(path) as partial:
        partial.write_bytes(outline.getbuffer())
        with _LateErrors(partial, "r+") as stream, h5netcdf.File(stream, "r+") as file:
            _append_stored(file, draws, chain([first], segments))


class _LateErrors(io.FileIO):
    """HDF5 crashes the process after a failed write, so it hears of none. The error is raised at the end."""

    _error: OSError | None = None

    def write(self, content: Any) -> int:
        rest = whole = memoryview(content).cast("B")
        with self._noting_errors():
            while rest and not self._error:
                rest = rest[super().write(rest) :]
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        with self._noting_errors():
            super().truncate(size)
        return size or 0

    def __exit__(self, *details: Any) -> None:
        self.close()
        if self._error:
            raise self._error

    @contextmanager
    def _noting_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._error = self._error or error


def _reported(draws: Draws) -> xr.Dataset:
    coords = {"chain": np.arange(draws.reported.shape[-2]), "draw": np.arange(draws.count)}
    labels = {axis: list(names) for q in (*draws.quantities, *draws.stored) for axis, names in q.coords.items()}
    variables = {
        q.name: (("chain", "draw", *q.coords), draws[q.name][0].movedim((-2, -1), (0, 1)).cpu().numpy())
        for q in draws.quantities
    }
    return xr.Dataset(variables, coords | labels)


def _append_stored(file: h5netcdf.File, draws: Draws, segments: Iterable[State]) -> None:
    start = 0
    for segment in segments:
        end = start + len(segment.pop("reported"))
        for key, values in segment.items():
            _variable(file, key, draws)[:, start:end] = values[:, 0].transpose(0, 1).numpy()
        start = end


def _variable(file: h5netcdf.File, key: str, draws: Draws) -> h5netcdf.Variable:
    name = key.removeprefix(CONDITIONAL)
    group, last = (file["posterior"], ()) if name == key else (file["conditional"], ("moment",))
    quantity = next(q for q in (*draws.quantities, *draws.stored) if q.name == name)
    if name == LOG_LIKELIHOOD:
        group, name = file[LOG_LIKELIHOOD], "outcome"
    if name not in group.variables:
        group.create_variable(name, ("chain", "draw", *quantity.coords, *last), float)
    return group.variables[name]
