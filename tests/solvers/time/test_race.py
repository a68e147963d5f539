"""When a run is given to a rival of BDF, and when it is taken back."""

import itertools
import math

import pytest

import epifem
from cases import INTERVAL, ROOT, SQUARE, answer, assert_matches, sized, study
from epifem.solvers.time.methods.race import Method, Race, Stride, rival_for
from epifem.solvers.time.stepper import Control, Stepper
from systems import system_of

LOGISTIC = {"rate": "u*(1 - u)", "diffusion": 1}
LINE = {"shape": "interval", "x": [0, 60], "size": 1}


def methods_used(made, tolerance=1e-6):
    """List the methods that take the steps of a run, once for each spell."""
    with (
        system_of(made) as system,
        Stepper(system, system.initial(), Control(tolerance, has_rivals=True)) as stepper,
    ):
        used = [stepper._choice.method for _ in stepper.advance(made.time.end)]
    return [method for method, _ in itertools.groupby(used)]


@pytest.mark.parametrize(
    ("keys", "domain", "rival"),
    [
        ({}, INTERVAL, Method.ROCK),
        ({"rate": "(1 + x*y)*u"}, SQUARE, Method.ROCK),
        ({"diffusion": "u"}, INTERVAL, Method.FRESH_IMEX),
        ({"diffusion": "u"}, SQUARE, None),
        ({"rate": "sin(x - t)*u"}, INTERVAL, None),
        ({"rate": "u*(u < 0.5)"}, INTERVAL, None),
        ({"rate": "mean(u) - u"}, INTERVAL, None),
    ],
)
def test_rival_suits_the_cost_of_a_rate(keys, domain, rival):
    with system_of(study({"u": LOGISTIC | keys}, sized(domain, 0.5))) as system:
        assert rival_for(system, 1e-6) is rival


def test_front_on_even_cells_is_stepped_explicitly():
    front = study({"u": LOGISTIC}, LINE, 20, initial={"u": "exp(-x^2)"})
    assert methods_used(front) == [Method.ROCK]


def test_run_that_comes_to_rest_is_finished_by_bdf():
    settling = study({"u": LOGISTIC}, LINE, 2000, initial={"u": "exp(-x^2)"})
    assert methods_used(settling) == [Method.ROCK, Method.BDF]


def test_very_stiff_run_takes_no_explicit_step():
    mixed = study({"u": LOGISTIC | {"diffusion": 1e6}}, LINE, 20, initial={"u": "exp(-x^2)"})
    assert methods_used(mixed) == [Method.BDF]


def test_petsc_options_keep_the_method_that_they_are_for(petsc_options):
    petsc_options(ksp_rtol=1e-5)
    front = study({"u": LOGISTIC}, LINE, 1, initial={"u": "exp(-x^2)"})
    assert methods_used(front) == [Method.BDF]


def test_command_line_takes_the_steps_that_python_does(tmp_path):
    """It starts PETSc with options of its own, which are not the user's."""
    path = ROOT / "benchmarks/studies/pushed_front.toml"
    given = epifem.load(path).with_values({"domain.size": 1, "time.end": 5})
    flags = ("--set", "domain.size=1", "--set", "time.end=5", "--out", tmp_path)
    assert methods_used(given) == [Method.ROCK]
    assert answer("run", path, *flags)["steps"] == epifem.run(given).steps


@pytest.mark.parametrize(("step_of_bdf", "winner"), [(10, Method.BDF), (0.5, Method.ROCK)])
def test_many_steady_steps_earn_bdf_a_trial_that_it_wins_by_its_pace(step_of_bdf, winner):
    race, leaders = Race(Method.ROCK, dimension=2), []
    for _ in range(300):
        size = 1 if race.leader is Method.ROCK else step_of_bdf
        race.count_step(Stride(size, size, remaining=1e4, radius=1.0))
        leaders.append(race.leader)
    assert Method.BDF in leaders
    assert set(leaders[150:]) == {winner}


def test_sharp_wave_of_the_porous_fisher_equation_keeps_its_shape():
    """With the diffusion u, the wave 1 − exp((x − c t)/√2) has the speed c = 1/√2."""
    sharp = study(
        {"u": LOGISTIC | {"diffusion": "u"}},
        {"shape": "interval", "x": [-20, 10]},
        5,
        initial={"u": "max(0, 1 - exp(min(x, 1)/sqrt(2)))"},
        output={"probes": {"behind": 2}},
    )
    result = epifem.run(sharp)
    exact = 1 - math.exp((2 - 5 / math.sqrt(2)) / math.sqrt(2))
    assert_matches(result.probes["behind"]["u"], (exact, 0), result)


def test_explicit_steps_keep_the_leading_edge_fifty_decades_down():
    """The linearised equation bounds the edge from above, and closely."""
    domain = {"shape": "interval", "x": [0, 400], "size": 1}
    sections = {"initial": {"u": "x < 5"}, "output": {"probes": {"far": 300}}}
    front = study({"u": LOGISTIC}, domain, 100, **sections)
    assert methods_used(front, 1e-5) == [Method.ROCK]
    result = epifem.run(front.with_values({"time.tolerance": 1e-5}))
    bound = math.exp(100) * math.erfc(295 / 20) / 2
    assert bound / 3 < result.probes["far"]["u"] < bound
