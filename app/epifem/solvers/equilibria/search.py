"""Pseudo-transient continuation and Newton's method, for a steady state or a periodic orbit.

A step solves (σ − J) δ = r. With a large shift σ that is an implicit Euler step of length 1/σ,
which follows the dynamics. The steps lengthen until they are Newton's (Kelley and Keyes, SIAM J.
Numer. Anal. 35, 1998). Steps that would turn a growing infection negative are refused, so the
search does not end at an unstable disease-free state, while long steps damp the oscillations
around an unstable endemic one.

A step's strain is its relative change divided by the most that is allowed. A step is refused if
its strain is above 1, and the strain of one that is taken sets the length of the next.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Protocol

import numpy as np

from epifem.arrays import TINY, Floats
from epifem.errors import NumericalError
from epifem.fem.system import System
from epifem.parallel import largest, total
from epifem.solvers.equilibria.invariants import Invariants
from epifem.solvers.linear.shells import LinearMap

# The continuation has this many rounds of so many steps. More would be slower to give up.
_ROUNDS = 6
_STEPS_PER_ROUND = 50
# A round does not count if it has ended this share of its way from where it began, for then a front
# may be crossing the habitat. That is allowed this many steps for each node across the mesh.
_HEADWAY = 0.5
_CROSSING_STEPS = 10
# Newton's method has this many steps, each of which is tried at so many lengths, by halving.
_NEWTON_STEPS = 25
_MOST_LENGTHS = 12

# The first shift is this many times the natural rate. More follows the dynamics more closely.
_FIRST_SHIFT = 3
# After a refusal, the step is the shorter of two: the refused one divided by this factor, and the
# last one whose strain was noticeable times this factor.
_BACKOFF = 4
_NOTICEABLE_STRAIN = 0.01
# The next step aims at this strain: more takes fewer steps, and has more refused. It is between
# these multiples of the last step. The offset keeps a strain of zero from being a divisor.
_TARGET_STRAIN = 0.7
_LEAST_LENGTHENING = 0.8
_MOST_LENGTHENING = 100
_STRAIN_OFFSET = 1e-9

# A step may raise or lower a living compartment by these multiples of its size. Another may rise
# by its size, and fall by this share. More lets the steps stray further from the dynamics.
_LIVING_RISE = 3
_LIVING_FALL = 2
_OTHER_FALL = 0.6
# A living compartment has turned negative if it is below zero by this share of its top, plus this
# share of what is left of the living. Less would refuse the undershoots of a discretisation.
_UNDERSHOOT = 0.1
_TRACE_UNDERSHOOT = 1e-9
# A compartment that cannot cross zero loses at most this share at any node in a step.
_MOST_LOSS = 0.99
# A compartment's size is at least this share of its highest, so that one that vanishes converges.
_LEAST_SIZE = 1e-6

# Steps have stopped shrinking if one is over this share of the last. They then count as noise if
# they are within this many times the tolerance.
_STAGNATION = 0.7
_NOISE_TOLERANCES = 300
# Newton's method is heading for extinction once the living are down to this share of their start.
_NEWTON_EXTINCTION = 1e-6
# Extinction is tested once the living's share is below this many times `newton_shift` / `rate`.
_DWINDLED = 300
# A Newton step must then still change the living by this share, since they are heading for zero,
_STILL_DYING = 0.25
# and the others by less than this, or else the living may only be in a trough.
_AT_REST = 1e-4
# The living are also scaled down by the first of these factors. Their rate of change per head must
# then stay the same, to within the second number times the equations' `rate`.
_TRACE = 1e-100
_LINEAR = 0.1
# A compartment grows without bound if it is this many times its first size, and a step with a
# shift within this factor of the least still changes it by this share. So does one this vast.
_GROWN = 1e3
_NEARLY_NEWTON = 1e3
_STILL_GROWING = 0.2
_VAST = 1e100


class Equations(Protocol):
    """The equations r(U) = 0 of an equilibrium, whose Jacobian is J. Every method is collective.

    Attributes:
        system: The system whose state U is.
        rate: A natural size of the shift σ.
        newton_shift: The σ of Newton's method, which is above zero since J may be singular.
        tolerance: The relative change that counts as none.
        looseness: The largest relative residual that has been accepted in place of a tolerance,
            for the equilibrium or for its stability. It is 0 if every tolerance was met.
    """

    system: System
    rate: float
    newton_shift: float
    tolerance: float
    looseness: float

    def residual(self, amounts: Floats) -> Floats:
        """Return r at the state `amounts`. If it is finite, `solve` then linearises there."""

    def solve(self, shift: float, residual: Floats, sizes: Floats, keep: LinearMap) -> Floats:
        """Return the δ with (shift − J) δ = residual, given each compartment's size.

        `keep` is the projection onto the changes that keep the conserved sums, as `residual` does.
        """

    def noise(self, amounts: Floats) -> Floats:
        """Return the change in each compartment that rounding alone can make at a state."""


class NoEquilibrium(NumericalError):
    """The search did not converge. The message says how."""


class _Ending(Enum):
    UNFINISHED = auto()
    CONVERGED = auto()
    DIED_OUT = auto()


@dataclass(eq=False)
class _Continuation:
    """Where a pseudo-transient continuation has got to."""

    amounts: Floats
    residual: Floats
    shift: float
    straining_shift: float  # of the last step whose strain was noticeable
    first_peaks: Floats  # each compartment's peak when it was first above zero
    integral: Floats  # of the state over this round's pseudo-time
    elapsed: float = 0.0  # this round's pseudo-time
    way: float = 0.0  # the sum of the sizes of this round's steps
    last_change: float = np.inf
    restless_row: int = 0  # the compartment that the last step changed most


class EquilibriumSearch:
    """A search for a solution of `equations` that keeps the `invariants`. All is collective.

    `living` are the rows, such as the infected, that must not all be zero there. It may be empty.
    """

    def __init__(self, equations: Equations, invariants: Invariants, living: Sequence[int]) -> None:
        self.equations = equations
        self.system = equations.system
        self.invariants = invariants
        self._is_living = np.isin(np.arange(self.system.shape[0]), living)
        self._highest = np.zeros(self.system.shape[0])  # each compartment's peak so far

    def pseudo_transient_continuation(
        self, amounts: Floats, accept_unstable: bool = True
    ) -> Floats | None:
        """Find the equilibrium that a state leads to, or return None if the living die out.

        This is pseudo-transient continuation from `amounts`. Steps that do not converge may be
        circling an unstable equilibrium, so with `accept_unstable` each round ends with Newton's
        method from their mean. If all fails, `NoEquilibrium` is raised.
        """
        shift = _FIRST_SHIFT * self.equations.rate
        residual = self._residual(amounts)
        peaks = self.system.peaks(amounts)
        path = _Continuation(amounts, residual, shift, shift, peaks, np.zeros_like(amounts))
        space = self.system.space
        crossing_steps = _CROSSING_STEPS * space.node_count ** (1 / space.dimension)
        rounds = 0
        while rounds < _ROUNDS:
            start = path.amounts
            for _ in range(_STEPS_PER_ROUND):
                outcome = self._advance(path)
                if outcome is _Ending.CONVERGED:
                    return path.amounts
                if outcome is _Ending.DIED_OUT:
                    return None
            if crossing_steps > 0 and self._is_crossing(start, path):
                crossing_steps -= _STEPS_PER_ROUND
            else:
                rounds += 1
                if accept_unstable and path.elapsed:
                    centre = self.newton(path.integral / path.elapsed)
                    if centre is not None:
                        return centre
            path.residual = self._residual(path.amounts)  # which linearises there again
            path.integral = np.zeros_like(amounts)
            path.elapsed = path.way = 0.0
        row = path.restless_row
        has_grown = self.system.peaks(path.amounts)[row] > _GROWN * path.first_peaks[row]
        how = "grows without bound" if has_grown else "keeps changing"
        raise NoEquilibrium(f"{self.system.model.labels[row]} {how}")

    def newton(self, amounts: Floats) -> Floats | None:
        """Find the equilibrium near `amounts` by damped Newton steps, or else return None."""
        highest = self._highest
        equilibrium = self._damped_newton(amounts)
        if equilibrium is None:
            # Steps that led nowhere must not set the sizes by which later ones are judged.
            self._highest = highest
        return equilibrium

    def _damped_newton(self, amounts: Floats) -> Floats | None:
        self._highest = np.maximum(self._highest, self.system.peaks(amounts))
        residual = self._finite_residual(amounts)
        extinct = _NEWTON_EXTINCTION * self._living_share(amounts)
        last_change = np.inf
        for _ in range(_NEWTON_STEPS):
            if residual is None or self._living_share(amounts) <= extinct:
                return None
            step = self._step(self.equations.newton_shift, amounts, residual)
            strains, changes = self._strains_and_changes(amounts, step)
            for _ in range(_MOST_LENGTHS):
                if strains.max() <= 1:
                    break
                step /= 2
                strains, _ = self._strains_and_changes(amounts, step)
            else:
                return None
            amounts = amounts + step
            residual = self._finite_residual(amounts)
            if residual is not None and self._is_converged(changes.max(), last_change):
                return amounts
            last_change = changes.max()
        return None

    def _advance(self, path: _Continuation) -> _Ending:
        """Try one step of the continuation, and choose the shift of the next."""
        step = self._step(path.shift, path.amounts, path.residual)
        strains, changes = self._strains_and_changes(path.amounts, step)
        strain = strains.max()
        amounts = path.amounts + step
        residual = self._finite_residual(amounts) if strain <= 1 else None
        if residual is None:
            path.shift = max(_BACKOFF * path.shift, path.straining_shift / _BACKOFF)
            return _Ending.UNFINISHED

        has_fallen = self._living_share(amounts) < self._living_share(path.amounts)
        path.amounts = amounts
        path.residual = residual
        path.restless_row = int(changes.argmax())
        is_newton = path.shift <= self.equations.newton_shift
        if is_newton and self._is_converged(changes.max(), path.last_change):
            return _Ending.CONVERGED
        if has_fallen and self._has_died_out(amounts, residual):
            return _Ending.DIED_OUT
        peaks = self.system.peaks(amounts)
        path.first_peaks = np.where(path.first_peaks > 0, path.first_peaks, peaks)
        self._require_bounded(path, changes)

        path.integral = path.integral + amounts / path.shift
        path.elapsed += 1 / path.shift
        path.way += float(total(self.system.comm, np.abs(step).sum()))
        path.last_change = changes.max()
        if strain > _NOTICEABLE_STRAIN:
            path.straining_shift = path.shift
        ideal = _TARGET_STRAIN / (strain + _STRAIN_OFFSET)
        lengthening = np.clip(ideal, _LEAST_LENGTHENING, _MOST_LENGTHENING)
        path.shift = max(path.shift / lengthening, self.equations.newton_shift)
        return _Ending.UNFINISHED

    def _is_crossing(self, start: Floats, path: _Continuation) -> bool:
        """Tell whether a round from a `start` has made headway, with peaks that have not soared."""
        system = self.system
        headway = total(system.comm, np.abs(path.amounts - start).sum())
        has_soared = system.peaks(path.amounts) > _LIVING_RISE * system.peaks(start)
        return bool(headway > _HEADWAY * path.way and not has_soared.any())

    def _require_bounded(self, path: _Continuation, changes: Floats) -> None:
        """Give up on what still grows by a good share at each of the longest steps, or is vast."""
        peaks = self.system.peaks(path.amounts)
        is_unbounded = peaks > _VAST * path.first_peaks
        if path.shift < _NEARLY_NEWTON * self.equations.newton_shift:
            has_grown = (peaks > _GROWN * path.first_peaks) & (peaks >= self._highest)
            is_unbounded |= has_grown & (changes > _STILL_GROWING) & ~self._is_living
        if is_unbounded.any():
            name = self.system.model.labels[int(is_unbounded.argmax())]
            raise NoEquilibrium(f"{name} grows without bound")

    def _residual(self, amounts: Floats) -> Floats:
        """Return the residual at a state, and note the state's peaks."""
        self._highest = np.maximum(self._highest, self.system.peaks(amounts))
        return self.equations.residual(amounts)

    def _finite_residual(self, amounts: Floats) -> Floats | None:
        """Return the residual at a state, or None if it has no value there."""
        try:
            residual = self._residual(amounts)
        except NumericalError:
            return None
        return residual if np.isfinite(self.system.peaks(residual)).all() else None

    def _living_share(self, amounts: Floats) -> float:
        """Return how much of the living is left, as a share of the most that there has been."""
        shares = self.system.peaks(amounts) / np.maximum(self._highest, TINY)
        return float(shares[self._is_living].max()) if self._is_living.any() else 1.0

    def _sizes(self, amounts: Floats) -> Floats:
        """Return each compartment's peak, or else a floor, which for the living falls with them."""
        shares = np.where(self._is_living, self._living_share(amounts), 1.0)
        return np.maximum(self.system.peaks(amounts), _LEAST_SIZE * self._highest * shares)

    def _step(self, shift: float, amounts: Floats, residual: Floats) -> Floats:
        """Return the step δ for a shift, limited and projected so as to keep the invariants."""
        system = self.system
        sizes = self._sizes(amounts)
        # An empty compartment takes the size that it would soon gain, or else the largest, or 1.
        sizes = np.where(sizes > 0, sizes, system.peaks(residual) / self.equations.rate)
        sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
        project = self.invariants.projection(system, np.abs(amounts))
        step = self.equations.solve(shift, project(residual), sizes, project)
        step = step.reshape(system.shape)
        for row in self.invariants.positive:
            field = amounts.reshape(system.shape)[row]
            step[row] = np.where(field > 0, np.maximum(step[row], -_MOST_LOSS * field), step[row])
        return project(step.ravel())

    def _strains_and_changes(self, amounts: Floats, step: Floats) -> tuple[Floats, Floats]:
        """Return each compartment's strain under a step, and its relative change beyond noise."""
        system, is_living = self.system, self._is_living
        sizes = self._sizes(amounts)
        moves = step.reshape(system.shape)
        ends = (amounts + step).reshape(system.shape)
        # The largest rise and fall, and how far above and below zero the step ends.
        local = [values.max(axis=1, initial=0.0) for values in (moves, -moves, ends, -ends)]
        rise, fall, top, depth = largest(system.comm, local)
        if not np.isfinite([rise, fall]).all():
            return np.full(len(sizes), np.inf), np.full(len(sizes), np.inf)

        noise = self.equations.noise(amounts)
        divisors = np.where(sizes > 0, sizes, np.inf)
        rise = np.maximum(rise - noise, 0) / divisors
        fall = np.maximum(fall - noise, 0) / divisors
        has_appeared = (sizes == 0) & (top + depth > noise)
        changes = np.where(has_appeared, 1.0, np.maximum(rise, fall))
        strains = np.where(
            is_living,
            np.maximum(rise / _LIVING_RISE, fall / _LIVING_FALL),
            np.maximum(rise, fall / _OTHER_FALL),
        )
        share_left = (top[is_living] / np.maximum(self._highest[is_living], TINY)).max(initial=0.0)
        allowed_depth = _UNDERSHOOT * top + _TRACE_UNDERSHOOT * share_left * self._highest
        strains = np.where(is_living & (depth > allowed_depth), np.inf, strains)
        # The past only follows the present, by linear equations, and may ring about zero meanwhile.
        return np.where(system.is_memory, 0.0, strains), changes

    def _is_converged(self, change: float, last_change: float) -> bool:
        """Return whether steps are negligible, or are small and have stopped shrinking.

        The size of the latter is noted in the equations' `looseness`.
        """
        tolerance = self.equations.tolerance
        is_noise = _STAGNATION * last_change < change <= _NOISE_TOLERANCES * tolerance
        if is_noise and change > tolerance:
            self.equations.looseness = max(self.equations.looseness, float(change))
        return change <= tolerance or is_noise

    def _has_died_out(self, amounts: Floats, residual: Floats) -> bool:
        """Return whether the living are all but gone, and not in a trough while others recover."""
        # At R0 = 1 they dwindle so slowly that the least shift holds them up.
        if (
            self._living_share(amounts)
            > _DWINDLED * self.equations.newton_shift / self.equations.rate
        ):
            return False
        step = self._step(self.equations.newton_shift, amounts, residual)
        _, changes = self._strains_and_changes(amounts, step)
        others = changes[~self._is_living].max(initial=0.0)
        living = changes[self._is_living].max(initial=0.0)
        seem_to_die = bool(others < _AT_REST and living > _STILL_DYING)
        return seem_to_die and self._is_linear(amounts, residual)

    def _is_linear(self, amounts: Floats, residual: Floats) -> bool:
        """Return whether the `residual` of the living is proportional to their `amounts`.

        It is not if few at the start of a period make a large outbreak within it. They may then be
        heading for an orbit that starts in a deep trough, and not for zero.
        """
        system, is_living = self.system, self._is_living
        scales = np.repeat(np.where(is_living, _TRACE, 1.0), system.shape[1])
        of_trace = self._finite_residual(scales * amounts)
        self._residual(amounts)  # which linearises there again
        if of_trace is None:
            return True
        misfit = system.peaks(of_trace / scales - residual)[is_living].max()
        return bool(misfit < _LINEAR * self.equations.rate * system.peaks(amounts)[is_living].max())
