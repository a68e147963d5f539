"""Automatic accuracy: refine the mesh and the time steps until the headline numbers are right.

An analysis supplies one function, which solves at a given `Resolution` and returns its quantities
of interest. Their error is estimated by comparing solves, which needs no knowledge of the equations
and so serves every analysis alike. It has a part in time and a part in space, which are added
(estimates.py). The tolerance of the steps is tightened until the first is a small share of the
accuracy (step_budget.py), and the cells are made smaller until the sum is within it
(ladder.py).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from epifem.refinement.comparing.estimates import (
    early_space_error,
    error_on_map,
    estimate_space_error,
    forecast_space_error,
)
from epifem.refinement.comparing.extrapolation import sharpening
from epifem.refinement.comparing.quantities import Outcome
from epifem.refinement.comparing.solves import ByLevel, Solves
from epifem.refinement.comparing.step_budget import StepBudget
from epifem.refinement.ladder import BETWEEN, Ladder
from epifem.refinement.lost_features import formula_needs
from epifem.refinement.meshes import Meshes, Resolution
from epifem.refinement.problem import Problem
from epifem.refinement.scouting.scout import scout
from epifem.refinement.watching.needs import TOO_LARGE, warnings_of

# No error is reported as less than this, for the solvers have errors of their own.
_SOLVER_ERROR = 1e-10
# The error of a solve that is spoilt is reported as this: no digit can be believed.
_SPOILT_ERROR = 1.0
# The estimate for a coast counts for at most this share of the accuracy. A coarse mesh that differs
# by more does so mostly for its cells, and would call for needless refinement.
_COAST_SHARE = 0.5


@dataclass(frozen=True)
class Refined[T]:
    """The solve on which refinement ended.

    Attributes:
        outcome: What that solve returned.
        resolution: Its mesh, degree and tolerance.
        error: The estimated relative error of its worst quantity of interest. It is None if the
            study gives its mesh and asks for no accuracy.
        notes: What was changed in the habitat and the data to solve on its mesh.
        shortfall: Warnings that say why the accuracy was not met, and what is left unresolved.
    """

    outcome: T
    resolution: Resolution
    error: float | None
    notes: tuple[str, ...]
    shortfall: tuple[str, ...] = ()

    @property
    def warnings(self) -> tuple[str, ...]:
        """The notes, and then any shortfall."""
        return self.notes + self.shortfall


@np.errstate(all="ignore")  # a trial step may overflow, and the solvers check what they accept
def refine[T: Outcome](
    problem: Problem,
    solve: Callable[[Resolution], T],
    sharpen: Callable[[T, T], T] | None = None,
    may_be_short: bool = False,
) -> Refined[T]:
    """Solve once on a mesh that the study gives, or else until its accuracy is met. Collective.

    Each round takes one level of the mesh. It solves on up to two levels below, and settles the
    tolerance there. Only then does it make the costly solve on the level itself, the *candidate*.
    If that is accurate enough, or the mesh may get no finer, the candidate is the answer. In the
    long run, a solve that finds its cells too large has the first mesh graded anew.

    Args:
        problem: The study, with its accuracy and its sequence of meshes.
        solve: The analysis at one resolution. It may raise `NumericalError`, which is taken to mean
            that the mesh is too coarse, and is passed on if a finer one is no cure.
        sharpen: What extrapolates an outcome to a range with a sharp edge, given that of a layer of
            twice the width. It is used if the problem has a layer.
        may_be_short: Whether `solve` can take the half levels of a short ladder.

    Returns:
        The outcome of the last candidate, with its estimated error and any warnings.
    """
    if sharpen and problem.has_layer:
        solve = sharpening(solve, sharpen, problem.meshes.is_refined)

    def solve_and_regrade(resolution: Resolution) -> T:
        outcome = solve(resolution)
        if problem.meshes.regrade(outcome.quantities.needs):
            raise _Regraded
        return outcome

    if problem.lead_up:
        scout(problem.lead_up)
    while True:
        try:
            # A run keeps its meshes in checkpoints, so its scouts have graded them beforehand.
            refined = _refine(
                problem, solve_and_regrade if problem.is_long_run else solve, may_be_short
            )
        except _Regraded:
            problem.starts.guesses.clear()  # a front that was stuck must not start the next search
            continue
        needs = refined.outcome.quantities.needs + formula_needs(problem, refined.resolution)
        unresolved = warnings_of(needs, problem.meshes.remedy, problem.axes)
        unresolved += problem.features.notes
        return replace(refined, shortfall=refined.shortfall + unresolved)


class _Regraded(Exception):
    """The first mesh has been graded anew, so that refinement must start again."""


def _refine[T: Outcome](
    problem: Problem, solve: Callable[[Resolution], T], may_be_short: bool
) -> Refined[T]:
    """Do as `refine` does, on one sequence of meshes."""
    study, meshes = problem.study, problem.meshes
    first = Resolution(0, study.solver.degree, study.time.tolerance)
    if not meshes.is_refined:
        return Refined(solve(replace(first, is_candidate=True)), first, None, problem.notes(0))

    accuracy, ladder = study.solver.goal, Ladder(meshes, may_be_short)
    solves = Solves(solve, ladder.finest)
    steps = StepBudget(first.tolerance, accuracy, ladder.finest)
    while True:
        resolution = replace(first, level=ladder.level, tolerance=steps.tolerance)
        coarser = solves.on_levels(resolution, ladder.below)
        if len(coarser) < len(ladder.below) and not ladder.is_at_top:  # one of them has failed
            ladder.climb()
            continue
        # A solve that is spoilt leaves no error to measure.
        is_spoilt = bool(coarser) and [*coarser.values()][-1].is_spoilt
        if not is_spoilt and steps.tighten(solves, resolution, coarser):
            continue

        outcome = solves.attempt(replace(resolution, is_candidate=True))
        if outcome is None:
            ladder.climb()
            continue
        quantities = outcome.quantities
        if quantities.is_spoilt and not ladder.is_early:
            return Refined(outcome, resolution, _SPOILT_ERROR, problem.notes(ladder.level))

        # The meshes may agree only because all of them miss what a finer one shows.
        needs = quantities.needs + formula_needs(problem, resolution)
        is_in_reach = any(need.excess <= TOO_LARGE * ladder.room for need in needs)
        if not ladder.is_at_top and (is_in_reach or is_spoilt or quantities.is_spoilt):
            was_early = ladder.is_early
            ladder.climb()
            if not was_early:
                steps.forget_below(ladder.level)
            continue

        if steps.tighten_for(quantities, solves, resolution, coarser):
            continue

        # A finer mesh cannot mend a time error that is over its budget, so that excess is left out.
        allowed = accuracy - min(steps.error, steps.budget)
        compared = coarser | {ladder.level: quantities}
        space_error = _space_error(solves, ladder, resolution, compared, allowed)
        space_error = max(space_error, quantities.doubt)
        if study.inputs.land:
            of_coast = error_on_map(quantities, ladder.level, solves.made_below(resolution))
            space_error = max(space_error, min(of_coast, _COAST_SHARE * accuracy))
        if space_error <= allowed or ladder.is_at_top:
            error = max(space_error + steps.error, _SOLVER_ERROR)
            blames_time = not ladder.is_at_top or steps.error > space_error
            shortfall = _shortfall(meshes, accuracy, error, blames_time, steps.kind)
            return Refined(outcome, resolution, error, problem.notes(ladder.level), shortfall)
        by_half = ladder.has_half_step and (
            forecast_space_error(compared, first.degree, ladder.hoped_order) <= accuracy
        )
        ladder.climb(by_half)


def _space_error[T: Outcome](
    solves: Solves[T], ladder: Ladder, resolution: Resolution, compared: ByLevel, allowed: float
) -> float:
    """Estimate the space error at a `resolution`, which is the last of the `compared` solves.

    Where those are too few, it makes another. An early candidate whose error is surely more than
    is `allowed` gets no estimate, and its error is infinite.
    """
    degree = resolution.degree
    if ladder.is_early:
        if early_space_error(compared) > allowed or not ladder.can_confirm():
            return math.inf
        # Two meshes that agree prove nothing.
        compared = solves.on_levels(resolution, [0, BETWEEN, 1])
        return estimate_space_error(compared, degree) if 0 in compared else math.inf
    if len(compared) == 1:  # the other element on the same mesh is all that there is
        other = solves.require(replace(resolution, degree=3 if degree == 1 else 1))
        compared = {resolution.level - 1: other} | compared
    return estimate_space_error(compared, degree)


def _shortfall(
    meshes: Meshes, accuracy: float, error: float, blames_time: bool, steps: str
) -> tuple[str, ...]:
    """Warn of an error above the accuracy, with the cure for the steps or else for the mesh."""
    if error <= accuracy:
        return ()
    if not blames_time:
        cause = f"a finer mesh would have over {meshes.max_nodes} nodes. Raise solver.max_nodes"
    elif steps == "fixed":
        cause = "time.step is too long. Lower it, or remove it"
    else:
        cause = "the solution is too sensitive to the time steps. Ask for less accuracy"
    return (f"The estimated error is {error:.1e}, above the accuracy of {accuracy:g}: {cause}.",)
