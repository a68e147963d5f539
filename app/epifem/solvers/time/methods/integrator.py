"""What every method of time stepping offers to the stepper."""

import math
from abc import ABC, abstractmethod

import numpy as np

from epifem.arrays import Floats
from epifem.fem.system import System
from epifem.formulas.symbols import SAME_TIME
from epifem.parallel import total
from epifem.solvers.time.tolerances import Tolerances

# With its slack, the relative tolerance is still at most this.
LOOSEST_TOLERANCE = 1e-2
# A step fails once it has been rejected and shortened this many times.
MOST_REJECTIONS = 30
# A step that would cover this share of the way to a stop is stretched to reach it.
NEARLY_THERE = 0.99


class Integrator(ABC):
    """A method that takes one step at a time. All that steps or closes it is collective.

    Args:
        system: The equations.
        amounts: The first state.
        tolerances: What knows the relative tolerance, and which compartments steer the steps.
        most_dilution: Errors are measured in the root mean square, which quiet land would dilute.
            The mean is over at most this many times the unknowns that do err.

    Attributes:
        amounts: The present state, which is only ever changed in place.
        time: The time that the last step has reached.
        proposed: The length that it proposes for the next.
        window: The earliest and latest times at which formulas are evaluated. They keep a step on
            one side of a jump, and freeze the formulas if they are equal.
        baselines: What to pass as `baselines` to `System.rate`.
        undefined: The last time and state at which this rank's rates were not numbers, or None.
        radius: Its estimate of the Jacobian's spectral radius, or zero if it needs none.
        is_one_step: Whether it is a one-step method, which remembers nothing of earlier steps.
        slack: How many times the tolerance the method's estimate of its error may be.
        worth: The number of steps by BDF that follow a growth as well as one of its own does.
        interpolates: Whether `interpolate` may be used.
        interpolates_cheaply: Whether that needs no further step.
    """

    is_one_step = True
    slack = 1.0
    # A step of the DIRK errs by 8e-4 in a growth of 1.6 e-folds, as BDF does in four steps of 0.4.
    worth = 4
    interpolates = True
    interpolates_cheaply = False

    def __init__(
        self, system: System, amounts: Floats, tolerances: Tolerances, most_dilution: float
    ) -> None:
        self.system = system
        self.relative = tolerances.relative
        self.amounts = amounts.copy()
        self.time = self.proposed = self.radius = 0.0
        self.window = (0.0, math.inf)
        self.baselines: Floats | None = None
        self.undefined: tuple[float, Floats] | None = None
        self._most_dilution = most_dilution
        self._steering_count = system.space.node_count * int(tolerances.steers.sum())
        self._last_start: tuple[float, Floats, Floats] | None = None  # of a one-step method

    def clock(self, t: float) -> float:
        """Return the time within `window` at which formulas are evaluated for the time t."""
        return min(max(t, self.window[0]), self.window[1])

    def fitted(self, size: float, remaining: float) -> float:
        """Return a step of about `size` that leaves either none or at least half of `remaining`."""
        return remaining if size > NEARLY_THERE * remaining else min(size, remaining / 2)

    def step(self, t: float, size: float, absolute: Floats) -> bool:
        """Step from t by at most `size`, and return whether that succeeded.

        `absolute` has a row for each compartment, with one absolute tolerance or one for each node.
        """
        if self.is_one_step and self.interpolates:
            self._last_start = (t, self.amounts.copy(), absolute)
        return self._take(t, size, absolute)

    def replace_state(self, amounts: Floats) -> None:
        """Go on from the state `amounts`. The caller must then `restart`."""
        self.amounts[:] = amounts
        self.window = (0.0, math.inf)

    def restart(self, window: tuple[float, float]) -> None:
        """Forget the earlier steps, and go on in a new `window`."""
        self.window = window

    def interpolate(self, t: float) -> Floats | None:
        """Return the state at a time t within the last step, or None if that fails.

        A method that has no interpolant of its own order steps to t once more.
        """
        assert self._last_start
        end, proposed, present = self.time, self.proposed, self.amounts.copy()
        self.time, self.amounts[:], absolute = self._last_start
        is_going = True
        while is_going and self.time < t * (1 - SAME_TIME):
            is_going = self._take(self.time, t - self.time, absolute)
        amounts = self.amounts.copy()
        self.time, self.proposed, self.amounts[:] = end, proposed, present
        return amounts if is_going else None

    @abstractmethod
    def close(self) -> None:
        """Free the PETSc objects."""

    @abstractmethod
    def _take(self, t: float, size: float, absolute: Floats) -> bool:
        """Do the work of `step`, and set `time` and `proposed`."""

    def _rate(self, t: float, amounts: Floats, out: Floats) -> Floats:
        """Put the rate in `out` and return it, and take note if it has no value."""
        self.system.rate(self.clock(t), amounts, out, self.baselines)
        if not math.isfinite(out.sum()):
            self.undefined = (self.clock(t), amounts.copy())
        return out

    def _excess(self, errors: Floats, amounts: Floats, absolute: Floats) -> float:
        """Return how many times too large the `errors` of a step to the state `amounts` are."""
        allowed = self.system.rows(np.maximum(np.abs(amounts), np.abs(self.amounts)))
        allowed *= min(self.slack * self.relative, LOOSEST_TOLERANCE)
        allowed += self.slack * absolute
        squares, count = self._sum_and_count(errors / allowed.ravel())
        return math.sqrt(squares / count) if math.isfinite(squares) else math.inf

    def _sum_and_count(self, errors: Floats) -> tuple[float, float]:
        """Return the sum of the squares of some weighted `errors`, and the count to average it by.

        The number of unknowns that share in them is their participation ratio, (Σ e²)² / Σ e⁴.
        """
        squares = np.square(errors)
        second, fourth = total(self.system.comm, [squares.sum(), squares @ squares]).tolist()
        count = float(self._steering_count)
        if 0 < fourth < math.inf:
            count = min(count, self._most_dilution * second * (second / fourth))
        return second, count
