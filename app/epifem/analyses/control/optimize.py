"""The command `optimize`: the best choice within a budget, found on ever finer meshes.

Each solve of the refinement is a whole search, which starts where the last one ended. So most of
the work is done on the coarsest mesh, and the error is that of the optimum itself.
"""

import math
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from epifem.analyses.control import findings
from epifem.analyses.control.descent import SLIGHT_EXCESS, Found, Scales, within_budget
from epifem.analyses.control.field_search import search_fields, search_fields_afresh
from epifem.analyses.control.findings import OptimizeResult, SearchFailed
from epifem.analyses.control.holding import held_problem, refuse_settings
from epifem.analyses.control.landscape import Landscape, Policy, with_numbers
from epifem.analyses.control.number_search import NEAR_ZERO, NumberSearch
from epifem.analyses.control.readings import Assessment, posed, read
from epifem.analyses.control.working_ranges import working_ranges
from epifem.analyses.simulation.watchers.troughs import TroughMatters
from epifem.arrays import Floats
from epifem.errors import NumericalError
from epifem.refinement.accuracy import Refined
from epifem.refinement.comparing.quantities import QuantitiesOfInterest
from epifem.refinement.delay_error import refine_with_delays
from epifem.refinement.meshes import Resolution
from epifem.refinement.problem import Problem
from epifem.refinement.scouting.scout import scout
from epifem.study.decision import Choice, Decision, read_decision
from epifem.study.study import courses

# Unless the study says otherwise, fields are refined up to so many nodes, by dimension. More would
# take hours, since a search is many solves, and each run is kept whole.
_MOST_NODES = {1: 10_000, 2: 100_000}
# The objective's error is relative to no less than this share of the baseline. Less asks for more
# digits of an outbreak that has been all but prevented.
_SMALL_OBJECTIVE = 1e-3
# The bar of a search is half full after this many solves, since their number is not known.
_TYPICAL_RUNS = 40


@dataclass(frozen=True, eq=False)
class _Optimum:
    """The end of one search: its `policy`, that policy's `reading`, and what was `found`."""

    policy: Policy
    reading: Assessment
    found: Found
    quantities: QuantitiesOfInterest
    nodes: int


def optimize(
    problem: Problem, progress: Callable[[str, float], None] | None = None
) -> OptimizeResult:
    """Make the choices of a study's [optimize]. Collective.

    Args:
        problem: The study, on its communicator.
        progress: What is told of each solve, and of the share of its search that is done.

    Returns:
        The best choice, with its estimated error.

    Raises:
        SearchFailed: If the search does not converge. It holds the best point.
    """
    began = time.perf_counter()
    decision = read_decision(problem.study)
    written = replace(problem, is_long_run=decision.is_long_run, allows_unbounded=True)
    if decision.fields:
        _require_adjoint(written, decision)
    problem, start_warnings = _prepared(written, decision)
    if not decision.is_long_run:
        scout(problem)
    searches = _Searches(decision, progress)
    baseline = searches.find_baseline(problem)
    try:
        if not decision.fields:
            problem = searches.explore(problem)
        refined = refine_with_delays(problem, lambda posed: partial(searches.search, posed))
    except NumericalError as failure:
        if searches.last is None:
            raise
        unrefined = Refined(searches.last, Resolution(0, 0, 0.0), None, (), (str(failure),))
        best = _result(written, decision, unrefined, baseline, searches.runs, began)
        raise SearchFailed(_with_best(failure, best), replace(best, converged=False)) from failure
    result = _result(written, decision, refined, baseline, searches.runs, began)
    return replace(result, warnings=tuple(dict.fromkeys(start_warnings + result.warnings)))


def _prepared(problem: Problem, decision: Decision) -> tuple[Problem, tuple[str, ...]]:
    """Return a `problem` as its searches solve it, with any warnings about its start."""
    study = problem.study
    if decision.fields and not study.solver.max_nodes:
        most_nodes = _MOST_NODES[problem.habitat.dimension]
        study = replace(study, solver=replace(study.solver, max_nodes=most_nodes))
    return posed(problem, study, decision)


def _require_adjoint(problem: Problem, decision: Decision) -> None:
    """Refuse what has no adjoint, and a number that moves the nodes of the chosen fields."""
    study = problem.study
    refuse_settings(problem, decision)
    held_problem(problem, decision)
    for choice in decision.numbers:
        value = study.parameters[choice.name]
        other = (choice.low + 2 * choice.high) / 3 if value <= choice.low else choice.low
        changed = with_numbers(problem, {choice.name: (value + other) / 2}).study
        if (changed.domain, courses(changed)) != (study.domain, courses(study)):
            raise study.document.error(
                choice.key,
                "moves the habitat, a road or a barrier, which must stay put under a chosen field.",
            )


class _Searches:
    """The searches for one `decision`, each of which starts from the last. All is collective.

    Attributes:
        runs: The number of solves so far.
        last: Where the last search ended.
    """

    def __init__(self, decision: Decision, progress: Callable[[str, float], None] | None) -> None:
        self._decision, self._progress = decision, progress
        self.runs = self._first_run = 0
        self.last: _Optimum | None = None
        self._has_trough = False
        self._ranges: dict[Choice, float] = {}
        self._policies: dict[float, Policy] = {}  # the best on each level of the mesh

    def find_baseline(self, problem: Problem) -> Refined[Assessment]:
        """Solve the study as it is written, and take all scales from that."""
        decision = self._decision

        def solve(posed: Problem, resolution: Resolution) -> Assessment:
            reading = read(posed, decision, resolution)
            self._tell("The baseline", reading.values)
            return reading

        baseline = refine_with_delays(problem, lambda posed: partial(solve, posed))
        values, floors = np.abs(baseline.outcome.values), baseline.outcome.quantities.floors
        first = _first_resolution(problem)
        space = problem.meshes.space(first.level, first.degree)
        with closing(self._landscape(problem, first)) as landscape:
            x = landscape.unknowns(findings.written_policy(problem, decision, space))
            self._ranges = working_ranges(landscape, x)
        if not values.all():  # as a cost is before anything is done
            with closing(self._landscape(problem, first)) as landscape:
                midway = landscape.attempt(landscape.middle(x))
            values = np.where(values > 0, values, 0.0 if midway is None else np.abs(midway))
            values[values == 0] = 1.0
        limits = np.array(list(decision.budget.values()))
        sizes = np.maximum(np.abs(limits), floors[1:])
        self._scales = Scales(
            problem.study.solver.goal,
            max(_SMALL_OBJECTIVE * values[0], floors[0]),
            limits,
            np.where(sizes > 0, sizes, values[1:]),
        )
        self._numbers = NumberSearch(self._scales)
        return baseline

    def explore(self, problem: Problem) -> Problem:
        """Seek the best numbers roughly, and return the problem whose meshes suit those."""
        try:
            with closing(self._landscape(problem, _first_resolution(problem))) as landscape:
                x = landscape.unknowns(findings.written_policy(problem, self._decision, None))
                x = within_budget(landscape, x, self._scales)
                numbers = landscape.policy(self._numbers.explore(landscape, x)).numbers
        except NumericalError:  # a finer mesh may cure that
            return problem
        problem, _ = _prepared(with_numbers(problem, numbers, warm=False), self._decision)
        if not self._decision.is_long_run:
            scout(problem)
        return problem

    def search(self, problem: Problem, resolution: Resolution) -> _Optimum:
        """Find the optimum of a `problem` at one `resolution`."""
        try:
            return self._search(problem, replace(resolution, follows_troughs=self._has_trough))
        except TroughMatters:
            self._has_trough = True
            return self.search(problem, resolution)

    def _search(self, problem: Problem, resolution: Resolution) -> _Optimum:
        decision, scales = self._decision, self._scales
        space = problem.meshes.space(resolution.level, resolution.degree)
        start = self._policies.get(resolution.level) or (self.last and self.last.policy)
        start = start or findings.written_policy(problem, decision, space)
        with closing(self._landscape(problem, resolution)) as landscape:
            x = landscape.unknowns(start)
            # A trough at the very start is found now, and not after a whole search.
            first = landscape.read(x) if self.last else landscape.examined(x)
            excess = scales.worst_excess(first.values)
            if excess > (SLIGHT_EXCESS if self.last else scales.accuracy):
                x = within_budget(landscape, x, scales)
            if decision.fields and self.last:
                found = search_fields(landscape, x, scales, self.last.found.prices)
            elif decision.fields:
                found = search_fields_afresh(landscape, x, scales)
            else:
                found = self._numbers(landscape, x)
            if found.failure:
                within_budget(landscape, found.x, scales)  # which refuses an impossible one
            reading, policy = landscape.examined(found.x), landscape.policy(found.x)
            quantities = self._quantities(landscape, found, reading)
        self._policies[resolution.level] = policy
        self.last = _Optimum(policy, reading, found, quantities, space.node_count)
        # A search that fails on a coarse mesh still gives the next its start.
        if found.failure:
            message = (
                f"{problem.study.document.name}: the search did not converge: {found.failure}."
            )
            raise SearchFailed(message) if resolution.is_candidate else NumericalError(message)
        return self.last

    def _quantities(
        self, landscape: Landscape, found: Found, reading: Assessment
    ) -> QuantitiesOfInterest:
        """Return the objective, and any numbers that are chosen alone and are not loose."""
        values, floors = [reading.values[0]], [self._scales.least]
        if not self._decision.fields:
            spans = landscape.spans(found.x)
            for choice, value, span in zip(self._decision.numbers, found.x, spans, strict=True):
                values.append(value)
                floors.append(math.inf if choice.name in found.loose else NEAR_ZERO * span)
        return replace(reading.quantities, values=np.array(values), floors=np.array(floors))

    def _landscape(self, problem: Problem, resolution: Resolution) -> Landscape:
        self._first_run = self.runs
        tell = partial(self._tell, f"Searching on mesh {resolution.level + 1}")
        return Landscape(problem, self._decision, resolution, tell, self._ranges)

    def _tell(self, stage: str, values: Floats | None) -> None:
        """Count a solve, and show its objective."""
        self.runs += 1
        if self._progress and values is not None:
            done = self.runs - self._first_run
            text = f"{stage}: {self._decision.objective} = {values[0]:.6g}, run {self.runs}"
            self._progress(text, done / (done + _TYPICAL_RUNS))


def _first_resolution(problem: Problem) -> Resolution:
    study, is_only = problem.study, not problem.meshes.is_refined
    return Resolution(0, study.solver.degree, study.time.tolerance, is_candidate=is_only)


def _result(
    written: Problem,
    decision: Decision,
    refined: Refined[_Optimum],
    baseline: Refined[Assessment],
    runs: int,
    began: float,
) -> OptimizeResult:
    """Make the result of the search on which refinement ended. Collective."""
    optimum, limited = refined.outcome, list(decision.budget)
    policy, found, values = optimum.policy, optimum.found, optimum.reading.values
    error = refined.error
    warnings = optimum.reading.warnings + refined.warnings + found.warnings
    of_baseline = baseline.outcome.warnings + baseline.shortfall
    warnings += tuple(f"In the baseline: {w}" for w in of_baseline if w not in warnings)
    if error is not None:
        error = max(error + found.doubt, baseline.error or 0.0)
    if error is not None and decision.fields and decision.numbers:
        warnings += ("Beside a field, `error` covers the objective but not the chosen numbers.",)
    return OptimizeResult(
        minimize=str(decision.objective),
        objective=float(values[0]),
        baseline=float(baseline.outcome.values[0]),
        chosen=findings.chosen_numbers(decision, policy),
        probes=findings.fields_at_probes(written, decision, policy),
        starting={
            choice.name: written.study.parameters[choice.name] for choice in decision.numbers
        },
        bounds={choice.name: [choice.low, choice.high] for choice in decision.choices},
        budget=findings.nested(limited, np.array(list(decision.budget.values()))),
        spent=findings.nested(limited, values[1:]),
        baseline_spent=findings.nested(limited, baseline.outcome.values[1:]),
        prices=findings.nested(limited, found.prices),
        converged=True,
        runs=runs,
        nodes=optimum.nodes,
        error=error,
        seconds=time.perf_counter() - began,
        warnings=warnings,
        products=findings.products(written, decision, policy),
    )


def _with_best(failure: NumericalError, best: OptimizeResult) -> str:
    """Add to the message of a `failure` what the `best` point was, and what to try."""
    numbers = "".join(f", {name} = {best.chosen[name]:.6g}" for name in best.starting)
    return (
        f"{failure} The best point had {best.minimize} = {best.objective:.6g}{numbers}. Start "
        "from there, narrow the bounds, smooth any jump, or ask for less accuracy."
    )
