"""The speed into which a range's edge settles, against shooting and against long runs."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import epifem
from cases import assert_matches, study

LAND = {"shape": "interval", "x": [0, 40]}
FISHER = {"rate": "2*u - u - u^2", "new_infections": "2*u", "diffusion": 1}
SIR = {
    "S": {"rate": "-3*S*I"},
    "I": {"rate": "3*S*I - I", "new_infections": "3*S*I", "diffusion": 1},
}
SIS = {
    "S": {"rate": "I - 3*S*I", "diffusion": 0.4},
    "I": {"rate": "3*S*I - I", "new_infections": "3*S*I", "diffusion": 1},
}


def fisher(mu=2, sections=None, **keys):
    edge = {"range": {"initial": "x < 3", "mu": {"u": mu}}}
    return study({"u": FISHER | keys}, LAND, **edge | (sections or {}))


def shot_speed(mu, drift=0.0):
    """Follow the unstable manifold of u = 1 in the phase plane of Fisher's equation, to u = 0."""

    def miss(c):
        carried = c - drift
        root = (-carried + np.sqrt(carried**2 + 4)) / 2
        path = solve_ivp(
            lambda u, p: -carried - u * (1 - u) / p,
            (1 - 1e-6, 0),
            [-1e-6 * root],
            rtol=1e-11,
            atol=1e-14,
        )
        return -mu * path.y[0, -1] - c

    return brentq(miss, 1e-9, 1.8 + drift, xtol=1e-12)


@pytest.mark.parametrize("mu", [0.01, 2, 100])
def test_speed_agrees_with_shooting(mu):
    result = epifem.speed(fisher(mu))
    assert_matches(result.speed, (shot_speed(mu), 1e-8), result)
    assert result.speed_without_edge == pytest.approx(2)
    assert result.decay_rate is None and "speed_left" not in result.as_dict()


def test_drift_speeds_one_edge_and_slows_the_other():
    result = epifem.speed(fisher(velocity=[0.7]))
    assert_matches(result.speed, (shot_speed(2, 0.7), 1e-8), result)
    assert_matches(result.speed_left, (shot_speed(2, -0.7), 1e-8), result)
    assert not result.warnings


def test_drift_that_outruns_the_edge_is_warned_of():
    result = epifem.speed(fisher(0.1, velocity=[4]))
    assert result.speed_left == 0 and "pressed against the edge" in result.warnings[0]


def test_profile_obeys_the_stefan_condition(tmp_path):
    result = epifem.speed(fisher(), profile=True, out=tmp_path / "out", report=True)
    x, u = (np.array(result.profile[name]) for name in "xu")
    assert (x[-1], u[-1], u[0]) == pytest.approx((0, 0, 1), abs=1e-6)
    slope = np.gradient(u, x, edge_order=2)[-1]
    assert -2 * slope == pytest.approx(result.wave_speed, rel=2e-3)


def among_hosts(compartments, mu, **sections):
    edge = {"initial": "x < 3", "mu": {"I": mu}}
    initial = {"S": 1, "I": "0.3*cos(pi*x/6)"}
    return study(compartments, LAND, range=edge, initial=initial, **sections)


def test_hosts_who_diffuse_lose_just_what_pushes_the_edge():
    """Each length that the edge gains takes D/μ of the infected, and nobody else is lost."""
    profile = epifem.speed(among_hosts(SIS, 4), profile=True).profile
    assert (profile["S"][0], profile["I"][0]) == pytest.approx((1 / 3, 2 / 3 - 1 / 4), rel=1e-4)
    assert (profile["S"][-1], profile["I"][-1]) == pytest.approx((1, 0), abs=1e-6)


@pytest.mark.slow
def test_edge_of_a_long_run_takes_the_speed_of_a_pulse():
    made = among_hosts(SIR, 30)
    ends = [epifem.run(made.with_values({"time.end": end})).range["x_max"] for end in (12, 17)]
    assert epifem.speed(made).speed == pytest.approx((ends[1] - ends[0]) / 5, rel=3e-3)


def test_edge_stalls_if_it_is_too_slow_to_reach_fresh_hosts():
    result = epifem.speed(among_hosts(SIR, 3))
    assert result.speed == 0 and "stalls" in result.warnings[0]


def test_there_is_none_if_the_infected_die_out():
    result = epifem.speed(fisher(rate="2*u - 3*u"))
    assert (result.speed, result.speed_without_edge) == (None, None)


def test_frozen_study_needs_no_run_to_that_time():
    seasonal = fisher(diffusion="1 + sin(t)", sections={"time.period": 2 * np.pi})
    assert epifem.speed(seasonal, at=0).speed == pytest.approx(shot_speed(2), rel=1e-4)
    with pytest.raises(epifem.StudyError, match="semi-wave only on the line"):
        epifem.speed(seasonal)


@pytest.mark.parametrize(
    ("made", "keys", "message"),
    [
        (fisher, {"nonlinear": True}, "Leave --nonlinear out"),
        (
            lambda: among_hosts(SIS, 4, **{"compartments.S.diffusion": "50*I"}),
            {},
            "S.diffusion is zero without the disease",
        ),
        (fisher, {"speed": 3}, "Leave --speed out"),
        (lambda: fisher(sections={"range": {"initial": "x < 3", "speed": 1}}), {}, "range.speed"),
        (
            lambda: study(
                SIS, LAND, range={"mu": {"I": 1}, "confined": ["S", "I"]}, initial={"S": 1}
            ),
            {},
            "has S, which is not zero",
        ),
    ],
)
def test_what_has_no_semi_wave_is_refused_by_name(made, keys, message):
    with pytest.raises(epifem.StudyError, match=message):
        epifem.speed(made(), **keys)
