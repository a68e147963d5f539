"""The random field has the statistics that it promises, and is a formula like any other."""

import numpy as np
import pytest

import epifem
from cases import assert_matches, study
from epifem.formulas.evaluate import evaluate
from epifem.formulas.noise import noise
from epifem.formulas.symbols import REFERENCE, T

X, Y = REFERENCE


def values(formula, x, y, **others):
    return evaluate(formula, {X: x, Y: y, T: others.get("t", 0.0)})


@pytest.mark.parametrize("step", [(0, 0), (1.5, 0), (0, 3), (3, 3), (-12, 9)])
def test_covariance_is_gaussian_in_every_direction(step):
    """The points are so far apart that they are independent, and the bounds are 4.5 deviations."""
    x, y = np.random.default_rng(0).uniform(-1e6, 1e6, (2, 20_000))
    here, there = values(noise(3, 7), x, y), values(noise(3, 7), x + step[0], y + step[1])
    assert abs(here.mean()) < 0.032
    assert np.mean(here * there) == pytest.approx(np.exp(-np.dot(step, step) / 18), abs=0.045)
    assert np.mean(here**4) == pytest.approx(3, abs=0.32)


def test_seeds_give_independent_fields_that_never_change():
    x, y = np.random.default_rng(0).uniform(-1e4, 1e4, (2, 20_000))
    first, second = values(noise(1, 1), x, y), values(noise(1, 2), x, y)
    assert abs(np.mean(first * second)) < 0.032
    assert values(noise(1, 1), x[5], y[5]) == pytest.approx(first[5], rel=1e-12)
    # A stored study must give the same field in every release.
    assert values(noise(2, 1), 0.3, -4.0) == pytest.approx(0.7385932182158059, rel=1e-10)


@pytest.mark.parametrize("name", ["x", "y", "t"])
def test_first_and_second_derivatives_agree_with_differences(name):
    symbol, at = {"x": X, "y": Y, "t": T}[name], {"x": 0.7, "y": -1.1, "t": 0.9}
    for formula in (noise(T, 4), noise(T, 4).diff(X)):  # t stands for the length
        up, down = (values(formula, **at | {name: at[name] + h}) for h in (1e-5, -1e-5))
        assert values(formula.diff(symbol), **at) == pytest.approx((up - down) / 2e-5, rel=1e-5)


def test_r0_in_a_random_landscape_is_that_of_finite_differences():
    infected = {"rate": "beta*I - I", "new_infections": "beta*I", "diffusion": 0.5}
    parameters = {"ell": 1.5, "seed": 3, "beta": "exp(0.5*noise(ell, seed))"}
    made = study({"I": infected}, {"shape": "interval", "x": [0, 20]}, parameters=parameters)

    def reference(length, n=1000):
        x = (np.arange(n) + 0.5) * 20 / n
        steps = np.diff(np.eye(n), axis=0) * n / 20
        root = np.exp(-0.25 * values(noise(length, 3), x, 0.0))
        removal = 0.5 * steps.T @ steps + np.eye(n)
        return 1 / np.linalg.eigvalsh(root[:, None] * removal * root)[0]

    result = epifem.r0(made, sensitivity=True)
    assert_matches(result.r0, (reference(1.5), 1e-5), result)
    slope = (reference(1.501) - reference(1.499)) / 0.002
    assert result.sensitivity["ell"] == pytest.approx(slope, rel=5e-3)
    assert result.sensitivity["seed"] == 0


@pytest.mark.parametrize("call", ["noise(0, 1)", "noise(x, 1)", "noise(1, u)", "noise(1, 1e30)"])
def test_length_and_seed_must_be_constants(call):
    with pytest.raises(epifem.StudyError, match=r"compartments\.u\.rate gives noise a"):
        study({"u": {"rate": call}}, {"shape": "interval", "x": [0, 1]})
