"""The steps of one period. They are chosen beforehand, so that the period map is exactly linear."""

import itertools
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np

from epifem.arrays import TINY, Floats
from epifem.errors import NumericalError
from epifem.fem.system import System
from epifem.model.regime import Regime
from epifem.solvers.time.methods import esdirk
from epifem.solvers.time.stepper import just_inside

# A first grid has this many steps at this tolerance, and more by this power of a tighter one.
# More steps cost time in every period, and fewer leave more to refinement.
_FIRST_STEPS = 6
_REFERENCE_TOLERANCE = 1e-6
_STEPS_POWER = 0.2
# A count of steps that is this little above a whole number is not rounded up.
_COUNT_ROUNDING = 1e-9
# Refinement gives up beyond this many steps.
_MOST_STEPS = 20_000
# A turn of the coefficients within this share of the period from another break makes no break.
_LEAST_GAP = 1e-6
# A step's estimated error may be this many times the tolerance. The estimate is that of a partner
# of lower order, and far exceeds the error.
_OVERSTATEMENT = 50.0
# A step is split into this many times the parts that its error calls for, to save a second pass,
# but into no more than this many at once.
_SPLIT_MARGIN = 1.1
_MOST_PARTS = 4
# A compartment's error is relative to its size plus this share of the largest compartment's.
_SMALL = 1e-2


@dataclass(frozen=True, eq=False)
class Itinerary:
    """The steps and the events of a period, in the order in which they are taken.

    Attributes:
        stages: The time of each stage (columns) of each step.
        lengths: The length of each step.
        events: For each time that has events, the number of steps before it, and that time.
    """

    stages: Floats
    lengths: Floats
    events: list[tuple[int, float]]


@dataclass(eq=False)
class TimeGrid:
    """The steps of a period.

    Attributes:
        breaks: The times that bound the smooth stretches, from the period's start to its end.
        shares: For each stretch, the ends of its steps as shares of it, from 0 to 1.
    """

    breaks: list[float]
    shares: list[Floats]

    @classmethod
    def between(cls, breaks: list[float], tolerance: float) -> "TimeGrid":
        """Return a first grid, with even steps between the `breaks`.

        Their number follows the `tolerance`, so that two tolerances show the error.
        """
        steps = _FIRST_STEPS * (_REFERENCE_TOLERANCE / tolerance) ** _STEPS_POWER
        counts = np.ceil(steps * np.diff(breaks) / (breaks[-1] - breaks[0]) - _COUNT_ROUNDING)
        return cls(breaks, [np.linspace(0, 1, max(int(count), 1) + 1) for count in counts])

    @property
    def middles(self) -> list[float]:
        """Return the time at the middle of each stretch."""
        return [(start + end) / 2 for start, end in itertools.pairwise(self.breaks)]

    def stretches(self) -> list[Floats]:
        """Return, for each stretch, the times at the ends of its steps."""
        pairs = zip(itertools.pairwise(self.breaks), self.shares, strict=True)
        return [(1 - shares) * start + shares * end for (start, end), shares in pairs]

    def in_order(self, backward: bool) -> list[tuple[list[float], float]]:
        """List the stretches in the order of stepping: the times of their steps, and their end.

        The times lie just inside a stretch, so formulas are evaluated on one side of each jump.
        """
        order = slice(None, None, -1 if backward else 1)
        return [
            (np.clip(times, *just_inside(times[0], times[-1]))[order].tolist(), times[-1])
            for times in self.stretches()[order]
        ]

    def itinerary(self, backward: bool, event_times: Collection[float]) -> Itinerary:
        """List all that a period does, if events happen at the breaks in `event_times`."""
        stages: list[Floats] = []
        events = []
        for times, end in self.in_order(backward):
            steps_before = len(stages)
            stages.extend(np.array(times[:-1])[:, None] + np.outer(np.diff(times), esdirk.SHARES))
            if end in event_times:
                events.append((steps_before if backward else len(stages), end))
        every = np.array(stages)
        return Itinerary(every, np.abs(every[:, -1] - every[:, 0]), events)

    def refine(self, errors: Floats, tolerance: float, backward: bool) -> bool:
        """Split the steps whose estimated relative `errors` are too large for a `tolerance`.

        They are given in the order of stepping. Return whether any step was split.
        """
        excess = (errors[::-1] if backward else errors) / (_OVERSTATEMENT * tolerance)
        needed = np.ceil(_SPLIT_MARGIN * excess ** (1 / esdirk.ERROR_ORDER))
        # With fmin, a step whose error is NaN gets the most parts.
        parts = np.where(excess <= 1, 1, np.fmin(needed, _MOST_PARTS)).astype(int)
        self.split(iter(parts.tolist()))
        return bool(parts.max() > 1)

    def split(self, parts: Iterator[int]) -> None:
        """Divide each step, in order of time, into as many equal parts as `parts` gives next."""
        for k, shares in enumerate(self.shares):
            pieces = [np.linspace(a, b, next(parts) + 1)[1:] for a, b in itertools.pairwise(shares)]
            self.shares[k] = np.concatenate([[0.0], *pieces])
        if sum(map(len, self.shares)) > _MOST_STEPS:
            raise NumericalError(f"One period needs over {_MOST_STEPS} steps. Check time.period.")


def relative_error(errors: Floats, sizes: Floats) -> Floats:
    """Return a step's error, from the norms of each compartment (last axis) and of its error."""
    floors = _SMALL * sizes.max(axis=-1, keepdims=True) + TINY
    return np.asarray((errors / (sizes + floors)).max(axis=-1))


def period_grid(system: System, regime: Regime, tolerance: float) -> TimeGrid:
    """Return a first grid for a `tolerance`, over one period of a `system` in a `regime`.

    It breaks at events and jumps, and at the turns of the coefficients so that it sees each pulse.
    """
    start = regime.t
    end = start + (regime.period or 0.0)
    gap = _LEAST_GAP * (end - start)
    jumps = [start, *system.timeline.jumps(start, end), end]
    turns = [t for t in system.timeline.turns(start, end) if min(abs(t - j) for j in jumps) > gap]
    distinct = [t for before, t in itertools.pairwise([start, *turns]) if t - before > gap]
    return TimeGrid.between(sorted(jumps + distinct), tolerance)
