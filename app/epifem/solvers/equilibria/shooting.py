"""The equations of a periodic orbit by single shooting, and the orbit's stability.

An orbit solves P(U) − U = 0, where P runs the system for one period. The derivative of P is the
monodromy operator M of the system linearised along that run. The method is Newton-Krylov: GMRES
needs only products with M, so M is never formed.
"""

from contextlib import ExitStack
from typing import Self

import numpy as np
from petsc4py import PETSc

from epifem.arrays import Floats
from epifem.fem.system import System
from epifem.model.regime import Regime
from epifem.solvers.linear.shells import LinearMap, as_matrix
from epifem.solvers.spectra.floquet import PeriodMap, leading_multiplier
from epifem.solvers.spectra.principal import next_units
from epifem.solvers.spectra.time_grid import period_grid
from epifem.solvers.time.stepper import Control, Stepper
from epifem.solvers.time.trajectory import Trajectory
from epifem.study.settings import TIGHTEST_TOLERANCE

# The steps are this many times tighter than the orbit, whose error is that of a period divided by
# 1 − multiplier. The orbit's own tolerance goes no lower than the second number.
_TIGHTER = 100
_TIGHTEST_ORBIT = 1e-11
# The shift of Newton's method. More is slower, and less magnifies noise in a neutral direction.
_LEAST_SHIFT = 1e-7
# The tolerance of M in Newton's method, which affects only how fast that converges.
_NEWTON_TOLERANCE = 1e-4
# GMRES stops at this relative residual, or at this share of a time step's tolerance in each
# unknown. Each iteration costs a period, and each vector kept before a restart costs memory.
_GMRES_TOLERANCE = 1e-3
_GMRES_NOISE_SHARE = 0.01
_GMRES_RESTART = 80
_GMRES_ITERATIONS = 400
# Up to this many times the estimate of rounding counts as noise.
_NOISE_MARGIN = 100
# The grid is refined up to this many times for one change.
_MOST_REFINEMENTS = 8
# A guess of the leading mode gets this share of the first vector, so that it lacks no mode.
_RESEED = 1e-3
# The multiplier is found again only if its mode's steps err by this many times what is allowed.
_REFIT_SLACK = 10


class Shooting:
    """The `Equations` of an orbit, and the `PeriodicSystem` of small changes to it.

    Use it as a context manager, which frees its PETSc objects. Every method is collective.
    `trajectory` is the period that starts from the last state given to `residual`.

    Args:
        system: The equations.
        regime: The start and the length of the period.
        amounts: A first state at the start of the period.
        tolerance: The relative error that the orbit and its multiplier may have.
    """

    rate = 1.0  # pseudo-time is counted in periods
    newton_shift = _LEAST_SHIFT
    backward = False

    def __init__(self, system: System, regime: Regime, amounts: Floats, tolerance: float) -> None:
        self.system = system
        self.regime = regime
        self.jacobian = system.jacobian
        self.tolerance = max(tolerance, _TIGHTEST_ORBIT)
        self.looseness = 0.0
        self._multiplier_tolerance = tolerance
        self._resources = ExitStack()
        control = Control(max(tolerance / _TIGHTER, TIGHTEST_TOLERANCE), one_step=False)
        self._stepper = self._resources.enter_context(Stepper(system, amounts, control, regime.t))
        self._monodromy = self._resources.enter_context(self._period_map(_NEWTON_TOLERANCE))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._resources.close()

    def residual(self, amounts: Floats) -> Floats:
        """Run one period from the state `amounts`, and return the change."""
        breaks = self._monodromy.grid.breaks
        self.trajectory = Trajectory(self._stepper, breaks[0], breaks[-1], amounts)
        return self.trajectory.final - amounts

    def solve(self, shift: float, residual: Floats, sizes: Floats, keep: LinearMap) -> Floats:
        """Return the δ with (shift + 1 − M) δ = residual, or NaN if GMRES does not converge.

        Norms measure each compartment by its entry in `sizes`. M keeps the conserved sums by
        itself, so this has no use for `keep`.
        """
        monodromy, comm = self._monodromy, self.system.comm
        units = monodromy.units = np.repeat(sizes, self.system.shape[1])
        if shift < self.rate:  # only a step of more than a period depends much on M
            _fit_grid(monodromy, np.abs(self.trajectory.final))
        right = PETSc.Vec().createWithArray(residual / units, comm=comm)
        step = right.duplicate()
        ksp = PETSc.KSP().create(comm)
        try:
            ksp.getPC().setType("none")
            ksp.setGMRESRestart(_GMRES_RESTART)
            # Below the noise of a period, a neutral direction would be magnified.
            noise = _GMRES_NOISE_SHARE * self._stepper.control.tolerance * right.getSize() ** 0.5
            ksp.setTolerances(rtol=_GMRES_TOLERANCE, atol=noise, max_it=_GMRES_ITERATIONS)
            with as_matrix(lambda x: (1 + shift) * x - monodromy(x), units, right) as shell:
                ksp.setOperators(shell)
                ksp.solve(right, step)
            if ksp.getConvergedReason() > 0:
                return np.array(step.array_r) * units
            return np.full_like(units, np.nan)
        finally:
            for resource in (ksp, step, right):
                resource.destroy()

    def noise(self, amounts: Floats) -> Floats:
        """Return the change in each compartment that rounding alone can make in a period."""
        return _NOISE_MARGIN * self.system.rounding(self.regime.t, amounts) * self._monodromy.period

    def leading_eigenpair(
        self, amounts: Floats, start: Floats, units: Floats, keep: LinearMap, is_uneven: bool
    ) -> tuple[complex, Floats]:
        """Return the Floquet multiplier of largest magnitude, for the orbit through `amounts`.

        `start` is a first vector, `units` is the size of each unknown in norms, and `keep` is the
        projection onto the changes that are allowed. The value comes with its mode or, if that
        `is_uneven`, with its envelope.
        """
        self.residual(amounts)
        with self._period_map(self._multiplier_tolerance) as monodromy:
            monodromy.units = units

            def projected(x: Floats) -> Floats:
                return keep(monodromy(keep(x)))

            mode = projected(monodromy(start))
            if not self.system.peaks(mode).any():  # an event wipes out every change
                return 0j, units
            _fit_grid(monodromy, mode)
            while True:
                guess = mode + _RESEED * start
                value, mode = leading_multiplier(monodromy, projected, guess, by_magnitude=True)
                if not _fit_grid(monodromy, mode, _REFIT_SLACK):
                    break
            self.looseness = max(self.looseness, monodromy.looseness)
            if is_uneven:
                mode = next_units(monodromy, mode, units * (start != 0), self.system.comm)
            return value, mode

    def move_to(self, t: float) -> None:
        """Bring `jacobian` to the time t of the trajectory."""
        self.system.linearise(t, self.trajectory.at(t))

    def events(self, t: float, x: Floats) -> Floats:
        """Return a small change x after the events at the time t, by the Jacobian of each."""
        system = self.system
        amounts = self.trajectory.at(t)
        for number in system.timeline.events_at(t):
            jacobian = system.event_jacobian(number, t, amounts)
            x = x + self._by_dilution(amounts, x)
            amounts = system.after_event(number, t, amounts)
            after = np.zeros_like(x)
            jacobian.add_product(system.rows(x), system.rows(after))
            after[system.is_fixed.ravel()] = 0
            x = after - self._by_dilution(amounts, after)
        return x

    def _by_dilution(self, amounts: Floats, x: Floats) -> Floats:
        """Return the change in some `amounts` that thins them as x's change in a driven ρ does."""
        system, stretch = self.system, self.system.stretch
        if stretch.size_row is None:
            return np.zeros_like(x)
        return (stretch.dilution(system.rows(amounts)) * system.rows(x)[stretch.size_row]).ravel()

    def _period_map(self, tolerance: float) -> PeriodMap:
        return PeriodMap(self, period_grid(self.system, self.regime, tolerance), tolerance)


def _fit_grid(monodromy: PeriodMap, x: Floats, slack: float = 1.0) -> bool:
    """Refine the steps until they follow the change x, and return whether any were refined."""
    for refinements in range(_MOST_REFINEMENTS):
        monodromy(x)
        if not monodromy.refine(slack):
            return refinements > 0
    return True
