"""Floquet theory for a small dense system, whose monodromy matrix can be formed.

A period is a sequence of moves, each a step or the events at one time, and each a matrix. The steps
are those of `PeriodMap`, but many are taken at once, from the identity. Every rank does all of
this alike, which takes the same rounding on each.
"""

import ctypes
import math
from dataclasses import dataclass

import numpy as np

from epifem.arrays import Floats
from epifem.fem.jit.compiler import compile_c, source_beside
from epifem.parallel import Comm
from epifem.solvers.time.methods import esdirk

# The steps that are taken together have about this many entries. More leave the processor's cache.
_ENTRIES_AT_ONCE = 30_000
# A mode takes this many inverse iterations, from this share above its multiplier. Multipliers that
# are closer than that count as one, so that the mode covers both of two equal islands.
_INVERSE_ITERATIONS = 3
_SAME_MULTIPLIER = 1e-7


class Unsuited(Exception):
    """Projection cannot solve a problem, or not cheaply. All ranks find that alike."""


class DenseSteps:
    """The steps of small systems x' = A(t) x, as matrices. Making it is collective over `comm`."""

    def __init__(self, comm: Comm) -> None:
        self._solve_each = compile_c(source_beside(__file__), comm)["solve_each"]
        array = np.ctypeslib.ndpointer(float, flags="C_CONTIGUOUS")
        self._solve_each.argtypes = [ctypes.c_long, ctypes.c_long, array, array]
        self._solve_each.restype = None

    def __call__(self, matrices: Floats, factors: Floats) -> tuple[Floats, Floats]:
        """Return the matrix of each step, and that of the estimate of its error.

        The step's length times A is a sum of some `matrices`, whose `factors` are indexed by step,
        by stage and by matrix.
        """
        at_once = max(_ENTRIES_AT_ONCE // matrices[0].size, 1)
        starts = range(0, len(factors), at_once)
        batches = [self._at_once(matrices, factors[k : k + at_once]) for k in starts]
        steps, errors = map(np.concatenate, zip(*batches, strict=True))
        return steps, errors

    def _at_once(self, matrices: Floats, factors: Floats) -> tuple[Floats, Floats]:
        identity = np.eye(matrices.shape[1])
        shape = (len(factors), *identity.shape)

        def at(share: float) -> Floats:
            own = factors[:, esdirk.SHARES.index(share)]
            return (own @ matrices.reshape(len(matrices), -1)).reshape(shape)

        def solve(share: float, right: Floats, guess: Floats) -> Floats:
            stages = right.copy()
            self._solve_each(*shape[:2], identity - esdirk.GAMMA * at(share), stages)
            return stages

        start = np.broadcast_to(identity, shape).ravel()
        steps, _, errors = esdirk.step(start, at(0.0).ravel(), 1.0, solve)
        return steps.reshape(shape), errors.reshape(shape)


@dataclass(frozen=True, eq=False)
class SmallMode:
    """The dominant mode of a period. Its states are those before each move, and after the last.

    Attributes:
        log_multiplier: The logarithm of its multiplier's magnitude.
        is_positive: Whether the multiplier is real and positive, as a principal one is.
        states: The mode, scaled to a norm of 1 at each time.
        adjoints: The adjoint mode, scaled so that its product with the mode is 1 at each time.
        gains: The factor by which each move multiplies the mode's norm.
        monodromy: The monodromy matrix, divided by the magnitude of the multiplier.
    """

    log_multiplier: float
    is_positive: bool
    states: Floats
    adjoints: Floats
    gains: Floats
    monodromy: Floats


def dominant_mode(moves: Floats, start: Floats) -> SmallMode:
    """Find the mode that a state `start` tends to under some `moves`."""
    identity = np.eye(len(start))
    monodromy, log_scale = identity, 0.0
    for move in moves:
        monodromy = move @ monodromy
        peak = np.abs(monodromy).max()
        if not 0 < peak < math.inf:
            raise Unsuited("A period leaves nothing, or nothing finite.")
        monodromy /= peak
        log_scale += math.log(peak)
    multipliers = np.linalg.eigvals(monodromy)
    # Of multipliers with one magnitude, as when two strains take turns, the positive is chosen.
    multiplier = multipliers[(np.abs(multipliers) + _SAME_MULTIPLIER * multipliers.real).argmax()]
    if multiplier == 0:
        raise Unsuited("A few periods leave nothing.")
    resolvent = np.linalg.inv((1 + _SAME_MULTIPLIER) * identity - monodromy / multiplier)
    projector = np.linalg.matrix_power(_SAME_MULTIPLIER * resolvent, _INVERSE_ITERATIONS).real

    states, gains = np.empty((len(moves) + 1, len(start))), np.empty(len(moves))
    states[0] = projector @ start / np.linalg.norm(projector @ start)
    for j, move in enumerate(moves):
        after = move @ states[j]
        gains[j] = math.sqrt(after @ after)
        states[j + 1] = after / gains[j]
    adjoints = np.empty_like(states)
    adjoints[-1] = states[-1] @ projector / (states[-1] @ projector @ states[-1])
    for j in reversed(range(len(moves))):
        adjoints[j] = adjoints[j + 1] @ moves[j] / gains[j]
    size = abs(multiplier)
    is_positive = bool(abs(multiplier - size) < _SAME_MULTIPLIER * size)
    log_multiplier = log_scale + math.log(size)
    return SmallMode(log_multiplier, is_positive, states, adjoints, gains, monodromy / size)


def seeded_states(moves: Floats, mode: SmallMode, seeds: Floats, losses: Floats) -> Floats:
    """Return the periodic state after each of some `moves`, if one of the `seeds` is added before.

    The growth of the `mode` is taken away at each move, and so is the exponent in `losses`.
    """
    factors = np.exp(-losses) / mode.gains

    def course(x: Floats) -> Floats:
        states = np.empty_like(seeds)
        for j, move in enumerate(moves):
            x = states[j] = factors[j] * (move @ (x + seeds[j]))
        return states

    kept = math.exp(-losses.sum()) * mode.monodromy
    gained = course(np.zeros(len(kept)))[-1]
    return course(np.linalg.solve(np.eye(len(kept)) - kept, gained))
