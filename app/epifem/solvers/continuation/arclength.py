"""The corrector of pseudo-arclength continuation, which finds a steady state on a hyperplane.

The steady states G(U, q) = 0 of a family of systems form curves. At a fold the Jacobian J is
singular, and the parameter q cannot be prescribed. So it becomes one more unknown, and the state is
required to lie on a hyperplane across the curve (Keller, in Applications of Bifurcation Theory,
1977). Newton's method then solves the equations of bordered.py.
"""

from contextlib import nullcontext, suppress

import numpy as np

from epifem.arrays import Floats
from epifem.errors import NumericalError
from epifem.solvers.continuation.bordered import Factors, linearised
from epifem.solvers.continuation.positions import CurvePoint, Metric

# Newton's method gives up after this many steps, or at one that is longer than the second number.
_MOST_STEPS = 8
_LONGEST_STEP = 1.0
# A step that is not below this share of the last has stagnated. It is then taken for rounding if it
# is shorter than the second number, and else for divergence.
_STAGNATION = 0.7
_ROUNDING_STEP = 1e-6
# An iterate may leave the range of q by this much through rounding alone.
_OVERSHOOT = 1e-12


def corrected(
    metric: Metric,
    guess: Floats,
    direction: Floats,
    tolerance: float,
    factors: Factors | None = None,
) -> CurvePoint | None:
    """Find the steady state near a `guess`, by Newton's method. Collective.

    Args:
        metric: The family, and how its positions are measured.
        guess: A position near a curve.
        direction: A change of position. The state is sought at right angles to it from the guess,
            and its tangent is made to point the same way.
        tolerance: The length of the last step. The state errs by about its square, and the tangent
            by about that length.
        factors: Those of a nearby state, if any are kept.

    Returns:
        The point, or None if Newton's method does not converge within the range of q.
    """
    with nullcontext(factors) if factors else Factors() as kept, suppress(NumericalError):
        position, last_length = _within_range(guess), np.inf
        for _ in range(_MOST_STEPS):
            with linearised(metric, position, direction, kept) as linear:
                change = linear.newton_step(guess)
                length = metric.length(change)
                has_stagnated = not length < _STAGNATION * last_length
                position = _within_range(position + change)
                if length <= tolerance or (has_stagnated and length <= _ROUNDING_STEP):
                    return CurvePoint(position, metric.unit(linear.tangent()), metric)
            if has_stagnated or length > _LONGEST_STEP:
                break
            last_length = length
    return None


def tangent_at(metric: Metric, position: Floats, direction: Floats) -> Floats:
    """Return the unit change that leaves G as it is at a `position`. Collective.

    It points the way of a `direction`. A `NumericalError` is raised if there is none.
    """
    with (
        Factors() as factors,
        linearised(metric, _within_range(position), direction, factors) as linear,
    ):
        return metric.unit(linear.tangent())


def _within_range(position: Floats) -> Floats:
    """Undo the rounding that takes q out of its range. Beyond it the study may not be valid."""
    q = position[-1]
    if not -_OVERSHOOT <= q <= 1 + _OVERSHOOT:
        raise NumericalError("The curve has left its range.")
    return np.append(position[:-1], np.clip(q, 0, 1))
