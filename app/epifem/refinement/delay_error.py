"""The error of exact durations and delays, and the number of panels that makes it small enough.

An analysis is made with one panel in each delay's grid (model/life_history/age_grid.py), and its
quantities of interest are compared with those of twice as many. If they differ by too much, the
panels are doubled and all is done again. Each doubling costs at least twice the last, so the
solves that are thrown away cost less than the one that is kept.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache

from epifem.ceilings import MAX_HIDDEN_ROWS
from epifem.errors import NumericalError
from epifem.model.life_history.rewriting import rows_per_panel
from epifem.refinement.accuracy import Refined, refine
from epifem.refinement.comparing.quantities import Outcome, QuantitiesOfInterest
from epifem.refinement.meshes import Resolution
from epifem.refinement.problem import Problem
from epifem.study.study import output_formulas

type Solver[T] = Callable[[Problem], Callable[[Resolution], T]]  # an analysis of a given problem

# The panels are doubled up to this many. More resolve a sharper history, in far longer solves.
_MOST_PANELS = 8
# The error is this many times the difference, as it is at the first order that a jump leaves.
_SAFETY = 2
# It is small enough at this share of the accuracy, even if the mesh has used up the rest.
_NEGLIGIBLE_SHARE = 0.05
# The solves that are compared have steps this many times tighter, whose errors do not cancel.
_TIGHTER = 10
# They are on a mesh up to this many levels down, if its answer is right to within this share.
_LEVELS_DOWN = 2
_ROUGHLY_RIGHT = 0.1


def refine_with_delays[T: Outcome](
    problem: Problem,
    solver: Solver[T],
    sharpen: Callable[[T, T], T] | None = None,
    may_be_short: bool = False,
) -> Refined[T]:
    """Do as `refine` does, and add the error of any delays, found on a coarse mesh. Collective.

    `solver` makes the function that `refine` needs, for the `problem` with some number of panels.
    """
    with_panels = cache(problem.with_panels)

    @cache
    def solve_with(panels: int) -> Callable[[Resolution], T]:
        return solver(with_panels(panels))

    def difference(panels: int, refined: Refined[T]) -> float:
        last = refined.resolution
        tolerance = last.tolerance / _TIGHTER
        above = math.ceil(last.level)
        for level in (*range(max(above - _LEVELS_DOWN, 0), above), last.level):
            coarse = replace(last, level=level, tolerance=tolerance, is_candidate=False)
            try:
                usual = solve_with(panels)(coarse).quantities
                is_near = _worst(usual, refined.outcome.quantities) < _ROUGHLY_RIGHT
                if is_near or level == last.level:
                    return _worst(solve_with(2 * panels)(coarse).quantities, usual)
            except NumericalError as failure:
                if failure.is_incurable or level == last.level:
                    raise
        raise AssertionError("the last level returns or raises")

    def answer_with(panels: int) -> Refined[T]:
        return refine(with_panels(panels), solve_with(panels), sharpen, may_be_short)

    return _doubling(problem, answer_with, difference)


def repeat_with_delays[T: Outcome](
    problem: Problem, answer: Callable[[Problem], Refined[T]]
) -> Refined[T]:
    """Return the `answer` to a `problem` with the error of any delays added. Collective.

    Whole answers are compared. This is for an analysis that is no single solve on each mesh.
    """

    @cache
    def answer_with(panels: int) -> Refined[T]:
        return answer(problem if panels == problem.panels else replace(problem, panels=panels))

    def difference(panels: int, refined: Refined[T]) -> float:
        return _worst(answer_with(2 * panels).outcome.quantities, refined.outcome.quantities)

    return _doubling(problem, answer_with, difference)


def _doubling[T: Outcome](
    problem: Problem,
    answer_with: Callable[[int], Refined[T]],
    difference: Callable[[int, Refined[T]], float],
) -> Refined[T]:
    """Double the panels until the `difference` that another doubling would make is small enough."""
    study, panels = problem.study, problem.panels
    rows, goal = rows_per_panel(study.model, output_formulas(study)), study.solver.goal
    while True:
        refined = answer_with(panels)
        refined = replace(refined, resolution=replace(refined.resolution, panels=panels))
        if not rows or refined.outcome.quantities.is_spoilt:
            return refined
        delay_error = _SAFETY * difference(panels, refined)
        error = (refined.error or 0.0) + delay_error
        if refined.error is not None:
            refined = replace(refined, error=error)
        if error <= goal or delay_error <= _NEGLIGIBLE_SHARE * goal:
            return refined
        if 2 * panels > _MOST_PANELS or 2 * panels * rows > MAX_HIDDEN_ROWS:
            warning = (
                f"The delays leave an estimated error of {delay_error:.1e}, against the accuracy "
                f"of {goal:g}: the solution changes too sharply within one delay. Ask for less, "
                "start more smoothly, or give a duration its `stages`."
            )
            return replace(refined, shortfall=(*refined.shortfall, warning))
        panels *= 2


def _worst(first: QuantitiesOfInterest, second: QuantitiesOfInterest) -> float:
    return float(first.differences_from(second).max(initial=0.0))
