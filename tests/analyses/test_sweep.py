"""Sweeps over values."""

import csv
import math

import pytest

import epifem
from cases import INTERVAL, answer, logistic_infection, sis, sized, study
from epifem.analyses.long_run import disease_free


def test_keys_combine_with_the_last_varying_fastest():
    hostile = logistic_infection(boundary={"all": {"I": 0}})
    rows = epifem.sweep(hostile, {"domain.x": [[0, 1], [0, 2]], "beta": "1:2*2:3:log"}).rows
    assert [(row["domain.x"][1], row["beta"]) for row in rows] == [
        (x, b) for x in (1, 2) for b in (1, 2, 4)
    ]
    for row in rows:
        assert row["r0"] == pytest.approx(
            row["beta"] / (0.5 + 0.1 * (math.pi / row["domain.x"][1]) ** 2)
        )


def test_steady_sweep_crosses_the_threshold_both_ways():
    rows = epifem.sweep(sis(), {"beta": "0.5,2,4,1.01,0.9,3"}, "steady").rows
    assert [row["totals"]["I"] for row in rows] == pytest.approx(
        [max(0, 1 - 1 / row["beta"]) for row in rows]
    )
    assert [row["endemic"] for row in rows] == [row["beta"] > 1 for row in rows]


def test_failed_point_is_marked_and_a_clashing_key_is_renamed(tmp_path):
    growing = study(
        {"u": {"rate": "error*u^2"}}, sized(INTERVAL, 1), parameters={"error": 0}, initial={"u": 1}
    )
    with pytest.warns(epifem.EpifemWarning, match="1 of 3 points failed"):
        rows = epifem.sweep(growing, {"error": [2, 0.5, -1]}, "run", out=tmp_path).rows
    assert [row["parameters.error"] for row in rows] == [2, 0.5, -1]
    assert rows[0]["totals"] is None
    with (tmp_path / "sweep.csv").open() as file:
        saved = list(csv.DictReader(file))
    assert "t = 0.4999" in saved[0]["failed"] or "t = 0.5" in saved[0]["failed"]
    assert [float(row["totals.u"]) for row in saved[1:]] == pytest.approx([2, 0.5], rel=1e-4)


@pytest.mark.parametrize(
    ("vary", "words"),
    [
        ({"bta": "1:2:3"}, 'Did you mean "beta"'),
        ({"domain.sise": "1:2:3"}, 'Did you mean "size"'),
        ({"beta": "1:2"}, "must be A:B:N"),
        ({"beta": "0:2:3:log"}, "logarithmic"),
    ],
)
def test_bad_range_is_refused(vary, words):
    with pytest.raises(epifem.StudyError, match=words):
        epifem.sweep(logistic_infection(), vary)


def test_sweep_compiles_and_meshes_once(monkeypatch):
    from epifem.fem.jit import compiler
    from epifem.geometry.habitat import Habitat

    made = sis(sized(INTERVAL, 0.1))
    epifem.r0(made)
    calls, mesh = [], Habitat.mesh
    monkeypatch.setattr(Habitat, "mesh", lambda *arguments: calls.append(1) or mesh(*arguments))
    libraries = compiler._library.cache_info().misses
    epifem.sweep(made, {"beta": "1:2:4", "compartments.I.diffusion": [0.1, 0.25]})
    assert (len(calls), compiler._library.cache_info().misses) == (1, libraries)


def test_ranks_share_the_points_and_keep_their_order(tmp_path):
    rows = answer("sweep", "rabies_growing", "--vary", "m=1.2:4:5", "--out", tmp_path, ranks=2)[
        "rows"
    ]
    assert [row["m"] for row in rows] == [1.2, 1.9, 2.6, 3.3, 4]
    expected = [4 / (1.05 * (math.pi**2 / row["m"] ** 2 + 1.01)) for row in rows]
    assert [row["r0"] for row in rows] == pytest.approx(expected, rel=1e-6)
    assert len((tmp_path / "sweep.csv").read_text().splitlines()) == 6


def test_strain_that_lost_at_one_point_can_win_at_the_next():
    strains = {
        "S": {"rate": "1 - S - 2*S*A - b*S*B"},
        "A": {"rate": "2*S*A - A", "new_infections": "2*S*A"},
        "B": {"rate": "b*S*B - B", "new_infections": "b*S*B"},
    }
    made = study(strains, sized(INTERVAL, 1), parameters={"b": 1}, initial={"S": 1})
    rows = epifem.sweep(made, {"b": [1.5, 4]}, "steady").rows
    assert [row["totals"]["S"] for row in rows] == pytest.approx([1 / 2, 1 / 4])


@pytest.mark.parametrize("time", [False, {"period": 1}])
def test_hosts_are_settled_again_only_if_they_change(time, monkeypatch):
    settled, settle = [], disease_free._settle
    monkeypatch.setattr(disease_free, "_settle", lambda *given: settled.append(1) or settle(*given))
    compartments = {
        "S": {"rate": "births - S"},
        "T": {},  # which stays as it starts
        "I": {"rate": "beta*S*T*I - I", "new_infections": "beta*S*T*I"},
    }
    parameters = {"beta": 1, "capacity": 1, "births": "capacity*(x < 2)", "start": 1}
    made = study(compartments, sized(INTERVAL, 1), parameters=parameters, initial={"T": "start"})
    vary = {"start": [1, 5], "capacity": [1, 3], "beta": [1, 2, 4]}
    rows = epifem.sweep(made.with_values(time=time), vary).rows
    expected = [row["start"] * row["capacity"] * row["beta"] for row in rows]
    assert [row["r0"] for row in rows] == pytest.approx(expected, rel=1e-4)
    assert len(settled) == 4
