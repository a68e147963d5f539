"""Scout solves, which choose the first mesh of a run from its solution.

A scout is a rough solve on the first mesh, under a `Watch`. If cells prove too large, the mesh is
graded anew and scouted again. Nothing is carried from mesh to mesh, since a transfer would disturb
totals and the leading edges of fronts.
"""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from epifem.errors import NumericalError
from epifem.geometry.mesh.mesh import Plan
from epifem.model.compartment import Role
from epifem.model.model import Model
from epifem.parallel import on_root
from epifem.refinement.problem import Problem
from epifem.refinement.scouting.edge_scout import plan_for_edge
from epifem.refinement.watching.needs import Cause, Need
from epifem.refinement.watching.watch import Watch
from epifem.solvers.time.stepper import Control, Stepper, is_reached

# The tolerance of a scout's steps, which need only show what kind of thing happens, and where.
_TOLERANCE = 1e-3
# It is looked at after this many steps of BDF, or after each of the longer steps of other methods.
# More would save time, and pass over briefer features.
_STEPS_PER_LOOK = 3
# Once a cell has been too large, it goes on for at most this many steps to find the others.
_FURTHER_STEPS = 300


@np.errstate(all="ignore")
def scout(problem: Problem, until_decided: bool = False) -> None:
    """Grade the first mesh of a run for its solution, unless the study gives one. Collective.

    Rank 0 does it alone, so that the mesh does not depend on the number of ranks. `until_decided`
    is passed to `plan_for_edge`.
    """
    if problem.meshes.is_given or not (problem.has_layer or _may_turn_rough(problem.model)):
        return
    is_alone = problem.comm.size == 1 and not problem.stored_meshes
    alone = replace(problem.alone(), stored_meshes={}, planned_end=problem.planned_end)

    def scouted_plan() -> Plan:
        own = problem if is_alone else alone
        if own.has_layer:
            plan_for_edge(own, until_decided)
        while own.meshes.regrade(_needs_of_run(own)):
            pass
        return own.meshes.plan

    problem.meshes.plan = on_root(problem.comm, scouted_plan)


def _needs_of_run(problem: Problem) -> tuple[Need, ...]:
    """Make one scout solve, and return what it found too thin. It stops once it knows enough."""
    time = problem.meshes.study.time
    end = time.end
    if not end:
        return ()
    with problem.system_on(problem.meshes.space(0)) as system:
        initial = problem.initial(system)
        watch = Watch(system, start=system.densities(0.0, initial))
        looked_at, last_step = 0.0, math.inf
        with (
            suppress(NumericalError),  # the solves proper report it, if it outlasts the mesh
            Stepper(system, initial, Control(_TOLERANCE, time.step, has_rivals=True)) as stepper,
        ):
            for _ in stepper.advance(end):
                t = stepper.t
                is_due = stepper.is_one_step or stepper.steps % _STEPS_PER_LOOK == 0
                if not (is_due or is_reached(end, t)):
                    continue
                watch.see(t, system.densities(t, stepper.amounts), t - looked_at)
                looked_at = t
                if watch.lasting_causes:
                    last_step = min(last_step, stepper.steps + _FURTHER_STEPS)
                # The need of a front or a pattern is at once known for the rest of the run.
                is_known = watch.lasting_causes & {Cause.FRONT, Cause.PATTERN}
                if is_known or watch.is_nonsense or stepper.steps >= last_step:
                    break
        return watch.needs(end)


def _may_turn_rough(model: Model) -> bool:
    """Tell whether anything in a model diffuses, and anything could make it uneven."""
    if all(compartment.diffusivity == 0 for compartment in model.compartments):
        return False
    formulas = model.formulas(Role.INITIAL | Role.DYNAMICS)
    return any(model.coefficient(formula).varies_in_space for _, formula in formulas) or any(
        compartment.conditions
        or compartment.road
        or any(term.has_direction for term in compartment.movement)
        for compartment in model.compartments
    )
