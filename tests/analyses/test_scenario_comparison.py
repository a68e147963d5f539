"""`compare` solves a study and each of its scenarios, and keeps each one's results."""

import csv
import json
import math
import pickle

import numpy as np
import pytest

import epifem
from cases import INTERVAL, SQUARE, answer, command, logistic_infection, sized, study
from epifem.ceilings import MAX_SCENARIOS

SCENARIOS = {"fast": {"k": 2}, "broken": {"compartments.I.diffusion": -1}, "=../up": {"k": 0}}
RATES = {"baseline": 1, "fast": 2, "=../up": 0}


def decay(scenarios=SCENARIOS, domain=INTERVAL, **sections):
    """I = (1 + x) exp(−k t), whose total is 1.5 exp(−k t)."""
    sections = {
        "parameters": {"k": 1},
        "initial": {"I": "1 + x"},
        "output": {"every": 0.5},
    } | sections
    sections["time.tolerance"] = 1e-8
    return study({"I": {"rate": "-k*I"}}, sized(domain, 0.5), scenarios=scenarios, **sections)


@pytest.fixture(scope="module")
def compared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compare")
    return epifem.compare(decay(), out=folder), folder


def test_each_scenario_has_its_row_and_a_failure_hides_no_other(compared):
    result, folder = compared
    rows = {row["scenario"]: row for row in result.rows}
    assert list(rows) == ["baseline", *SCENARIOS]
    for name, k in RATES.items():
        assert rows[name]["totals"]["I"] == pytest.approx(1.5 * math.exp(-k), rel=1e-6)
        assert rows[name]["failed"] is None
    assert rows["broken"].keys() == rows["fast"].keys()
    assert "must not be negative" in rows["broken"]["failed"]
    assert result.warnings[0].startswith('"broken" failed.')
    with (folder / "compare.csv").open() as file:
        assert [row["scenario"] for row in csv.DictReader(file)][-1] == "'=../up"
    names = sorted(inner.name for inner in (folder / "scenarios").iterdir())
    assert names == ["0-baseline", "1-fast", "3-____up"]


@pytest.mark.parametrize("kept", ["in memory", "opened", "pickled"])
def test_tables_and_fields_of_the_scenarios_are_at_hand(compared, kept):
    result, folder = compared
    if kept != "in memory":
        result = epifem.open(folder) if kept == "opened" else pickle.loads(pickle.dumps(result))
    assert result.rows == compared[0].rows
    assert result.to_dataframe()["totals.I"].isna().tolist() == [False, False, True, False]
    totals = result.to_dataframe("totals")
    expected = 1.5 * np.exp(-totals["scenario"].map(RATES) * totals["t"])
    assert len(totals) == 9
    assert totals["I"].to_numpy() == pytest.approx(expected.to_numpy(), rel=1e-6)
    assert result.scenarios["fast"].sample("I", 0.3, t=0.5) == pytest.approx(1.3 / math.e, rel=1e-6)
    with pytest.raises(epifem.StudyError, match="scenarios"):
        result.to_xarray()


def test_curves_share_a_plot_and_their_differences_are_from_the_baseline(compared):
    figures = epifem.open(compared[1]).plot()
    assert [line.get_label() for line in figures["totals"].axes[0].lines] == list(RATES)
    t, change = figures["totals-difference"].axes[0].lines[1].get_data()
    assert change == pytest.approx(1.5 * (np.exp(-2 * t) - np.exp(-t)), abs=1e-6)
    x, change = figures["profiles-I"].axes[-1].lines[1].get_data()
    assert change == pytest.approx((1 + x) * (math.exp(-2) - math.exp(-1)), abs=1e-6)


def test_maps_share_a_scale_and_another_mesh_makes_no_difference():
    scenarios = {"finer": {"domain.size": 0.3}, "double": {"initial.I": "2*x^3"}}
    result = epifem.compare(decay(scenarios, SQUARE, initial={"I": "x^3"}, output={"every": 1}))
    figures = result.plot()
    assert figures["maps-I"].axes[-1].get_ylim() == pytest.approx((0, 2 / math.e), abs=1e-6)
    finer, _, bar = figures["difference-I"].axes
    assert bar.get_ylim() == pytest.approx((-1 / math.e, 1 / math.e), rel=1e-2)
    assert finer.images[0].get_array()[..., :3].min() > 240  # white all over


def test_r0_is_compared_and_the_report_gives_the_change(tmp_path):
    infection = logistic_infection(sized(INTERVAL, 0.5), scenarios={"<b>cull": {"gamma": 2}})
    result = epifem.compare(infection, "r0", out=tmp_path, report=True)
    assert [row["r0"] for row in result.rows] == pytest.approx([4, 1])
    page = (tmp_path / "report.html").read_text()
    assert "−3 (−75%)" in page
    assert "&lt;b&gt;cull" in page
    assert "<b>cull" not in page


def test_scenarios_that_end_at_different_times_are_warned_of():
    result = epifem.compare(decay({"longer": {"time.end": 2}}))
    assert result.rows[1]["totals"]["I"] == pytest.approx(1.5 * math.exp(-2), rel=1e-6)
    assert "end at different times" in result.warnings[0]


@pytest.mark.slow
def test_real_speeds_are_compared():
    infection = logistic_infection(scenarios={"fast": {"compartments.I.diffusion": 0.4}})
    rows = epifem.compare(infection, "speed", nonlinear=True).rows
    speeds = [2 * math.sqrt(1.5 * diffusion) for diffusion in (0.1, 0.4)]
    assert [row["front_speed"] for row in rows] == pytest.approx(speeds, rel=1e-3)


def test_force_replaces_every_scenario_but_only_once_there_is_something_to_write(tmp_path):
    epifem.compare(decay(), out=tmp_path)
    (tmp_path / "scenarios/1-fast/notes.txt").write_text("mine")
    with pytest.raises(epifem.StudyError, match="already holds results"):
        epifem.compare(decay(), out=tmp_path)
    with pytest.raises(epifem.StudyError, match=r"time\.end"):
        epifem.compare(decay().with_values({"time.end": False}), out=tmp_path, force=True)
    assert list(epifem.open(tmp_path).scenarios) == list(RATES)
    epifem.compare(decay({"slow": {"k": 0.5}}), out=tmp_path, force=True)
    left = {inner.name: inner for inner in (tmp_path / "scenarios").iterdir()}
    assert left.keys() == {"0-baseline", "1-slow", "1-fast"}
    assert [file.name for file in left["1-fast"].iterdir()] == ["notes.txt"]
    epifem.run(decay(), out=left["1-slow"], force=True)
    with pytest.raises(epifem.StudyError, match="1-slow: is missing, or not as epifem wrote it"):
        epifem.open(tmp_path)


@pytest.mark.parametrize("inner", ["", "scenarios/0-baseline"])
def test_the_state_that_a_scenario_starts_from_is_not_replaced(inner, tmp_path):
    (epifem.compare if inner else epifem.run)(decay(), out=tmp_path)
    later = decay({"later": {"start.from": str(tmp_path / inner)}})
    with pytest.raises(epifem.StudyError, match="would replace it"):
        epifem.compare(later, out=tmp_path, force=True)
    assert epifem.compare(later).rows[1]["totals"]["I"] == pytest.approx(1.5 / math.e**2, rel=1e-6)


def test_stored_study_has_the_scenarios_with_their_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "k.csv").write_text("t,k\n0,3\n1,3\n")
    epifem.compare(decay({"measured": {"k": {"series": "k.csv", "column": "k"}}}), out="a/b")
    again = epifem.compare("a/b/study.toml")
    assert again.rows[1]["totals"]["I"] == pytest.approx(1.5 * math.exp(-3), rel=1e-5)


@pytest.mark.parametrize(
    ("scenarios", "arguments", "words"),
    [
        ({}, {}, "nothing to compare"),
        ({f"s{k}": {} for k in range(MAX_SCENARIOS + 1)}, {}, "Use `sweep`"),
        (SCENARIOS, {"of": "stedy"}, 'Did you mean "steady"'),
        (SCENARIOS, {"nonlinear": True}, "--nonlinear does not apply"),
        (SCENARIOS, {"at": 1}, "--at does not apply"),
    ],
)
def test_what_cannot_be_compared_is_refused(scenarios, arguments, words, tmp_path):
    with pytest.raises(epifem.StudyError, match=words):
        epifem.compare(decay(scenarios), out=tmp_path / "out", **arguments)
    assert not (tmp_path / "out").exists()


def test_two_ranks_give_the_same_rows_and_set_changes_the_baseline(compared, tmp_path):
    file = compared[1] / "study.toml"
    rows = answer("compare", file, "--set", "k=3", ranks=2, cwd=tmp_path)["rows"]
    totals = [row["totals"] and row["totals"]["I"] / 1.5 for row in rows]
    assert totals == pytest.approx([math.exp(-3), math.exp(-2), None, 1], rel=1e-5)
    assert json.loads((tmp_path / "results/study/summary.json").read_text())["rows"] == rows
    assert command("compare", file, "--scenario", "fast").returncode == 2
