"""The watcher of the time at which each probe first reaches the level of output.front."""

import numpy as np

from epifem.analyses.simulation.watchers.front import share_to_level
from epifem.analyses.simulation.watchers.saved import Saved, SavedPart
from epifem.analyses.simulation.watchers.watcher import Findings, Solve, Step, Watcher
from epifem.arrays import Floats

# A step in which a probe arrives is looked at in this many parts. More cost time, and place the
# arrival better. The one-step method must solve for each, and gets the second number.
_PARTS = 8
_SOLVED_PARTS = 2


def arrivals_watcher(solve: Solve) -> "Arrivals | None":
    """Make the watcher, or return None unless the `solve` is shown, with a front and probes."""
    output = solve.study.output
    return Arrivals(solve) if solve.is_shown and output.front and output.probes else None


class Arrivals(Watcher):
    """A watcher that finds, within the steps of a `solve`, when its probes reach the level."""

    def __init__(self, solve: Solve) -> None:
        assert solve.study.output.front
        self._solve, self._front = solve, solve.study.output.front
        self._last: tuple[float, Floats] | None = None
        self._times = np.full(len(solve.study.output.probes), np.nan)
        self._is_complete = True  # unless it resumes from a checkpoint that has no arrivals

    def see_step(self, step: Step) -> None:
        level, stepper = self._front.level, self._solve.stepper
        values = self._read(step.t, step.densities)
        earlier_t, earlier = self._last or (step.t, values)
        self._last = step.t, values
        if not (np.isnan(self._times) & (values >= level)).any():
            return
        parts = 1
        if stepper.interpolates and step.t > earlier_t:
            parts = _PARTS if stepper.interpolates_cheaply else _SOLVED_PARTS
        for t in np.linspace(earlier_t, step.t, parts + 1)[1:].tolist():
            is_end = t == step.t
            now = values if is_end else self._read(t, stepper.system.densities(t, stepper.at(t)))
            arriving = np.isnan(self._times) & (now >= level)
            shares = share_to_level(earlier[arriving], now[arriving], level)
            self._times[arriving] = earlier_t + (t - earlier_t) * shares
            earlier_t, earlier = t, now

    def saved(self) -> SavedPart:
        return SavedPart(numbers={"arrivals": self._listed()} if self._is_complete else {})

    def restore(self, saved: Saved) -> None:
        self._is_complete = "arrivals" in saved.numbers
        if self._is_complete:
            times = saved.numbers["arrivals"]
            self._times = np.array([times[name] for name in self._solve.study.output.probes], float)

    def findings(self, t: float, densities: Floats) -> Findings:
        return Findings({"arrivals": self._listed()} if self._is_complete else {})

    def _listed(self) -> dict[str, float | None]:
        times = (None if np.isnan(t) else t for t in self._times.tolist())
        return dict(zip(self._solve.study.output.probes, times, strict=True))

    def _read(self, t: float, densities: Floats) -> Floats:
        return self._solve.gauges.at_probes(self._front.compartment, t, densities)
