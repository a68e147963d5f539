"""The times that a step must not pass over, found from a model's formulas.

A time stepper assumes smooth coefficients, and may pass over a brief pulse without seeing it. So
the formulas are searched beforehand: steps stop at every jump, and land on every peak
and within every episode in which something passes through the habitat.
"""

import bisect
import itertools
import math
from collections.abc import Iterator

import numpy as np
from sympy import Expr

from epifem.arrays import Floats
from epifem.ceilings import MAX_EVENTS
from epifem.formulas.coefficient import Coefficient
from epifem.formulas.evaluate import evaluate
from epifem.formulas.functions import Cos, Exp, Floor, Mod, Sin, Tan
from epifem.formulas.lookups import Series, sources
from epifem.formulas.separate import parts_free_of
from epifem.formulas.steep import episodes, terms_of
from epifem.formulas.switches import changes, kinks, switches
from epifem.formulas.symbols import REFERENCE, SAME_TIME, T, varies_in_time
from epifem.model.compartment import Role
from epifem.model.model import Model

# Peaks are sought among this many equally spaced times. More would find briefer ones, more slowly.
_SAMPLES = 2**15 + 1
_SAMPLES_FOR_COUNTING = 1025  # enough to tell that a `floor` jumps far too often
# A jump within this share of an event's time is taken to be at that event.
_NEAR_EVENT = 10 * SAME_TIME
# Near t = 0, where shares of t mean nothing, jumps within this share of the end count as one.
_SAME_TIME_NEAR_ZERO = 1e-15
# A second difference below this share of the value, or below this size, is only rounding.
_ROUNDING = 1e-13
_UNDERFLOW = 1e-290
_SMALLEST_RHO = 1e-12  # a habitat that shrinks below this has vanished
_MOST_EXACT_CHECKS = 20  # of suspect values of ρ, each of which needs slow interval arithmetic
# A step ends between each two of these shares of the way through an episode.
_EPISODE_PARTS = (0.125, 0.375, 0.625, 0.875)


class Timeline:
    """A model's events, and the `parts` of its equations that depend on time alone.

    Given the `bounds` of the box around the habitat, it also knows what moves through that box.
    """

    def __init__(self, model: Model, bounds: Floats | None = None) -> None:
        self.model = model
        self._bounds = bounds
        explicit = [model.explicit(formula) for _, formula in model.formulas(Role.DYNAMICS)]
        terms = (t for f in explicit for p in parts_free_of(f, model.state) for t in terms_of(p))
        self._moving = [term for term in dict.fromkeys(terms) if varies_in_time(term)]
        parts = (p for f in explicit for p in parts_free_of(f, (*model.state, *REFERENCE)))
        self.parts = [part for part in dict.fromkeys(parts) if varies_in_time(part)]
        self._jumps: dict[tuple[float, float], list[float]] = {}

    def jumps(self, start: float, end: float) -> list[float]:
        """List the times of events, and of jumps in a coefficient or its slope, between two."""
        if (start, end) not in self._jumps:
            self._jumps[start, end] = self._find_jumps(start, end)
        return self._jumps[start, end]

    def events_at(self, t: float) -> list[int]:
        """List the numbers of the events that happen at a time, in order."""
        return [number for number, times in self._events(t, t) if times]

    def single_jumps(self, end: float) -> list[float]:
        """List the times up to an `end` of the jumps that no repeating rule makes."""
        single = [s for s in switches(self.parts) if not s.has(Floor, Mod, Sin, Cos, Tan, Series)]
        knots = self._knots(0.0, end, repeating=False)
        return [float(t) for t in np.union1d(knots, changes(single, self._along, T, 0.0, end))]

    def turns(self, start: float, end: float) -> list[float]:
        """List the times of the coefficients' peaks, troughs and episodes, from `start` to `end`.

        Exponents are searched too, since a narrow Gaussian pulse is zero at nearly every sample,
        while its exponent is a parabola with the same peak.
        """
        exponents = (node.args[0] for part in self.parts for node in part.atoms(Exp))
        times = [t for part in {*self.parts, *exponents} for t in self._turns(part, start, end)]
        found = []
        if self._bounds is not None:
            for term in self._moving:
                found += episodes(term, self.model.constants, self._bounds, (start, end))
        return _with_landings(sorted(set(times)), found)

    def check_growth(self, end: float) -> None:
        """Refuse a habitat that vanishes or has no finite size at some time up to the `end`."""
        for factor in dict.fromkeys(self.model.motion.factors(len(REFERENCE)) or ()):
            self._check_factor(self.model.coefficient(factor), end)

    def _check_factor(self, factor: Coefficient, end: float) -> None:
        times = np.union1d(np.linspace(0, end, _SAMPLES), self._turns(factor.expression, 0.0, end))
        values = self._along(factor.expression, times)
        # Most suspects are only overflows on the way, which `value` survives.
        suspects = times[~(values > _SMALLEST_RHO) | np.isinf(values)]
        for t in suspects[:: len(suspects) // _MOST_EXACT_CHECKS + 1]:
            value = factor.value(t)
            if not _SMALLEST_RHO < value < math.inf:
                raise self.model.origin.error(
                    self.model.motion.key,
                    f"is {value:.3g} at t = {t:.6g}, but must stay positive and finite. "
                    "Change it, or stop earlier.",
                )

    def _find_jumps(self, start: float, end: float) -> list[float]:
        events = np.unique([t for _, times in self._events(start, end) for t in times])
        knots = self._knots(start, end)
        candidates = [*switches(self.parts), *kinks(self.parts)]
        self._require_few_jumps(candidates, start, end)
        others = np.union1d(knots, changes(candidates, self._along, T, start, end, knots))
        events_before = np.searchsorted(events, others * (1 - _NEAR_EVENT))
        is_at_event = events_before < np.searchsorted(events, others * (1 + _NEAR_EVENT))
        times = np.union1d(events, others[~is_at_event])
        is_apart = np.diff(times, prepend=start) > SAME_TIME * times + _SAME_TIME_NEAR_ZERO * end
        return list(times[is_apart & (times < end * (1 - SAME_TIME))].tolist())

    def _events(self, start: float, end: float) -> Iterator[tuple[int, list[float]]]:
        """Yield the number of each event, with its times from `start` to `end`."""
        for number, schedule in enumerate(self.model.schedules):
            if schedule.every and end - start > MAX_EVENTS * schedule.every:
                raise self.model.origin.error(
                    ("events", number, "every"), f"gives more than {MAX_EVENTS} events. Raise it."
                )
            yield number, schedule.between(start, end)

    def _require_few_jumps(self, candidates: list[Expr], start: float, end: float) -> None:
        """Refuse a `floor` or a `mod` that jumps more often than steps could land on."""
        model = self.model
        for switch in (switch for switch in candidates if isinstance(switch, Floor)):
            values = self._along(switch, np.linspace(start, end, _SAMPLES_FOR_COUNTING))
            if np.abs(np.diff(values[np.isfinite(values)])).sum() > MAX_EVENTS:
                formulas = model.formulas(Role.DYNAMICS)
                keys = (key for key, f in formulas if switch in switches([model.explicit(f)]))
                raise model.origin.error(
                    next(keys, ("time",)),
                    f"jumps more than {MAX_EVENTS} times by t = {end:.6g}. Use its mean instead.",
                )

    def _knots(self, start: float, end: float, repeating: bool = True) -> list[float]:
        """List the times at which a series changes course, perhaps without the `repeating` ones."""
        knots = []
        for series in sources(self.parts, Series):
            if series.period and not repeating:
                continue
            if series.count(end - start) > MAX_EVENTS:
                raise self.model.origin.error(
                    ("parameters",), f"reads {series.name}, which changes over {MAX_EVENTS} times."
                )
            knots += series.knots(start, end).tolist()
        return knots

    def _along(self, expression: Expr, times: Floats) -> Floats:
        """Evaluate an expression in t and the constants at some times."""
        values = evaluate(expression, {**self.model.constants, T: times})
        return np.broadcast_to(values, times.shape)

    def _turns(self, part: Expr, start: float, end: float) -> list[float]:
        """Find the extrema of one part, each as the vertex of a parabola through three samples."""
        times, spacing = np.linspace(start, end, _SAMPLES, retstep=True)
        with np.errstate(all="ignore"):
            values = self._along(part, times)
            rise = np.diff(values)
            bend = np.diff(rise)
            is_real = np.abs(bend) > _ROUNDING * np.abs(values[1:-1]) + _UNDERFLOW
            reverses = (np.sign(rise[:-1]) != np.sign(rise[1:])) & (rise[:-1] != 0)
            at = np.flatnonzero(reverses & is_real)
            vertices = times[at + 1] - spacing * (rise[at] + rise[at + 1]) / (2 * bend[at])
        # A series turns at one of its rows, which is among the jumps and not at the vertex.
        for series in sources([part], Series):
            passed = np.searchsorted(series.knots(start, end), [times[at], times[at + 2]])
            at, vertices = at[passed[0] == passed[1]], vertices[passed[0] == passed[1]]
        return [t for t in vertices.tolist() if start < t < end]


def _with_landings(times: list[float], spans: list[tuple[float, float]]) -> list[float]:
    """Add to some sorted `times`, until there is one in each part of each episode's span.

    None is added beside one that is there, since BDF is slow to recover from a short step.
    """
    for start, end in sorted(spans, key=lambda span: (span[1] - span[0], span)):
        for low, high in itertools.pairwise(start + s * (end - start) for s in _EPISODE_PARTS):
            if bisect.bisect_left(times, low) == bisect.bisect_right(times, high):
                bisect.insort(times, (low + high) / 2)
    return times
