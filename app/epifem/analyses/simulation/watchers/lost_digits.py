"""What the watchers of lost digits share: errors in some unknowns, carried along with a run.

Comparing two solves cannot show an error that both make. That happens when a quantity is too small
for the steps to control, and later grows. So such unknowns are given errors, which evolve by the
linearised equations. They matter if they grow until they would show in the results.
"""

from abc import ABC, abstractmethod

import numpy as np

from epifem.analyses.simulation.watchers.saved import Saved, SavedPart
from epifem.analyses.simulation.watchers.watcher import Solve, Step, Watcher
from epifem.arrays import Floats, Mask
from epifem.parallel import anywhere
from epifem.solvers.time.falls import LOST

# A watcher looks after this many steps, or sooner if an error could change by this many e-folds.
# Looking more often costs more, and follows changing rates more closely.
_STEPS_BETWEEN_LOOKS = 12
_FOLDS_BETWEEN_LOOKS = 2.0


class LostDigits(Watcher, ABC):
    """A watcher that looks at a `solve` every few steps, and keeps errors under a checkpoint `key`.

    Attributes:
        errors: The signed error of each unknown, by rows, or None if there is none on any rank.
        can_err: Which unknowns are neither fixed nor tallies.
    """

    def __init__(self, solve: Solve, key: str) -> None:
        self.stepper = solve.stepper
        self.system = solve.stepper.system
        self.growth = solve.error_growth
        self.errors: Floats | None = None
        self.can_err = (
            ~self.system.is_fixed & ~(self.system.is_tally | self.system.is_land)[:, None]
        )
        self._key = key
        self._looked_at = self._last_time = solve.stepper.t
        self._steps_unseen = 0
        self._fastest_rate = 0.0  # at which the errors changed at the last look
        self._before_events: Floats | None = None

    @abstractmethod
    def look(self, step: Step, span: float, size: float) -> None:
        """Bring the errors over the time `span` to a `step` of some `size`, and judge them."""

    def evolved(self, span: float, size: float, is_lost: Mask, floors: Floats) -> Floats | None:
        """Return the errors after the time `span`, or None if there are none on any rank.

        They are at least `floors` in the unknowns that are newly `is_lost` or still have an error.
        The very first errors are only as old as the last step, which had this `size`.
        """
        errors = self.errors
        if errors is None:
            if not anywhere(self.system.comm, is_lost):
                return None
            errors, span = np.zeros(self.system.shape), size
        errors = self.growth.after(span, errors, floors, is_lost | (errors != 0))
        self._fastest_rate = self.growth.fastest_rate
        return errors

    def keep(self, errors: Floats, quantities: Floats) -> Floats:
        """Keep the `errors` that are a fair share of some `quantities`, and return their peaks."""
        errors = np.where(np.abs(errors) > LOST * quantities, errors, 0.0)
        peaks = self.system.peaks(errors)
        self.errors = errors if peaks.any() else None
        return peaks

    def see_step(self, step: Step) -> None:
        if not step.is_advance or self.spoiler:
            return
        if self._before_events is not None:
            self.pass_events(step.t, self._before_events)
        else:
            self._steps_unseen += self.stepper.worth_of_step
            if self._is_look_due(step.t):
                self.look(step, step.t - self._looked_at, step.t - self._last_time)
                self._looked_at = step.t
                self._steps_unseen = 0
        self._before_events = None if self.stepper.events_are_done else self.stepper.amounts
        self._last_time = step.t

    def pass_events(self, t: float, before: Floats) -> None:
        """Carry the errors through the events at t, which started from the state `before`."""
        if self.errors is not None:
            change = (
                self.system.after_events(t, before + self.errors.ravel()) - self.stepper.amounts
            )
            self.errors = np.where(self.can_err, change.reshape(self.system.shape), 0.0)

    def saved(self) -> SavedPart:
        nodal = {} if self.errors is None else {f"{self._key}_errors": self.errors}
        return SavedPart(
            nodal, {self._key: {"looked_at": self._looked_at, "warning": self.spoiler}}
        )

    def restore(self, saved: Saved) -> None:
        if self._key in saved.numbers:
            self._looked_at = saved.numbers[self._key]["looked_at"]
            self.spoiler = saved.numbers[self._key]["warning"]
            self.errors = saved.nodal.get(f"{self._key}_errors")

    def _is_look_due(self, t: float) -> bool:
        if self._steps_unseen >= _STEPS_BETWEEN_LOOKS:
            return True
        is_stale = (t - self._looked_at) * self._fastest_rate > _FOLDS_BETWEEN_LOOKS
        return self.errors is not None and (is_stale or self.stepper.is_at_end_of_stretch)
