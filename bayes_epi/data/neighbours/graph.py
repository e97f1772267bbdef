"""The neighbours' graph over a model's areas, with what a map needs."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bayes_epi.errors import Note, counted, listing


@dataclass(frozen=True)
class AreaGraph:
    areas: list[str]
    pairs: np.ndarray
    """`[pair, 2]`: places among the areas, with the lesser first, and each pair once."""
    outlines: Sequence[tuple[int, np.ndarray]] = field(default=(), repr=False)
    """Each piece's area, and its vertices. An area that has only coordinates has one vertex."""

    @property
    def adjacency(self) -> sparse.csr_array:
        one_way = sparse.csr_array((np.ones(len(self.pairs)), self.pairs.T), (len(self.areas),) * 2)
        return one_way + one_way.T

    @property
    def degrees(self) -> np.ndarray:
        return np.bincount(self.pairs.ravel(), minlength=len(self.areas))

    def over(self, areas: np.ndarray, strata: np.ndarray) -> sparse.csr_array:
        """The adjacency of series, each of an area and a stratum. Only those of one stratum are neighbours."""
        whole = sparse.kron(self.adjacency, sparse.eye_array(strata.max() + 1), format="csr")
        places = areas * (strata.max() + 1) + strata
        adjacency = sparse.csr_array(whole[places][:, places])
        adjacency.eliminate_zeros()
        return adjacency

    def notes(self) -> list[Note]:
        degrees, sizes = self.degrees, np.bincount(connected_components(self.adjacency)[1])
        text = f"The sites form {counted(len(self.pairs), 'pair')} of neighbours, with up to {degrees.max()} for one."
        if (sizes > 1).sum() > 1:
            groups = listing(np.sort(sizes[sizes > 1])[::-1])
            text += f" They fall into separate groups, of {groups} sites, and each borrows only within its own."
        notes = [Note(text)]
        if islands := [repr(area) for area, degree in zip(self.areas, degrees, strict=True) if not degree]:
            notes.append(
                Note(
                    f"{counted(len(islands), 'site has', 'sites have')} no neighbour, and can borrow only from the "
                    f"overall effect: {listing(islands)}. If they are no islands, check their labels in `neighbours`.",
                    warning=True,
                )
            )
        return notes

    def stored(self) -> xr.Dataset:
        """For posterior.nc, from which the maps are drawn."""
        arrays = xr.Dataset({"neighbours": (("pair", "pair_end"), self.pairs)}, {"area": self.areas})
        if self.outlines:
            owners, rings = zip(*self.outlines, strict=True)
            arrays["outline_area"] = "outline", list(owners)
            arrays["outline_size"] = "outline", [len(ring) for ring in rings]
            arrays["outline_vertex"] = ("vertex", "map_axis"), np.concatenate(rings)
        return arrays
