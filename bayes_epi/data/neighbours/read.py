"""From the `neighbours` section to a graph. The file's kind is told from its content, and never from its name."""

import hashlib
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import torch
from scipy.spatial import KDTree

from bayes_epi.data.coordinates import read_places
from bayes_epi.data.detected import Detected
from bayes_epi.data.files.archives import read_bytes, unpack
from bayes_epi.data.neighbours.boundaries import (
    Boundaries,
    boundaries_of,
    geojson_features,
    shapefile_features,
    shapefile_parts,
)
from bayes_epi.data.neighbours.gal import is_gal, read_gal
from bayes_epi.data.neighbours.graph import AreaGraph
from bayes_epi.data.neighbours.labels import matched, remark_on_zeros
from bayes_epi.data.neighbours.settings import NEAREST, BoundaryFile, Neighbours
from bayes_epi.data.table import Table, load_table
from bayes_epi.errors import InputError, counted, listing
from bayes_epi.ops.space import embedded
from bayes_epi.text import tidy


@dataclass(frozen=True)
class _Listed:
    """What one file says, under its own labels."""

    origin: str
    digest: str
    detected: Detected
    labels: list[str]
    pairs: list[tuple[str, str]] = field(default_factory=list)
    outlines: list[tuple[str, np.ndarray]] = field(default_factory=list)
    boundaries: Boundaries | None = None


def read_neighbours(
    settings: Neighbours, areas: list[str], left_out: Collection[str] = ()
) -> tuple[AreaGraph, dict[str, str]]:
    """The graph, and the files' digests. Areas that were `left_out` lose their pairs with no further word."""
    known = [*areas, *left_out]
    listed = _read_file(settings, areas, known)
    places, digests = _places(listed, areas, known), {"neighbours.path": listed.digest}
    pairs = _distinct_pairs(listed, places)
    if not len(pairs):
        raise InputError(
            f"{listed.origin}: no two of the sites are neighbours there. Check that its boundaries touch, or name its "
            "two columns of labels as neighbours.site and neighbours.neighbour."
        )
    if settings.boundaries:
        drawn = _read_shapes(settings.boundaries, None, known)
        if drawn is None or not drawn.boundaries:
            raise InputError("neighbours.boundaries: it is neither GeoJSON nor a shapefile. Name a file that is.")
        listed, places, digests["neighbours.boundaries.path"] = drawn, _places(drawn, areas, known), drawn.digest
    outlines = [(places[label], ring) for label, ring in listed.outlines if label in places]
    if outlines and (undrawn := sorted(set(areas) - {areas[place] for place, _ in outlines})):
        text = (
            f"It has no place for {counted(len(undrawn), 'site')}, which the maps lack: {listing(map(repr, undrawn))}."
        )
        listed.detected.remark(text, warning=True)
    return AreaGraph(areas, pairs, _true_to_scale(outlines, settings)), digests


def _read_file(settings: Neighbours, areas: list[str], known: list[str]) -> _Listed:
    if listed := _read_shapes(settings, settings.sheet, known):
        if settings.neighbour or settings.place_columns:
            raise InputError(f"neighbours: {listed.origin} is no table, so it has no columns to name. Leave them out.")
        if listed.boundaries:
            return replace(listed, pairs=listed.boundaries.touching(settings.contiguity == "rook"))
        return listed
    table = load_table(settings, "The DataFrame at neighbours.path")
    site = table.find(settings.site or next(iter(table.columns), ""))
    return _nearest(table, site, settings, areas) if settings.place_columns else _pairs(table, site, settings, known)


def _read_shapes(settings: Neighbours | BoundaryFile, choice: str | None, areas: list[str]) -> _Listed | None:
    """Boundaries or a GAL file. None for a table."""
    path, origin = settings.path, str(settings.path)
    if not isinstance(path, Path):
        return None
    packed = read_bytes(path)
    parts = shapefile_parts(packed, path, choice)
    text = "" if parts else _as_text(unpack(packed, origin, choice, Detected())[0], getattr(settings, "encoding", None))
    if not (parts or is_gal(text) or text.lstrip().startswith("{")):
        return None
    digest, detected = (
        hashlib.sha256(b"".join(parts.values()) if parts else packed).hexdigest(),
        Detected(tidy(path.name)),
    )
    if is_gal(text):
        labels, pairs = read_gal(text, origin)
        detected.form(f"a GAL file of {counted(len(labels), 'area')}")
        return _Listed(origin, digest, detected, labels + [neighbour for _, neighbour in pairs], pairs)
    features = shapefile_features(parts, origin) if parts else geojson_features(text, origin)
    shapes = boundaries_of(features, settings.site, areas, origin, detected)
    return _Listed(origin, digest, detected, shapes.labels, outlines=shapes.outlines(), boundaries=shapes)


def _as_text(content: bytes, encoding: str | None) -> str:
    """A wrong or unknown encoding shows later, as labels that match no site or as a table's own error."""
    marked = "utf-16" if content.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig"
    try:
        return content.decode(encoding or marked)
    except (UnicodeError, LookupError):
        return content.decode("cp1252", "replace")


def _pairs(table: Table, site: str, settings: Neighbours, areas: list[str]) -> _Listed:
    """A row with no neighbour lists an island."""
    others = [name for name in table.columns if name != site]
    if not others:
        raise InputError(
            f"{table.origin} has one column, and a table of pairs needs two. Check it, or set `separator`."
        )
    neighbour = table.find(settings.neighbour or others[0])
    if len(matched([site, neighbour], areas)) == 2:
        raise InputError(f"{table.origin} starts with the pair '{site}' and '{neighbour}'. Add a row of column names.")
    sites, neighbours = table.labels(site).tolist(), table.text(neighbour).tolist()
    pairs = [pair for pair in zip(sites, neighbours, strict=True) if pair[1]]
    if pairs and not matched(neighbours, areas):
        raise InputError(
            f"{table.origin}, column '{neighbour}': none of its labels, such as '{pairs[0][1]}', is a site, such as "
            f"'{areas[0]}'. Name the column of neighbours as neighbours.neighbour, or give coordinates as `x` and `y`."
        )
    return _Listed(table.origin, table.digest, table.source.detected, sites + [each for _, each in pairs], pairs)


def _nearest(table: Table, site: str, settings: Neighbours, areas: list[str]) -> _Listed:
    """Two sites are neighbours if either is among the other's nearest. Only the model's own sites count."""
    labels, points = table.labels(site), read_places(table, settings)
    meanings, found = matched(labels, areas), dict[str, np.ndarray]()
    for position in np.flatnonzero(~np.isnan(points).any(1)).tolist():
        label = labels[position]
        if label in meanings and (found.setdefault(label, points[position]) != points[position]).any():
            table.fail(site, position, f"'{label}' has other coordinates in an earlier row. Give each site one place.")
    names, pairs = sorted(found), set[tuple[str, str]]()
    if len(names) > 1:
        located = embedded(torch.tensor(np.array([found[name] for name in names]), device="cpu"), settings.on_sphere)
        count = min(settings.nearest or NEAREST, len(names) - 1)
        for own, near in enumerate(KDTree(located.numpy()).query(located.numpy(), count + 1)[1].tolist()):
            pairs |= {(names[own], names[other]) for other in [each for each in near if each != own][:count]}
        table.source.detected.remark(f"Each site's {count} nearest were taken as its neighbours.")
    mutual = sorted(pairs | {(second, first) for first, second in pairs})
    outlines = [(name, found[name][None]) for name in names]
    return _Listed(table.origin, table.digest, table.source.detected, labels.tolist(), mutual, outlines)


def _places(listed: _Listed, areas: list[str], known: list[str]) -> dict[str, int]:
    """Each of the file's labels that means one of the areas, with that area's place."""
    meanings = matched(listed.labels, known)
    if not meanings:
        example = f", such as '{listed.labels[0]}'," if listed.labels else ""
        raise InputError(
            f"{listed.origin}: none of its labels{example} is a site of the data, such as '{areas[0]}'. Check `site` "
            "under `neighbours`, and that both files label the same areas alike."
        )
    remark_on_zeros(meanings, listed.detected)
    if strangers := sorted(set(listed.labels) - meanings.keys()):
        text = (
            f"{counted(len(strangers), 'label is', 'labels are')} of no site in the data, and any pairs went unused: "
            f"{listing(map(repr, strangers))}. If they are sites, write them as the data do."
        )
        listed.detected.remark(text, warning=True)
    numbers = {area: number for number, area in enumerate(areas)}
    return {label: numbers[area] for label, area in meanings.items() if area in numbers}


def _distinct_pairs(listed: _Listed, places: dict[str, int]) -> np.ndarray:
    """A list may give every pair one way, or every pair both ways. A mixture of the two suggests a slip."""
    counts = Counter((one, other) for one, other in listed.pairs if one in places and other in places)
    if own := [repr(one) for one, other in counts if places[one] == places[other]]:
        text = (
            f"{counted(len(own), 'site is listed as its', 'sites are listed as their')} own neighbour: {listing(own)}."
        )
        listed.detected.remark(f"{text} Those pairs went unused.", warning=True)
    pairs = [(one, other) for one, other in counts if places[one] != places[other]]
    if repeated := [pair for pair in pairs if counts[pair] > 1]:
        listed.detected.remark(f"{_some_pairs(repeated)} listed more than once, and each was counted once.")
    one_way = [(one, other) for one, other in pairs if (other, one) not in counts]
    if 0 < len(one_way) < len(pairs):
        text = f"{_some_pairs(one_way)} listed one way only, unlike the others, and each was taken as mutual."
        listed.detected.remark(f"{text} Check them.", warning=True)
    ends = np.array([(places[one], places[other]) for one, other in pairs], int).reshape(-1, 2)
    return np.unique(np.sort(ends, 1), axis=0)


def _some_pairs(pairs: Sequence[tuple[str, str]]) -> str:
    example = f"'{pairs[0][0]}' and '{pairs[0][1]}'"
    return f"The pair {example} was" if len(pairs) == 1 else f"{len(pairs):,} pairs, such as {example}, were"


def _true_to_scale(outlines: list[tuple[int, np.ndarray]], settings: Neighbours) -> list[tuple[int, np.ndarray]]:
    """Degrees of longitude are narrowed, as they are at the middle latitude. Boundaries that could be degrees are."""
    if not outlines:
        return []
    vertices = np.concatenate([ring for _, ring in outlines])
    are_points = len(vertices) == len(outlines)
    if not (settings.on_sphere if are_points else (np.abs(vertices) <= [360, 90]).all()):
        return outlines
    narrowing = [np.cos(np.radians(np.median(vertices[:, 1]))), 1]
    return [(place, ring * narrowing) for place, ring in outlines]
