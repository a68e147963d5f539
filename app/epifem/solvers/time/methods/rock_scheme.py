"""The coefficients of explicit methods of order 4 whose stability grows as their stages squared.

They are built as ROCK4 is (Abdulle 2002, "Fourth order Chebyshev methods with recurrence relation",
SIAM Journal on Scientific Computing 23, 2041-2054). On U' = λ U, a step of the length h multiplies
U by R(z) = w(z) P(z), where z = h λ. The first stages follow the three-term recurrence of P, which
is orthogonal on a long stretch of the negative axis, and damps all of it. Four finishing stages are
an ordinary Runge-Kutta method with the quartic w, and bring the whole step to order 4.

ROCK4 damps stiff modes only to 0.95. Here they are damped to 0.3, for a tenth more stages. Ripples
travel a few diffusion lengths in each step, so with weak damping they would outrun a front, and
could seed the land ahead of it.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from epifem.arrays import Floats

FINISHING_STAGES = 4
# The estimate of the error is proportional to this power of a step's length.
ERROR_ORDER = 4
# A method of s stages is made for z down to −(a s² − b), with these a and b. More damps less.
_REACH_PER_SQUARE, _REACH_LOST = 0.285, 3.0
# P is orthogonal from there up to this z, beyond which R is close to the exponential.
_NEAR_END = -2.0
# The weight of that orthogonality holds w, which depends on P. So the two are improved in turn,
# this many times from this w. The order is exact however few the rounds are.
_ROUNDS = 3
_FIRST_QUARTIC = (1.0, 0.6, 0.2, 0.04, 0.007)
# The second and third finishing stages are at these shares of the time that is left to them.
_SECOND, _THIRD = 0.5, 0.25
# The method that estimates the error has this term in z⁴, for the exponential's 1/24. With others,
# the estimate would magnify the stiff modes more.
_COMPANION_TERM = 1 / 16


@dataclass(frozen=True, eq=False)
class RockScheme:
    """One such method. Times are shares of the step.

    Each first stage j adds d_j = `carries`[j] d_(j−1) + h `gains`[j] G to the state, with the rate
    G at the time `times`[j].

    Attributes:
        carries: The share of each first stage's change that the next one repeats.
        gains: The weight of each first stage's rate.
        times: The time of every stage, with the finishing ones last. The very last is a little
            after the end of the step.
        finishing: The Butcher tableau of the finishing stages, with their weights as a fifth row.
        companion: The weights of the first stage's rate, and of the finishing ones', in a method
            of order 3. The difference from that estimates the error.
    """

    carries: Floats
    gains: Floats
    times: Floats
    finishing: Floats
    companion: Floats


def reach(stages: int) -> float:
    """Return the greatest h |λ| that a method of so many `stages` damps."""
    return _REACH_PER_SQUARE * stages**2 - _REACH_LOST


def stages_to_reach(stiffness: float) -> int:
    """Return the fewest stages that damp a `stiffness` h |λ|."""
    needed = math.ceil(math.sqrt((stiffness + _REACH_LOST) / _REACH_PER_SQUARE))
    return max(needed, FINISHING_STAGES + 1)


@cache
def rock_scheme(stages: int) -> RockScheme:
    """Return the method of so many `stages`, which must be five or more."""
    quartic = np.array(_FIRST_QUARTIC)
    for _ in range(_ROUNDS):
        carries, gains = _recurrence(stages, quartic)
        tableau = _tableau(carries, gains)
        wanted = _weights_to_finish(tableau)
        quartic = np.array([1, *wanted[[0, 1, 3, 7]]])  # those of the trees that do not branch
    finishing = _finishing_tableau(wanted)
    whole = np.zeros((stages, stages))
    first = len(gains)
    whole[:first, :first], whole[first:, :first] = tableau[:-1], tableau[-1]
    whole[first:, first:] = finishing[:-1]
    return RockScheme(carries, gains, whole.sum(axis=1), finishing, _companion(whole))


def _recurrence(stages: int, quartic: Floats) -> tuple[Floats, Floats]:
    """Return the `carries` and the `gains` of P, given w, by the procedure of Stieltjes.

    The weight is w² times Chebyshev's, so that w P oscillates evenly. Gauss-Chebyshev quadrature
    gives its inner products exactly. Each polynomial is scaled to be 1 at z = 0.
    """
    points, _ = np.polynomial.chebyshev.chebgauss(stages + 1)
    z = _NEAR_END - (reach(stages) + _NEAR_END) * (1 + points) / 2
    weights = np.polynomial.polynomial.polyval(z, quartic) ** 2
    carries, gains = np.zeros((2, stages - FINISHING_STAGES))
    earlier, present = np.ones((2, len(z)))
    for j in range(len(gains)):
        moments = weights * z * present
        on_present = moments @ present / (weights @ present**2)
        on_earlier = moments @ earlier / (weights @ earlier**2) if j else 0.0
        gains[j] = -1 / (on_present + on_earlier)
        carries[j] = gains[j] * on_earlier
        change = carries[j] * (present - earlier) + gains[j] * z * present
        earlier, present = present, present + change
    return carries, gains


def _tableau(carries: Floats, gains: Floats) -> Floats:
    """Return the Butcher tableau of the first stages, with their weights as a last row."""
    changes = np.zeros((len(gains) + 1, len(gains)))
    for j, (carry, gain) in enumerate(zip(carries, gains, strict=True)):
        changes[j + 1] = carry * changes[j]
        changes[j + 1, j] = gain
    return np.cumsum(changes, axis=0)


def _weights_to_finish(tableau: Floats) -> Floats:
    """Return the elementary weights that a method needs, to follow a `tableau` and give order 4.

    In Butcher's notation they are Σb, bc, bc², bAc, bc³, b(c·Ac), bAc² and bAAc. Each is that of
    the exact solution, less what the rule for the composition of two methods gives otherwise.
    """
    a, b = tableau[:-1], tableau[-1]
    c = a.sum(axis=1)
    trees = [np.ones(len(c)), c, c**2, a @ c, c**3, c * (a @ c), a @ c**2, a @ a @ c]
    p1, p2, p3, p4, p5, p6, p7, p8 = np.array(trees) @ b
    q1 = 1 - p1
    q2 = 1 / 2 - p2 - p1 * q1
    q3 = 1 / 3 - p3 - p1**2 * q1 - 2 * p1 * q2
    q4 = 1 / 6 - p4 - p2 * q1 - p1 * q2
    q5 = 1 / 4 - p5 - p1**3 * q1 - 3 * p1**2 * q2 - 3 * p1 * q3
    q6 = 1 / 8 - p6 - p1 * (1 / 6 - p4) - p2 * q2 - p1 * q3
    q7 = 1 / 12 - p7 - p3 * q1 - p1**2 * q2 - 2 * p1 * q4
    q8 = 1 / 24 - p8 - p4 * q1 - p2 * q2 - p1 * q4
    return np.array([q1, q2, q3, q4, q5, q6, q7, q8])


def _finishing_tableau(wanted: Floats) -> Floats:
    """Return the tableau of four stages, and their weights, that has `wanted` elementary weights.

    The conditions are solved in turn as Kutta solved them for order 4, given the times c₂ and c₃.
    """
    q1, q2, q3, q4, q5, q6, q7, q8 = wanted
    c2, c3 = _SECOND * q1, _THIRD * q1
    # These are the entries of bA for the second and the third stage.
    on_second, on_third = np.linalg.solve([[c2, c3], [c2**2, c3**2]], [q4, q7])
    a32 = q8 / (on_third * c2)
    share = a32 * c2 / (c3 * (c3 - c2))
    c4 = (q6 - share * (q5 - c2 * q3)) / (q4 - share * (q3 - c2 * q2))
    times = np.array([0, c2, c3, c4])
    weights = np.linalg.solve(np.vander(times, increasing=True).T, [q1, q2, q3, q5])
    tableau = np.zeros((FINISHING_STAGES + 1, FINISHING_STAGES))
    tableau[2, 1] = a32
    tableau[3, 1:3] = np.array([on_second - weights[2] * a32, on_third]) / weights[3]
    tableau[:-1, 0] = times - tableau[:-1].sum(axis=1)
    tableau[-1] = weights
    return tableau


def _companion(whole: Floats) -> Floats:
    """Return the weights of a method of order 3 on the first and the finishing stages of a tableau.

    It leaves out the stages between those, so it differs from the method of order 4 if the rate
    jumps anywhere in the step.
    """
    c = whole.sum(axis=1)
    trees = np.array([np.ones(len(c)), c, c**2, whole @ c, whole @ whole @ c])
    used = [0, *range(-FINISHING_STAGES, 0)]
    return np.linalg.solve(trees[:, used], [1, 1 / 2, 1 / 3, 1 / 6, _COMPANION_TERM])
