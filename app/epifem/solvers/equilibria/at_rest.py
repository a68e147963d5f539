"""The equations of a steady state, G(U) = 0, and its linear stability."""

from typing import Self

import numpy as np

from epifem.arrays import Floats
from epifem.errors import NumericalError
from epifem.fem.system import System
from epifem.solvers.equilibria.mesh_waves import short_wave_growth
from epifem.solvers.equilibria.rightmost import RightmostSearch
from epifem.solvers.linear.resolvent import Resolvent
from epifem.solvers.linear.shells import LinearMap

# A relative change below this counts as none.
_TOLERANCE = 1e-9
# Newton's shift is the larger of these shares of the natural rate and of the stiffness. Less
# converges faster, but a conserved total makes J singular, to within its rounding.
_LEAST_SHARE_OF_RATE = 1e-9
_LEAST_SHARE_OF_STIFFNESS = 1e-13
# Up to this many times the estimate of rounding, or of Newton's shift, counts as noise.
_NOISE_MARGIN = 100
# The test for a neutral direction pushes the last compartment this many times as hard as the
# first, so that the push does not cancel in a conserved difference.
_PUSH_SPREAD = 2.7
# A response below this share of what a neutral direction would give shows that there is none.
_NEUTRAL_RESPONSE = 1e-4


class SteadyEquations:
    """The `Equations` of a steady state. Every method is collective.

    The formulas of `system` are held as at the time t. The state `amounts` sets the natural rate.
    It keeps its matrices from one solve to the next, so use it as a context manager if it solves.
    """

    tolerance = _TOLERANCE

    def __init__(self, system: System, t: float, amounts: Floats) -> None:
        self.system = system
        self.t = t
        self.looseness = 0.0
        self.rate = max(system.typical_rates(t, amounts))
        stiffness = system.jacobian.stiffness()
        self.newton_shift = max(
            _LEAST_SHARE_OF_RATE * self.rate, _LEAST_SHARE_OF_STIFFNESS * stiffness
        )
        self._amounts = amounts
        self._residual = np.zeros_like(amounts)
        self._resolvent = Resolvent(system.jacobian, system.regions, "steady_")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._resolvent.close()

    def residual(self, amounts: Floats) -> Floats:
        """Return G at the state `amounts`. If it is finite, `solve` then linearises there."""
        residual = self.system.rate(self.t, amounts)
        if np.isfinite(self.system.peaks(residual)).all():
            self._amounts = amounts
            self._residual = residual
        return residual

    def solve(self, shift: float, residual: Floats, sizes: Floats, keep: LinearMap) -> Floats:
        """Return the δ with (shift − J) δ = residual, among the changes that `keep` allows.

        Where a few individuals multiply, a long step would take them to the unstable zero. There
        the shift is raised by twice their rate of growth, so that the step at most doubles them.
        At a steady state this vanishes with the residual. It does not conserve totals, so the
        projection is part of the equations. Made afterwards, it would spoil Newton's convergence.
        """
        blocks = self.system.linearise(self.t, self._amounts).blocks
        slopes = blocks.diagonal(self.system.slopes_if_uniform()).ravel()
        per_head = self._residual / np.where(self._amounts > 0, self._amounts, np.inf)
        growth = np.maximum(np.minimum(slopes, per_head), 0)
        return self._resolvent.solve(shift + 2 * growth, residual, self.system.spread(sizes), keep)

    def slow_part(self, change: Floats, keep: LinearMap) -> Floats:
        """Return σ (σ − J)⁻¹ times a `change`, for Newton's tiny σ, projected by `keep`."""
        self.system.linearise(self.t, self._amounts)
        return self.newton_shift * keep(self._resolvent.exact(self.newton_shift)(keep(change)))

    def noise(self, amounts: Floats) -> Floats:
        """Return the change in each compartment that rounding alone can make at a state."""
        return _NOISE_MARGIN * self.system.rounding(self.t, amounts) / self.rate

    def is_solved_by(self, amounts: Floats) -> bool:
        """Return whether the state `amounts` is steady, to within the tolerance."""
        system = self.system
        change = system.peaks(
            system.rate(self.t, amounts, baselines=system.baselines(self.t, amounts))
        )
        return bool((change / self.rate <= self.tolerance * system.peaks(amounts)).all())

    def is_isolated(self) -> bool:
        """Return whether the last state has no neutral direction, as a conserved total gives.

        Along such a direction, (σ − J)⁻¹ would magnify a push by 1/σ.
        """
        system = self.system
        sizes = system.peaks(self._amounts)
        sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
        pushes = sizes * np.geomspace(1, _PUSH_SPREAD, len(sizes))
        push = np.where(system.is_fixed, 0.0, pushes[:, None]).ravel()
        try:
            response = system.peaks(self.solve(self.newton_shift, push, sizes, lambda x: x))
        except NumericalError:  # with a dense term, the solve itself may fail where J is singular
            return False
        return bool((response * self.newton_shift < _NEUTRAL_RESPONSE * sizes).all())

    def leading_eigenpair(
        self, amounts: Floats, start: Floats, units: Floats, keep: LinearMap, is_uneven: bool
    ) -> tuple[complex, Floats]:
        """Return the eigenvalue of J that has the largest real part, at the state `amounts`.

        `start` is a first vector, `units` is the size of each unknown in norms, and `keep` is the
        projection onto the changes that are allowed. The value comes with its mode or, if that
        `is_uneven`, with its envelope.
        """
        self.system.linearise(self.t, amounts)
        search = RightmostSearch(self.system, self._resolvent, self.rate, start, units, keep)
        found = search.find(is_uneven)
        self.looseness = max(self.looseness, found.looseness)
        return found.value, found.mode

    def unresolved_growth(self) -> float:
        """Return the fastest growth of waves too short for the mesh, after `leading_eigenpair`."""
        return short_wave_growth(self.system, _NOISE_MARGIN * self.newton_shift)
