"""The levels that a refinement of the plane tries, and its estimates on unequal refinements."""

import math
from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI

import epifem
from cases import (
    DISC,
    INTERVAL,
    SQUARE,
    assert_matches,
    logistic_infection,
    sized,
    study,
    with_road,
)
from epifem.geometry.mesh.mesh import divisions_at
from epifem.refinement.accuracy import refine
from epifem.refinement.comparing.estimates import estimate_space_error
from epifem.refinement.comparing.quantities import QuantitiesOfInterest
from epifem.refinement.problem import Problem


class MadeUp:
    """An outcome with one quantity, whose true value is 1."""

    def __init__(self, error):
        self.quantities = QuantitiesOfInterest(np.array([1 + error]), np.zeros(1), "none")


def refined(error_at, domain=SQUARE):
    """Refine made-up errors, given by the cells' relative size. Return the levels tried too."""
    tried = []

    def solve(resolution):
        tried.append(resolution.level)
        return MadeUp(error_at(1 / divisions_at(resolution.level)))

    problem = Problem(study({"u": {"diffusion": 1}}, domain), MPI.COMM_SELF)
    return refine(problem, solve, may_be_short=True), tried


@pytest.mark.parametrize(
    ("first_error", "order", "domain", "levels"),
    [
        (1e-3, 4, SQUARE, [0, 1, 0.5]),
        (1e-2, 4, SQUARE, [0, 1, 1.5]),
        (1e-2, 4, DISC, [0, 1, 2]),  # whose curved edge is followed only by halving
        (0.5, 4, SQUARE, [0, 1, 2, 3]),
        (0.2, 4, SQUARE, [0, 1, 2, 2.5]),
        (1e-3, 4, INTERVAL, [0, 1, 2]),
    ],
)
def test_ladder_ends_on_the_first_level_that_is_accurate(first_error, order, domain, levels):
    result, tried = refined(lambda h: first_error * h**order, domain)
    assert tried == levels
    assert result.resolution.level == max(levels)
    assert first_error / divisions_at(max(levels)) ** order <= result.error <= 1e-3


def test_two_meshes_that_agree_by_chance_are_not_believed():
    result, tried = refined(lambda h: 4e-3 if h in (1, 0.5) else 5e-2 * h**4)
    assert tried[:3] == [0, 1, 0.5]
    assert abs(result.outcome.quantities.values[0] - 1) <= result.error <= 1e-3


@pytest.mark.parametrize("levels", [(0, 0.5, 1), (0, 1, 1.5), (1, 1.5, 2), (0, 1, 2), (1.5, 2, 3)])
@pytest.mark.parametrize("order", [0.5, 1, 2, 4, 6])
def test_estimate_covers_the_error_at_any_order_on_any_three_levels(levels, order):
    errors = {level: 1e-4 * divisions_at(level) ** -order for level in levels}
    estimate = estimate_space_error({k: MadeUp(e).quantities for k, e in errors.items()}, 3)
    assert estimate >= errors[levels[-1]]
    if order <= 1:  # where the estimate is Richardson's, with its factor of safety
        assert estimate == pytest.approx(1.25 * errors[levels[-1]], rel=1e-3)


@pytest.mark.parametrize("levels", [(0, 1), (1, 1.5), (1.5, 2)])
def test_two_meshes_cover_an_error_of_first_order_however_close_they_are(levels):
    errors = {level: 1e-4 / divisions_at(level) for level in levels}
    estimate = estimate_space_error({k: MadeUp(e).quantities for k, e in errors.items()}, 3)
    assert estimate == pytest.approx(2 * errors[levels[-1]], rel=1e-3)


@pytest.mark.parametrize("levels", [(0, 0.5, 1), (0, 1, 1.5), (1, 1.5, 2), (0, 1, 2)])
@pytest.mark.parametrize("hidden", [1e-3, 1e-2, 0.1, 1])
def test_first_order_beneath_a_higher_one_is_understated_at_most_threefold(levels, hidden):
    sizes = {level: 1 / divisions_at(level) for level in levels}
    errors = {level: 1e-4 * (h**6 + hidden * h) for level, h in sizes.items()}
    estimate = estimate_space_error({k: MadeUp(e).quantities for k, e in errors.items()}, 3)
    assert errors[levels[-1]] <= 3 * estimate


@pytest.mark.parametrize(
    ("domain", "eigenvalue"),
    [
        (SQUARE, 2 * math.pi**2),
        (DISC, 2.404825557695773**2),  # the first zero of Bessel's J0, squared
        (sized(SQUARE, 0.5), 2 * math.pi**2),
    ],
)
@pytest.mark.parametrize("accuracy", [1e-3, 1e-5, 1e-7])
def test_r0_on_a_short_ladder_has_an_honest_error(domain, eigenvalue, accuracy):
    result = epifem.r0(logistic_infection(domain, boundary={"all": {"I": 0}}), accuracy=accuracy)
    assert_matches(result.r0, (2 / (0.5 + 0.1 * eigenvalue), 0), result, accuracy)


def test_time_error_is_measured_by_the_method_of_the_last_mesh():
    """Only the first mesh has explicit steps, which here err a hundredth as much as BDF."""

    def solve(resolution):
        is_explicit = resolution.level == 0 and not resolution.shuns_rivals
        outcome = MadeUp((20 if is_explicit else 2000) * resolution.tolerance)
        outcome.quantities = replace(outcome.quantities, steps="adaptive", rival_share=is_explicit)
        return outcome

    result = refine(Problem(study({"u": {"diffusion": 1}}, INTERVAL), MPI.COMM_SELF), solve)
    assert result.outcome.quantities.values[0] - 1 <= result.error <= 1e-3


def test_error_on_a_map_covers_a_coast_on_which_two_meshes_agree(data):
    """The levels 1.5 and 2 agree far better than either does with a fine mesh."""
    beta = "1.2 + 2*exp(-((x + 36)^2 + (y + 25)^2)/900)"
    domain = {"file": str(data / "outlines/connecticut.geojson")}
    spot = logistic_infection(domain, beta=beta, gamma=1, diffusion=60)
    result, fine = epifem.r0(spot), epifem.r0(spot.with_values({"domain.size": 2}))
    assert_matches(result.growth_rate, (fine.growth_rate, 0), result)


@pytest.mark.slow
@pytest.mark.parametrize(("max_nodes", "is_accurate"), [(25_000, False), (500_000, True)])
def test_roads_get_the_detail_that_the_nodes_allow(max_nodes, is_accurate, data):
    """Their near misses are joined on coarse meshes, and open one by one on finer ones."""
    domain = {"file": str(data / "outlines/connecticut.geojson")}
    place = {"file": str(data / "lines/connecticut_highways.geojson")}
    field = {"rate": "(2*exp(-((x + 18)^2 + (y + 22)^2)/400) - 1)*v", "diffusion": 10}
    field["new_infections"] = field["rate"].replace(" - 1)", ")")
    road = {"diffusion": 400, "infected": True}
    made = with_road(domain, place, field, road, solver={"max_nodes": max_nodes})
    result = epifem.r0(made)
    assert result.nodes <= min(max_nodes, 100_000)
    assert (result.error <= 1e-3) == is_accurate


def test_time_error_is_not_taken_from_below_a_mesh_on_which_bdf_fails():
    """The first mesh would ask for a far tighter tolerance than the last one needs."""

    def solve(resolution):
        if resolution.level == 1 and resolution.shuns_rivals:
            raise epifem.NumericalError("It blows up.", 1.0)
        is_explicit = resolution.level < 2 and not resolution.shuns_rivals
        is_erratic = resolution.level == 0 and not is_explicit
        outcome = MadeUp((1e4 if is_erratic else 20) * resolution.tolerance)
        outcome.quantities = replace(outcome.quantities, steps="adaptive", rival_share=is_explicit)
        return outcome

    result = refine(Problem(study({"u": {"diffusion": 1}}, INTERVAL), MPI.COMM_SELF), solve)
    assert (result.resolution.level, result.resolution.tolerance) == (2, 1e-6)
