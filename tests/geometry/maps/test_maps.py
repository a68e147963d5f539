"""The meshes of maps keep their area and their roads, and have no slivers."""

import re

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

import epifem
from epifem.geometry.maps.map_mesh import mesh_map
from epifem.geometry.mesh.mesh import Plan
from epifem.gis.plane import Plane
from epifem.gis.selection import Land
from epifem.study.roads import Road
from gis_files import COUNTY, GEOD, geojson, smallest_angle, true_area, truth


def pieces(edges):
    """How many connected parts some edges have."""
    used, ends = np.unique(edges, return_inverse=True)
    ends = ends.reshape(-1, 2).T
    return connected_components(coo_array((np.ones(len(edges)), ends), (len(used),) * 2))[0]


def wiggly(random, radius, center=(0, 0), count=1500):
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    waves = sum(np.sin(k * angles + random.uniform(0, 7)) / k for k in range(3, 200, 2))
    return center + radius * np.exp(0.4 * waves)[:, None] * np.c_[np.cos(angles), np.sin(angles)]


@settings(max_examples=12)
@given(st.integers(0, 10_000), st.sampled_from([3.0, 8.0]))
def test_rough_land_keeps_its_area_and_its_tangled_roads_stay_joined(seed, size):
    random = np.random.default_rng(seed)
    main = shapely.Polygon(wiggly(random, 40)) - shapely.Polygon(wiggly(random, 3, (0, 20)))
    outline = main | shapely.Polygon(wiggly(random, 2, (70, 0)))
    headings = np.cumsum(random.normal(0, 0.1, (6, 60)), axis=1) + random.uniform(0, 7, (6, 1))
    walks = np.cumsum(0.25 * np.stack([np.cos(headings), np.sin(headings)], axis=-1), axis=1)
    road = Road("road", "file", lines=tuple(tuple(map(tuple, w - w[30])) for w in walks))
    mesh = mesh_map(Land(outline, Plane(0, 0), ()), "rough", Plan(size, roads=(road,)))
    assert shapely.area(shapely.polygons(mesh.points[mesh.cells])).sum() == pytest.approx(
        outline.area
    )
    assert pieces(mesh.facets) == shapely.get_num_geometries(outline)
    assert pieces(mesh.groups[road.group]) == 1
    assert len(mesh.outline) < 0.2 * shapely.get_num_coordinates(outline)
    assert smallest_angle(mesh) > 8


def test_specks_are_dropped_with_their_area_and_holes_are_named(tmp_path):
    lake, pond = shapely.box(8.1, 47.1, 8.2, 47.2), shapely.box(8.3, 47.3, 8.301, 47.301)
    island, rock = shapely.box(8.6, 47, 8.62, 47.02), shapely.box(8.7, 47, 8.702, 47.002)
    file = geojson(tmp_path / "a.geojson", shapely.union_all([COUNTY - lake - pond, island, rock]))
    result = epifem.mesh({"domain": {"file": file, "size": 5}})
    assert result.measure == pytest.approx(true_area((COUNTY - lake) | island), rel=1e-5)
    assert result.boundaries["holes"] == pytest.approx(GEOD.geometry_length(lake) / 1e3, rel=1e-3)
    assert f"1 island(s) of {true_area(rock):.3g} km²" in result.remarks[0]
    assert f"1 hole(s) of {true_area(pond):.3g} km²" in result.remarks[1]
    assert result.warnings == ()
    reef = shapely.box(8.7, 47, 8.702, 47.015)  # over a ten-thousandth of the land
    larger = epifem.mesh({"domain": {"file": geojson(file, COUNTY, reef), "size": 5}})
    assert f"1 island(s) of {true_area(reef):.3g} km²" in larger.warnings[0]


def test_roads_are_clipped_and_joined_where_they_cross_or_nearly_meet(tmp_path):
    lines = [
        [(7.9, 47.2), (8.6, 47.2)],
        [(8.25, 47.05), (8.25, 47.35)],
        [(8.1, 47.2004), (8.1, 47.3)],  # stops 44 m short
        [(8.4, 47.25), (8.4, 47.35)],  # stops 5 km short
        [(8.0, 47.0), (8.5, 47.4)],
    ]
    rows = [{"kind": "ferry" if k == 4 else "road"} for k in range(5)]
    file = geojson(tmp_path / "roads.geojson", *map(shapely.LineString, lines), rows=rows)
    domain = {"file": geojson(tmp_path / "a.geojson", COUNTY), "size": 4}
    roads = {"main": {"file": file, "where": {"kind": "road"}, "size": 2}}
    result = epifem.mesh({"domain": domain, "roads": roads})
    inside = GEOD.geometry_length(shapely.MultiLineString(lines[:4]) & COUNTY) / 1e3
    assert result.roads["main"] == pytest.approx(inside, rel=2e-3)
    edges = result.products["mesh"].roads["main"]
    assert pieces(edges) == 2
    assert (
        np.linalg.norm(np.diff(result.products["mesh"].points[edges], axis=1), axis=2).max()
        < 1.25 * 2
    )
    assert "roads.main has 15.15 km outside the habitat" in result.warnings[0]


def test_diagonals_from_a_file_get_a_vertex_where_they_cross(tmp_path):
    lines = shapely.MultiLineString([[(0, 0), (10, 10)], [(0, 10), (10, 0)]])
    square = {"shape": "rectangle", "x": [0, 10], "y": [0, 10], "size": 2}
    roads = {"road": {"file": geojson(tmp_path / "a.geojson", lines)}}
    result = epifem.mesh({"domain": square, "roads": roads})
    assert (result.measure, result.roads["road"]) == pytest.approx((100, 28.284271))
    assert np.abs(result.products["mesh"].points - 5).sum(axis=1).min() < 1e-9


def test_road_along_the_border_is_kept(tmp_path):
    lines = shapely.MultiLineString([[(8.1, 47), (8.4, 47)], [(8, 47.1), (8, 47.3)]])
    domain = {"file": geojson(tmp_path / "a.geojson", COUNTY), "size": 4}
    roads = {"road": {"file": geojson(tmp_path / "b.geojson", lines)}}
    result = epifem.mesh({"domain": domain, "roads": roads})
    assert result.roads["road"] == pytest.approx(GEOD.geometry_length(lines) / 1e3, rel=5e-3)


def test_road_outside_a_map_is_refused(tmp_path):
    roads = {
        "road": {"file": geojson(tmp_path / "b.geojson", shapely.LineString([(9, 47), (9, 48)]))}
    }
    with pytest.raises(epifem.StudyError, match=r"roads.road.file lies outside the habitat"):
        epifem.mesh({"domain": {"file": geojson(tmp_path / "a.geojson", COUNTY)}, "roads": roads})


def test_plane_does_not_depend_on_the_size(tmp_path):
    shape = shapely.Polygon(wiggly(np.random.default_rng(1), 0.3, (8, 47)))
    study = {
        "domain": {"file": geojson(tmp_path / "a.geojson", shape)},
        "parameters": {"east": "x"},
    }
    middles = [epifem.mesh(epifem.load(study).with_values({"domain.size": s})) for s in (2, 9)]
    centroid = epifem.load(study).inputs.land.outline.centroid.x
    assert [m.means["east"] for m in middles] == pytest.approx([centroid] * 2, abs=0.03)


def test_real_outlines_have_their_true_areas(data):
    facts = {name: fact for name, fact in truth(data).items() if name.startswith("outlines/")}
    cases = [(n, {}, f.get("union", f)["area_km2"]) for n, f in facts.items() if "lakes" not in n]
    for name in ("outlines/ne_110m_lakes.shp", "outlines/connecticut_towns.geojson"):
        areas = list(facts[name]["area_km2_by_name"].items())[:: 1 if "lakes" in name else 20]
        cases += [(name, {"name": feature}, area) for feature, area in areas]
    for name, where, area in cases:
        result = epifem.mesh(
            {"domain": {"file": data / name, "where": where, "size": area**0.5 / 20}}
        )
        dropped = sum(
            map(float, re.findall(r"island\(s\) of (\S+) km²", " ".join(result.warnings)))
        )
        assert result.measure + dropped == pytest.approx(area, rel=1e-4 if where else 2e-5), name
        assert result.measure == pytest.approx(area, rel=5e-3)
        assert smallest_angle(result.products["mesh"]) > 10, (name, where)


@pytest.mark.parametrize(
    ("name", "size", "where"),
    [
        ("connecticut_highways", 4, {}),
        ("connecticut_highways", 2, {"type": "Ferry Route"}),
        ("connecticut_roads", 1, {}),
        ("connecticut_rivers", 4, {}),
        ("switzerland_rivers", 8, {}),
    ],
)
def test_real_roads_have_their_true_lengths(name, size, where, data):
    fact = truth(data)[f"lines/{name}.geojson"]
    roads = {"road": {"file": data / f"lines/{name}.geojson", "where": where}}
    domain = {"file": data / fact["outline"], "size": size}
    result = epifem.mesh({"domain": domain, "roads": roads, "solver": {"degree": 1}})
    length = fact["length_inside_km_by_type"][where["type"]] if where else fact["length_inside_km"]
    assert result.roads["road"] == pytest.approx(length, rel=0.02)
    assert smallest_angle(result.products["mesh"]) > 10
    edges = result.products["mesh"].points[result.products["mesh"].roads["road"]]
    assert shapely.multilinestrings(edges).is_simple  # every crossing has a vertex


@pytest.mark.parametrize(
    ("gap", "size", "length"), [(0.003, 0.5, 0.4), (0.0007, 0.003, 0.4), (0.0007, 0.05, 0.2)]
)
def test_close_lines_on_a_plain_shape_stay_apart_or_get_a_warning(gap, size, length, tmp_path):
    lines = [shapely.LineString([(0.1, y), (0.3, y)]) for y in (0.5, 0.5 + gap)]
    square = {"shape": "rectangle", "x": [0, 1], "y": [0, 1], "size": size}
    roads = {"lane": {"file": geojson(tmp_path / "lanes.geojson", *lines)}}
    found = epifem.mesh({"domain": square, "roads": roads, "solver": {"degree": 1}})
    assert found.roads["lane"] == pytest.approx(length, rel=1e-2)
    warned = ["roads.lane has 0.4 in the habitat, but 0.2" in w for w in found.warnings]
    assert warned == [True] * (length < 0.4)


def test_mean_distance_to_the_coast_of_a_rectangle(tmp_path):
    domain = {"file": geojson(tmp_path / "county.geojson", COUNTY), "size": 2}
    found = epifem.mesh({"domain": domain, "parameters": {"inland": "distance(outer)"}})
    wide, high = GEOD.inv(8, 47.2, 8.5, 47.2)[2] / 1e3, GEOD.inv(8, 47, 8, 47.4)[2] / 1e3
    assert found.means["inland"] == pytest.approx(wide / 4 - wide**2 / (12 * high), rel=2e-3)
