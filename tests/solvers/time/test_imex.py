"""Implicit-explicit steps, and when a run is given to them."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import epifem
from cases import INTERVAL, SQUARE, sized, study, with_road
from epifem.solvers.time.methods.imex import ImexIntegrator
from epifem.solvers.time.stepper import Control, Stepper
from epifem.solvers.time.tolerances import Tolerances
from systems import dense_matrix, system_of, uniform, well_mixed

DAILY = "mod(floor(t), 3)"  # which is 0, 1 and 2 in turn


def stepped(system, amounts, end, steps):
    integrator = ImexIntegrator(system, amounts, Tolerances(system, 1.0), 1.0, is_fresh=False)
    for t in np.linspace(0, end, steps, endpoint=False):
        assert integrator.step(t, end / steps, np.ones((system.shape[0], 1)))
    integrator.close()
    return integrator.amounts


def test_order_is_five_although_the_implicit_part_is_stale():
    def rates(t, y):
        return [y[0] * (1 + math.sin(t) - y[1]), y[1] * (y[0] - 1)]

    exact = solve_ivp(rates, (0, 2), [2, 1], "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
    with well_mixed({"u": "u*(1 + sin(t) - v)", "v": "v*(u - 1)"}) as system:
        found = [stepped(system, uniform(system, 2, 1), 2, steps) for steps in (20, 40)]
        coarse, fine = (np.abs(amounts - uniform(system, *exact)).max() for amounts in found)
    assert 4.6 < math.log2(coarse / fine) < 5.6


def test_stiff_exchange_with_a_road_is_implicit_and_keeps_the_total():
    road = {"diffusion": 100, "exchange": {"v": "300*v - 100*w"}}
    made = with_road(sized(SQUARE, 0.5), {"side": "bottom"}, road=road, initial={"v": "1 + x*y"})
    with system_of(made.with_values({"solver.degree": 1})) as system:
        start = system.initial()
        found, exact = stepped(system, start, 0.5, 10), expm(0.5 * dense_matrix(system)) @ start
        assert system.sums(found).sum() == pytest.approx(system.sums(start).sum(), rel=1e-11)
    assert found == pytest.approx(exact, abs=1e-5)


def methods_used(made, end):
    with system_of(made) as system, Stepper(system, system.initial(), Control(1e-6)) as stepper:
        used = [type(stepper._integrator) is ImexIntegrator for _ in stepper.advance(end)]
        return used, system.rows(stepper.amounts)[0]


def test_daily_changes_are_crossed_in_a_few_steps_each():
    rates = {"rate": f"0.1*({DAILY} - 1)*u", "diffusion": 0.01}
    used, u = methods_used(study({"u": rates}, sized(INTERVAL, 0.2), initial={"u": 1}), 60)
    assert used[-1] and sum(used) <= 2 * 60
    assert u == pytest.approx(1, rel=1e-5)


def test_stiff_reactions_that_are_explicit_are_given_to_the_implicit_method():
    """Each drives the other fast, so that a sweep which sees one direction alone is unstable."""
    both = f"0.01*({DAILY} - 1)"
    flow = "1e4*(t > 10)*(u - v)"
    compartments = {"u": {"rate": f"{both} - {flow}"}, "v": {"rate": f"{both} + {flow}"}}
    made = study(compartments, sized(INTERVAL, 1), initial={"u": 1.5, "v": 0.5})
    used, u = methods_used(made, 30)
    assert any(used) and not any(used[-20:])
    assert u == pytest.approx(1, rel=1e-5)


def test_boundary_value_from_a_daily_series_keeps_its_accuracy(tmp_path):
    """Each sine mode of u lags behind the boundary value, by a linear equation of its own."""
    days = np.arange(41)
    values = np.random.default_rng(0).uniform(1, 2, len(days))
    np.savetxt(tmp_path / "g.csv", np.c_[days, values], delimiter=",", header="t,g", comments="")
    keys = {"parameters": {"g": {"series": str(tmp_path / "g.csv")}}, "initial": {"u": values[0]}}
    made = study({"u": {"diffusion": 0.1}}, INTERVAL, 40, boundary={"left": {"u": "g"}}, **keys)
    waves = (np.arange(2000) + 0.5) * np.pi
    decay, lags = 0.1 * waves**2, np.zeros(len(waves))
    for slope in np.diff(values):
        lags = lags * np.exp(-decay) - slope * np.expm1(-decay) / decay
    result = epifem.run(made)
    assert result.totals["u"] == pytest.approx(values[-1] - lags @ (2 / waves**2), rel=1e-5)
