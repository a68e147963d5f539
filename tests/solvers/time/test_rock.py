"""Stabilised explicit steps."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from cases import INTERVAL, SQUARE, sized, study
from epifem.solvers.time.methods import rock
from epifem.solvers.time.methods.rock import MOST_STAGES, RockIntegrator
from epifem.solvers.time.methods.rock_scheme import reach, rock_scheme, stages_to_reach
from epifem.solvers.time.tolerances import Tolerances
from systems import dense_matrix, system_of, uniform, well_mixed

EVERY_COUNT = range(5, MOST_STAGES + 1)


def step(scheme, rate, t, u, size):
    """Take one step as the scheme's description says, and return the state and its estimate."""
    start, change, rates = u, 0, []
    for carry, gain, time in zip(scheme.carries, scheme.gains, scheme.times, strict=False):
        change = carry * change + size * gain * rate(t + time * size, u)
        u = u + change
    for row, time in zip(scheme.finishing, scheme.times[-4:], strict=False):
        rates.append(rate(t + time * size, u + size * sum(map(np.multiply, row, rates))))
    u = u + size * sum(map(np.multiply, scheme.finishing[-1], rates))
    lower = start + size * sum(map(np.multiply, scheme.companion, [rate(t, start), *rates]))
    return u, u - lower


@pytest.mark.parametrize("stages", EVERY_COUNT)
def test_stiff_modes_are_damped_to_three_tenths(stages):
    z = np.linspace(-reach(stages), 0, 4000)
    factors, _ = step(rock_scheme(stages), lambda t, u: z * u, 0, np.ones(len(z)), 1)
    assert (np.abs(factors) <= np.maximum(1.03 * np.exp(z), 0.3)).all()
    assert stages_to_reach(0.999 * reach(stages)) == stages


@pytest.mark.parametrize("stages", EVERY_COUNT)
def test_a_step_has_order_four_and_its_estimate_order_three(stages):
    def rate(t, y):
        return np.array([y[0] * (1 + math.sin(t) - y[1]), y[1] * (y[0] - 1)])

    errors, estimates = [], []
    for size in (0.02, 0.01):
        exact = solve_ivp(rate, (1, 1 + size), [2, 1], "DOP853", rtol=3e-14, atol=0).y[:, -1]
        found, estimate = step(rock_scheme(stages), rate, 1, np.array([2.0, 1.0]), size)
        errors.append(np.linalg.norm(found - exact))
        estimates.append(np.linalg.norm(estimate))
    assert math.log2(errors[0] / errors[1]) == pytest.approx(5, abs=0.3)
    assert math.log2(estimates[0] / estimates[1]) == pytest.approx(4, abs=0.3)


def stepped(system, amounts, end, tolerance=1e-7):
    """Return an integrator that has stepped to the `end`, and the number of its steps."""
    integrator = RockIntegrator(system, amounts, Tolerances(system, tolerance), 1.0)
    integrator.restart((0.0, end))
    t, size, steps = 0.0, 1e-3, 0
    while t < end * (1 - 1e-12):
        absolute = np.full((system.shape[0], 1), tolerance)
        assert integrator.step(t, integrator.fitted(size, end - t), absolute)
        t, size, steps = integrator.time, integrator.proposed, steps + 1
    return integrator, steps


@pytest.mark.parametrize("degree", [1, 3])
def test_diffusion_matches_the_exponential_of_its_matrix_and_keeps_the_total(degree):
    keys = {"initial": {"u": "1 + x*y"}, "solver.degree": degree}
    with system_of(study({"u": {"diffusion": 1}}, sized(SQUARE, 0.4), **keys)) as system:
        start, matrix = system.initial(), dense_matrix(system)
        integrator, _ = stepped(system, start, 0.2)
        assert integrator.amounts == pytest.approx(expm(0.2 * matrix) @ start, abs=1e-6)
        assert system.sums(integrator.amounts) == pytest.approx(system.sums(start), rel=1e-12)
        within = 0.2 - 1e-3
        assert integrator.interpolate(within) == pytest.approx(
            expm(within * matrix) @ start, abs=1e-6
        )


def test_radius_that_is_guessed_too_low_is_learnt_from_a_rejection(monkeypatch):
    made = study({"u": {"diffusion": 1}}, sized(INTERVAL, 0.1), initial={"u": "2 + cos(pi*x)"})
    with system_of(made) as system:
        true_radius = np.abs(np.linalg.eigvals(dense_matrix(system))).max()
        _, usual_steps = stepped(system, system.initial(), 1)
        monkeypatch.setitem(rock._RADIUS_PER_DIAGONAL, 3, 0.5)
        integrator, steps = stepped(system, system.initial(), 1)
        exact = 2 + math.exp(-(math.pi**2)) * np.cos(math.pi * system.space.points[:, 0])
    assert integrator.amounts == pytest.approx(exact, abs=1e-6)
    assert true_radius <= integrator.radius <= 1.2 * true_radius
    assert steps < 1.5 * usual_steps


def test_last_stage_does_not_read_formulas_beyond_the_end_of_their_stretch():
    with well_mixed({"u": "where(t < 1, t, 1e6)"}) as system:
        integrator = RockIntegrator(system, uniform(system, 0), Tolerances(system, 1e-9), 1.0)
        integrator.restart((0.0, 1 - 1e-12))
        assert integrator.step(0.0, 1.0, np.full((1, 1), 1e-9))
    assert integrator.time == 1
    assert integrator.amounts == pytest.approx(0.5, rel=1e-9)
