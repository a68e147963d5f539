"""Floquet theory for a linear system x' = J(t) x whose coefficients repeat.

The monodromy operator, or period map, takes x through one period. Its eigenvalues are the Floquet
multipliers, and the logarithm of the largest, divided by the period, is the growth rate. The
operator is never formed: each product with it is one period of ESDIRK steps on a `TimeGrid`.
"""

import itertools
import math
from collections.abc import Callable
from typing import Self

import numpy as np

from epifem.arrays import Floats
from epifem.errors import NumericalError
from epifem.parallel import anywhere, largest, total
from epifem.solvers.linear.shells import LinearMap
from epifem.solvers.linear.step_solver import Preconditioning, StepSolver
from epifem.solvers.spectra.balancing import RAISED_FLOOR, outruns_floats, without_dips
from epifem.solvers.spectra.periodic_system import PeriodicSystem
from epifem.solvers.spectra.principal import (
    LEAST_UNIT,
    Eigenpair,
    envelope_of,
    leading_eigenpair,
    normalised,
    not_converged,
    too_uneven,
)
from epifem.solvers.spectra.time_grid import TimeGrid, relative_error
from epifem.solvers.time.methods import esdirk

# Linear solves go to this share of the tolerance, so that the map is linear to within it, but no
# further than rounding allows. They fail after so many iterations.
_SOLVE_SHARE = 1e-3
_TIGHTEST_SOLVE = 1e-13
_MOST_ITERATIONS = 1000
# A compartment below this share of the largest counts as empty, and takes the largest's unit.
_EMPTY = 1e-30

# A norm is found again, with scaling, if its largest square is not between these.
_SAFE_SQUARES = (1e-200, 1e200)

# The search for the growth rate gives up after this many rounds.
_MOST_ROUNDS = 40
# A mode is found when a period changes its shape by this share of the tolerance.
_MODE_SHARE = 0.1
# A first guess whose shape changes by more than this is too rough to fit the steps to.
_ROUGH_MISMATCH = 1e-2
# Nor are they fitted while x grows or falls by more than this exponent in a period, unless that
# goes on for so many rounds.
_MOST_LOG_GAIN = 1
_ROUNDS_BEFORE_FITTING = 3
# The guess of an uneven mode is at least this share of its units, so that it hides no strain.
_LEAST_SHARE_OF_UNIT = 1e-4

# Krylov-Schur goes no further than this. Each product costs a period, so it tries a small basis
# first, then a large one, and last a rough tolerance. These are (restarts, size of the basis).
_TIGHTEST_MULTIPLIER = 1e-11
_QUICK_ATTEMPT = (4, 7)
_FULL_ATTEMPT = (10, 30)
_ROUGH_ATTEMPT = (60, 30)
_ROUGH_TOLERANCE = 1e-4

type StepObserver = Callable[[float, Floats], None]


class PeriodMap:
    """The monodromy operator of x' = (J − rate) x. Every method is collective.

    It steps a `system` on a `grid`, which `refine` fits in place to the relative `tolerance`. Use
    it as a context manager, which frees its PETSc objects.

    Attributes:
        rate: A rate of growth to take away, which keeps x near its first size and the steps long.
        units: The size by which each unknown is divided in norms.
        looseness: The residual that `leading_multiplier` last had to accept, or 0 if it met the
            tolerance.
    """

    def __init__(self, system: PeriodicSystem, grid: TimeGrid, tolerance: float) -> None:
        self.system = system
        self.grid = grid
        self.tolerance = tolerance
        self.period = grid.breaks[-1] - grid.breaks[0]
        self.comm = system.jacobian.space.comm
        self.shape = system.jacobian.shape
        self.rate = 0.0
        self.looseness = 0.0
        self.units = np.ones(math.prod(self.shape))
        self._errors: list[float] = []  # of the last period's steps, in the order they were taken
        options = {
            "ksp_rtol": max(_SOLVE_SHARE * tolerance, _TIGHTEST_SOLVE),
            "ksp_max_it": _MOST_ITERATIONS,
        }
        self._step_solver = StepSolver(system.jacobian, options, "period_")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._step_solver.close()

    def __call__(self, x: Floats, watch: StepObserver | None = None) -> Floats:
        """Return x after one period.

        At both ends of each step, `watch` gets its length and x, with the system at that time.
        """
        system, watch = self.system, watch or (lambda *_: None)
        self._weights = 1 / self.units
        self._errors = []
        x = x.copy()
        x[system.jacobian.is_fixed.ravel()] = 0  # or they would be a mode, with multiplier 1
        for times, end in self.grid.in_order(system.backward):
            if system.backward:
                x = self._cross(times, system.events(end, x), watch)
            else:
                x = system.events(end, self._cross(times, x, watch))
        return x

    def refine(self, slack: float = 1.0) -> bool:
        """Split the last period's steps that erred by over `slack` times what is allowed.

        Return whether there were any.
        """
        errors = np.array(self._errors)
        return self.grid.refine(errors, slack * self.tolerance, self.system.backward)

    def fit_units(self, x: Floats) -> None:
        """Set the `units` of each compartment to its Euclidean norm in x."""
        sizes = self._row_norms(x)
        sizes = np.where(sizes > _EMPTY * sizes.max(), sizes, sizes.max())
        self.units = np.repeat(sizes, self.shape[1])

    def norms(self, x: Floats) -> Floats:
        """Return the Euclidean norm of each compartment's part of x, in `units`."""
        return self._row_norms(x / self.units)

    def norm(self, x: Floats) -> float:
        """Return the Euclidean norm of all of x, in `units`."""
        return math.hypot(*self.norms(x))

    def _row_norms(self, x: Floats) -> Floats:
        """Return the Euclidean norm of each compartment's part of x, however small or large."""
        rows = x.reshape(self.shape)
        with np.errstate(over="ignore"):
            squares = total(self.comm, (rows**2).sum(axis=1))
        if _SAFE_SQUARES[0] < squares.max() < _SAFE_SQUARES[1]:
            return np.sqrt(squares)
        peak = float(largest(self.comm, np.abs(x).max(initial=0.0)))
        if not 0 < peak < math.inf:
            return np.sqrt(squares)
        return peak * np.sqrt(total(self.comm, ((rows / peak) ** 2).sum(axis=1)))

    def _cross(self, times: list[float], x: Floats, watch: StepObserver) -> Floats:
        """Return x at the last of the times of one smooth stretch, given x at the first."""
        self.system.move_to(times[0])
        slope = -self.rate * x
        self.system.jacobian.add_product(x, slope)
        for start, end in itertools.pairwise(times):
            watch(abs(end - start), x)
            x, slope = self._step(x, slope, start, end)
            watch(abs(end - start), x)
        return x

    def _step(self, x: Floats, slope: Floats, start: float, end: float) -> tuple[Floats, Floats]:
        """Return x and its slope after one ESDIRK step, and record the step's relative error."""
        size = abs(end - start)

        def solve(share: float, right: Floats, guess: Floats) -> Floats:
            self.system.move_to(start + share * (end - start))
            shift = 1 / (esdirk.GAMMA * size)
            stage = np.empty_like(right)
            for _ in Preconditioning:  # a solve that has failed leads to a stronger kind
                self._step_solver.update(shift, self._weights, self.rate)
                if self._step_solver.solve(shift * self._weights * right, stage, guess):
                    return stage
            raise NumericalError(
                "A linear solve within the period did not converge. That happens if the seasons "
                "swing a population by over about 50 powers of ten: check the units of the rates "
                "and of time.period, or follow it with `epifem run`."
            )

        x, slope, error = esdirk.step(x, slope, size, solve)
        self._errors.append(float(relative_error(self.norms(error), self.norms(x))))
        return x, slope


def principal_rate(
    period_map: PeriodMap, mode: Floats, rate: float, is_uneven: bool = False
) -> Eigenpair:
    """Return the growth rate of a positive system and its mode, from guesses of both. Collective.

    The rate, the mode and the grid depend on each other, so they are improved in rounds. Each
    round is one power iteration with `period_map`, which corrects the rate and shows which steps
    are too long. Once the grid fits, Krylov-Schur is used if the mode has not yet converged.

    A mode that `is_uneven` may span so many orders of magnitude that each unknown needs its unit.
    Its guess must then have about the right tail. The rate is −∞ if an event removes everyone.
    """
    period, tolerance = period_map.period, period_map.tolerance
    # Once Krylov-Schur has run on the present grid, this is the rate that would confirm its answer.
    to_match: float | None = None
    if is_uneven:
        mode = _fit_profile(period_map, np.abs(mode) + LEAST_UNIT)
    else:
        period_map.fit_units(mode)
    for attempt in range(_MOST_ROUNDS):
        period_map.rate = rate
        after = period_map(mode)
        gain = period_map.norm(after) / period_map.norm(mode)
        if gain == 0:
            return Eigenpair(-math.inf, mode)
        corrected_rate = rate + math.log(gain) / period
        mismatch = period_map.norm(after / gain - mode)
        is_mode = mismatch < _MODE_SHARE * tolerance * period_map.norm(mode)
        # A guess that already passes is kept. Otherwise, and after Krylov-Schur, the iterate is.
        if not is_mode or to_match is not None:
            mode = normalised(after, period_map.comm)
        # A first guess has stiff parts, to which the steps should not be fitted.
        is_rough = attempt == 0 and mismatch > _ROUGH_MISMATCH * period_map.norm(mode)
        if not is_uneven:
            period_map.fit_units(mode)

        if is_rough or abs(math.log(gain)) > _MOST_LOG_GAIN:
            if attempt >= _ROUNDS_BEFORE_FITTING:
                period_map.refine()
            rate = corrected_rate
        elif period_map.refine():
            rate = corrected_rate
            to_match = None
        elif is_mode:
            return _confirmed(period_map, Eigenpair(corrected_rate, mode), is_uneven)
        elif to_match is not None and abs(rate - to_match) * period < tolerance:
            pair = Eigenpair(rate, mode, period_map.looseness / period)
            return _confirmed(period_map, pair, is_uneven)
        else:
            needs_units = is_uneven and not _fits_profile(period_map, mode)
            multiplier, mode = _principal_multiplier(period_map, mode, needs_units)
            krylov_rate = rate + math.log(multiplier) / period
            # New units can change an uneven mode's rate, so two in a row must agree.
            is_settled = not (needs_units or (is_uneven and not _fits_profile(period_map, mode)))
            to_match = krylov_rate if is_settled else rate
            rate = krylov_rate
    raise not_converged()


def leading_multiplier(
    period_map: PeriodMap, operator: LinearMap, start: Floats, by_magnitude: bool
) -> tuple[complex, Floats]:
    """Return the leading eigenvalue of an `operator` and its mode, by Krylov-Schur. Collective.

    The operator is `period_map` or is made from it, and takes its units and tolerance. `start` is
    a guess of the mode. The eigenvalue has the largest real part, unless `by_magnitude`.
    In a cluster where the tolerance cannot be met, it is good only to `_ROUGH_TOLERANCE`, which is
    then left in the map's `looseness`.
    """
    comm, units = period_map.comm, period_map.units
    tight = max(_MODE_SHARE * period_map.tolerance, _TIGHTEST_MULTIPLIER)
    attempts = [(tight, _QUICK_ATTEMPT), (tight, _FULL_ATTEMPT), (_ROUGH_TOLERANCE, _ROUGH_ATTEMPT)]
    for tolerance, (restarts, basis) in attempts:
        pair = leading_eigenpair(
            operator, start, comm, tolerance, restarts, units, basis, by_magnitude
        )
        if pair is not None:
            period_map.looseness = tolerance if tolerance > tight else 0.0
            return pair
    raise not_converged()


def _principal_multiplier(
    period_map: PeriodMap, mode: Floats, is_uneven: bool
) -> tuple[float, Floats]:
    """Return the positive multiplier and its mode, first fitting the units to an uneven mode."""
    if is_uneven:
        mode = _fit_profile(period_map, envelope_of(period_map, np.abs(mode), period_map.comm))
    multiplier, mode = leading_multiplier(period_map, period_map, mode, by_magnitude=False)
    if multiplier.real <= 0:
        raise not_converged()
    return multiplier.real, mode


def _fit_profile(period_map: PeriodMap, envelope: Floats) -> Floats:
    """Give each unknown its unit by an `envelope`, and return that with no compartment left empty.

    All compartments share one profile, since one that is empty now may fill in the period.
    """
    jacobian = period_map.system.jacobian
    period_map.fit_units(envelope)
    relative = without_dips(jacobian, envelope) / period_map.units
    profile = relative.reshape(period_map.shape).max(axis=0)
    period_map.units = period_map.units * np.tile(profile, period_map.shape[0])
    lifted = np.maximum(envelope, _LEAST_SHARE_OF_UNIT * period_map.units)
    return np.where(jacobian.is_fixed.ravel(), 0.0, lifted)


def _fits_profile(period_map: PeriodMap, mode: Floats) -> bool:
    """Tell whether a `mode` is positive, and of about one size in its units, at every free node."""
    jacobian = period_map.system.jacobian
    relative = normalised(mode / period_map.units, period_map.comm).reshape(period_map.shape)
    is_faint = relative.max(axis=0) < _LEAST_SHARE_OF_UNIT
    return not anywhere(period_map.comm, is_faint & ~jacobian.is_fixed.all(axis=0))


def _confirmed(period_map: PeriodMap, pair: Eigenpair, is_uneven: bool) -> Eigenpair:
    """Return a `pair`, unless it depends on a tail of its mode that floats cannot hold."""
    is_free = ~period_map.system.jacobian.is_fixed.ravel()
    if not (is_uneven and outruns_floats(period_map.units, is_free, period_map.comm)):
        return pair
    period_map.rate = pair.value
    start = _fit_profile(period_map, np.abs(pair.mode) + RAISED_FLOOR)
    multiplier, _ = leading_multiplier(period_map, period_map, start, by_magnitude=False)
    if abs(multiplier - 1) > _ROUGH_TOLERANCE:
        raise too_uneven()
    return pair
