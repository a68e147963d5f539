"""The watcher that finds out whether a population comes back from below the steps' tolerance.

An unknown is *lost* while the tolerance is a fair share of its value, if it has fallen there or if
the steps are too long for its growth. That is harmless if it stays small, as when an epidemic dies
out. So each lost unknown is given an error of the size of its tolerance. If these errors grow until
they would show, the trough matters, and the run must start again with steps that follow it. If it
matters even to those, nothing can cure the solve.
"""

import numpy as np

from epifem.analyses.simulation.watchers.lost_digits import LostDigits
from epifem.analyses.simulation.watchers.saved import Saved, SavedPart
from epifem.analyses.simulation.watchers.watcher import Solve, Step
from epifem.arrays import Floats
from epifem.parallel import anywhere
from epifem.solvers.time.falls import Falls, drowned
from epifem.solvers.time.tolerances import LEAST_TOLERANCE

# A trough matters once an error is this many times the usual tolerance of its compartment.
_MATTERS = 1e3
# That is taken as at least the relative tolerance times this share of the compartment's highest
# amount, since `error` does not count the digits of what is smaller.
_DIED_OUT = 1e-8


class TroughMatters(Exception):
    """A solve must be made again with steps that follow troughs. It is raised on all ranks."""


class Troughs(LostDigits):
    """A watcher that raises `TroughMatters`, or warns if the steps already follow troughs.

    Args:
        solve: The solve that it watches.
        initial: Its unknowns at t = 0.
    """

    def __init__(self, solve: Solve, initial: Floats) -> None:
        super().__init__(solve, "troughs")
        self._falls = Falls(self.system, self.growth.local, initial)
        self._has_underflowed = False

    def look(self, step: Step, span: float, size: float) -> None:
        system, stepper = self.system, self.stepper
        amounts = stepper.amounts
        if stepper.follower:
            floors = stepper.follower.floors
            is_lost = drowned(system, amounts, floors) & stepper.follower.is_followed
        else:
            floors = stepper.usual_errors
            is_lost = self._falls.lost(amounts, floors, size / stepper.worth_of_step)
        errors = self.evolved(span, size, is_lost, floors)
        if errors is None:
            return
        is_at_floor = is_lost & (floors <= LEAST_TOLERANCE)
        self._has_underflowed |= anywhere(system.comm, is_at_floor)

        least = _DIED_OUT * stepper.tolerances.relative * stepper.tolerances.highest
        shown = _MATTERS * np.maximum(stepper.usual_errors[:, 0], least)
        matters = self.keep(errors, np.abs(amounts).reshape(system.shape)) > shown
        if matters.any():
            if stepper.follower is None:
                raise TroughMatters
            self.spoiler = self._warning(system.model.labels[matters.argmax()], step.t)

    def pass_events(self, t: float, before: Floats) -> None:
        super().pass_events(t, before)
        # Land that is cleared is as if it had never been populated.
        self._falls.held[self.stepper.amounts.reshape(self.system.shape) == 0] = 0

    def saved(self) -> SavedPart:
        shared, follower = super().saved(), self.stepper.follower
        nodal = {**shared.nodal, "held": self._falls.held}
        if follower:
            nodal["followed"] = follower.is_followed
            nodal["traces"] = follower.is_trace
        numbers = {
            "highest": self.stepper.tolerances.highest.tolist(),
            "fastest_reaction": follower.fastest_reaction if follower else 0.0,
            "has_underflowed": self._has_underflowed,
        }
        return SavedPart(nodal, {**shared.numbers, **numbers})

    def restore(self, saved: Saved) -> None:
        super().restore(saved)
        tolerances, follower = self.stepper.tolerances, self.stepper.follower
        if "held" not in saved.nodal:  # the greatest densities stand in for the greatest amounts
            tolerances.highest = np.abs(saved.numbers["maximum"])
            return
        tolerances.highest = np.array(saved.numbers["highest"])
        self._has_underflowed = saved.numbers["has_underflowed"]
        self._falls.held = saved.nodal["held"]
        if follower:
            follower.is_followed = saved.nodal["followed"] > 0
            follower.is_trace = saved.nodal["traces"] > 0
            follower.fastest_reaction = saved.numbers["fastest_reaction"]

    def _warning(self, name: str, t: float) -> str:
        if self._has_underflowed:
            cause = f"below {LEAST_TOLERANCE:g}, where numbers underflow"
        else:
            cause = "below the rounding of its rate"
        return (
            f"{name} falls {cause}, and may grow back by t = {t:.3g}, so later results cannot be "
            "believed. No real population survives such a trough: add a small import to its rate, "
            "or end the run earlier."
        )
