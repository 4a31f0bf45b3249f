"""Polygons as regions: their areas against closed forms, and GeoJSON as a GIS saves it."""

import json

import numpy as np
import pytest
from pydantic import ValidationError

import hpc_wxctl as wx
from hpc_wxctl.case.problems import ProblemSettings
from hpc_wxctl.case.region import Footprint
from hpc_wxctl.core.grid import Surface
from hpc_wxctl.problem.goals import pose
from hpc_wxctl.solve.problem import Space

GRID = Surface(np.arange(500.0, 8000, 1000), np.arange(500.0, 10000, 1000))
RADIUS = 6.371e6
TRIANGLE = [[0, 0], [2000, 0], [0, 2000]]


def box(west, south, east, north):
    return [[west, south], [east, south], [east, north], [west, north], [west, south]]


def polygon(*rings):
    return {"type": "Polygon", "coordinates": rings}


def collection(*geometries, **more):
    features = [{"type": "Feature", "properties": {}, "geometry": each} for each in geometries]
    return {"type": "FeatureCollection", "features": features, **more}


def projected(east):
    """Cells of 5 km on a Mercator projection that is turned by 17°, about 35° north."""
    x, y = np.arange(2500.0, 2e5, 5000), np.arange(2500.0, 1.8e5, 5000)
    turned = (x - 1e5 + 1j * (y[:, None] - 9e4)) * np.exp(0.3j) / RADIUS
    lat = np.arctan(np.sinh(np.arcsinh(np.tan(np.radians(35))) + turned.imag))
    return Surface(y, x, lon=(east + np.degrees(turned.real)) % 360, lat=np.degrees(lat))


@pytest.fixture
def areas(tmp_path):
    def of(source, on=GRID):
        if isinstance(source, dict | str):
            text = source if isinstance(source, str) else json.dumps(source)
            (source := tmp_path / "basin.geojson").write_text(text)
        return Footprint(polygon=source).areas(on, "the region")

    return of


def test_each_cell_has_the_area_that_a_triangle_covers(areas):
    expected = np.zeros(GRID.shape)
    expected[:2, :2] = [[1e6, 5e5], [5e5, 0]]
    np.testing.assert_allclose(areas(TRIANGLE), expected, rtol=1e-12)


@pytest.mark.parametrize("sides", [3, 7, 1000])
def test_a_regular_polygon_has_its_area_on_a_stretched_grid(areas, sides):
    stretched = Surface(np.geomspace(100, 9000, 30), np.geomspace(200, 9000, 25))
    vertices = 4321 + 3987j + 3000 * np.exp(-2j * np.pi * np.arange(sides) / sides + 0.1j)
    found = areas(np.c_[vertices.real, vertices.imag], stretched).sum()
    assert found == pytest.approx(sides / 2 * 3000**2 * np.sin(2 * np.pi / sides), rel=1e-12)


def test_holes_are_left_out_and_parts_that_overlap_count_once(areas):
    ring = [box(100, 100, 4100, 3100), box(1200, 1200, 2700, 2200)]
    parts = {"type": "MultiPolygon", "coordinates": [ring, [box(6000, 5000, 8000, 7500)]]}
    outlet = {"type": "Point", "coordinates": [9000, 100]}
    found = areas(collection(parts, polygon(box(7000, 5000, 9300, 6000)), outlet, None))
    assert found.sum() == pytest.approx(12e6 - 1.5e6 + 5e6 + 1.3e6, rel=1e-12)


@pytest.mark.parametrize(("east", "written"), [(135, 135), (0, 0), (180, 180), (260, -100)])
def test_a_box_of_degrees_has_its_area_on_the_sphere(areas, east, written):
    ring = np.array(box(written - 0.4, 34.7, written + 0.3, 35.4))
    ring[:, 0] = (ring[:, 0] + 180) % 360 - 180
    on = projected(east)
    found = areas(polygon(ring.tolist()), on)
    band = np.sin(np.radians(35.4)) - np.sin(np.radians(34.7))
    assert found.sum() == pytest.approx(RADIUS**2 * np.radians(0.7) * band, rel=1e-7)
    spans = Footprint(lon=(written - 0.4, written + 0.3), lat=(34.7, 35.4))
    assert (Footprint(polygon=ring).cells(on, "") == spans.cells(on, "")).all()
    wholly = found > 0.99 * found.max()
    mercator = (5000 * np.cos(np.radians(on.lat))) ** 2
    assert np.median(found[wholly] / mercator[wholly]) == pytest.approx(1, rel=1e-5)


def test_a_file_in_utm_is_placed_by_its_reference_system(areas):
    pytest.importorskip("rasterio")
    crs = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::32653"}}
    on = projected(135)  # zone 53's middle meridian, on which 35° north is 3,873,043 m
    found = areas(collection(polygon(box(480e3, 3853043, 520e3, 3893043)), crs=crs), on)
    assert found.sum() == pytest.approx(40e3**2, rel=3e-3)  # the sphere is not the ellipsoid
    middle = [np.average(each, weights=found) for each in (on.lon, on.lat)]
    assert middle == pytest.approx([135, 35], abs=2e-3)


@pytest.mark.parametrize(
    "saved",
    [
        polygon(TRIANGLE[::-1]),
        polygon([[*vertex, 12.5] for vertex in [*TRIANGLE, TRIANGLE[0]]]),
        {"type": "GeometryCollection", "geometries": [polygon(TRIANGLE)]},
        collection(polygon(TRIANGLE), crs=None)["features"][0],
        "\ufeff" + json.dumps(polygon(TRIANGLE), indent=1).replace("\n", "\r\n"),
    ],
)
def test_other_ways_to_save_a_polygon_give_the_same_areas(areas, saved):
    np.testing.assert_allclose(areas(saved), areas(TRIANGLE))


def test_an_outline_traced_from_a_raster_may_touch_itself(areas):
    corners = [[0, 0], [1, 0], [1, 1], [2, 1], [2, 2], [1, 2], [1, 1], [0, 1]]
    assert areas(1000 * np.array(corners)).sum() == pytest.approx(2e6)


def test_what_lies_beyond_the_cells_is_named(areas, caplog):
    assert areas(box(7000, 1000, 11000, 2000)).sum() == pytest.approx(3e6)
    assert "25.0% of the region lies beyond" in caplog.text


@pytest.mark.parametrize(
    ("source", "on", "cause"),
    [
        ([[0, 0], [3000, 2000], [3000, 0], [0, 3000]], GRID, "crosses itself"),
        ([[0, 0], [1000, 1000], [2000, 2000]], GRID, "encloses nothing"),
        (polygon(box(135, 34, 136, 35)), GRID, "seems to be in degrees or kilometres"),
        (polygon(box(34, 135, 35, 136)), projected(135), "write longitude first"),
        ({"type": "LineString", "coordinates": TRIANGLE}, GRID, "lines enclose no area"),
        ({"type": "Polygon", "coordinates": TRIANGLE}, GRID, "a list of rings"),
        (json.dumps(polygon(TRIANGLE))[:-9], GRID, "basin.geojson is not GeoJSON: .* line 1"),
    ],
)
def test_a_polygon_that_is_in_doubt_is_refused(areas, source, on, cause):
    with pytest.raises(wx.InputError, match=cause):
        areas(source, on)


@pytest.mark.parametrize("vertices", [TRIANGLE[:2], [0, 1, 2], [[0, 0], [1], [2, 3]]])
def test_vertices_are_three_or_more_pairs(vertices):
    with pytest.raises(ValidationError, match="three or more vertices"):
        Footprint(polygon=vertices)


def posed(vertices, **keys):
    rain = np.arange(1.0, 81)
    settings = ProblemSettings(name="p", region={"polygon": vertices}, **keys)
    return rain, pose(settings, rain, GRID, Space(), 1)


def test_a_total_weighs_cells_by_area_and_a_cap_takes_those_whose_centres_are_inside():
    rain, problem = posed(box(0, 0, 2250, 1000), cap=0.5, total_cap=0.9)
    cap, total = problem.stated
    mean = (1 + 2 + 3 / 4) / 2.25
    assert np.flatnonzero(cap.inside).tolist() == [0, 1]
    assert problem.goal.matrix @ rain == pytest.approx([1, 2, mean])
    assert problem.goal.upper == pytest.approx([1, 1, 0.9 * mean])
    assert (total.of(rain, rain), total.limit(rain)) == pytest.approx((mean, 0.9 * mean))


def test_a_village_between_the_centres_takes_the_cells_that_it_touches():
    _, problem = posed(box(900, 600, 1200, 900), cap=0.5)
    assert np.flatnonzero(problem.stated[0].inside).tolist() == [0, 1]


def test_a_polygon_beside_the_domain_is_refused():
    with pytest.raises(wx.InputError, match=r"4 vertices holds no cell: .* x 500 to 9500"):
        posed(box(20000, 0, 21000, 1000), total_cap=0.5)
