"""`run`: the course of an epidemic, solved as often as its accuracy needs."""

import dataclasses
import math
import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from epifem.analyses.extent import Extent
from epifem.analyses.gauges import Gauges
from epifem.analyses.result import FieldsResult
from epifem.analyses.simulation.course import Course, Observer
from epifem.analyses.simulation.earlier_state import EarlierState
from epifem.analyses.simulation.region_tables import ByRegion, unsettled_regions
from epifem.analyses.simulation.roster import Roster
from epifem.analyses.simulation.snapshots import History
from epifem.analyses.simulation.watchers.saved import Checkpoints, Saved
from epifem.analyses.simulation.watchers.troughs import TroughMatters
from epifem.analyses.simulation.watchers.watcher import Findings, Solve
from epifem.arrays import Floats
from epifem.errors import NumericalError
from epifem.fem.space.space import Space
from epifem.refinement.comparing.extrapolation import partner_of, sharpened_quantities
from epifem.refinement.comparing.quantities import QuantitiesOfInterest
from epifem.refinement.delay_error import refine_with_delays
from epifem.refinement.meshes import Resolution
from epifem.refinement.problem import Problem
from epifem.refinement.scouting.scout import scout
from epifem.solvers.time.error_growth import ErrorGrowth
from epifem.solvers.time.stepper import Stepper, is_reached
from epifem.study.study import require_compartments


@dataclass(frozen=True, kw_only=True, eq=False)
class RunResult(FieldsResult):
    """The end of a run, and its history.

    Its products are the final "fields" and the tables "totals" and "probes". A tracked front adds
    the table "front" and the field "arrival". Regions add the tables "regions" and
    "region_outlines".

    Attributes:
        t: The time at which the run ended.
        totals: Each compartment's final total over the physical habitat.
        probes: The final densities at the probes, by probe and then by compartment.
        integrals: The final value of each of output.integrals over the physical habitat.
        cumulative: Each of those integrals, added up over the time of the run.
        minimum: Each compartment's lowest density over the whole run.
        maximum: Each compartment's highest density over the whole run.
        front_speed: The fitted speed of output.front, or None if it has none.
        front_position: The physical distance that the front has come, or None if it never began.
        arrivals: With a front and probes, the time at which each first reached the level, or None.
        regions: The `totals` and the `cumulative` integrals in each of output.regions.
        habitat: If the habitat moves, its final `measure`, `x_min`, `x_max`, `y_min` and `y_max`.
        range: If there is a range, the same of it, with its `pieces` and its risk index `r0`.
        steps: The number of time steps in the solve that gave this result.
        nodes: The number of nodes in that solve.
        error: The estimated relative error of the final totals, probes and integrals, or None if
            the study gives its mesh and asks for no accuracy.
        seconds: The time that all the solves took. A resumed run counts only its last sitting.
        history: The totals, probes, integrals and front at each output time.
    """

    t: float
    totals: dict[str, float]
    probes: dict[str, dict[str, float]]
    integrals: dict[str, float]
    cumulative: dict[str, float]
    minimum: dict[str, float]
    maximum: dict[str, float]
    front_speed: float | None = None
    front_position: float | None = None
    arrivals: dict[str, float | None] | None = None
    regions: ByRegion | None = None
    habitat: Extent | None = None
    range: Extent | None = None
    steps: int
    nodes: int
    error: float | None = None
    seconds: float = 0.0
    history: History = dataclasses.field(repr=False)


@dataclass(frozen=True, eq=False)
class _RunOutcome:
    """What one solve gives: its `quantities` of interest, and a `result` if it was shown.

    `regions` has the numbers of any regions at the end. With a range, it also has its watchers, and
    its quantities as they were before extrapolation.
    """

    result: RunResult | None
    quantities: QuantitiesOfInterest
    regions: Floats | None = None
    roster: Roster | None = None
    raw: QuantitiesOfInterest | None = None


def run(
    problem: Problem,
    observers: Sequence[Observer] = (),
    checkpoints: Checkpoints | None = None,
    start: EarlierState | None = None,
) -> RunResult:
    """Simulate a study to its end, from t = 0 or from its checkpoints. Collective.

    Automatic accuracy makes several solves. Those that may be the answer are *shown*: they make all
    the outputs, each in place of the one before. The others only serve to estimate the error.
    If any finds that a deep trough matters, all are made again with steps that follow it.

    Args:
        problem: The study to run, on its communicator.
        observers: Those who are told of each solve, step and output.
        checkpoints: Where the solves' states are kept, and found again. By default none are kept.
        start: The state to start from, in place of that in the folder that the study names.

    Returns:
        The result of the last solve that was shown, with the estimate of its error.
    """
    began = time.perf_counter()
    study = problem.study
    require_compartments(study)
    if study.time.end is None:
        raise study.document.error(("time", "end"), "is missing. Add [time] with end = a number.")
    problem.check_motion(study.time.end)
    start_error: float = 0.0
    start_warnings: tuple[str, ...] = ()
    if study.start:
        from epifem.analyses.simulation.starting import beginning  # imports Shapely

        problem, start_error, start_warnings = beginning(problem, start)
    checkpoints = checkpoints or Checkpoints()
    problem = replace(problem, stored_meshes=checkpoints.meshes, planned_end=checkpoints.first_end)
    scout(problem)
    try:
        result = _refined_run(problem, observers, checkpoints, checkpoints.follows_troughs)
    except TroughMatters:
        result = _refined_run(problem, observers, checkpoints, follows_troughs=True)
    warnings = start_warnings + result.warnings
    if result.error is not None:
        result = replace(result, error=result.error + start_error)
    if study.output.after_end:
        warnings += (f"output.times after time.end = {study.time.end:g} were left out.",)
    return replace(result, warnings=warnings, seconds=time.perf_counter() - began)


def run_once(problem: Problem, resolution: Resolution) -> tuple[RunResult, QuantitiesOfInterest]:
    """Make one solve of a `problem` whose start is known, at a `resolution`. Collective."""
    simulations = _Simulations(problem, (), Checkpoints())
    try:
        outcome = simulations(resolution, is_shown=True)
    except TroughMatters:
        outcome = simulations(replace(resolution, follows_troughs=True), is_shown=True)
    assert outcome.result
    return outcome.result, outcome.quantities


def _refined_run(
    problem: Problem, observers: Sequence[Observer], checkpoints: Checkpoints, follows_troughs: bool
) -> RunResult:
    """Make the solves that the accuracy needs, and return the result with its error. Collective."""
    tried: list[Resolution] = []
    regions_by_level: dict[float, Floats | None] = {}

    @cache
    def simulations(panels: int) -> _Simulations:
        return _Simulations(problem.with_panels(panels), observers, checkpoints)

    def simulate(resolution: Resolution, is_shown: bool) -> _RunOutcome:
        return simulations(resolution.panels)(resolution, is_shown)

    def solve(panels: int, resolution: Resolution) -> _RunOutcome:
        resolution = replace(resolution, follows_troughs=follows_troughs, panels=panels)
        tried.append(resolution)
        # A resumed run meets its earlier candidates again. They must not take the outputs back.
        was_superseded = resolution in checkpoints and resolution != checkpoints.shown
        outcome = simulate(resolution, is_shown=resolution.is_candidate and not was_superseded)
        regions_by_level[resolution.level] = outcome.regions
        return outcome

    try:
        refined = refine_with_delays(
            problem,
            lambda posed: partial(solve, posed.panels),
            may_be_short=checkpoints.allows_half_levels,
        )
    except NumericalError:
        if checkpoints.keeps and tried and tried[-1] != checkpoints.shown:
            # The solve that failed made no outputs. Show one, for the user to see what leads there.
            shown = checkpoints.shown or replace(tried[-1], is_candidate=True)
            simulate(replace(shown, follows_troughs=follows_troughs), is_shown=True)
        raise
    result = refined.outcome.result
    if result is None:  # with a new end, a candidate that was superseded has proved good enough
        last = replace(refined.resolution, is_candidate=True, follows_troughs=follows_troughs)
        result = simulate(last, is_shown=True).result
    assert result
    coarser = regions_by_level.get(math.ceil(refined.resolution.level) - 1)
    doubts = unsettled_regions(problem.study, refined.outcome.regions, coarser)
    warnings = tuple(dict.fromkeys((*result.warnings, *refined.warnings, *doubts)))
    return replace(result, error=refined.error, warnings=warnings)


class _Simulations:
    """The solves of a run. With a range, each is extrapolated with its partner. Collective."""

    def __init__(
        self, problem: Problem, observers: Sequence[Observer], checkpoints: Checkpoints
    ) -> None:
        self._problem, self._observers, self._checkpoints = problem, observers, checkpoints
        self._made: dict[Resolution, _RunOutcome] = {}

    def __call__(self, resolution: Resolution, is_shown: bool, afresh: bool = False) -> _RunOutcome:
        problem, kept = self._problem, Checkpoints() if afresh else self._checkpoints
        if not problem.has_layer:
            return _simulate(problem, self._observers, kept, resolution, is_shown)
        partner = self._partner(resolution)
        outcome = _simulate(problem, self._observers, kept, resolution, is_shown, partner)
        self._made[replace(resolution, is_candidate=False)] = outcome
        return outcome

    def _partner(self, resolution: Resolution) -> _RunOutcome | None:
        wider = partner_of(resolution, self._problem.meshes.is_refined)
        if wider is None:
            return None
        outcome = self._made.get(wider) or self(wider, is_shown=False)
        assert outcome.roster
        if outcome.roster.snapshots.raw.keys() >= set(self._problem.study.output.times):
            return outcome
        return self(wider, is_shown=False, afresh=True)  # it was resumed with other output times


def _simulate(
    problem: Problem,
    observers: Sequence[Observer],
    checkpoints: Checkpoints,
    resolution: Resolution,
    is_shown: bool,
    partner: _RunOutcome | None = None,
) -> _RunOutcome:
    """Make one solve, from its checkpoint if it has one that can be used. Collective.

    Its numbers are extrapolated with those of any `partner`.
    """
    study = problem.study
    end = study.output.times[-1]
    model = problem.model.with_tallies(study.output.integrals)
    control = replace(problem.control(resolution), has_rivals=not resolution.shuns_rivals)
    space = problem.meshes.space(resolution.level, resolution.degree)
    saved = _state_to_resume(checkpoints, resolution, space, end, is_shown)
    if saved and "layer" in saved.numbers:
        width = problem.meshes.edge_width(resolution.level)
        if not width or not math.isclose(width, saved.numbers["layer"]["width"]):
            saved = None  # another release chose that width, and its state fits no other
    with problem.system(resolution, model) as system:
        initial = problem.initial(system)
        amounts = saved.nodal["amounts"].ravel() if saved else initial
        with (
            Stepper(system, amounts, control, saved.t if saved else 0.0) as stepper,
            closing(ErrorGrowth(system)) as error_growth,
        ):
            solve = Solve(problem, stepper, error_growth, Gauges(system, study), is_shown)
            roster = Roster(solve, initial, observers, partner.roster if partner else None)
            del initial, amounts  # the stepper has its own copy, and these are large
            course = Course(solve, roster.watchers)
            if saved:
                course.restore(saved)
            with checkpoints.watching(resolution, is_shown):
                for observer in observers:
                    observer.start(system, is_shown, roster.snapshots.taken)
                with roster.unresolved.explaining_failure(problem):
                    course.follow(observers, checkpoints)

            final = system.densities(end, stepper.amounts)
            lowest = roster.extremes.minimum
            highest = np.maximum(np.abs(lowest), np.abs(roster.extremes.maximum))
            values, floors = solve.gauges.quantities(end, final, highest, lowest)
            if roster.range:
                values, floors = map(np.append, (values, floors), roster.range.quantities())
            quantities = QuantitiesOfInterest(
                values,
                floors,
                "fixed" if control.step else "adaptive",
                is_spoilt=bool(course.spoilers),
                needs=roster.unresolved.needs(),
                rival_share=stepper.rival_time / end if end else 0.0,
            )
            result = _result(course.findings(final), stepper) if is_shown else None
    regions = roster.snapshots.taken[-1].regions
    if not roster.range:
        return _RunOutcome(result, quantities, regions)
    sharp = sharpened_quantities(quantities, partner.raw) if partner and partner.raw else quantities
    return _RunOutcome(result, sharp, regions, roster, quantities)


def _state_to_resume(
    checkpoints: Checkpoints, resolution: Resolution, space: Space, end: float, is_shown: bool
) -> Saved | None:
    """Load the state from which a solve goes on, or return None if it must start at t = 0.

    A failure that was saved is raised again at once, unless the solve is shown. Collective.
    """
    if is_shown and resolution != checkpoints.shown:
        return None  # the outputs so far are another solve's
    saved = checkpoints.load(resolution, space)
    if saved is None or not is_reached(saved.t, end):
        return None
    if "failure" in saved.numbers and not is_shown:
        raise NumericalError(saved.numbers["failure"], saved.t)
    return saved


def _result(findings: Findings, stepper: Stepper) -> RunResult:
    """Make a result of the watchers' findings. A field that none gave is left out of the JSON."""
    attributes = {
        **findings.attributes,
        "steps": stepper.steps,
        "nodes": stepper.system.space.node_count,
        "error": None,  # this and the seconds are known only after the last solve
        "seconds": 0.0,
    }
    common = {field.name for field in dataclasses.fields(FieldsResult)}
    names = [field.name for field in dataclasses.fields(RunResult) if field.name not in common]
    return RunResult(
        **attributes,
        products=findings.products,
        warnings=findings.warnings,
        left_out=tuple(name for name in names if name not in attributes),
    )
