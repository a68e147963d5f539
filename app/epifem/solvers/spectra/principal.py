"""The principal eigenvalue of A φ = λ B φ: the one of largest real part, whose mode is positive.

It is found by shift-and-invert. For a shift σ above it, it gives the dominant eigenvalue
1 / (σ − λ) of (σ B − A)⁻¹ B, while the stiff modes gather near zero. SLEPc's Krylov-Schur method
(Stewart, SIAM J. Matrix Anal. Appl. 23, 2001) then needs only products with that operator.
"""

import math
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from epifem.arrays import TINY, Floats, Mask
from epifem.errors import NumericalError
from epifem.parallel import Comm, anywhere, largest
from epifem.solvers.linear.inverse import SplitMatrix, factorised
from epifem.solvers.linear.options import defaults
from epifem.solvers.linear.shells import LinearMap, as_matrix

# The search gives up after this many shifts, each with up to this many rescalings.
_MOST_SHIFTS = 30
_MOST_RESCALINGS = 30
# A solve aims at this relative error, but is cut short, since a closer shift then does better.
_TOLERANCE = 1e-10
# These are its (restarts, size of the basis), and those of one that has no cheap shift to go on to.
_QUICK = (12, 12)
_PATIENT = (400, 30)
# A rough solve then only places that shift, and may take longer. A larger basis of Krylov vectors
# needs fewer products, and more memory.
_ROUGH_TOLERANCE = 1e-3
_ROUGH_RESTARTS = 200
_BASIS = 24
# The next shift keeps this share of its distance from the estimate or, if it was infinite, is this
# multiple of the estimate. A closer one converges faster, but may fall below the eigenvalue.
_SHIFT_GAP_LEFT = 0.02
_FIRST_FINITE_SHIFT = 1.01
# A mode is uneven if an entry is negative, or below this share of its unit. Its value is then
# trusted only when two solves in a row agree to this relative error, and to this share of their
# distance from the shift.
UNEVEN = 1e-6
AGREEMENT = 1e-8
_SHARE_OF_GAP = 1e-2
# Before new units are found, this share of the old is added, so that no free entry is zero.
_UNIT_SEED = 1e-12
# An envelope takes this many power iterations, and sums those after the ones that it discards.
_ENVELOPE_POWERS = 8
_DISCARDED_POWERS = 5
# No entry of an envelope is less than this, since it will be a divisor.
LEAST_UNIT = 1e-250
# An envelope with an entry below this is put into the matrices, up to so many times. Each time adds
# that range, which drift fills at about v L / D = 900.
OUT_OF_RANGE = 1e-200
_MOST_RANGES = 10
# A solve is given up at a product this large, before SLEPc's norms overflow and stop it midway.
_LARGEST_PRODUCT = 1e140
# This is the code of PETSc's error when LAPACK fails, as it can on a nearly defective matrix.
_LAPACK_FAILURE = 76
# No free entry of a warm start is less than this. Less is a closer guess, but hides other modes.
_LEAST_GUESS = 1e-4


@dataclass(frozen=True, eq=False)
class Eigenpair:
    """A real eigenvalue, and this rank's part of its mode, whose largest entry is 1.

    `error` is that of the value if a looser residual had to be accepted, and is otherwise zero.
    """

    value: float
    mode: Floats
    error: float = 0.0


class _Overflow(NumericalError):
    """An operator's product is too large for a Krylov method."""


def principal_eigenpair(
    a: SplitMatrix,
    b: SplitMatrix,
    above: float,
    is_free: Mask,
    scale: float = 0.0,
    start: Floats | None = None,
    is_patient: bool = False,
) -> Eigenpair:
    """Return the principal eigenpair of A φ = λ B φ, or raise a `NumericalError`. Collective.

    Two things can spoil a plain Krylov solve, and each is met with another round. In a cluster
    of eigenvalues it is slow, so the shift moves closer. If the mode spans many orders of
    magnitude, as under drift, the operator is far from normal, and a small residual does not mean
    a good value. It is then balanced by a diagonal similarity, made from the mode's envelope.
    If even that spans more than floats can, the matrices themselves are scaled by it, and the
    search goes on with those.

    The two can meet, as where species of very different numbers infect each other in a ring. An
    estimate from poor units may then put the shift below the eigenvalue, and a lesser one would be
    found. So each closer shift is tested by `_may_be_too_low`. If one fails, the search goes back,
    and from then on moves the shift only after two estimates that agree.

    Args:
        a: The matrix A.
        b: The matrix B, with the same pattern of entries.
        above: A first shift above the eigenvalue. If that is known to be positive, it may be
            infinity, to start with B⁻¹ A.
        is_free: The unknowns that take part. The others' rows and columns must be zero.
        scale: A size to which errors are relative, if the eigenvalue is smaller.
        start: An earlier mode, as a warm start.
        is_patient: Whether to stay long with an infinite shift, since a finite one makes each
            product far dearer, as a dense term does.
    """
    search = _Search(is_free, scale, above, positive_guess(start, is_free, a.comm), is_patient)
    log_units = np.zeros(len(is_free))
    with ExitStack() as copies:
        for _ in range(_MOST_RANGES):
            if search.converges(a, b):
                return Eigenpair(search.value, _unscaled(search.mode, log_units, a.comm))
            a, b = a.in_units(search.mode), b.in_units(search.mode)
            copies.close()  # which destroys the last pair
            copies.callback(a.destroy)
            copies.callback(b.destroy)
            log_units += np.log(search.mode)
            search.mode = is_free.astype(float)
    raise too_uneven()


@dataclass(eq=False)
class _Search:
    """Where the search of `principal_eigenpair` has got to, with the arguments that it keeps."""

    is_free: Mask
    scale: float
    shift: float
    mode: Floats
    is_patient: bool
    value: float = math.nan
    is_wary: bool = False  # since a closer shift has failed its test

    def converges(self, a: SplitMatrix, b: SplitMatrix) -> bool:
        """Go on until the `value` is found, or until the `mode` is an envelope too wide to use."""
        comm, is_free = a.comm, self.is_free
        units, safe_shift = np.ones(len(is_free)), self.shift
        for _ in range(_MOST_SHIFTS):
            effort = _PATIENT if self.is_patient and math.isinf(self.shift) else _QUICK
            with _shift_and_invert(a, b, self.shift, is_free) as operator:
                response = operator(is_free.astype(float))
                if anywhere(comm, ~np.isfinite(response)):
                    raise NumericalError("The linearised equations are singular.")
                is_untested = self.shift != safe_shift and not self.is_wary
                if is_untested and _may_be_too_low(response, comm):
                    self.shift, self.is_wary = safe_shift, True
                    continue
                for _ in range(_MOST_RESCALINGS):
                    last = self.value
                    tolerance = krylov_tolerance(self.shift, last, self.scale)
                    self.value, self.mode, is_converged = _solve(
                        operator, self.shift, self.mode, units, tolerance, effort, comm
                    )
                    is_even = not anywhere(comm, (self.mode != 0) & (self.mode < UNEVEN * units))
                    if is_converged and (is_even or self._agrees_with(last)):
                        return True
                    if not is_even:
                        is_fed = self.mode != 0
                        self.mode = units = next_units(operator, self.mode, units * is_free, comm)
                        if anywhere(comm, is_fed & (units < OUT_OF_RANGE)):
                            return False
                    if not is_converged and self._can_place_shift(last):
                        break
            safe_shift, self.shift = self.shift, closer_shift(self.shift, self.value)
        raise not_converged()

    def _agrees_with(self, last: float) -> bool:
        """Tell whether the `value` is the `last` one again, and not merely stuck to the shift."""
        allowed = AGREEMENT * max(abs(self.value), self.scale)
        return abs(self.value - last) <= min(allowed, _SHARE_OF_GAP * abs(self.shift - self.value))

    def _can_place_shift(self, last: float) -> bool:
        """Tell whether a rough `value`, which follows the `last` one, may set the next shift."""
        margin = closer_shift(self.shift, self.value) - self.value
        return not self.is_wary or abs(self.value - last) <= margin


def _may_be_too_low(response: Floats, comm: Comm) -> bool:
    """Tell whether a shift may be below λ, from its operator's `response` to a positive vector.

    The left principal mode is not negative, and its product with the response has the sign of
    shift − λ. So a response with no negative entry clears the shift, whatever the units are. One
    that has some proves nothing, since cubic elements can undershoot.
    """
    return anywhere(comm, response < 0)


def _unscaled(mode: Floats, log_units: Floats, comm: Comm) -> Floats:
    """Return a normalised mode, from one in units whose logarithms are given."""
    if not anywhere(comm, log_units != 0):
        return mode
    logs = log_units + np.log(np.abs(mode) + TINY)
    return normalised(np.sign(mode) * np.exp(logs - largest(comm, logs.max(initial=-np.inf))), comm)


def leading_eigenpair(
    operator: LinearMap,
    start: Floats,
    comm: Comm,
    tolerance: float,
    restarts: int,
    units: Floats | float = 1.0,
    basis: int = _BASIS,
    by_magnitude: bool = False,
) -> tuple[complex, Floats] | None:
    """Find an operator's eigenvalue of largest real part by Krylov-Schur. Collective.

    Args:
        operator: The linear map.
        start: The first Krylov vector.
        comm: The ranks that share the vectors.
        tolerance: The relative residual at which to stop.
        restarts: The most restarts to make.
        units: The size by which each unknown is divided in norms.
        basis: The most Krylov vectors to keep.
        by_magnitude: Whether to seek the largest magnitude instead.

    Returns:
        The eigenvalue and the real part of its mode, normalised, or None if it did not converge.
    """

    def within_floats(x: Floats) -> Floats:
        with np.errstate(all="ignore"):
            product = operator(x)
            if anywhere(comm, ~(np.abs(product / units) < _LARGEST_PRODUCT)):
                raise _Overflow("The products of an eigensolver overflow.")
        return product

    vector = PETSc.Vec().createWithArray(start / units, comm=comm)
    solver = SLEPc.EPS().create(comm)
    try:
        solver.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        which = SLEPc.EPS.Which
        solver.setWhichEigenpairs(which.LARGEST_MAGNITUDE if by_magnitude else which.LARGEST_REAL)
        solver.setTolerances(tolerance, restarts)
        with as_matrix(within_floats, units, vector) as shell:
            solver.setOperators(shell)
            solver.setInitialSpace([vector])
            with defaults({"eps_ncv": min(basis, vector.getSize())}):
                solver.setFromOptions()
            has_ended = _runs_to_end(solver)
        if not has_ended or solver.getConverged() == 0:
            return None
        value = complex(solver.getEigenpair(0, vector))
        return value, normalised(vector.array_r * units, comm)
    except _Overflow:
        return None
    finally:
        for resource in (solver, vector):
            resource.destroy()


def positive_guess(earlier: Floats | None, is_free: Mask, comm: Comm) -> Floats:
    """Return a vector that is positive where `is_free`, near any `earlier` mode. Collective."""
    if earlier is None:
        return is_free.astype(float)
    # A mode that is zero in places would hide another strain, or another island.
    return np.where(is_free, np.maximum(normalised(earlier, comm), _LEAST_GUESS), 0.0)


def normalised(mode: Floats, comm: Comm) -> Floats:
    """Divide a mode by its entry of largest magnitude, unless it is all zero. Collective."""
    high, low = largest(comm, [mode.max(initial=0.0), -mode.min(initial=0.0)])
    extreme = high if high >= low else -low
    return mode / (extreme or 1.0)


def envelope_of(operator: LinearMap, sizes: Floats, comm: Comm) -> Floats:
    """Return the size of an operator's dominant mode at each unknown. Collective.

    It comes from power iterations on the guess `sizes`, which keep even tiny entries accurate.
    """
    envelope = np.full(len(sizes), LEAST_UNIT)
    for power in range(_ENVELOPE_POWERS):
        sizes = normalised(np.abs(operator(sizes)), comm)
        if power >= _DISCARDED_POWERS:
            envelope += sizes
    return envelope


def next_units(operator: LinearMap, mode: Floats, units: Floats, comm: Comm) -> Floats:
    """Return the envelope of an operator's `mode`, which was found in some `units`. Collective."""
    return envelope_of(operator, np.abs(mode) + _UNIT_SEED * normalised(units, comm), comm)


def too_uneven() -> NumericalError:
    """Return the error to raise when no scaling makes an eigenvalue one that can be trusted."""
    return NumericalError(
        "The drift is too strong beside the diffusion for an eigenvalue to be found: its mode "
        "spans more than floats can hold. Raise the diffusion, or shorten the habitat."
    )


def not_converged() -> NumericalError:
    """Return the error to raise when a search for an eigenvalue gives up."""
    return NumericalError("The principal eigenvalue did not converge. Try another domain.size.")


def _runs_to_end(solver: SLEPc.EPS) -> bool:
    """Run a `solver`, and return False if its small dense problem, alike on all ranks, failed."""
    try:
        solver.solve()
    except (PETSc.Error, SystemError) as error:  # slepc4py wraps the first in the second
        if getattr(error.__cause__ or error, "ierr", None) != _LAPACK_FAILURE:
            raise
        return False
    return True


def shifted_pencil(a: SplitMatrix, b: SplitMatrix, shift: float) -> tuple[SplitMatrix, SplitMatrix]:
    """Return shift B − A and B, or B and A for an infinite shift. The caller destroys the first."""
    matrix = b.copy()
    if math.isinf(shift):
        return matrix, a
    matrix.scale(shift)
    matrix.axpy(-1.0, a)
    return matrix, b


def unshifted(transformed: complex, shift: float) -> float:
    """Return the λ that gives a `transformed` eigenvalue of the `shifted_pencil`."""
    return transformed.real if math.isinf(shift) else shift - (1 / transformed).real


def closer_shift(shift: float, estimate: float) -> float:
    """Return the shift to try after one that has given only an `estimate` of λ."""
    if math.isinf(shift):
        return _FIRST_FINITE_SHIFT * estimate
    return estimate + _SHIFT_GAP_LEFT * (shift - estimate)


def _shift_and_invert(
    a: SplitMatrix, b: SplitMatrix, shift: float, is_free: Mask
) -> AbstractContextManager[LinearMap]:
    """Factorise for (shift B − A)⁻¹ B, or B⁻¹ A for an infinite shift, on the free unknowns."""
    matrix, right_factor = shifted_pencil(a, b, shift)
    return factorised(matrix, (~is_free).astype(float), is_free, "eigen_", right_factor)


def krylov_tolerance(shift: float, estimate: float, scale: float) -> float:
    """Return the tolerance for 1 / (shift − λ), which may be looser as the shift nears λ."""
    if not math.isfinite(shift) or math.isnan(estimate):
        return _TOLERANCE
    leeway = max(abs(estimate), scale) / (shift - estimate)
    return min(_TOLERANCE * max(leeway, 1.0), _ROUGH_TOLERANCE)


def _solve(
    operator: LinearMap,
    shift: float,
    start: Floats,
    units: Floats,
    tolerance: float,
    effort: tuple[int, int],
    comm: Comm,
) -> tuple[float, Floats, bool]:
    """Return λ, its mode, and whether they meet the tolerance, from the operator for a shift."""
    restarts, basis = effort
    pair = leading_eigenpair(operator, start, comm, tolerance, restarts, units, basis)
    is_converged = pair is not None
    if pair is None:
        pair = leading_eigenpair(operator, start, comm, _ROUGH_TOLERANCE, _ROUGH_RESTARTS, units)
    if pair is None:
        raise not_converged()
    transformed, mode = pair
    if transformed == 0 and math.isfinite(shift):
        raise not_converged()
    if transformed:  # one more power clears the rounding from the entries that nothing feeds
        mode = normalised(operator(mode), comm)
    return unshifted(transformed, shift), mode, is_converged
