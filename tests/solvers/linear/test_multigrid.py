"""R0, steady states and their stability by multigrid, which is forced on small meshes."""

import json
from contextlib import contextmanager

import numpy as np
import pytest

import epifem
from cases import INTERVAL, ROOT, command, logistic_infection, sized, study
from epifem.solvers.equilibria.at_rest import SteadyEquations
from epifem.solvers.linear.multigrid import Multigrid, is_large
from multigrid_script import GRID, STUDIES, as_if_large, closed, incubating, solved, stream
from systems import system_of, uniform

DISCRETISATION = 2e-5  # the relative error of the cubic elements on these meshes


def without_factors(expected):
    return pytest.approx(expected | {"factorised": 0}, rel=DISCRETISATION)


@pytest.mark.parametrize("name", STUDIES)
def test_closed_form_is_found_with_no_factorisation(name):
    analysis, made, expected = STUDIES[name]()
    assert solved(analysis, made, expected) == without_factors(expected)


@pytest.mark.slow
def test_two_ranks_find_the_closed_forms_with_no_factorisation():
    done = command(ranks=2, program=[ROOT / "tests/multigrid_script.py"])
    assert done.returncode == 0, done.stderr
    results = json.loads(done.stdout)
    for name, case in STUDIES.items():
        assert results[name] == without_factors(case()[2]), name


def test_sensitivity_needs_no_factorisation():
    with as_if_large() as factorised:
        result = epifem.r0(stream()[1], sensitivity=True)
    assert result.elasticity["beta"] == pytest.approx(1, rel=1e-4)
    assert not factorised


def test_mode_whose_tail_matters_is_left_to_the_factors():
    analysis, made, expected = stream(speed=3.2)
    found = solved(analysis, made.with_values({"domain.size": 0.07}), expected)
    assert found.pop("factorised")
    assert found == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("case", [incubating, closed])
@pytest.mark.parametrize("fault", ["not finite", "blind to half"])
def test_cycle_that_fails_gives_way_to_the_factors(case, fault, monkeypatch):
    sound_cycle = Multigrid.cycle

    @contextmanager
    def faulty_cycle(multigrid, matrix):
        with sound_cycle(multigrid, matrix) as cycle:
            is_seen = np.arange(matrix.getLocalSize()[0]) % 2
            yield lambda x: cycle(x) * (np.nan if fault == "not finite" else is_seen)

    monkeypatch.setattr(Multigrid, "cycle", faulty_cycle)
    analysis, made, expected = case()
    found = solved(analysis, made.with_values({"domain.size": 0.25}), expected)
    assert found.pop("factorised")
    assert found == pytest.approx(expected, rel=1e-3)


def test_unstable_smoother_gives_way_to_the_factors(petsc_options):
    petsc_options(eigen_multigrid_mg_levels_ksp_richardson_scale=1e4)
    analysis, made, expected = incubating()
    assert solved(analysis, made, expected) == pytest.approx(expected | {"factorised": 2})


def test_mesh_is_large_sooner_if_more_compartments_move():
    assert not is_large(30_000, 2)
    assert is_large(30_000, 6)
    assert is_large(300_000, 1)


def test_line_is_factorised():
    found = solved(epifem.r0, logistic_infection(sized(INTERVAL, 0.1)), ["r0"])
    assert found == pytest.approx({"r0": 4, "factorised": 2})


def test_solver_that_the_user_names_is_used(petsc_options):
    petsc_options(eigen_pc_type="lu")
    found = solved(epifem.r0, logistic_infection(GRID), ["r0"])
    assert found == pytest.approx({"r0": 4, "factorised": 2})


def test_diffusion_that_is_zero_on_the_whole_mesh_leaves_no_levels():
    found = solved(epifem.r0, logistic_infection(GRID, diffusion="max(x - 2, 0)"), ["r0"])
    assert found["r0"] == pytest.approx(4)


@pytest.mark.parametrize(("rate", "is_isolated"), [("u - 2*v", True), ("u - v", False)])
def test_conserved_total_is_noticed(rate, is_isolated):
    compartments = {"u": {"rate": "v - u", "diffusion": 1}, "v": {"rate": rate, "diffusion": 0.1}}
    with (
        as_if_large(),
        system_of(study(compartments, GRID)) as system,
        SteadyEquations(system, 0.0, uniform(system, 1, 1)) as equations,
    ):
        assert equations.is_isolated() == is_isolated
