"""Runs that start from a steady state, from a results folder and from a result."""

import datetime
import json
import math

import numpy as np
import pytest

import epifem
from cases import DISC, INTERVAL, ROOT, SQUARE, assert_matches, sized, study, with_road

STILL = {"u": {}}
PROBE = {"probes": {"p": [0.37, 0.21]}}


def test_outbreak_starts_among_hosts_that_have_settled():
    """Nobody moves, so I grows at each place's own rate S − 1 while it is rare."""
    compartments = {
        "S": {"rate": "2 + x - S"},
        "I": {"rate": "S*I - I", "new_infections": "S*I"},
    }
    start = {"from": "disease_free", "set": {"I": "S*(x < 0.3)"}}
    result = epifem.run(study(compartments, initial={"I": 5}, start=start))
    assert_matches(result.totals["I"], (1.3 * math.exp(1.3) - math.e, 0), result)


def test_orbit_has_had_its_event_at_the_start(tmp_path):
    """The orbit halves at each whole time, and relaxes to 1 in between."""
    keys = {"events": [{"every": 1, "start": 0, "set": {"u": "u/2"}}], "start": {"from": "steady"}}
    made = study({"u": {"rate": "1 - u"}}, time={"end": 0.5, "period": 1}, **keys)
    after = (1 - 1 / math.e) / (2 - 1 / math.e)
    made = made.with_values({"domain.size": 1})
    for start in (None, epifem.steady(made), epifem.steady(made, out=tmp_path / "orbit")):
        first = epifem.run(made, start=start).history.totals["u"][0]
        assert first == pytest.approx(after, rel=1e-4)


def test_single_event_belongs_to_the_new_run_and_a_later_change_is_warned_of():
    keys = {"initial": {"u": 1}, "start": {"from": "steady"}}
    culled = epifem.run(
        study({"u": {"diffusion": 1}}, events=[{"at": [0.5], "set": {"u": "u/2"}}], **keys)
    )
    assert culled.history.totals["u"][[0, -1]] == pytest.approx([1, 0.5]) and not culled.warnings
    later = epifem.run(study({"u": {"rate": "where(t > 5, 0.2, 1) - u"}}, **keys))
    assert "compartments.u.rate has had its full effect" in later.warnings[0]


def test_date_picks_the_state_whose_maps_are_no_compartments_and_whose_losses_are_named(tmp_path):
    time = {"start": datetime.date(2024, 1, 1), "end": 40}
    output = {"every": "month", "maps": {"w": "100*u"}}
    earlier = study({"u": {"rate": 1}, "gone": {}}, sized(INTERVAL, 1), time=time, output=output)
    epifem.run(earlier, out=tmp_path / "first")
    start = {"from": str(tmp_path / "first"), "at": datetime.date(2024, 2, 1)}
    result = epifem.run(study({"u": {}, "w": {}}, start=start), out=tmp_path / "second")
    assert result.totals == pytest.approx({"u": 31, "w": 0})
    assert "The start has gone, which this study lacks" in result.warnings[0]
    epifem.run(earlier.with_values({"time.end": 41}), out=tmp_path / "first", force=True)
    with pytest.raises(epifem.StudyError, match=r"has changed in start\.from"):
        epifem.run(resume=tmp_path / "second")
    (tmp_path / "first/summary.json").unlink()
    with pytest.raises(epifem.StudyError, match="holds no finished results"):
        epifem.run(study(STILL, start=start))


def test_other_commands_leave_the_start_alone():
    made = study({"u": {"rate": "1 - u"}}, start={"from": "not yet made"})
    assert epifem.steady(made).totals["u"] == pytest.approx(1)


@pytest.mark.parametrize("domain", [SQUARE, pytest.param(DISC, marks=pytest.mark.slow)])
def test_folder_keeps_its_cubic_accuracy_on_another_mesh(domain, tmp_path):
    first = study({"u": {"rate": "u"}}, sized(domain, 0.3), 2, initial={"u": "1 + sin(2*x + y)"})
    earlier = epifem.run(first.with_values({"output.every": 1}), out=tmp_path / "first")
    start = {"from": str(tmp_path / "first"), "at": 1, "set": {"v": "v + u"}}
    keys = {"start": start, "initial": {"u": 9, "v": 2}, "output": PROBE}
    result = epifem.run(study({"u": {}, "v": {}}, sized(domain, 0.17), **keys))
    there = math.e * (1 + math.sin(0.95))
    assert result.probes["p"] == pytest.approx({"u": there, "v": 2 + there}, rel=2e-4)
    assert result.totals["u"] == pytest.approx(earlier.history.totals["u"][1], rel=1e-7)


@pytest.mark.parametrize("degree", [1, 3])
def test_rough_field_keeps_its_total_on_a_coarser_line(degree):
    keys = {"initial": {"u": "1 + (x < 0.43)"}, "solver.degree": degree}
    earlier = epifem.run(study(STILL, sized(INTERVAL, 1 / 30), **keys))
    result = epifem.run(study(STILL, sized(INTERVAL, 0.25)), start=earlier)
    assert result.totals["u"] == pytest.approx(earlier.totals["u"], rel=1e-8)


def test_result_without_a_folder_is_copied_so_that_the_new_folder_can_be_run_again(tmp_path):
    road = {"lines": [[[0, 0.5], [1, 0.5]]]}
    keys = {"road": {"diffusion": 0, "exchange": {}}, "output": {"probes": {"p": [0.37, 0.5]}}}
    earlier = epifem.run(with_road(sized(SQUARE, 0.5), road, initial={"w": "x^3"}, **keys))
    made = with_road(sized(SQUARE, 0.3), road, **keys)
    result = epifem.run(made, start=earlier, out=tmp_path / "out")
    assert result.probes["p"]["w"] == pytest.approx(0.37**3, rel=1e-6)
    assert epifem.run(tmp_path / "out/study.toml").totals == pytest.approx(result.totals)


def test_stored_run_of_the_first_release_is_a_start_on_the_land_that_it_had_grown_to():
    folder = ROOT / "tests/stored/run"
    compartments = {"I": {}, "w": {"on": "road"}}
    keys = {"roads": {"road": {"side": "bottom"}}, "start": {"from": str(folder)}}
    grown = {"shape": "rectangle", "x": [0, 4.2], "y": [0, 1.05], "size": 0.7}
    result = epifem.run(study(compartments, grown, output={"probes": {"verge": [1.05, 0]}}, **keys))
    stored = json.loads((folder / "summary.json").read_text())
    assert result.totals == pytest.approx(stored["totals"], rel=1e-7)
    assert result.probes["verge"] == pytest.approx(stored["probes"]["verge"], rel=1e-3)
    with pytest.raises(epifem.StudyError, match=r"other land.*is 4\.41, where this study has 4 "):
        epifem.run(study(compartments, grown | {"x": [0, 4], "y": [0, 1]}, **keys))


def test_range_confines_what_a_start_gives_it():
    start = {"from": "steady"}
    edge = {"initial": "x < 0.5", "speed": 0, "confined": ["u"]}
    made = study({"u": {"rate": "2 - u"}}, end=0.1, start=start, range=edge)
    assert epifem.run(made).history.totals["u"][0] == pytest.approx(1, rel=1e-3)


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    parent = tmp_path_factory.mktemp("earlier")
    infected = {"u": {"rate": "2*u - u", "new_infections": "2*u"}}
    made = study(infected, sized(INTERVAL, 0.5), initial={"u": 1}, output={"every": 0.5})
    epifem.run(made, out=parent / "run")
    epifem.r0(made, out=parent / "r0")
    return parent


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"start.from": "stedy"}, 'not a folder.*"steady"'),
        ({"start.from": "steady", "start.at": 1}, "start.at is a time of a results folder"),
        ({"start.at": 0.7}, "is 0.7, which is not an output time there. The nearest is 0.5"),
        ({"start.set.v": 1}, "start.set.v is not a compartment"),
        ({"start.form": 1}, 'start.form is not a known key.*"from"'),
        ({"domain.x": [0.01, 1.01]}, "holds a state on other land"),
        ({"domain": SQUARE}, "of another dimension"),
        ({"compartments.u": False, "compartments.v": {}}, "none of this study's compartments"),
        ({"start.from": "steady", "growth.rate": "mean(u)"}, "on land of another size"),
    ],
)
def test_faulty_start_is_refused_by_its_key(settings, words, folders):
    with pytest.raises(epifem.StudyError, match=words):
        epifem.run(study(STILL, start={"from": str(folders / "run")}, **settings))


def test_modes_are_no_start_and_a_start_is_never_overwritten(folders):
    with pytest.raises(epifem.StudyError, match="holds no densities"):
        epifem.run(study(STILL), start=folders / "r0")
    with pytest.raises(epifem.StudyError, match="would replace it"):
        epifem.run(study(STILL), start=folders / "run", out=folders / "run", force=True)
    assert np.isclose(epifem.run(study(STILL), start=folders / "run").totals["u"], math.e, 1e-4)
