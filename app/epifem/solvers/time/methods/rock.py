"""Stabilised explicit steps, which solve no equations.

The mass matrix is diagonal, so a stage is just one rate. Each step takes as many stages as the
stiffness of its length needs, which grows only as the square root (rock_scheme.py). The new state
is the old one plus a sum of rates, so it keeps every total that the rates keep.
"""

import math
from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from epifem.arrays import TINY, Floats
from epifem.fem.system import System
from epifem.parallel import total
from epifem.solvers.time.methods import rock_scheme as rock
from epifem.solvers.time.methods.integrator import Integrator
from epifem.solvers.time.methods.step_control import length_factor
from epifem.solvers.time.tolerances import Tolerances

# A step has at most this many stages. With more, the finishing ones would magnify the rounding of
# the others by over 1e8.
MOST_STAGES = 30
# The spectral radius of the Jacobian is taken as this many times its largest diagonal entry,
# by the degree of the elements. On regular meshes the true ratios are 2 and 1.5.
_RADIUS_PER_DIAGONAL = {1: 2.0, 3: 1.6}
# If the error of a rejected step shows a faster mode, the radius becomes this many times its rate.
_MARGIN = 1.15
# A step fails after this many rejections, which shorten it by a factor of up to 1e7.
_MOST_REJECTIONS = 10


class RockIntegrator(Integrator):
    """A method like ROCK4, with its own control of the error. See `Integrator`."""

    # It estimates the error of a partner that is one order lower than itself.
    slack = 20.0
    worth = 2
    interpolates_cheaply = True

    def __init__(
        self, system: System, amounts: Floats, tolerances: Tolerances, most_dilution: float
    ) -> None:
        super().__init__(system, amounts, tolerances, most_dilution)
        self._least_radius = 0.0  # which rejected steps have shown
        self._state, self._trial, self._first_rate = (_Work(system) for _ in range(3))
        self._rates = [_Work(system) for _ in range(rock.FINISHING_STAGES)]
        self._last_rate: Floats | None = None  # at the end of the last step, once it is needed

    def interpolate(self, t: float) -> Floats:
        """Return Hermite's cubic, whose error is less than that which the step has estimated."""
        assert self._last_start
        start, before, _ = self._last_start
        if self._last_rate is None:
            self._last_rate = self._rate(self.time, self.amounts, np.empty(self.system.size))
        size, change = self.time - start, self.amounts - before
        share = (t - start) / size
        bend = (1 - share) * (size * self._first_rate.values - change)
        bend += share * (change - size * self._last_rate)
        return np.asarray(before + share * (change + (1 - share) * bend))

    def close(self) -> None:
        for work in (self._state, self._trial, self._first_rate, *self._rates):
            work.vector.destroy()

    def _take(self, t: float, size: float, absolute: Floats) -> bool:
        system = self.system
        self._last_rate = None
        with np.errstate(all="ignore"):
            self._rate(t, self.amounts, self._first_rate.values)
            diagonal = system.linearise(self.clock(t), self.amounts).largest_diagonal()
            for _ in range(_MOST_REJECTIONS if diagonal < math.inf else 0):
                usual = _RADIUS_PER_DIAGONAL[system.space.degree] * diagonal
                self.radius = max(usual, self._least_radius)
                size = min(size, rock.reach(MOST_STAGES) / max(self.radius, TINY))
                scheme = rock.rock_scheme(rock.stages_to_reach(size * self.radius))
                self._take_first_stages(t, size, scheme)
                errors = self._take_finishing_stages(t, size, scheme)
                excess = self._excess(errors, self._state.values, absolute)
                self.proposed = size * length_factor(excess, rock.ERROR_ORDER)
                if excess <= 1:
                    self.amounts[:], self.time = self._state.values, t + size
                    return True
                needed = _MARGIN * self._rate_of_decay(errors, absolute)
                if self.radius < needed < math.inf:
                    self._least_radius = needed
                size = self.proposed
        return False

    def _take_first_stages(self, t: float, size: float, scheme: rock.RockScheme) -> None:
        """Follow the recurrence from the present state, into `_state`."""
        state, mixed, gains = self._state, self._trial, scheme.gains
        state.values[:] = self.amounts
        # This holds a stage's change over its gain, to which the next rate can simply be added.
        mixed.values[:] = self._first_rate.values
        for j, gain in enumerate(gains):
            if j:
                mixed.values *= scheme.carries[j] * gains[j - 1] / gain
                clock = self.clock(t + scheme.times[j] * size)
                self.system.add_rate(clock, state.values, mixed.values, self.baselines)
            state.add([size * gain], [mixed])

    def _take_finishing_stages(self, t: float, size: float, scheme: rock.RockScheme) -> Floats:
        """Bring `_state` to the end of the step, and return the estimate of its errors."""
        state, trial, rates = self._state, self._trial, self._rates
        for i, time in enumerate(t + size * scheme.times[-len(rates) :]):
            trial.values[:] = state.values
            trial.add(size * scheme.finishing[i, :i], rates[:i])
            self._rate(time, trial.values, rates[i].values)
            if time > (end := self.window[1]):
                # The last stage lies beyond the step, where formulas may have jumped. So their
                # course in time is continued by its reflection.
                earlier = self._rate(2 * end - time, trial.values, np.empty(self.system.size))
                rates[i].values += rates[i].values - earlier
        state.add(size * scheme.finishing[-1], rates)
        np.subtract(state.values, self.amounts, out=trial.values)
        trial.add(-size * scheme.companion, [self._first_rate, *rates])
        return trial.values

    def _rate_of_decay(self, errors: Floats, absolute: Floats) -> float:
        """Return the Rayleigh quotient of −J for some `errors`, in units of their tolerances.

        If a step was unstable, its errors are mostly the fastest mode, and this is that one's rate.
        """
        system = self.system
        product = np.zeros(system.size)
        system.jacobian.add_product(errors, product)
        scaled, scaled_product = system.rows(errors) / absolute, system.rows(product) / absolute
        weighted = scaled * system.space.weights
        sums = total(system.comm, [np.vdot(weighted, scaled_product), np.vdot(weighted, scaled)])
        return float(-sums[0] / sums[1])


class _Work:
    """An array of `values` of the size of a `system`'s state, which PETSc sees as a `vector`."""

    def __init__(self, system: System) -> None:
        self.values = np.zeros(system.size)
        self.vector = PETSc.Vec().createWithArray(self.values, comm=PETSc.COMM_SELF)

    def add(self, factors: Floats | Sequence[float], others: Sequence["_Work"]) -> None:
        """Add a linear combination of `others`, in one pass through the memory."""
        self.vector.maxpy(factors, [other.vector for other in others])
