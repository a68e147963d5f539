"""The principal eigenvalue of A φ = λ B φ, on a mesh that is too large to factorise.

It is the shift-and-invert of `principal_eigenpair`, by the Davidson method with a cycle of
multigrid. Unlike factors, that gives the small entries of a mode only to within a share of its
peak. Whenever that may not be enough, the answer is left to the factors.
"""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np

from epifem.arrays import Floats, Mask
from epifem.parallel import anywhere, largest
from epifem.solvers.linear.inverse import SplitMatrix
from epifem.solvers.linear.multigrid import Multigrid
from epifem.solvers.spectra.davidson import Pencil, davidson_eigenpair
from epifem.solvers.spectra.principal import (
    AGREEMENT,
    UNEVEN,
    Eigenpair,
    closer_shift,
    krylov_tolerance,
    normalised,
    positive_guess,
    shifted_pencil,
    unshifted,
)

# The search gives up after this many rounds, each with a closer shift or in better units.
_MOST_ROUNDS = 8
# Each has this many steps to converge, after which a closer one does better. A rough value is then
# enough to place it, for which there are more steps.
_STEPS = 40
_ROUGH = (1e-3, 100)
# A larger basis needs fewer steps, and more memory.
_BASIS = 9
# If a compartment of the mode is below this share of its unit, a small residual says little of it.
# The value is then trusted only when a solve in the mode's own units agrees.
_UNBALANCED = 1e-2
# The units come from up to this many power iterations, which is whole turns of a ring of 2 or 3.
_MOST_POWERS = 6
# A principal mode is positive, but for undershoots of up to this share of its peak.
_UNDERSHOOT = 1e-3


def principal_by_multigrid(
    a: SplitMatrix,
    b: SplitMatrix,
    above: float,
    is_free: Mask,
    scale: float,
    start: Floats | None,
    multigrid: Multigrid,
    needs_tails: bool,
) -> Eigenpair | None:
    """Return the principal eigenpair of A φ = λ B φ, or None if it needs factors. Collective.

    `needs_tails` says whether the value may depend on where the mode is tiny, as it does under
    drift. `multigrid` has the levels for both matrices. The other arguments are those of
    `principal_eigenpair`.
    """
    comm, shift, value = a.comm, above, math.nan
    guess = positive_guess(start, is_free, comm)
    for _ in range(_MOST_ROUNDS):
        tolerance = krylov_tolerance(shift, value, scale)
        with _inverted(a, b, shift, multigrid) as pencil:
            if pencil is None:
                return None
            guess, units = _balanced_start(pencil, guess, multigrid)
            # B⁻¹ A may have −λ too. A finite shift may have fallen below λ, which is still nearest.
            merit = np.real if math.isinf(shift) else np.abs
            goals = ((tolerance, _STEPS), _ROUGH)
            pair = davidson_eigenpair(pencil, guess, units, merit, goals, _BASIS, comm)
        if pair is None or pair.value.real <= 0:
            return None
        last, value, mode = value, unshifted(pair.value, shift), normalised(pair.mode, comm)
        sizes = _compartment_sizes(mode, multigrid)
        shares = mode / np.where(sizes > 0, sizes, 1.0)
        in_units = normalised(sizes / units, comm)
        is_balanced = not anywhere(comm, (sizes > 0) & (in_units < _UNBALANCED))
        if pair.residual > tolerance:
            shift = closer_shift(shift, value)
        elif is_balanced or abs(value - last) <= AGREEMENT * max(abs(value), scale):
            is_faulty = (sizes > 0) & (shares < UNEVEN) if needs_tails else mode < -_UNDERSHOOT
            return None if anywhere(comm, is_faulty & is_free) else Eigenpair(value, mode)
        guess = sizes * positive_guess(np.abs(shares), is_free, comm)
    return None


@contextmanager
def _inverted(
    a: SplitMatrix, b: SplitMatrix, shift: float, multigrid: Multigrid
) -> Iterator[Pencil | None]:
    """Yield the eigenproblem of (shift B − A)⁻¹ B, or of B⁻¹ A for an infinite shift.

    It is None if multigrid is unstable.
    """

    def left_product(x: Floats) -> Floats:
        return b.product(x) if math.isinf(shift) else shift * b.product(x) - a.product(x)

    with ExitStack() as resources:
        left, right = shifted_pencil(a, b, shift)
        try:
            cycle = resources.enter_context(multigrid.cycle(left.assembled))
        finally:
            left.destroy()  # which makes room for the basis
        yield Pencil(right.product, left_product, cycle) if cycle else None


def _balanced_start(pencil: Pencil, guess: Floats, multigrid: Multigrid) -> tuple[Floats, Floats]:
    """Return a start that is nearer the mode than a `guess`, and the size of its compartments.

    They come from power iterations. Species that infect each other in a ring, as hosts and vectors
    do, take turns in those, so the size is their geometric mean.
    """
    comm, shares = multigrid.comm, np.zeros_like(guess)
    sizes, logs = np.ones_like(guess), np.zeros_like(guess)
    for count in range(1, _MOST_POWERS + 1):
        guess = np.abs(normalised(pencil.k(pencil.n(guess)), comm))
        peaks = _compartment_sizes(guess, multigrid)
        last, sizes = sizes, np.where(peaks > 0, peaks, sizes)
        shares += guess / sizes
        logs += np.log(sizes)
        if count > 1 and not anywhere(comm, normalised(sizes / last, comm) < _UNBALANCED):
            break
    units = np.exp(logs / count)
    return shares * units, units


def _compartment_sizes(mode: Floats, multigrid: Multigrid) -> Floats:
    """Return for each unknown the largest magnitude of its compartment in a `mode`."""
    rows = np.abs(mode).reshape(multigrid.shape)
    return np.repeat(largest(multigrid.comm, rows.max(axis=1, initial=0.0)), rows.shape[1])
