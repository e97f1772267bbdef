"""Every kind of file gives the same graph, and what is wrong with one is mended or named."""

import gzip
import io
import json
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
import shapefile

from bayes_epi import InputError
from bayes_epi.data.detected import detecting
from bayes_epi.data.neighbours.read import read_neighbours
from bayes_epi.data.neighbours.settings import Neighbours

# Four squares in a block, and one apart.
AREAS = ["01001", "01003", "06037", "36061", "72001"]
CORNERS = [(0, 0), (1, 0), (0, 1), (1, 1), (5, 5)]
ROOK = [[0, 1], [0, 2], [1, 3], [2, 3]]
QUEEN = sorted([*ROOK, [0, 3], [1, 2]])
PAIRS = [(AREAS[one], AREAS[other]) for one, other in ROOK]
GAL = "0 5 counties GEOID\n01001 2\n01003 06037\n01003 2\n01001 36061\n"
GAL += "06037 2\n01001 36061\n36061 2\n01003 06037\n72001 0\n\n"


def square(x, y):
    return [[x, y], [x, y + 1], [x + 1, y + 1], [x + 1, y], [x, y]]


def geojson(labels=AREAS, **more):
    features = [
        {
            "type": "Feature",
            "properties": {"name": f"County {at}", "GEOID": label} | {key: values[at] for key, values in more.items()},
            "geometry": {"type": "Polygon", "coordinates": [square(*corner)]},
        }
        for at, (label, corner) in enumerate(zip(labels, CORNERS, strict=True))
    ]
    return json.dumps({"type": "FeatureCollection", "features": features})


def shapefile_parts():
    parts = {kind: io.BytesIO() for kind in ("shp", "shx", "dbf")}
    with shapefile.Writer(**parts) as layer:
        layer.field("GEOID", "N")
        for label, corner in zip(AREAS, CORNERS, strict=True):
            layer.poly([square(*corner)])
            layer.record(int(label))
    return {kind: part.getvalue() for kind, part in parts.items()}


def zipped(members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, part in members.items():
            archive.writestr(name, part)
    return content.getvalue()


def layer(folder="", kinds=("shp", "shx", "dbf")):
    return {f"{folder}counties.{kind}": part for kind, part in shapefile_parts().items() if kind in kinds}


def table(pairs):
    return "county,neighbour\n" + "".join(f"{one},{other}\n" for one, other in pairs)


@pytest.fixture
def read(tmp_path):
    def graph_and_notes(content, left_out=(), **keys):
        (tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
        with detecting() as notes:
            graph, _ = read_neighbours(Neighbours(path=tmp_path / "file", **keys), AREAS, left_out)
        return graph, {
            is_warning: " ".join(n.text for n in notes if n.warning == is_warning) for is_warning in (False, True)
        }

    return graph_and_notes


FILES = {
    "one_way": lambda: table(PAIRS),
    "both_ways": lambda: table(PAIRS + [pair[::-1] for pair in PAIRS]),
    "island_listed": lambda: table([*PAIRS, ("72001", "")]),
    "gal": lambda: GAL,
    "old_gal": lambda: GAL.replace("0 5 counties GEOID", "5").replace("\n", "\r\n"),
    "gal_in_utf16": lambda: GAL.encode("utf-16"),
    "geojson": geojson,
    "packed_geojson": lambda: gzip.compress(b"\xef\xbb\xbf" + geojson().encode()),
    "shapefile": lambda: zipped(layer("maps/") | {"__MACOSX/maps/._counties.shp": b""}),
}


@pytest.mark.parametrize("kind", FILES)
def test_every_kind_of_file_gives_the_graph(kind, read):
    graph, said = read(FILES[kind](), contiguity="rook")
    assert graph.pairs.tolist() == ROOK
    assert not said[True]
    assert len(graph.outlines) == 5 * (kind.endswith(("geojson", "shapefile")))
    assert [note.text for note in graph.notes() if note.warning and "'72001'" in note.text]


def test_areas_that_touch_at_a_point_are_neighbours_by_default(read):
    assert read(geojson())[0].pairs.tolist() == QUEEN


def test_a_shapefile_may_lie_unzipped(tmp_path):
    for name, part in layer().items():
        (tmp_path / name).write_bytes(part)
    assert read_neighbours(Neighbours(path=tmp_path / "counties.shp"), AREAS)[0].pairs.tolist() == QUEEN


def test_coordinates_give_the_nearest_among_the_models_own_sites(read):
    rows = [*zip(AREAS, [0, 1, 3, 7, 8], strict=True), ("99999", 2)]
    graph, _ = read("site,x,y\n" + "".join(f"{site},{x},1\n" for site, x in rows), x="x", y="y", nearest=1)
    assert graph.pairs.tolist() == [[0, 1], [1, 2], [3, 4]]
    assert [ring.tolist() for _, ring in graph.outlines][2] == [[3, 1]]


def test_pairs_may_take_their_map_from_boundaries(read, tmp_path):
    (tmp_path / "map.json").write_text(geojson([*AREAS[:4], "x"]))
    graph, said = read(table(PAIRS), boundaries=tmp_path / "map.json")
    assert (graph.pairs.tolist(), sorted(area for area, _ in graph.outlines)) == (ROOK, [0, 1, 2, 3])
    assert "no place for 1 site, which the maps lack: '72001'" in said[True]


@pytest.mark.parametrize(
    ("pairs", "is_warning", "words"),
    [
        ([*PAIRS, ("01001", "01O05")], True, "1 label is of no site in the data, and any pairs went unused: '01O05'"),
        ([*PAIRS, PAIRS[0]], False, "The pair '01001' and '01003' was listed more than once"),
        ([*PAIRS, *(pair[::-1] for pair in PAIRS[1:])], True, "'01001' and '01003' was listed one way only"),
        ([*PAIRS, ("72001", "72001")], True, "1 site is listed as its own neighbour: '72001'"),
        ([(int(one), float(other)) for one, other in PAIRS], False, "as '1001' did '01001'"),
    ],
)
def test_a_slip_in_the_pairs_is_mended_and_named(pairs, is_warning, words, read):
    graph, said = read(table(pairs))
    assert graph.pairs.tolist() == ROOK
    assert words in said[is_warning]


def test_an_area_that_was_left_out_is_no_stranger(read):
    assert not read(table([*PAIRS, ("01001", "55001")]), left_out=["55001"])[1][True]


def test_codes_that_differ_only_by_their_zeros_are_not_confused():
    pairs = pd.DataFrame({"a": ["1", "001"], "b": ["2", "2"]})
    with detecting() as notes:
        graph, _ = read_neighbours(Neighbours(path=pairs), ["01", "1", "2"])
    assert graph.pairs.tolist() == [[1, 2]]
    assert any("'001'" in note.text and note.warning for note in notes)


@pytest.mark.parametrize(
    ("content", "keys", "words"),
    [
        (lambda: table([("a", "b")]), {}, "none of its labels, such as 'b', is a site"),
        (lambda: table(PAIRS).partition("\n")[2], {}, "row of column names|header"),
        (lambda: "county\n01001\n", {}, "a table of pairs needs two"),
        (lambda: table([("01001", "")]), {}, "no two of the sites are neighbours"),
        (lambda: "county,x,y\n01001,0.5,1\n01003,2.5,1\n", {}, "or give coordinates"),
        (lambda: "county,x,y\n01001,3,1\n01001,2,1\n", {"x": "x", "y": "y"}, "row 3: '01001' has other coordinates"),
        (lambda: GAL[:-18], {}, "the entry for '36061'"),
        (lambda: GAL.replace("0 5 ", "0 6 "), {}, "6 areas, but it has 5"),
        (lambda: geojson(list("abcde")), {}, r"no property holds the labels.*GEOID \('a'\)"),
        (lambda: geojson(), {"site": "name"}, "none of its labels, such as 'County 0', is a site"),
        (lambda: geojson(), {"site": "geo_id"}, "Did you mean 'GEOID'"),
        (lambda: geojson(old=AREAS[::-1]), {}, "GEOID, old match the sites equally"),
        (lambda: geojson(), {"neighbour": "GEOID"}, "no table"),
        (lambda: geojson()[:-9], {}, "damaged or incomplete JSON"),
        (lambda: '{"type": "Topology"}', {}, "no GeoJSON FeatureCollection"),
        (lambda: geojson().replace("Polygon", "Point"), {}, "has no polygons"),
        (lambda: geojson().replace("[0, 1]", '"x"'), {}, "a polygon that cannot be read"),
        (lambda: geojson().replace("[6, 6]", "[Infinity, 6]"), {}, "'72001' has a coordinate that is no number"),
        (lambda: geojson().replace("[6, 6]", "[6, NaN]"), {}, "'72001' has a coordinate that is no number"),
        (lambda: zipped(layer(kinds=["shp"])), {}, "no .dbf file"),
        (lambda: zipped({name: part[:130] for name, part in layer().items()}), {}, "damaged or incomplete shapefile"),
        (lambda: zipped(layer("a/") | layer("b/")), {}, "Name one with `sheet`"),
    ],
)
def test_a_file_that_cannot_serve_is_refused_with_its_cause(content, keys, words, read):
    with pytest.raises(InputError, match=words):
        read(content(), **keys)


def test_boundaries_without_their_libraries_name_the_extra(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "shapely", None)
    with pytest.raises(InputError, match="extra `maps`"):
        read(geojson())


def test_londons_boundaries_give_its_published_pairs(shared):
    areas = pd.read_csv(shared / "data/london_areas.csv")["area"].tolist()
    found, listed = (
        read_neighbours(Neighbours(path=shared / "data" / name), areas)[0].pairs
        for name in ("london_boundaries.zip", "london_neighbours.csv")
    )
    np.testing.assert_array_equal(found, listed)
