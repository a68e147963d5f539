"""Fronts from a step, against the closed forms of pushed, bistable and sharp fronts."""

import math

import numpy as np
import pytest

import epifem
from cases import DISC, answer, assert_matches, study

slow = pytest.mark.slow


def scalar(rate, diffusion=1, keys=None, **sections):
    infected = {"rate": rate, "new_infections": rate, "diffusion": diffusion} | (keys or {})
    return study({"u": infected}, **sections)


def hadeler_rothe(nu, **others):
    """Its front is pulled at the speed 2 up to ν = 2, and pushed at (2 + ν)/sqrt(2ν) beyond."""
    return scalar(f"u*(1 - u)*(1 + {nu}*u)", **others)


def nagumo(a, capacity=1):
    """Its front has the speed (1 − 2a)/sqrt(2)."""
    return scalar(f"u*(1 - u/{capacity})*(u/{capacity} - {a})")


def epidemic(incidence, recovery, host_diffusion):
    compartments = {
        "S": {"rate": f"-{incidence}", "diffusion": host_diffusion},
        "I": {"rate": f"{incidence} - {recovery}*I", "new_infections": incidence, "diffusion": 1},
    }
    return study(compartments, initial={"S": 1})


def case(made, kind, speed, *marks):
    return pytest.param(made, kind, speed, marks=marks)


@pytest.mark.parametrize(
    ("made", "kind", "speed"),
    [
        case(lambda: hadeler_rothe(1), "pulled", 2),
        case(lambda: hadeler_rothe(8), "pushed", 2.5),
        case(lambda: nagumo(0.25), "bistable", 0.5 / math.sqrt(2)),
        case(lambda: epidemic("S*I^2", 0, 1), "pushed", math.sqrt(0.5)),
        case(lambda: hadeler_rothe(1.8), "pulled", 2, slow),
        case(lambda: hadeler_rothe(3), "pushed", 5 / math.sqrt(6), slow),
        case(lambda: nagumo(0.7), "bistable", -0.4 / math.sqrt(2), slow),
        case(lambda: nagumo(0.2, capacity=5000), "bistable", 0.6 / math.sqrt(2), slow),
        case(lambda: epidemic("3*S*I", 1, 50), "pulled", math.sqrt(8), slow),
        case(lambda: scalar("u*(1 - u)", "2*u"), "pushed", 1, slow),
    ],
)
def test_front_from_a_step_has_its_kind_and_speed(made, kind, speed):
    result = epifem.speed(made(), nonlinear=True)
    assert result.kind == kind
    assert kind in result.verdict
    assert_matches(result.front_speed, (speed, 0), result)
    assert not result.warnings


@slow
def test_drift_is_added_and_growth_leaves_the_physical_speed_in_open_land():
    made = hadeler_rothe(
        8, keys={"velocity": [-1, 0]}, domain=DISC, growth={"rho": "3 - 2*exp(-t)"}
    )
    result = epifem.speed(made, nonlinear=True)
    assert result.speed == pytest.approx(1)
    assert_matches(result.front_speed, (1.5, 0), result)


def test_profile_of_a_bistable_front_is_the_logistic_curve():
    result = epifem.speed(nagumo(0.1), nonlinear=True, profile=True)
    x = np.array(result.profile["x"])
    assert result.profile["u"] == pytest.approx(1 / (1 + np.exp(x / math.sqrt(2))), abs=1e-4)
    assert result.wave_speed == result.front_speed
    assert list(result.plot()) == ["wave"]


def test_there_is_no_front_if_even_a_large_outbreak_dies_out():
    result = epifem.speed(epidemic("0.5*S*I", 1, 0), nonlinear=True).as_dict()
    assert (result["front_speed"], result["kind"]) == (None, None)
    assert "no front" in result["verdict"]


def competitor():
    """The invader's own rate is logistic, but it displaces the resident that holds it back."""
    compartments = {
        "v": {"rate": "v*(1 - v - 20*u)", "diffusion": 1},
        "u": {"rate": "u*(1 - u - 1.1*v)", "new_infections": "u", "diffusion": 1},
    }
    return study(compartments, initial={"v": 1})


@pytest.mark.parametrize(
    "made",
    [
        lambda: nagumo(0.25),
        lambda: hadeler_rothe(8),
        lambda: scalar("u*(1 - u)", "u"),
        lambda: scalar("u*(1 - u)*(u - 0.25 - 0.1*sin(2*pi*t))", **{"time.period": 1}),
        lambda: "sis_treatment",
        competitor,
    ],
)
def test_infected_who_do_better_as_they_rise_bring_a_warning(made):
    result = epifem.speed(made())
    assert any("--nonlinear" in warning for warning in result.warnings)
    assert "no front" not in result.verdict
    assert "front_speed" not in result.as_dict()


@pytest.mark.parametrize("source", ["fisher_kpp", "rabies_wave", "sir"])
def test_infected_who_only_crowd_each_other_bring_none(source):
    assert not any("--nonlinear" in warning for warning in epifem.speed(source).warnings)


@pytest.mark.parametrize(
    ("made", "words"),
    [
        (lambda: scalar("u*(1 + sin(2*pi*t) - u)", **{"time.period": 1}), "front on the line"),
        (lambda: scalar("u*(1 - u)", 0), "none of the infected both diffuse"),
    ],
)
def test_fronts_that_cannot_be_followed_are_refused(made, words):
    with pytest.raises(epifem.StudyError, match=words):
        epifem.speed(made(), nonlinear=True)


@slow
def test_rabies_is_pulled_on_two_ranks_although_its_edge_is_faint_and_slow():
    result = answer("speed", "rabies_wave", "--nonlinear", ranks=2)
    assert (result["kind"], result["front_speed"]) == ("pulled", result["speed"])


def test_sweep_passes_the_switch_on_and_resumes_with_it(tmp_path):
    made = scalar("u*(1 - u)*(u - a)", parameters={"a": 0.25})
    result = epifem.sweep(made, {"a": [0.1, 0.4]}, "speed", nonlinear=True, out=tmp_path)
    expected = [0.8 / math.sqrt(2), 0.2 / math.sqrt(2)]
    assert [row["front_speed"] for row in result.rows] == pytest.approx(expected, rel=1e-3)
    assert list(result.plot()) == ["sweep"]
    assert [row["kind"] for row in epifem.sweep(resume=tmp_path).rows] == ["bistable"] * 2
    with pytest.raises(epifem.StudyError, match="--nonlinear does not apply to r0"):
        epifem.sweep(made, {"a": [0.1]}, nonlinear=True)
