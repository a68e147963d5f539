"""Periodic thresholds by projection, against a cosine series that SciPy takes through a period."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import brentq

import epifem
from cases import SQUARE, assert_matches, logistic_infection, sized, study
from epifem.analyses.long_run.thresholds import weighted_outbreak
from epifem.solvers.spectra.projection import periodic_davidson
from epifem.solvers.spectra.projection.key_times import Sketches
from epifem.solvers.spectra.projection.small_period import Unsuited
from systems import system_of

# Nothing varies across this strip, so a line gives the reference, while epifem solves in 2D.
STRIP = SQUARE | {"y": [0, 0.05]}
YEARLY = {"period": 1}


def cosine_collocation(count):
    """Some points of the unit interval, and the second derivative there, with no flux."""
    x = (np.arange(count) + 0.5) / count
    cosines = np.cos(math.pi * np.outer(x, range(count)))
    return x, cosines * -((math.pi * np.arange(count)) ** 2) @ np.linalg.inv(cosines)


X, LAPLACIAN = cosine_collocation(40)
ONE = np.eye(len(X))


def exponent(matrix_at, survival=1.0):
    """The growth rate of x' = A(t) x over a year, at whose end x is multiplied by `survival`."""
    identity = np.eye(len(matrix_at(0.0)))

    def slope(t, flat):
        return (matrix_at(t) @ flat.reshape(identity.shape)).ravel()

    final = solve_ivp(slope, (0, 1), identity.ravel(), "DOP853", rtol=1e-8, atol=1e-10).y[:, -1]
    monodromy = np.reshape(survival, (-1, 1)) * final.reshape(identity.shape)
    return math.log(np.abs(np.linalg.eigvals(monodromy)).max())


@pytest.fixture
def no_shooting(monkeypatch):
    monkeypatch.setattr(weighted_outbreak, "principal_rate", lambda *_: pytest.fail("It shot."))


@pytest.mark.usefixtures("no_shooting")
def test_moving_spot_is_followed_and_its_error_is_honest():
    def growth(r0):
        def matrix_at(t):
            beta = 1 + 8 * np.exp(-(((X - 0.5 - 0.25 * math.sin(math.tau * t)) / 0.12) ** 2))
            return np.diag(beta / r0 - 3) + 0.004 * LAPLACIAN

        return exponent(matrix_at)

    spot = "1 + 8*exp(-((x - 0.5 - 0.25*sin(2*pi*t))/0.12)^2)"
    result = epifem.r0(logistic_infection(STRIP, spot, 3, 0.004, time=YEARLY))
    assert_matches(result.growth_rate, (growth(1), 1e-6), result)
    assert_matches(result.r0, (brentq(growth, 0.5, 2, xtol=1e-7), 1e-6), result)


@pytest.mark.usefixtures("no_shooting")
def test_latent_stage_and_cull_have_their_r0_and_its_derivative():
    def r0(left):
        def growth(divisor):
            def matrix_at(t):
                new = np.diag(6 * (1 + np.cos(math.pi * X) * math.sin(math.tau * t))) / divisor
                return np.block([[-5 * ONE, new], [5 * ONE, 0.005 * LAPLACIAN - 4 * ONE]])

            cull = left + (1 - left) * np.sin(math.pi * X / 2) ** 2
            return exponent(matrix_at, [*np.ones(len(X)), *cull])

        return brentq(growth, 1, 2, xtol=1e-8)

    new = "6*(1 + cos(pi*x)*sin(2*pi*t))*I"
    compartments = {
        "E": {"rate": f"{new} - 5*E", "new_infections": new},
        "I": {"rate": "5*E - 4*I", "diffusion": 0.005, "infected": True},
    }
    cull = [{"every": 1, "set": {"I": "(left + (1 - left)*sin(pi*x/2)^2)*I"}}]
    made = study(
        compartments, sized(STRIP, 0.04), parameters={"left": 0.4}, events=cull, time=YEARLY
    )
    result, below, above = epifem.r0(made, sensitivity=True), r0(0.399), r0(0.401)
    assert result.r0 == pytest.approx((below + above) / 2, rel=3e-5)
    assert result.sensitivity["left"] == pytest.approx((above - below) / 0.002, rel=1e-3)


@pytest.mark.usefixtures("no_shooting")
def test_focus_that_the_mean_does_not_show_is_found():
    """On the right the infected dwindle all year, and a yearly pulse nearly makes up for it.

    Without the seeding, the basis converges to the focus on the left, whose rate is −1.31.
    """
    pulse = [{"every": 1, "set": {"I": "exp(6*exp(-((x - 1)/0.03)^2))*I"}}]
    beta = "1 + 4*exp(-(x/0.2)^2)"
    made = logistic_infection(sized(STRIP, 0.02), beta, 6, 1e-3, events=pulse, time=YEARLY)
    x, laplacian = cosine_collocation(200)
    year = expm(np.diag(4 * np.exp(-((x / 0.2) ** 2)) - 5) + 1e-3 * laplacian)
    monodromy = np.exp(6 * np.exp(-(((x - 1) / 0.03) ** 2)))[:, None] * year
    expected = math.log(np.abs(np.linalg.eigvals(monodromy)).max())
    assert epifem.r0(made).growth_rate == pytest.approx(expected, rel=2e-3)


def test_shooting_takes_over_from_a_basis_that_grows_too_large(monkeypatch):
    monkeypatch.setattr(periodic_davidson, "_MOST_ENTRIES", 10)
    seasons, hostile = "2 + sin(2*pi*t)", {"all": {"I": 0}}
    made = logistic_infection(sized(SQUARE, 0.25), seasons, boundary=hostile, time=YEARLY)
    assert epifem.r0(made).r0 == pytest.approx(2 / (0.5 + 0.2 * math.pi**2), rel=1e-4)


def test_weight_with_no_root_is_no_r0():
    result = epifem.r0(logistic_infection(sized(SQUARE, 1), "1 + sin(2*pi*t)", 0, time=YEARLY))
    assert (result.r0, result.growth_rate) == (None, pytest.approx(1, rel=1e-4))


def key_times_of(system, times):
    def move_to(t):
        system.linearise(t, np.zeros(system.size))

    return Sketches([system.jacobian], move_to, 0.0).key_times(times, 1e-7)


def test_key_times_give_a_brief_season_beside_a_stiff_loss():
    rate = "(x*sin(2*pi*t) + y*(0.5 < t < 0.52) - 1e9*(x > 0.5))*u"
    made = study({"u": {"rate": rate, "diffusion": "2 + cos(2*pi*t)"}}, sized(SQUARE, 0.5))
    times = np.linspace(0.01, 1, 100)
    with system_of(made) as system:
        nodal, spatial = key_times_of(system, times)

        def blocks(t):
            return system.linearise(t, np.zeros(system.size)).blocks.values[0].copy()

        combined = nodal.factors @ np.array([blocks(t) for t in nodal.times])
        assert combined == pytest.approx(np.array([blocks(t) for t in times]), abs=1e-5)
    assert (len(nodal.times), len(spatial.times)) == (3, 2)
    seasons = spatial.factors @ np.cos(math.tau * np.array(spatial.times))
    assert seasons == pytest.approx(np.cos(math.tau * times), abs=1e-9)


def test_coefficient_that_never_takes_a_shape_twice_has_no_key_times():
    made = study({"u": {"rate": "sin(500*t*(x + 3*y^2))*u"}}, sized(SQUARE, 0.2))
    with system_of(made) as system, pytest.raises(Unsuited, match="too many shapes"):
        key_times_of(system, np.linspace(0, 1, 100))
