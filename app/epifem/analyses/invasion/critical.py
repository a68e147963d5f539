"""The command `critical`: the value of a parameter or a key at which R0 = 1.

It finds the root of the growth rate, which has the sign of R0 − 1, is cheaper, and exists even
where R0 does not. A scan brackets the root, and SciPy's `brentq` closes in on it by Brent's method
(Brent, Algorithms for Minimization Without Derivatives, 1973), which needs no derivative and
cannot leave the bracket. The root's error is the growth rate's divided by its slope. If that is
too large, the search is repeated with more accurate solves.
"""

import time
from dataclasses import dataclass, field, replace

import numpy as np

from epifem.analyses.invasion.r0 import R0Outcome, UpTo, invade
from epifem.analyses.long_run.hosts import instability_warnings
from epifem.analyses.result import Result
from epifem.arrays import TINY
from epifem.errors import StudyError
from epifem.model.regime import frozen_warnings
from epifem.refinement.accuracy import Refined
from epifem.refinement.problem import Problem
from epifem.study.settings import FINEST_ACCURACY

# The scan has this many values, with the two ends. More would find a narrower window of invasion.
_SCAN_POINTS = 9
# They have a constant ratio if the ends differ by more than this factor, and else a constant step.
_WIDE_RANGE = 100
# A rate of decay is capped at this many removal rates, since Brent's method needs finite values
# and an event that removes all the infected gives −∞.
_FASTEST_DECAY = 100
# The relative tolerance of Brent's method is this share of the study's accuracy.
_ROOT_SHARE_OF_ACCURACY = 0.02
# On a fixed mesh the tolerance is this instead. It is also the least error that is reported.
_FINEST_ROOT = 1e-9
# A root's error is relative to at least this share of the bracket, so that zero can be a root.
_LEAST_SHARE_OF_BRACKET = 1e-6
# The slope is a difference over this share of the root. Less would magnify the solves' errors.
_SLOPE_STEP = 1e-2
# A repeated search makes its solves this many times more accurate than seems needed, so that it is
# unlikely to need repeating again.
_SAFETY = 3


@dataclass(frozen=True, kw_only=True, eq=False)
class CriticalResult(Result):
    """The threshold of one parameter or key. The product "critical" has each growth rate tried.

    Attributes:
        key: The parameter or the dotted key that was varied.
        value: Its value at which R0 = 1.
        invades: Whether the disease invades "above" or "below" that value. If the disease-free
            state is unstable there, it is only "perhaps above" or "perhaps below".
        of: "spreading" if the value is instead that beyond which a range spreads, or else None.
        error: The estimated relative error of the value, or None if the study fixes its mesh.
        seconds: The time that the analysis took.
    """

    key: str
    value: float
    invades: str
    of: str | None = field(default=None, metadata={"optional": True})
    error: float | None
    seconds: float


class _GrowthCurve:
    """The growth rate of a `problem` as a function of the value of a `key`. All is collective.

    Attributes:
        accuracy: The accuracy of the solves to come.
        solves: The solve at each value, so that none is repeated.
        tried: The latest growth rate at every value that was ever asked for.
    """

    def __init__(self, problem: Problem, key: str) -> None:
        self.problem = problem
        self.key = key
        self.accuracy = problem.study.solver.goal
        self.solves: dict[float, Refined[R0Outcome]] = {}
        self.tried: dict[float, float] = {}
        self._problems: dict[float, Problem] = {}

    def __call__(self, value: float) -> float:
        """Return the growth rate at a value, with a floor that keeps it finite."""
        if value not in self.solves:
            self.solves[value] = self.solve(value, UpTo.GROWTH_RATE)
        threshold = self.solves[value].outcome.threshold
        self.tried[value] = threshold.growth_rate
        return max(threshold.growth_rate, -_FASTEST_DECAY * threshold.removal)

    def solve(self, value: float, up_to: UpTo) -> Refined[R0Outcome]:
        """Solve the problem afresh, with the key set to a value."""
        return invade(self._problem_at(value), up_to)

    def instability(self, value: float) -> tuple[str, ...]:
        """Warn if the disease-free state is unstable at a value that has been solved for."""
        return instability_warnings(self._problems[value], self.solves[value].outcome.state)

    def _problem_at(self, value: float) -> Problem:
        changes = {self.key: value}
        if self.accuracy < self.problem.study.solver.goal:
            changes["solver.accuracy"] = self.accuracy
        self._problems[value] = self.problem.changed(changes, "--for")
        return self._problems[value]

    def tighten(self, accuracy: float, bracket: tuple[float, float]) -> None:
        """Solve to a new accuracy from now on. Only the solves at the bracket's ends are kept."""
        self.accuracy = accuracy
        self.solves = {end: self.solves[end] for end in bracket}


def critical(problem: Problem, key: str, between: tuple[float, float]) -> CriticalResult:
    """Find the value of a `key`, `between` two values, at which a `problem` has R0 = 1.

    The key is a parameter's name or a dotted key of the study. If no crossing is found, a
    `StudyError` gives R0 at both ends. Collective.
    """
    began = time.perf_counter()
    study = problem.study
    low, high = ordered(between)
    growth = _GrowthCurve(replace(problem, allows_unbounded=True), key)
    upper = _end_of_bracket(growth, low, high)
    is_rising = growth(low) < growth(upper)
    root, error = _root(growth, low, upper)

    at_root = growth.solves[root]
    instability = growth.instability(root)
    warnings = instability + at_root.outcome.warnings + at_root.notes
    warnings += frozen_warnings(study.model, problem.at)
    if error is not None and error > study.solver.goal:
        warnings += (
            f"The estimated error is {error:.1e}, since R0 hardly changes with {key}.",
            *at_root.shortfall,
        )
    if upper != high:
        warnings += (f"R0 crosses 1 again between {key} = {upper:g} and {high:g}.",)
    values = np.array(sorted(growth.tried))
    rates = np.array([growth.tried[value] for value in values])
    side = "above" if is_rising else "below"
    return CriticalResult(
        key=key,
        value=root,
        invades=f"perhaps {side}" if instability else side,
        error=error,
        seconds=time.perf_counter() - began,
        warnings=warnings,
        products={"critical": {"value": values, "growth_rate": rates}},
    )


def ordered(between: tuple[float, float]) -> tuple[float, float]:
    """Return the two ends of --between, the lower first, or refuse them."""
    low, high = sorted(map(float, between))
    if not -np.inf < low < high < np.inf:
        raise StudyError("--between needs two different numbers.")
    return low, high


def _end_of_bracket(growth: _GrowthCurve, low: float, high: float) -> float:
    """Return a value at which the growth rate has changed sign since `low`, or refuse the range.

    `high` is tried first. Values in between follow, since R0 may rise above 1 and fall again.
    """
    spacing = np.geomspace if low > 0 and high > _WIDE_RANGE * low else np.linspace
    inner: list[float] = spacing(low, high, _SCAN_POINTS)[1:-1].tolist()
    for value in (high, *inner):
        if growth(low) * growth(value) <= 0:
            return value

    def r0_at(value: float) -> str:
        r0 = growth.solve(value, UpTo.R0).outcome.threshold.r0
        return "not defined" if r0 is None else f"{r0:.6g}"

    name = growth.problem.study.document.name
    for end in (low, high):
        if instability := growth.instability(end):
            raise StudyError(
                f"{name}: found no threshold between {growth.key} = {low:g} and {high:g}, but "
                f"cannot rule one out, because of the hosts at {end:g}. {instability[0]}"
            )
    fix = "Widen --between."
    if growth.problem.study.model.range and growth.problem.at is None:
        fix += " That is on the whole land. For the range, add --at 0 or --of spreading."
    raise StudyError(
        f"{name}: R0 does not cross 1 between {growth.key} = {low:g} and {high:g}. "
        f"It is {r0_at(low)} at {low:g} and {r0_at(high)} at {high:g}. {fix}"
    )


def _root(growth: _GrowthCurve, low: float, high: float) -> tuple[float, float | None]:
    """Return the root in a bracket, and its relative error unless the mesh is fixed."""
    from scipy.optimize import brentq  # slow to import

    goal = growth.problem.study.solver.goal
    is_mesh_fixed = growth.solves[low].error is None
    precision = _FINEST_ROOT if is_mesh_fixed else _ROOT_SHARE_OF_ACCURACY * goal
    least_size = _LEAST_SHARE_OF_BRACKET * (high - low)
    while True:
        root = float(brentq(growth, low, high, xtol=precision * least_size, rtol=precision))
        at_root = growth.solves[root]
        if at_root.error is None:
            return root, None

        size = max(abs(root), least_size)
        step = _SLOPE_STEP * size
        if root + step >= high:
            step = -step
        slope = abs(growth(root + step) - growth(root)) / abs(step)
        # A growth rate near zero has its error measured against a floor, and not against itself.
        # It is the first of the quantities of interest.
        floor = float(at_root.outcome.quantities.floors[0])
        rate_error = at_root.error * floor + abs(growth(root))
        error = rate_error / max(slope * size, TINY) + _FINEST_ROOT
        if error <= goal or at_root.shortfall or growth.accuracy == FINEST_ACCURACY:
            return root, error

        needed = min(growth.accuracy, at_root.error) * goal / error / _SAFETY
        growth.tighten(max(needed, FINEST_ACCURACY), (low, high))
