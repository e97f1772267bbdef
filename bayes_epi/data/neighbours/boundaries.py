"""Areas' boundaries, from GeoJSON or a shapefile: which of them touch, and their outlines for a map."""

import io
import json
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from bayes_epi.data.detected import Detected
from bayes_epi.data.files.archives import ZIP_MARKS, check_size, opened_zip, read_bytes
from bayes_epi.data.neighbours.labels import matched
from bayes_epi.errors import InputError, counted, listing, suggest
from bayes_epi.text import tidy

SHAPEFILE_MARK = b"\0\0\x27\x0a"
# As shares of the whole extent: a gap that is only rounding, and a detail that no map shows.
SNAP, DETAIL = 1e-7, 3e-4
_POLYGONS = ("Polygon", "MultiPolygon")


@dataclass(frozen=True)
class Boundaries:
    labels: list[str]
    shapes: np.ndarray
    """Shapely's, one for each label. An area in several pieces may have several."""

    def touching(self, shares_edge: bool) -> list[tuple[str, str]]:
        """Pairs of labels, each both ways. Lines are compared, since published polygons are often not valid."""
        import shapely

        lines, snap = shapely.boundary(self.shapes), SNAP * self._extent
        first, second = shapely.STRtree(lines).query(lines, predicate="dwithin", distance=snap)
        first, second = first[first < second], second[first < second]
        if shares_edge:
            common = shapely.intersection(lines[first], shapely.snap(lines[second], lines[first], snap))
            first, second = (side[shapely.length(common) > 0] for side in (first, second))
        pairs = {(self.labels[one], self.labels[other]) for one, other in zip(first, second, strict=True)}
        return sorted(pair for pair in pairs | {pair[::-1] for pair in pairs} if pair[0] != pair[1])

    def outlines(self) -> list[tuple[str, np.ndarray]]:
        """Each piece's outer ring, largest first, so that an enclave is drawn over what surrounds it."""
        import shapely

        pieces, owners = shapely.get_parts(self.shapes, return_index=True)
        rings = shapely.get_exterior_ring(pieces)
        order = np.argsort(-shapely.area(shapely.polygons(rings)), kind="stable")
        simple = shapely.simplify(rings, DETAIL * self._extent)
        return [(self.labels[owners[at]], shapely.get_coordinates(simple[at])) for at in order]

    @property
    def _extent(self) -> float:
        import shapely

        west, south, east, north = shapely.total_bounds(self.shapes)
        return max(east - west, north - south)


def shapefile_parts(content: bytes, path: Path, choice: str | None) -> dict[str, bytes] | None:
    """The .shp and .dbf and any .cpg, from a zip archive or beside the file. None if it is no shapefile."""
    kinds = ("shp", "dbf", "cpg")
    if content.startswith(SHAPEFILE_MARK):
        beside = {kind: path.with_suffix(f".{kind.upper() if path.suffix.isupper() else kind}") for kind in kinds[1:]}
        return {"shp": content} | {kind: read_bytes(file) for kind, file in beside.items() if file.is_file()}
    if not content.startswith(ZIP_MARKS):
        return None
    with opened_zip(content, str(path)) as archive:
        names = {name.casefold(): name for name in archive.namelist() if not PurePosixPath(name).name.startswith(".")}
        layers = [name for name in names if name.endswith(".shp")]
        if not layers:
            return None
        chosen = [name for name in layers if not choice or choice.casefold() in (name, PurePosixPath(name).name)]
        if len(chosen) != 1:
            raise InputError(f"{path} holds the shapefiles {listing(layers)}. Name one with `sheet`, or zip it alone.")
        members = {kind: names[key] for kind in kinds if (key := chosen[0].removesuffix("shp") + kind) in names}
        check_size(sum(archive.getinfo(name).file_size for name in members.values()), str(path))
        return {kind: archive.read(name) for kind, name in members.items()}


def shapefile_features(parts: dict[str, bytes], origin: str) -> list[dict[str, Any]]:
    if "dbf" not in parts:
        raise InputError(f"{origin} has no .dbf file with it, and so no labels. Give the whole shapefile, zipped.")
    with _needing_maps(origin):
        import shapefile

    is_latin = any(mark in parts.get("cpg", b"") for mark in (b"1252", b"8859"))
    files = {kind: io.BytesIO(parts[kind]) for kind in ("shp", "dbf")}
    try:
        with shapefile.Reader(**files, encoding="cp1252" if is_latin else "utf-8", encodingErrors="replace") as layer:
            return [
                {
                    "properties": each.record.as_dict(),
                    "geometry": each.shape.__geo_interface__ if each.shape.points else None,
                }
                for each in layer.iterShapeRecords()
            ]
    except (shapefile.ShapefileException, struct.error, ValueError, KeyError, IndexError, EOFError, MemoryError):
        raise InputError(f"{origin} is a damaged or incomplete shapefile. Copy or download it again.") from None


def geojson_features(text: str, origin: str) -> list[dict[str, Any]]:
    try:
        features = json.loads(text).get("features")
    except (ValueError, RecursionError):
        raise InputError(f"{origin} is damaged or incomplete JSON. Copy or download it again.") from None
    if not isinstance(features, list) or not all(isinstance(feature, dict) for feature in features):
        raise InputError(f"{origin} is JSON, but no GeoJSON FeatureCollection. Convert it to one, as for TopoJSON.")
    return features


def boundaries_of(
    features: list[dict[str, Any]], name: str | None, areas: Sequence[str], origin: str, detected: Detected
) -> Boundaries:
    """`name` is that of the property which labels them."""
    with _needing_maps(origin):
        import shapely

    drawn = [each for each in features if isinstance(each.get("geometry"), dict)]
    drawn = [
        each for each in drawn if each["geometry"].get("type") in _POLYGONS and each["geometry"].get("coordinates")
    ]
    if not drawn:
        raise InputError(f"{origin} has no polygons. For points, give a table with `lon` and `lat`, or `x` and `y`.")
    if len(drawn) < len(features):
        detected.remark(f"{counted(len(features) - len(drawn), 'feature')} had no polygon, and went unused.", True)
    name, labels = _labels(drawn, name, areas, origin)
    detected.form(f"the boundaries of {counted(len(set(labels)), 'area')}, labelled by '{name}'")
    try:
        with np.errstate(invalid="ignore"):
            shapes = np.array([shapely.geometry.shape(each["geometry"]) for each in drawn], object)
    except (shapely.errors.ShapelyError, ValueError, TypeError, IndexError, KeyError) as error:
        raise InputError(f"{origin} has a polygon that cannot be read ({error}). Export it again.") from None
    points, owners = shapely.get_coordinates(shapes, return_index=True)
    if len(unplaced := owners[~np.isfinite(points).all(1)]):
        raise InputError(f"{origin}: '{labels[unplaced[0]]}' has a coordinate that is no number. Export it again.")
    return Boundaries(labels, shapes)


def _labels(
    features: list[dict[str, Any]], name: str | None, areas: Sequence[str], origin: str
) -> tuple[str, list[str]]:
    rows = [
        ({"id": each["id"]} if "id" in each else {}) | (own if isinstance(own := each.get("properties"), dict) else {})
        for each in features
    ]
    names = dict.fromkeys(key for row in rows for key in row)
    columns = {key: [tidy(str("" if row.get(key) is None else row[key])) for row in rows] for key in names}
    if name is not None:
        found = next((key for key in columns if key.casefold() == name.casefold()), None)
        if found is None:
            raise InputError(f"{origin} has no property '{name}'. {suggest(name, columns)}")
        return found, columns[found]
    matches = {key: len(matched(labels, areas)) for key, labels in columns.items()}
    best = [key for key, count in matches.items() if count == max(matches.values())]
    if not any(matches.values()):
        examples = listing(f"{key} ('{labels[0]}')" for key, labels in columns.items()) or "none"
        raise InputError(
            f"{origin}: no property holds the labels of the sites, such as '{areas[0]}'. Its properties are "
            f"{examples}. Give boundaries of the same areas, under the same labels."
        )
    if any(columns[key] != columns[best[0]] for key in best):
        raise InputError(f"{origin}: the properties {listing(best)} match the sites equally. Name one under `site`.")
    return best[0], columns[best[0]]


@contextmanager
def _needing_maps(origin: str) -> Iterator[None]:
    try:
        yield
    except ImportError:
        raise InputError(
            f"{origin} holds boundaries, which need shapely and pyshp. Install those, which are the package's extra "
            "`maps`, or give a table of pairs."
        ) from None
