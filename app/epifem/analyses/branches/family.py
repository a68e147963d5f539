"""The systems of a study in which one key runs over a range, all on the same cells."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from epifem.analyses.invasion.sensitivity import cells_following
from epifem.analyses.long_run.conserved import conserved_sums
from epifem.analyses.long_run.marking import Samples
from epifem.analyses.long_run.regimes import LongRun, long_run_of
from epifem.analyses.long_run.steady import may_change_sums
from epifem.arrays import Floats
from epifem.errors import StudyError
from epifem.fem.space.transfer import moved
from epifem.geometry.morph import PointMap
from epifem.geometry.spots import affordable
from epifem.refinement.meshes import Resolution
from epifem.refinement.problem import Problem
from epifem.solvers.continuation.positions import Member
from epifem.solvers.equilibria.invariants import Invariants
from epifem.solvers.equilibria.settle import run_between
from epifem.study.domain import Disc, Interval, Polygon

# A range is logarithmic if its ends differ by more than this factor. Even steps would then pass
# over all its small values at once.
_WIDE_RANGE = 100
# Steep places of the formulas are sought at values whose spacing is halved up to this many times,
# until that multiplies their number by no more than the second. More follow a narrower one.
_MOST_SURVEY_HALVINGS = 8
_FEW_MORE_SPOTS = 1.2
# A place beside an end is this share of the range from it.
_BESIDE_END = 0.01
# The problems of this many values are kept, since a state is looked at several times in a row.
_KEPT_PROBLEMS = 4


@dataclass(frozen=True, eq=False)
class KeyRange:
    """The values of a `key` of a `problem`, from `low` at q = 0 to `high` at q = 1."""

    problem: Problem
    key: str
    low: float
    high: float

    @property
    def is_logarithmic(self) -> bool:
        """Whether equal steps in q multiply the value by equal factors."""
        return 0 < _WIDE_RANGE * self.low < self.high

    def value(self, q: float) -> float:
        """Return the value at some q."""
        if q in (0, 1):
            return self.high if q else self.low
        if self.is_logarithmic:
            return self.low * math.exp(q * math.log(self.high / self.low))
        return self.low + q * (self.high - self.low)

    def problem_at(self, q: float, warm: bool = True) -> Problem:
        """Return the problem at some q, which shares the warm starts if it is `warm`."""
        return self.problem.changed({self.key: self.value(q)}, "--for", warm=warm)

    @cached_property
    def middle(self) -> Problem:
        """The problem in the middle of the range, whose meshes serve for all of it."""
        return self.problem_at(0.5)

    @cached_property
    def sums(self) -> Invariants:
        """What the study conserves in the middle of the range. Collective."""
        return self.sums_of(self.middle)

    @cached_property
    def places(self) -> tuple[float, ...]:
        """The q at which steady states are sought: the two ends, and the middle. Collective.

        An end at which more is conserved, as where births cease, gives way to a place beside it.
        """

        def count(sums: Invariants) -> int:
            return len(sums.nodal) + len(sums.overall)

        def usable(end: float, beside: float) -> float:
            return end if count(self.sums_of(self.problem_at(end))) == count(self.sums) else beside

        return usable(0.0, _BESIDE_END), usable(1.0, 1 - _BESIDE_END), 0.5

    def sums_of(self, problem: Problem) -> Invariants:
        """Return what one of its problems conserves. Collective."""
        return conserved_sums(
            Samples(problem.model, self.middle.meshes.points, problem.regime.times)
        )

    @cached_property
    def moves_cells(self) -> bool:
        """Whether the key moves the habitat's edge, a jump or a barrier. Collective.

        A key that the cells cannot follow is refused.
        """
        ends = [self.problem_at(q, warm=False) for q in (0, 1)]
        motions = [self.motion(end, Resolution(0, end.study.solver.degree, 0.0)) for end in ends]
        return any(motion is not None for motion in motions)

    @cached_property
    def moves_features(self) -> bool:
        """Whether the key changes where a formula is steep, or how steep. Collective."""
        usual = self._spots_at(0.5)
        return not all(np.array_equal(self._spots_at(q), usual) for q in (0, 1))

    def grade_for_features(self) -> None:
        """Give the mesh small cells wherever a formula is steep at any value. Collective."""
        if self.moves_cells or not self.moves_features:
            return
        spots = np.concatenate([self._spots_at(q) for q in (0.0, 0.5, 1.0)])
        for halvings in range(2, _MOST_SURVEY_HALVINGS + 1):
            count, parts = len(spots), 2**halvings
            between = [self._spots_at(k / parts) for k in range(1, parts, 2)]
            spots = affordable(np.concatenate([spots, *between]))
            if len(spots) <= _FEW_MORE_SPOTS * count:
                break
        self.middle.meshes.add_spots(spots)

    def _spots_at(self, q: float) -> Floats:
        problem = self.problem_at(q, warm=not self.moves_cells)
        spots = [affordable(feature.spots) for feature in problem.features.steep]
        return np.concatenate([np.empty((0, problem.habitat.dimension + 1)), *spots])

    def motion(self, problem: Problem, resolution: Resolution) -> PointMap | None:
        """Return the map that fits the cells of a `resolution` to a `problem`. Collective."""
        old, new = self.middle.study.domain, problem.study.domain
        try:
            if old != new and not isinstance(old, Interval | Disc | Polygon):
                raise StudyError("The cells cannot follow this change in the habitat.")
            space = self.middle.meshes.space(resolution.level, resolution.degree)
            return cells_following(self.middle, problem, space)
        except StudyError as reason:
            raise StudyError(
                f"{problem.study.document.name}: `branch` cannot vary {self.key}, since it keeps "
                f"one mesh for the whole range. {reason} Use `epifem sweep --of steady`."
            ) from None


@dataclass(frozen=True, eq=False)
class StudyMember(Member):
    """A member of a family, with its `problem` and the methods of its `long_run`."""

    problem: Problem
    long_run: LongRun


class StudyFamily:
    """The `Family` of some `values` at one `resolution`. Making and using it are collective.

    Where the key moves the habitat's edge or a jump, the vertices of the cells move with it.
    """

    def __init__(self, values: KeyRange, resolution: Resolution) -> None:
        self.values, self.resolution = values, resolution
        self.comm, self.model = values.problem.comm, values.middle.model
        self.space = values.middle.meshes.space(resolution.level, resolution.degree)
        regions = [self.space.regions[c.road] for c in self.model.compartments]
        self.shares = np.array([region.weights / region.measure for region in regions])
        self.is_infected = np.array([c.infected for c in self.model.compartments])
        self.is_stepped = bool(values.sums) and may_change_sums(self.model)
        self._prepared = lru_cache(_KEPT_PROBLEMS)(self._prepare)

    @contextmanager
    def at(self, q: float) -> Iterator[StudyMember]:
        """Yield the member for some q. Its `start` is the state that sets the conserved sums."""
        problem, sums, motion = self._prepared(q)
        tolerance = self.resolution.tolerance
        with moved(self.space, motion), problem.system_on(self.space) as system:
            long_run = long_run_of(problem, system, tolerance)
            start = np.zeros(system.size)
            if sums:
                start = system.initial(self.values.middle.meshes.averages_initial)
            if self.is_stepped:
                start = run_between(system, start, 0.0, long_run.lead_in(problem.model), tolerance)
            yield StudyMember(system, problem.regime.t, sums, start, problem, long_run)

    def _prepare(self, q: float) -> tuple[Problem, Invariants, PointMap | None]:
        values = self.values
        problem = values.problem_at(q, warm=not values.moves_cells)
        sums = values.sums_of(problem) if values.sums else values.sums
        return (
            problem,
            sums,
            values.motion(problem, self.resolution) if values.moves_cells else None,
        )
