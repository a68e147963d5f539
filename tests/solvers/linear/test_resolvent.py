"""Solves on old factors, and Newton's method with them."""

import numpy as np
import pytest

import epifem
from cases import SQUARE, sis, sized, study
from epifem.solvers.equilibria.at_rest import SteadyEquations
from epifem.solvers.equilibria.invariants import Invariants
from epifem.solvers.equilibria.search import EquilibriumSearch
from epifem.solvers.linear.resolvent import Resolvent
from systems import dense_matrix, system_of

GRID = sized(SQUARE, 0.3)


def counted(monkeypatch, owner, name):
    """Return a list that grows with each call of a method."""
    calls, method = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: calls.append(name) or method(*given))
    return calls


def test_factors_serve_nearby_shifts_and_are_replaced_for_a_distant_one(monkeypatch):
    factorisations = counted(monkeypatch, Resolvent, "exact")
    with system_of(study({"u": {"rate": "-x*u", "diffusion": 1}}, GRID)) as system:
        matrix, right = dense_matrix(system), np.cos(np.arange(system.size))
        resolvent = Resolvent(system.linearise(0.0, right), system.regions, "test_")
        for shift, count in [(1.0, 1), (1.5, 1), (0.5, 1), (1e5, 2)]:
            x = resolvent.solve(shift, right, np.ones(system.size), lambda x: x)
            assert np.linalg.norm(shift * x - matrix @ x - right) < 1e-4 * np.linalg.norm(right)
            assert len(factorisations) == count
        resolvent.close()


def test_newton_converges_quadratically_with_a_conserved_total(monkeypatch):
    steps = counted(monkeypatch, SteadyEquations, "solve")
    with system_of(sis(GRID, beta="1 + 2*x", initial={"S": 0.55, "I": 0.45})) as system:
        start = system.initial()
        with SteadyEquations(system, 0.0, start) as equations:
            search = EquilibriumSearch(equations, Invariants([], [np.ones(2)], []), [1])
            state = search.pseudo_transient_continuation(start)
            steps.clear()
            nearby = search.invariants.with_sums_of(system, state * system.spread([1.01, 1]), state)
            assert search.newton(nearby) == pytest.approx(state, rel=1e-8)
            assert equations.is_solved_by(state)
        assert system.sums(state).sum() == pytest.approx(1, rel=1e-12)
    assert len(steps) <= 5


@pytest.mark.parametrize("gap", [1e-2, 1e-5])
def test_state_beside_a_fold_has_all_its_digits(gap):
    compartments = {"u": {"rate": f"{gap}^2 - (u - 1)^2", "diffusion": 0.1}}
    result = epifem.steady(study(compartments, GRID, initial={"u": "2 + x"}))
    assert result.totals["u"] == pytest.approx(1 + gap, abs=1e-8)
    assert result.eigenvalue == pytest.approx([-2 * gap, 0], rel=1e-3)
