"""Totals and cases by region, arrivals at probes, and maps of formulas, against closed forms."""

import csv
import datetime
import math

import numpy as np
import pytest
import pyvista
import shapely
from scipy.optimize import brentq

import epifem
from cases import DISC, SQUARE, sized, study, with_road
from gis_files import geojson, true_area

DECAYING = {"u": {"rate": "-u/2"}}


def rows_of(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def layer(tmp_path, shapes):
    rows = [{"name": name} for name in shapes]
    file = geojson(tmp_path / "districts.geojson", *shapes.values(), rows=rows)
    return {"layers": {"districts": {"file": file, "key": "name"}}, "output.regions": "districts"}


def test_table_has_each_months_cases_and_the_totals_at_its_end(tmp_path):
    time = {"start": datetime.date(2024, 1, 1), "end": datetime.date(2024, 4, 1)}
    output = {"every": "month", "integrals": {"deaths": "u/50"}}
    output["regions"] = {"west": "x < 0.37", "=rest": "x >= 0.37"}
    made = study({"u": {"rate": "-u/50"}}, initial={"u": "3*x^2"}, time=time, output=output)
    result = epifem.run(made, out=tmp_path / "out", report=True)
    rows = rows_of(tmp_path / "out/regions.csv")
    assert list(rows[0]) == ["region", "start", "end", "deaths", "u", "start_date", "date"]
    assert [row["region"] for row in rows] == ["west", "'=rest"] * 3
    assert (rows[2]["start_date"], rows[2]["date"]) == ("2024-02-01", "2024-03-01")
    left = np.exp(-np.array([0, 31, 60, 91]) / 50)
    shares = [0.37**3, 1 - 0.37**3]
    for name, expected in (("deaths", -np.diff(left)), ("u", left[1:])):
        found = [float(row[name]) for row in rows]
        assert found == pytest.approx(np.outer(expected, shares).ravel(), rel=1e-4)
    sums = [float(row["cumulative.deaths"]) for row in rows_of(tmp_path / "out/totals.csv")]
    assert sums == pytest.approx(1 - left, rel=1e-4)
    assert sums[-1] == result.cumulative["deaths"] == result.history.cumulative["deaths"][-1]
    assert (tmp_path / "out/figures/regions.png").is_file()


def test_polygons_get_their_true_shares_however_small_or_holed_and_move_with_the_land(tmp_path):
    farm = shapely.box(0.601, 0.302, 0.603, 0.305)
    shapes = {
        "farm": farm,
        "rest": shapely.box(-1, -1, 2, 2) - farm,
        "far": shapely.box(5, 5, 6, 6),
    }
    keys = {"initial": {"u": "4*x*y"}, "growth": {"rho": ["1 + t", "1"]}}
    result = epifem.run(study(DECAYING, sized(SQUARE, 0.5), **keys | layer(tmp_path, shapes)))
    found = {name: numbers["totals"]["u"] for name, numbers in result.regions.items()}
    on_farm = (0.603**2 - 0.601**2) * (0.305**2 - 0.302**2)
    assert found["farm"] == pytest.approx(on_farm * math.exp(-0.5), rel=1e-4)
    assert found["farm"] + found["rest"] == pytest.approx(result.totals["u"], rel=1e-12)
    assert found["far"] == 0 and "far has no part in the habitat" in result.warnings[0]


def test_halves_of_a_disc_add_up_and_steady_has_them_too(tmp_path):
    shapes = {"cap": shapely.box(0.3, -2, 2, 2), "rest": shapely.box(-2, -2, 0.3, 2)}
    made = study({"u": {"rate": "2 - u"}}, sized(DISC, 0.2), **layer(tmp_path, shapes))
    result = epifem.steady(made, out=tmp_path / "out", report=True)
    cap, rest = (result.regions[name]["totals"]["u"] for name in shapes)
    assert cap == pytest.approx(2 * (math.acos(0.3) - 0.3 * math.sqrt(0.91)), rel=2e-4)
    assert cap + rest == pytest.approx(result.totals["u"], rel=1e-12)
    assert (tmp_path / "out/figures/regions-u.png").is_file()


def test_districts_of_a_map_add_up_although_its_coast_is_simplified(tmp_path):
    angles = np.linspace(0, 2 * np.pi, 400, endpoint=False)
    radii = 0.3 + 0.004 * np.sin(40 * angles)
    land = shapely.Polygon(
        np.column_stack([8 + radii * np.cos(angles), 47 + radii * np.sin(angles)])
    )
    inland = shapely.box(7.9, 46.9, 8.05, 47.02).segmentize(0.01)
    east = land & shapely.box(8.1, 40, 9, 50)
    shapes = {"inland": inland, "east": east, "west": land - east - inland}
    domain = {"file": geojson(tmp_path / "land.geojson", land), "size": 12}
    result = epifem.run(study({"u": {}}, domain, initial={"u": 1}, **layer(tmp_path, shapes)))
    found = {name: numbers["totals"]["u"] for name, numbers in result.regions.items()}
    assert sum(found.values()) == pytest.approx(result.totals["u"], rel=1e-6)
    assert found["inland"] == pytest.approx(true_area(inland), rel=1e-5)
    assert found["east"] == pytest.approx(true_area(east), rel=0.02)


@pytest.mark.parametrize("kind", ["conditions", "polygons"])
def test_road_along_a_border_is_counted_once(kind, tmp_path):
    shapes = {"south": (0, 0, 0.7, 0.5), "north": (0, 0.5, 0.7, 1)}
    keys = layer(tmp_path, {name: shapely.box(*box) for name, box in shapes.items()})
    if kind == "conditions":
        keys["output.regions"] = {"south": "x < 0.7 and y < 0.5", "north": "x < 0.7 and y >= 0.5"}
    still = {"diffusion": 0, "exchange": {}}
    road = {"lines": [[[0, 0.5], [1, 0.5]]]}
    made = with_road(sized(SQUARE, 0.4), road, road=still, initial={"w": "2*x"}, **keys)
    regions = epifem.run(made).regions
    assert sum(numbers["totals"]["w"] for numbers in regions.values()) == pytest.approx(0.49)


def test_regions_change_neither_the_mesh_nor_the_steps_and_survive_a_resume(tmp_path):
    output = {"every": 0.5, "integrals": {"deaths": "u/2"}}
    plain = study({"u": {"rate": "-u/2", "diffusion": 0.1}}, initial={"u": "x^3"}, output=output)
    split = plain.with_values({"output.regions": {"sliver": "0.5 < x < 0.5001"}, "time.end": 2})
    whole, without = epifem.run(split), epifem.run(plain.with_values({"time.end": 2}))
    assert (whole.totals, whole.steps, whole.nodes) == (
        without.totals,
        without.steps,
        without.nodes,
    )
    epifem.run(split.with_values({"time.end": 1}), out=tmp_path / "out")
    epifem.run(split, resume=tmp_path / "out")
    deaths = [float(row["deaths"]) for row in rows_of(tmp_path / "out/regions.csv")]
    assert deaths == pytest.approx(whole.products["regions"]["deaths"], rel=1e-3)


def test_probes_arrive_when_a_map_reaches_its_level(tmp_path):
    """Each place has its own logistic curve."""
    compartments = {"S": {"rate": "-S*I/2"}, "I": {"rate": "S*I/2"}}
    output = {
        "maps": {"prevalence": "I/(S + I)", "odd": "log(x - 0.5)"},
        "probes": {"first": [0], "second": [0.3], "never": [1]},
        "front": {"compartment": "prevalence", "level": 0.2},
    }
    initial = {"I": "exp(-8*x)", "S": "2 - exp(-8*x)"}
    made = study(compartments, end=3, initial=initial, output=output)
    epifem.run(made.with_values({"time.end": 2}), out=tmp_path / "out")
    result = epifem.run(made, resume=tmp_path / "out")
    start = math.exp(-2.4) / 2
    second = brentq(lambda t: start / (start + (1 - start) * math.exp(-t)) - 0.2, 0, 3)
    assert result.arrivals == {"first": 0, "second": pytest.approx(second, rel=2e-4), "never": None}
    frame = pyvista.get_reader(tmp_path / "out/fields.pvd").read()[0]
    x = frame.points[:, 0]
    assert frame["prevalence"] == pytest.approx(np.exp(-8 * x) / 2)
    assert np.array_equal(np.isnan(frame["odd"]), x <= 0.5)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"output.regions": "towns"}, 'is "towns", which is not a layer'),
        ({"output.regions": {"ill": "u > 1"}}, 'regions.ill depends on "u"'),
        ({"output.regions": {"north": "y > 1"}}, "regions.north uses y"),
        ({"output.regions": {"a": "x < 1"}, "output.integrals.end": "u"}, "column of regions.csv"),
        ({"output.regions": {f"r{k}": 1 for k in range(201)}}, "over 200 conditions"),
        ({"output.maps.u": "2*u"}, "maps.u is also the name of another field"),
        ({"output.maps": {"../a": "u"}}, "needs a name of letters"),
    ],
)
def test_faulty_regions_and_maps_are_refused_by_their_keys(settings, words):
    with pytest.raises(epifem.StudyError, match=words):
        study(DECAYING, **settings)
