"""A solver that accepts a looser residual says so. Each is starved of iterations to make it."""

import pytest

import epifem
from cases import INTERVAL, logistic_infection, sized
from epifem.solvers.equilibria import rightmost
from epifem.solvers.spectra import floquet

SEASONAL = {"beta": "2 + x*(1 + sin(2*pi*t))", "diffusion": 1e-3, "time": {"period": 1}}


@pytest.fixture
def rough_multipliers(monkeypatch):
    monkeypatch.setattr(floquet, "_QUICK_ATTEMPT", (1, 2))
    monkeypatch.setattr(floquet, "_FULL_ATTEMPT", (1, 2))


@pytest.mark.usefixtures("rough_multipliers")
@pytest.mark.parametrize("command", [epifem.r0, epifem.steady])
def test_rough_multiplier_is_a_warning_on_a_given_mesh(command):
    (warning,) = command(logistic_infection(sized(INTERVAL, 0.25), **SEASONAL)).warnings
    assert "looser residual" in warning


def test_rough_eigenvalue_is_in_the_error(monkeypatch):
    made = logistic_infection(beta="2 + x")
    usual = epifem.steady(made)
    monkeypatch.setattr(rightmost, "_LEADING_ATTEMPTS", ((1e-300, 1), (1e-3, 100)))
    monkeypatch.setattr(rightmost, "_LEADING_BASIS", 4)
    rough = epifem.steady(made)
    assert usual.warnings == ()
    assert rough.error == pytest.approx(usual.error + 1e-3)
    assert "looser residual" in rough.warnings[0]
