"""Results as tables, values at points and grids: in memory, from a folder and from a pickle."""

import datetime
import json
import math
import pickle
import shutil

import numpy as np
import pytest
import shapely
from pyproj import Transformer

import epifem
from cases import DISC, INTERVAL, ROOT, SQUARE, command, logistic_infection, sized, study
from gis_files import COUNTY, geojson

KEPT = ["in memory", "opened", "pickled"]
POINTS = np.random.default_rng(1).random((50, 2))


def cubic(x, y):
    return 1 + x**3 + 2 * x * y**2


def decay(domain, initial="1 + x^3 + 2*x*y^2", **sections):
    """I is its initial value times exp(−t). Cubic elements hold a cubic exactly."""
    sections = {"initial": {"I": initial}, "output": {"every": 0.5}} | sections
    return study({"I": {"rate": "-I"}}, domain, **sections, **{"time.tolerance": 1e-10})


def as_kept(result, kept):
    if kept == "opened":
        return epifem.open(result.folder)
    return pickle.loads(pickle.dumps(result)) if kept == "pickled" else result


@pytest.fixture(scope="module")
def square(tmp_path_factory):
    output = {
        "every": 0.5,
        "probes": {"a.b": [0.5, 0.25]},
        "integrals": {"twice": "2*I"},
        "regions": {"west": "x < 0.5", "all": "x < 2"},
    }
    dated = {"time.start": datetime.date(2024, 2, 28), "time.unit": "day"}
    square = decay(sized(SQUARE, 0.5), output=output).with_values(dated)
    return epifem.run(square, out=tmp_path_factory.mktemp("square"))


@pytest.mark.parametrize("kept", KEPT)
def test_a_kept_run_is_the_same_result(square, kept):
    run = as_kept(square, kept)
    assert type(run) is type(square)
    assert run.as_dict() == square.as_dict()
    decayed = np.exp(-run.history.t)
    assert run.history.totals.keys() == {"I"}
    assert run.history.integrals["twice"] == pytest.approx(19 / 6 * decayed, rel=1e-7)
    assert run.history.cumulative["twice"] == pytest.approx(19 / 6 * (1 - decayed), rel=1e-7)
    assert run.history.probes["a.b"]["I"] == pytest.approx(cubic(0.5, 0.25) * decayed, rel=1e-7)
    function = run.field("I")
    x, y, _ = function.function_space.tabulate_dof_coordinates().T
    assert len(x) == square.nodes
    assert function.x.array == pytest.approx(cubic(x, y) / math.e, rel=1e-7)
    assert list(run.plot()) == list(square.plot())


@pytest.mark.parametrize("kept", KEPT)
def test_tables_have_the_columns_of_the_files(square, kept):
    run = as_kept(square, kept)
    totals = run.to_dataframe()
    assert totals["I"].tolist() == pytest.approx(19 / 12 * np.exp([0, -0.5, -1]), rel=1e-7)
    assert str(totals["date"].iloc[-1]) == "2024-02-29 00:00:00"
    for name in ("totals", "probes", "regions"):
        with open(f"{square.folder}/{name}.csv") as file:
            assert list(run.to_dataframe(name)) == file.readline().strip().split(",")
    cases = run.to_dataframe("regions").groupby("region")["twice"].sum()
    assert cases["all"] == pytest.approx(19 / 6 * (1 - 1 / math.e), rel=1e-7)


@pytest.mark.parametrize("kept", KEPT)
def test_samples_and_grids_keep_the_cubic(square, kept):
    run = as_kept(square, kept)
    assert run.sample("I", POINTS, t=0) == pytest.approx(cubic(*POINTS.T), rel=1e-12)
    assert run.sample("I", [1, 1], t="2024-02-29") == pytest.approx(4 / math.e, rel=1e-7)
    assert np.isnan(run.sample("I", [[1.001, 0.5], [-3, 0]])).all()
    grid = run.to_xarray(resolution=0.25)
    assert grid["I"].dims == ("t", "y", "x")
    assert grid["x"].values.tolist() == [0.125, 0.375, 0.625, 0.875]
    assert abs(grid["I"] / (cubic(grid.x, grid.y) * np.exp(-grid.t)) - 1).max() < 1e-7
    assert run.to_xarray(0.25, t=0.5)["I"].equals(grid["I"].sel(t=0.5))


@pytest.mark.parametrize(("degree", "initial"), [(3, "1 + x^3"), (1, "1 + x")])
def test_a_line_is_sampled_with_its_own_elements(degree, initial):
    run = epifem.run(decay(sized(INTERVAL, 1 / 3), initial, **{"solver.degree": degree}))
    x = POINTS[:, 0]
    assert run.sample("I", x, t=0) == pytest.approx(1 + x**degree, rel=1e-12)
    assert run.to_xarray(0.5)["I"].values[0] == pytest.approx(1 + np.array([0.25, 0.75]) ** degree)


def test_a_growing_disc_is_sampled_where_it_is_then_and_as_a_probe_reads_it():
    output = {"every": 1, "probes": {"rim": [0.7, 0.7]}}
    disc = decay(sized(DISC, 0.5), "2 + x_ref", growth={"rho": "1 + t"}, output=output)
    run = as_kept(epifem.run(disc), "pickled")
    assert run.sample("I", [1.4, 1.4]) == pytest.approx(run.probes["rim"]["I"], rel=1e-10)
    grid = run.to_xarray(0.1)
    radii, last = np.hypot(grid.x, grid.y), grid["I"].sel(t=1)
    assert (last.notnull() == (radii < 2)).all()
    assert (grid["I"].sel(t=0).notnull() == (radii < 1)).all()
    assert abs(last - (2 + grid.x / 2) / (4 * math.e)).max() < 1e-8
    function = run.field("I")
    x = function.function_space.tabulate_dof_coordinates()[:, 0]
    assert function.x.array == pytest.approx((2 + x) / (4 * math.e), rel=1e-7)


def test_a_road_is_sampled_along_itself():
    compartments = {"v": {}, "w": {"on": "road"}}
    sections = {"roads": {"road": {"side": "bottom"}}, "initial": {"v": 1, "w": "1 + x^3"}}
    run = epifem.run(study(compartments, sized(SQUARE, 0.5), **sections))
    along = POINTS * [1, 0]
    assert run.sample("w", along) == pytest.approx(1 + along[:, 0] ** 3, rel=1e-10)
    assert np.isnan(run.sample("w", [0.5, 0.1]))
    assert list(run.to_xarray(0.5)) == ["v"]


def test_a_map_has_longitudes_latitudes_and_its_layers_without_their_files(tmp_path):
    files = [
        geojson(tmp_path / "county.geojson", COUNTY),
        geojson(tmp_path / "river.geojson", shapely.LineString([(8.1, 47.1), (8.4, 47.3)])),
    ]
    layers = {"river": {"file": files[1]}, "$town": {"lon": 8.2, "lat": 47.3}}
    county = decay({"file": files[0], "size": 20}, "100 + x + 2*y", layers=layers)
    epifem.run(county, out=tmp_path / "out")
    for file in tmp_path.glob("*.geojson"):
        file.unlink()
    run = epifem.open(tmp_path / "out")
    grid = run.to_xarray(5.0)
    to_plane = Transformer.from_crs(4326, grid["spatial_ref"].attrs["crs_wkt"], always_xy=True)
    x, y = to_plane.transform(8.2, 47.3)
    assert (x, y) == pytest.approx((-3.78, 11.12), abs=0.01)  # 0.05° west and 0.1° north
    assert run.sample("I", lon=8.2, lat=47.3, t=0) == pytest.approx(100 + x + 2 * y, rel=1e-10)
    again = run.sample("I", lon=grid["lon"], lat=grid["lat"])
    assert again == pytest.approx(grid["I"].values[-1], nan_ok=True)

    figure = run.plot("snapshots-I")
    axes = figure.axes[0]
    assert [text.get_text() for text in figure.legends[0].texts] == ["river", r"\$town"]
    (town,) = (line for line in axes.lines if len(line.get_xdata()) == 1)
    assert town.get_xydata()[0] == pytest.approx([x, y], abs=0.01)
    for tick, text in zip(axes.get_xticks(), axes.get_xticklabels(), strict=True):
        lon, _ = to_plane.transform(tick, axes.get_ylim()[0], direction="INVERSE")
        assert lon == pytest.approx(float(text.get_text().removesuffix("°E")), abs=1e-5)
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("Longitude", "Latitude")


def test_a_probe_that_the_front_never_reaches_keeps_its_column():
    output = {"probes": {"near": [0], "far": [1]}, "front": {"compartment": "I", "level": 0.5}}
    arrivals = epifem.run(decay(sized(INTERVAL, 0.5), "1 - x", output=output)).to_dataframe(
        "arrivals"
    )
    assert arrivals.iloc[0].to_dict() == pytest.approx({"near": 0, "far": math.nan}, nan_ok=True)


def test_layers_stretch_with_the_land():
    layers = {"well": {"points": [[0.25, 0.5]]}}
    run = epifem.run(decay(sized(SQUARE, 1), layers=layers, growth={"rho": ["1 + t", 1]}))
    last = run.plot("snapshots-I").axes[2]
    assert last.lines[-1].get_xydata().tolist() == [pytest.approx([0.5, 0.5])]


@pytest.mark.parametrize(
    ("name", "arguments", "table", "column", "expected"),
    [
        ("r0", (), None, "r0", 4),
        ("steady", (), None, "I", 0.75),
        ("speed", (), "summary", "speed", 2 * math.sqrt(0.15)),
        ("outbreak", (), "probability", "I", 0.75),
        ("critical", ("beta", (0.1, 2)), "summary", "value", 0.5),
        ("branch", ("beta", (0.1, 2)), "transcritical", "value", 0.5),
        ("sweep", ({"beta": [1, 3]},), None, "r0", 6),
        ("mesh", (), None, "measure", 1),
        ("check", (), "parameters", "beta", 2),
    ],
)
def test_every_folder_opens_as_its_result(name, arguments, table, column, expected, tmp_path):
    result = getattr(epifem, name)(
        logistic_infection(sized(INTERVAL, 0.5)), *arguments, out=tmp_path
    )
    for kept in KEPT:
        again = as_kept(result, kept)
        assert type(again) is type(result)
        assert json.dumps(again.as_dict()) == json.dumps(result.as_dict())
        assert again.to_dataframe(table)[column].iloc[-1] == pytest.approx(expected, rel=1e-5)
        assert len(again.to_dataframe()) == len(result.to_dataframe())
        if name == "steady":
            assert again.to_xarray(0.5)["I"].values == pytest.approx([0.75, 0.75])


def test_folders_of_an_earlier_release_open():
    run = epifem.open(ROOT / "tests/stored/run")
    for name in ("I", "w"):  # its probe was at (1, 0), and the land has grown by 5%
        assert run.sample(name, [1.05, 0]) == pytest.approx(run.probes["verge"][name], rel=1e-10)
    assert run.to_dataframe()["w"].iloc[-1] == run.totals["w"]
    assert set(run.to_xarray(0.5)) == {"I", "arrival"}
    sweep = epifem.open(ROOT / "tests/stored/sweep")
    assert (sweep.keys, sweep.to_dataframe()["r0"].tolist()) == (["beta"], [2])
    assert "has not finished" in sweep.warnings[0]


def test_unfinished_and_replaced_folders_are_not_taken_for_the_result(square, tmp_path):
    folder = shutil.copytree(square.folder, tmp_path / "copy")
    run = epifem.open(folder)
    packed = pickle.dumps(run)
    (folder / "summary.json").unlink()
    with pytest.raises(epifem.StudyError, match="Open it again"):
        run.sample("I", POINTS)
    unfinished = epifem.open(folder)
    assert (unfinished.totals, unfinished.error) == (square.totals, None)
    assert "has not finished" in unfinished.warnings[0]
    shutil.rmtree(folder)
    with pytest.raises(epifem.StudyError, match="is not a folder"):
        epifem.open(folder)
    later = epifem.run(decay(sized(SQUARE, 0.5)), start=pickle.loads(packed), out=tmp_path / "next")
    assert later.totals["I"] == pytest.approx(19 / 12 / math.e**2, rel=1e-7)
    assert epifem.run(tmp_path / "next/study.toml").totals == pytest.approx(later.totals)


def test_times_that_memory_lacks_are_read_from_the_folder_or_warned_of(tmp_path, monkeypatch):
    monkeypatch.setattr("epifem.output.view._MOST_FRAMES", 2)
    line = decay(sized(INTERVAL, 1), "1")
    run = epifem.run(line, out=tmp_path)
    assert run.sample("I", 0.5, t=0.5) == pytest.approx(math.exp(-0.5))
    with pytest.warns(epifem.EpifemWarning, match="2 of its 3 output times"):
        epifem.run(line).to_xarray()


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda run: run.to_dataframe("probe"), 'Did you mean "probes"'),
        (lambda run: run.sample("i", POINTS), 'Did you mean "I"'),
        (lambda run: run.sample("I", POINTS, t=0.4), "nearest are at 0.5"),
        (lambda run: run.sample("I", POINTS, t=math.nan), "no fields at"),
        (lambda run: run.sample("I", [1, 2, 3]), "a row"),
        (lambda run: run.sample("I", [[0, math.nan]]), "missing"),
        (lambda run: run.sample("I", lon=1), "both `lon` and `lat`"),
        (lambda run: run.sample("I", lon=1, lat=1), "not on a map"),
        (lambda run: run.sample("I", np.broadcast_to(0.0, (10**8, 2))), "at most"),
        (lambda run: run.to_xarray(0), "positive number"),
        (lambda run: run.to_xarray(1e-5), "larger `resolution`"),
        (lambda run: run.to_xarray(1e-320), "larger `resolution`"),
    ],
)
def test_a_bad_question_is_refused_with_its_fix(square, ask, words):
    with pytest.raises(epifem.StudyError, match=words):
        ask(square)


ON_RANKS = """
import json, pickle, sys
import epifem
from epifem.output import view
from mpi4py import MPI

small = epifem.run(sys.argv[1])
assert not {"pandas", "xarray", "matplotlib", "shapely"} & sys.modules.keys()
view._MOST_SHARED_NODES = 0
large, unwritten = epifem.run(sys.argv[1], out="out"), epifem.run(sys.argv[1])
if MPI.COMM_WORLD.rank == 1:
    runs = [small, large, epifem.open("out"), pickle.loads(pickle.dumps(small))]
    values = [run.sample("I", [0.3, 0.6]) for run in runs]
    values += [run.to_xarray(0.2)["I"].values[-1, 3, 1] for run in runs]
    try:
        pickle.dumps(unwritten)
    except epifem.StudyError as error:
        print(json.dumps([values, str(error), len(runs[2].field("I").x.array) - small.nodes]))
"""


def test_one_rank_may_ask_alone_and_nothing_is_imported_before(tmp_path):
    epifem.check(decay(sized(SQUARE, 0.5)), out=tmp_path / "study")
    done = command("study/study.toml", ranks=2, cwd=tmp_path, program=["-c", ON_RANKS])
    assert done.returncode == 0, done.stderr
    values, refusal, surplus_nodes = json.loads(done.stdout)
    expected = np.repeat([cubic(0.3, 0.6), cubic(0.3, 0.7)], 4) / math.e
    assert values == pytest.approx(expected, rel=1e-7)
    assert "Give its command `out`" in refusal
    assert surplus_nodes == 0
