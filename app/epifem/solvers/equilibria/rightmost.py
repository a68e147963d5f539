"""The rightmost eigenvalue of a Jacobian J: the one of largest real part, which decides stability.

Shift-and-invert finds the eigenvalue nearest the shift, which may not be it. So Krylov-Schur is run
on one L-stable time step, which approximates exp(size J) and so orders the modes by their real
parts. The step is as long as the modes that matter allow: those that grow or go on oscillating,
and the slowest of all.

Each step takes five exact solves with σ − J. Multigrid gives only rough ones, so on a large mesh
the Davidson method works on (σ − J)⁻¹ itself, and ranks the modes as the step would.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from epifem.arrays import Floats
from epifem.errors import NumericalError
from epifem.fem.system import System
from epifem.parallel import largest
from epifem.solvers.equilibria.mesh_waves import local_pace
from epifem.solvers.linear.resolvent import Resolvent
from epifem.solvers.linear.shells import LinearMap
from epifem.solvers.spectra.davidson import Complexes, Pencil, davidson_eigenpair
from epifem.solvers.spectra.principal import (
    leading_eigenpair,
    next_units,
    normalised,
    not_converged,
)
from epifem.solvers.time.methods import esdirk

# The step is no longer than the time of this share of the natural rate.
_SLOWEST_PACE = 1e-4
# It is shortened if the slowest mode is this many times too fast for it. Less factorises again
# more often.
_PACE_SLACK = 1.2
# That mode only checks the step, so a rough solve will do, with these restarts and basis, or steps.
_NEAREST_TOLERANCE = 1e-2
_NEAREST_RESTARTS = 50
_NEAREST_BASIS = 12
_NEAREST_STEPS = 100
# The (tolerance, restarts) of each attempt at the leading eigenvalue, and the size of its basis.
# The tolerance of any but the first is reported as its looseness.
_LEADING_ATTEMPTS = ((1e-9, 8), (1e-5, 30), (1e-3, 100))
_LEADING_BASIS = 30
# These are the (tolerance, steps) and the basis of the Davidson method, to the same end.
_DAVIDSON_GOALS = ((1e-9, 200), (1e-5, 600), (1e-3, 600))
_DAVIDSON_BASIS = 18
# With a dense term, these attempts come first, unless the stiffness is so many times the natural
# rate. The products that they take grow as the root of that.
_UNSHIFTED_ATTEMPTS = ((1e-8, 150), (1e-5, 300))
_MOST_LIFT = 2000


@dataclass(frozen=True, eq=False)
class Rightmost:
    """An eigenvalue, its mode or envelope, and any residual accepted in place of the tolerance."""

    value: complex
    mode: Floats
    looseness: float


@dataclass(frozen=True, eq=False)
class RightmostSearch:
    """A search for the rightmost eigenvalue. Every method is collective.

    Attributes:
        system: The system whose Jacobian is J, as it was last linearised.
        resolvent: The solver of σ − J.
        rate: The natural rate of the system.
        start: A first vector.
        units: The size of each unknown in norms.
        keep: The projection onto the changes that are allowed.
    """

    system: System
    resolvent: Resolvent
    rate: float
    start: Floats
    units: Floats
    keep: LinearMap

    def find(self, is_uneven: bool) -> Rightmost:
        """Return the eigenvalue with its mode or, if that `is_uneven`, with its envelope.

        The tail of an uneven mode matters, and only factors give it accurately.
        """
        if not (is_uneven or self.system.jacobian.is_assembled) and (found := self._unshifted()):
            return found
        shift = max(local_pace(self.system), _SLOWEST_PACE * self.rate) / esdirk.GAMMA
        if not is_uneven and (found := self._by_multigrid(shift)):
            return found
        return self._by_time_step(shift, is_uneven)

    def _by_time_step(self, shift: float, is_uneven: bool) -> Rightmost:
        """Find the eigenvalue from a step whose stages have a shift, or else a larger one."""
        comm, keep, units = self.system.comm, self.keep, self.units
        inverse = self.resolvent.exact(shift)
        needed = self._nearest_magnitude(inverse, shift) / esdirk.GAMMA
        if needed > _PACE_SLACK * shift:
            shift, inverse = needed, self.resolvent.exact(needed)
        size = 1 / (esdirk.GAMMA * shift)

        def solve_stage(share: float, right: Floats, guess: Floats) -> Floats:
            return inverse(shift * right)

        def advance(x: Floats) -> Floats:
            after, _, _ = esdirk.step(x, -self.resolvent.product(0.0, x), size, solve_stage)
            return np.asarray(after)

        def projected(x: Floats) -> Floats:
            return keep(advance(keep(x)))

        for attempt, (tolerance, restarts) in enumerate(_LEADING_ATTEMPTS):
            x = projected(self.start)
            pair = leading_eigenpair(
                projected, x, comm, tolerance, restarts, units, _LEADING_BASIS, by_magnitude=True
            )
            if pair is not None:
                factor, mode = pair
                if is_uneven:
                    mode = next_units(advance, mode, units * (self.start != 0), comm)
                value = esdirk.exponent_of(factor) / size
                return Rightmost(value, mode, tolerance if attempt else 0.0)
        raise not_converged()

    def _nearest_magnitude(self, inverse: LinearMap, shift: float) -> float:
        """Estimate |λ| for the eigenvalue nearest a shift, or else return the natural rate."""
        pair = None
        # With a dense term the solves may fail where J is singular, as it is at a fold.
        with suppress(NumericalError):
            pair = leading_eigenpair(
                lambda x: self.keep(inverse(self.keep(x))),
                self.start,
                self.system.comm,
                _NEAREST_TOLERANCE,
                _NEAREST_RESTARTS,
                self.units,
                _NEAREST_BASIS,
                by_magnitude=True,
            )
        if pair is None or pair[0] == 0:
            return self.rate
        return abs(shift - 1 / pair[0])

    def _by_multigrid(self, shift: float) -> Rightmost | None:
        """Do as `_by_time_step` does without factors, or return None if they are needed."""
        comm = self.system.comm
        solve = partial(
            davidson_eigenpair, start=self.start, units=self.units, basis=_DAVIDSON_BASIS, comm=comm
        )

        def amplification(values: Complexes) -> Floats:
            """Return the factors by which the step multiplies modes, given their 1 / (σ − λ)."""
            exponents = (shift - 1 / values) / (esdirk.GAMMA * shift)
            return np.asarray(np.abs(esdirk.stability_function(exponents)))

        pencil = self._pencil(shift)
        roughly = [(_NEAREST_TOLERANCE, _NEAREST_STEPS)]
        if not (pencil and (nearest := solve(pencil, merit=np.abs, goals=roughly))):
            return None
        needed = abs(shift - 1 / nearest.value) / esdirk.GAMMA
        if needed > _PACE_SLACK * shift:
            shift, pencil = needed, self._pencil(needed)
        if not (pencil and (pair := solve(pencil, merit=amplification, goals=_DAVIDSON_GOALS))):
            return None
        looseness = pair.residual if pair.residual > _DAVIDSON_GOALS[0][0] else 0.0
        return Rightmost(shift - 1 / pair.value, normalised(pair.mode, comm), looseness)

    def _pencil(self, shift: float) -> Pencil | None:
        """Return the eigenproblem of (shift − J)⁻¹, or None if that is to be factorised."""
        cycle, keep = self.resolvent.cycle(shift), self.keep
        if cycle is None:
            return None
        return Pencil(
            n=keep,
            m=lambda x: keep(self.resolvent.product(shift, x)),
            k=lambda x: keep(cycle(x)),
        )

    def _unshifted(self) -> Rightmost | None:
        """Find the eigenvalue by products with J alone, or return None if J is too stiff.

        With a dense term that is far cheaper than time steps, each of whose solves is an iteration.
        """
        comm, jacobian = self.system.comm, self.system.jacobian
        fastest = float(largest(comm, np.abs(jacobian.blocks.values).max(initial=0.0)))
        # This lifts the eigenvalues that matter above the zeros of the projection.
        lift = 2 * (self.rate + fastest + jacobian.stiffness())
        if lift > _MOST_LIFT * self.rate:
            return None

        def lifted(x: Floats) -> Floats:
            allowed = self.keep(x)
            product = lift * allowed
            jacobian.add_product(allowed, product)
            return self.keep(product)

        for attempt, (tolerance, restarts) in enumerate(_UNSHIFTED_ATTEMPTS):
            share = tolerance * self.rate / lift
            pair = leading_eigenpair(
                lifted, self.start, comm, share, restarts, self.units, _LEADING_BASIS
            )
            if pair is not None:
                return Rightmost(pair[0] - lift, pair[1], tolerance if attempt else 0.0)
        return None
