"""Estimates of a solve's error, from comparing it with other solves.

The *time error* comes from solving twice on one coarse mesh, where solves are cheap, the second
time with a tighter tolerance or with halved steps.

The *space error* comes from Richardson extrapolation on three meshes, with ever smaller cells. If
the error is C h^p, and the last mesh has cells r times smaller than the one before, the differences
still to come add up to the last one over r^p - 1. The order p is observed, not assumed, since
corners and jumps lower it. With a factor of safety, this is the grid convergence index (Roache
1998, "Verification of Codes and Calculations", AIAA Journal 36(5)), here with bounds on the
observed order. Only the error is estimated in this way: the numbers that are
reported are those of the finest solve. Only the layer of a range is extrapolated away
(extrapolation.py), and the values that are compared here are then the extrapolated ones.
"""

import math
from dataclasses import replace

import numpy as np

from epifem.arrays import TINY, Floats
from epifem.errors import NumericalError
from epifem.geometry.mesh.mesh import divisions_at
from epifem.refinement.comparing.quantities import Outcome, QuantitiesOfInterest
from epifem.refinement.comparing.solves import COARSER_MESHES, ByLevel, Solves
from epifem.refinement.meshes import Resolution

# The Richardson estimate is multiplied by this. More understates fewer errors, for finer meshes.
_SAFETY = 1.25
# Where only two solves can be compared, no order is known, and their difference is multiplied by
# this. That holds for the time error, and for the space error when there is no third mesh.
_SAFETY_OF_TWO_SOLVES = 2
# The order is taken as at least this, at which differences fall 1.4 times in a halving. It keeps
# the estimate finite where the differences do not fall.
_LEAST_ORDER = math.log2(1.4)
# The observed order is interpolated among this many.
_ORDERS = 1000
# The space error is at least this share of what it would be at first order. A slowly falling part
# of the error may be hidden beneath a faster one, so a high observed order is not fully believed.
_SHARE_OF_FIRST_ORDER = 0.4
# The level ½ is no division of the first mesh, and may be as good as the level 1 by chance. So the
# error of the level 1 is also at least this share of its difference from the level 0.
_SHARE_OF_FIRST_DIFFERENCE = 1 / 3
# On a map, a solve is compared with all whose cells are at most this many times as large.
_FURTHEST_RATIO = 4

# The solve that measures the time error has a tolerance this many times tighter.
_TIGHTER = 10
# The time error counts this many tolerances more, since two solves may agree by chance.
_TOLERANCES_ADDED = 5
# A mesh that differs from the next by less than this has about the time error of finer ones.
_RESOLVED = 0.1


def estimate_time_error[T: Outcome](
    solves: Solves[T], resolution: Resolution, coarser: ByLevel, least_level: float, budget: float
) -> tuple[float, QuantitiesOfInterest]:
    """Estimate the error of the time steps at a resolution. Return it, with the solve that has it.

    It is measured on the coarsest mesh that resolves the solution, among those of the `coarser`
    solves. If there are none, it is measured on the resolution's own mesh. It is never measured
    below the `least_level`, since the steps of a front that is stuck have no error. An error
    over the `budget` is measured again on the next mesh, whose solve tighter steps need anyway.
    """
    levels = [*coarser] if is_resolved(coarser) else [*coarser][-1:]
    measured = None
    for level in (level for level in levels if level >= least_level):
        try:
            measured = _time_error(solves, replace(resolution, level=level))
        except NumericalError as failure:  # a mesh that only just served may fail on other steps
            if failure.is_incurable:
                raise
            measured = None  # since a mesh below one that fails says little
        if measured and measured[0] <= budget:
            break
    return measured or _time_error(solves, resolution)


def _time_error[T: Outcome](
    solves: Solves[T], coarse: Resolution
) -> tuple[float, QuantitiesOfInterest]:
    """Estimate the error of the steps by two solves on the mesh of a `coarse` resolution."""
    usual = solves.require(coarse)
    if usual.steps == "none":
        return 0.0, usual
    if usual.steps == "fixed":
        tighter = solves.require(replace(coarse, parts=2))
        allowance = 0.0
    else:
        tighter = solves.require(replace(coarse, tolerance=coarse.tolerance / _TIGHTER))
        allowance = _TOLERANCES_ADDED * coarse.tolerance
    difference = _worst(tighter.differences_from(usual))
    return _SAFETY_OF_TWO_SOLVES * difference + allowance, usual


def is_resolved(coarser: ByLevel) -> bool:
    """Tell whether there are two `coarser` solves, of which even the first is roughly right."""
    if len(coarser) < COARSER_MESHES:
        return False
    first, second = coarser.values()
    return _worst(second.differences_from(first)) < _RESOLVED


def least_space_error(coarser: ByLevel, degree: int) -> float:
    """Return the least that the estimate can be on the mesh that follows two `coarser` solves."""
    first, second = coarser.values()
    return _SHARE_OF_FIRST_ORDER * _worst(second.differences_from(first)) / 2 ** (2 * degree)


def estimate_space_error(solves: ByLevel, degree: int) -> float:
    """Estimate the worst error of the last of two or three `solves` with elements of a `degree`.

    With three, each quantity has a Richardson estimate at its own observed order. With two, the
    order is taken as 1.
    """
    *_, middle, fine = solves.values()
    *_, middle_level, level = solves
    ratio = divisions_at(level) / divisions_at(middle_level)
    if len(solves) == 2:
        return _SAFETY_OF_TWO_SOLVES * _worst(fine.differences_from(middle)) / (ratio - 1)
    difference, order = _convergence(solves, degree)
    error = _error_after(difference, ratio, order)
    return max(error, early_space_error(solves)) if level == 1 else error


def early_space_error(solves: ByLevel) -> float:
    """Return the least error that the level 1 can be given, from `solves` on it and the level 0."""
    return _SHARE_OF_FIRST_DIFFERENCE * _worst(solves[1].differences_from(solves[0]))


def error_on_map(fine: QuantitiesOfInterest, level: float, coarser: ByLevel) -> float:
    """Estimate the error that the coast leaves in a `fine` solve on a map, at some `level`.

    Each level simplifies the coast anew, so its error is erratic, and two neighbours often agree by
    chance. So it is also estimated at second order from each `coarser` solve that is near enough.
    """
    ratios = {k: divisions_at(level) / divisions_at(k) for k in coarser}
    errors = (
        _SAFETY * _worst(fine.differences_from(coarser[k])) / (ratio**2 - 1)
        for k, ratio in ratios.items()
        if ratio <= _FURTHEST_RATIO
    )
    return max(errors, default=0.0)


def forecast_space_error(solves: ByLevel, degree: int, hoped_order: float) -> float:
    """Forecast the estimate half a level on, after two or three `solves` of some `degree`.

    Two solves show no order, and are taken to have the `hoped_order`.
    """
    *_, middle, fine = solves.values()
    difference, order = fine.differences_from(middle), np.array(hoped_order)
    if len(solves) > 2:
        difference, order = _convergence(solves, degree)
    earlier, last, coming = map(divisions_at, [*solves, max(solves) + 0.5][-3:])
    left = difference / ((last / earlier) ** order - 1)
    return _error_after(left * (1 - (last / coming) ** order), coming / last, order)


def _convergence(solves: ByLevel, degree: int) -> tuple[Floats, Floats]:
    """Return the last difference in each quantity of three `solves`, and its observed order.

    An integral or an eigenvalue converges at order 2 * degree at best. A last difference that has
    fallen faster than that is small by accident.
    """
    coarse, middle, fine = solves.values()
    last = fine.differences_from(middle)
    # Solves with unequal counts of quantities differ by 1 in each, which is repeated to fit.
    first = np.resize(middle.differences_from(coarse), last.shape)
    orders = np.linspace(_LEAST_ORDER, 2 * degree, _ORDERS)
    coarsest, second, finest = (divisions_at(level) ** -orders for level in solves)
    falls = (coarsest - second) / (second - finest)  # of the differences, at each of those orders
    last = np.maximum(last, first / falls[-1])
    return last, np.interp(first / np.maximum(last, TINY), falls, orders)


def _error_after(difference: Floats, ratio: float, order: Floats) -> float:
    """Return the worst error after a `difference`, which cells `ratio` times smaller have made."""
    share_to_come = np.maximum(_SAFETY / (ratio**order - 1), _SHARE_OF_FIRST_ORDER / (ratio - 1))
    return _worst(difference * share_to_come)


def _worst(errors: Floats) -> float:
    return float(errors.max(initial=0.0))
