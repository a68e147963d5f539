"""The watcher of each compartment's lowest and highest density over a whole run."""

from collections import deque

import numpy as np

from epifem.analyses.gauges import without_rounding_noise
from epifem.analyses.simulation.watchers.saved import Saved, SavedPart
from epifem.analyses.simulation.watchers.watcher import Findings, Solve, Step, Watcher
from epifem.arrays import Floats

# A peak between steps is looked at if it promises to beat a record by this share of the
# compartment's size. A smaller share gives more digits, for more interpolated states. Under a
# one-step method each costs a step, so the share is then the second.
_LEAST_GAIN = 1e-7
_LEAST_GAIN_FOR_A_STEP = 1e-5
# A density is clearly negative below minus this share of its maximum. A smaller share would also
# warn of the slight undershoots at a steep front.
_UNDERSHOOT = 0.01
# For a compartment whose maximum is 0, the same limit is this share of the largest maximum of all.
_ROUNDING = 1e-9
# A compartment that starts at this share of its minimum, or lower, is meant to be negative.
_NEGATIVE_AT_START = 1e-6
# Why the elements of each degree undershoot. Smaller cubic cells would do so as much at a jump.
_UNDERSHOOT_REMEDIES = {
    1: "Linear cells also undershoot under a strong drift, which a smaller domain.size avoids.",
    3: "Cubic cells also undershoot beside a jump or a thin layer, which solver.degree = 1 avoids.",
}


class Extremes(Watcher):
    """A watcher that keeps the records of each compartment, and warns of negative densities.

    Adaptive steps can be long, so an epidemic's peak may fall between two of them. A parabola
    through the last three steps says when (parabolic interpolation), and the stepper's interpolated
    state at that time says how high. So a record is always a value of the solution.

    Minima are kept negated, so that all records are maxima and one rule serves both. An array of
    such "heights" has the negated minima in its first row, and the maxima in its second.

    Args:
        solve: The solve that it watches.
        start: The densities at t = 0.
    """

    def __init__(self, solve: Solve, start: Floats) -> None:
        self._stepper = solve.stepper
        self._system = solve.stepper.system
        self._is_shown = solve.is_shown  # since others need the records only as sizes
        self._names = solve.study.model.names
        self._lowest_at_start = self._system.ranges(start)[0]
        self._records = np.full((2, self._system.shape[0]), -np.inf)
        # These are the times and heights of the last steps within one smooth stretch of time.
        self._recent: deque[tuple[float, Floats]] = deque(maxlen=3)
        self._stretch = solve.stepper.stretch

    @property
    def minimum(self) -> Floats:
        """The lowest value so far of each compartment and tally."""
        # Negating 0.0 would give -0.0, which subtracting it does not.
        return without_rounding_noise(0.0 - self._records[0], self.maximum)

    @property
    def maximum(self) -> Floats:
        """The highest value so far of each compartment and tally."""
        return np.asarray(self._records[1])

    def see_step(self, step: Step) -> None:
        if not step.is_advance:
            return
        stepper = self._stepper
        if stepper.stretch != self._stretch:  # no parabola holds across an event or a jump
            self._recent.clear()
            self._stretch = stepper.stretch
        self._recent.append((step.t, self._update_records(step.densities)))
        if len(self._recent) == 3 and stepper.interpolates and self._is_shown:
            for t in self._times_of_peaks():
                self._update_records(self._system.densities(t, stepper.at(t)))

    def see_output(self, t: float, densities: Floats) -> None:
        self._update_records(densities)

    def saved(self) -> SavedPart:
        return SavedPart(
            numbers={"minimum": self.minimum.tolist(), "maximum": self.maximum.tolist()}
        )

    def restore(self, saved: Saved) -> None:
        self._records = np.array([np.negative(saved.numbers["minimum"]), saved.numbers["maximum"]])

    def findings(self, t: float, densities: Floats) -> Findings:
        # The tallies come after the named compartments, and are not reported.
        minimum = dict(zip(self._names, self.minimum.tolist(), strict=False))
        maximum = dict(zip(self._names, self.maximum.tolist(), strict=False))
        return Findings(
            attributes={"minimum": minimum, "maximum": maximum},
            warnings=self._undershoots(minimum, maximum),
        )

    def _update_records(self, densities: Floats) -> Floats:
        """Raise the records to the heights of a state, and return those heights."""
        lowest, highest = self._system.ranges(densities)
        heights = np.array([-lowest, highest])
        self._records = np.maximum(self._records, heights)
        return heights

    def _times_of_peaks(self) -> list[float]:
        """Find the times within the last step at which a parabola promises a new record."""
        (t0, heights0), (t1, heights1), (t2, heights2) = self._recent
        # In Newton's form the parabola is heights1 + (t - t1) (slope + bend (t - t2)).
        with np.errstate(all="ignore"):  # a straight line has no vertex
            slope = (heights2 - heights1) / (t2 - t1)
            bend = (slope - (heights1 - heights0) / (t1 - t0)) / (t2 - t0)
            vertex = (t1 + t2) / 2 - slope / (2 * bend)
            top = heights1 + (vertex - t1) * (slope + bend * (vertex - t2))
        sizes = np.abs(self._records).max(axis=0)
        is_peak_in_step = (bend < 0) & (t1 < vertex) & (vertex < t2)
        least_gain = _LEAST_GAIN if self._stepper.interpolates_cheaply else _LEAST_GAIN_FOR_A_STEP
        is_record = top > self._records + least_gain * sizes
        times: list[float] = np.unique(vertex[is_peak_in_step & is_record]).tolist()
        return times

    def _undershoots(self, minimum: dict[str, float], maximum: dict[str, float]) -> tuple[str, ...]:
        """Warn of each compartment that did not start negative, and has clearly become so."""
        rounding = _ROUNDING * max(maximum.values())
        remedy = _UNDERSHOOT_REMEDIES[self._system.space.degree]
        if self._system.is_memory.any():
            remedy += " A sudden change also rings as it passes an exact delay, but not `stages`."
        warnings = []
        for name, lowest_at_start in zip(self._names, self._lowest_at_start, strict=False):
            lowest, highest = minimum[name], maximum[name]
            allowance = _UNDERSHOOT * highest or rounding
            if lowest < -allowance and lowest_at_start > _NEGATIVE_AT_START * lowest:
                warnings.append(
                    f"{name} falls to {lowest:.3g}, against a maximum of {highest:.3g}. "
                    f"If it should stay positive, check its rate. {remedy}"
                )
        return tuple(warnings)
