"""The steps of pseudo-arclength continuation, from one point of a curve to where it ends.

Each step goes along the tangent, and is corrected at right angles to it. It is refused if the curve
has turned too far, since Newton's method may then have jumped to another. A rate such as
min(r I, capacity) puts a corner in the curve, at which the steps dwindle. The tangent just beyond
the corner then gives the new direction.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum

import numpy as np

from epifem.arrays import Floats, Mask
from epifem.errors import NumericalError
from epifem.parallel import largest
from epifem.solvers.continuation.arclength import corrected, tangent_at
from epifem.solvers.continuation.positions import (
    CurvePoint,
    Metric,
    along_parameter,
    compartment_peaks,
)

# The last Newton step of a point is below this. Its square is the point's error.
POINT_TOLERANCE = 1e-5
# The lengths of steps. Longer ones are fewer, and may pass over two special points at once.
_FIRST_STEP = 0.02
_LONGEST_STEP = 0.1
_SHORTEST_STEP = 1e-5
_MOST_LENGTHENING = 2
_SHORTENING = 3
# A step aims at turning the tangent by the first angle, in radians, and is refused beyond the
# second. So is one whose correction is over that share of its length.
_USUAL_TURN = 0.15
_MOST_TURN = 0.35
# A corner is left by a step of this length.
_CORNER_STEP = 1e-3
# A density has turned negative once it is below zero by this share of its peak, plus the second
# share of its size. Less would take the undershoot of a discretisation for it.
_UNDERSHOOT = 0.05
_NOISE = 1e-9
# A compartment has vanished if one step leaves this share of its peak. That step has landed on a
# curve without it.
_VANISHED = 1e-6
# The place where either happens is approached by steps down to this length.
_EDGE_STEP = 2e-3
# A curve is unbounded once a compartment is this many times its first size,
_UNBOUNDED = 1e6
# or if over so many points it has grown by this factor, while q crept to within this of an end.
_CREEPING_POINTS = 5
_CREEPING_GROWTH = 1.15
_NEAR_END = 1e-4
# If it has outgrown its cells, this near is enough.
_NEAR_END_IF_UNRESOLVED = 2e-2
# A curve is given up at this many points.
MOST_POINTS = 500
# A point is on a curve if it is within this distance of it.
_SAME_POINT = 1e-4


class Halt(Enum):
    """Why a curve was followed no further."""

    RANGE = "it has reached an end of the range"
    LOOP = "it has come back to its start"
    NEGATIVE = "a density turns negative"
    UNBOUNDED = "a density grows without bound"
    STALLED = "the steps along it do not converge"
    TOO_LONG = f"it has over {MOST_POINTS} points"


@dataclass(frozen=True, eq=False)
class Path:
    """The `points` of a curve in order, and the `ending` that stopped it."""

    points: list[CurvePoint]
    ending: Halt


def followed(start: CurvePoint, is_resolved: Callable[[CurvePoint], bool]) -> Path:
    """Follow the curve through a `start`, the way that its tangent points. Collective.

    `is_resolved` tells whether the cells can show a state. Those of a curve that runs off to
    infinity at an end of the range cannot, and would give it folds that it does not have.
    """
    points, step = [start], _FIRST_STEP
    is_density = ~is_negative(start)
    may_lengthen, curvature = True, np.zeros_like(start.tangent)
    while (ending := _ending(points, is_resolved)) is None:
        last = points[-1]
        if step >= _SHORTEST_STEP:
            point, turn = _stepped(last, step, curvature)
        else:
            point, turn, step = _past_corner(last), 0.0, _CORNER_STEP
            if point is None:
                return Path(points, Halt.STALLED)
        if point is not None and _has_crossed_zero(last, point, is_density):
            if step <= _EDGE_STEP:
                return Path(points, Halt.NEGATIVE)
            point = None
        if point is None:
            step, may_lengthen = step / _SHORTENING, False
            continue
        curvature = (point.tangent - last.tangent) / step if turn else np.zeros_like(curvature)
        family = last.metric.family
        sizes = np.maximum(last.metric.sizes, compartment_peaks(family, point.position))
        points.append(point.measured_by(Metric(family, sizes)))
        if len(points) > 3 and lies_between(start.position, last, points[-1]):
            return Path([*points[:-1], start], Halt.LOOP)
        most = _MOST_LENGTHENING if may_lengthen else 1
        step = min(step * _USUAL_TURN / max(turn, _USUAL_TURN / most), _LONGEST_STEP)
        may_lengthen = True
    return Path(points, ending)


def lies_between(position: Floats, first: CurvePoint, second: CurvePoint) -> bool:
    """Tell whether a `position` is on the curve between two neighbouring points. Collective."""
    metric = second.metric
    if min(metric.length(position - end.position) for end in (first, second)) < _SAME_POINT:
        return True
    chord, offset = second.position - first.position, position - first.position
    share = metric.inner(offset, chord) / metric.inner(chord, chord)
    if not 0 < share < 1 or metric.length(offset - share * chord) > metric.length(chord) / 2:
        return False
    on_curve = corrected(metric, first.position + share * chord, chord, POINT_TOLERANCE)
    return on_curve is not None and metric.length(on_curve.position - position) < _SAME_POINT


def _stepped(
    last: CurvePoint, step: float, curvature: Floats | float = 0.0
) -> tuple[CurvePoint | None, float]:
    """Try a step, which stops at an end of the range. Return any new point, and the angle.

    The `curvature` of the last step, which is the change of its tangent by length, bends the guess.
    """
    metric, direction = last.metric, last.tangent
    guess = last.position + step * direction
    bent = guess + step**2 / 2 * curvature
    if 0 < guess[-1] < 1:
        guess = bent if 0 < bent[-1] < 1 else guess
    else:
        end = float(guess[-1] >= 1)
        guess = last.position + (end - last.q) / direction[-1] * direction
        guess[-1] = end
        direction = np.sign(direction[-1]) * along_parameter(guess)
    point = corrected(metric, guess, direction, POINT_TOLERANCE)
    if point is None:
        return None, math.inf
    if guess[-1] in (0, 1):
        point.position[-1] = guess[-1]
    turn = math.acos(np.clip(metric.inner(point.tangent, last.tangent), -1, 1))
    if max(turn, metric.length(point.position - guess) / step) > _MOST_TURN:
        return None, turn
    return point, turn


def _past_corner(last: CurvePoint) -> CurvePoint | None:
    """Return a point beyond the corner that lies just ahead of another, if there is such a corner.

    The new tangent is known only up to its sign, since a corner may turn the curve right back.
    """
    beyond = last.position + 2 * _SHORTENING * _SHORTEST_STEP * last.tangent
    try:
        tangent = tangent_at(last.metric, beyond, last.tangent)
    except NumericalError:
        return None
    if last.metric.inner(tangent, last.tangent) > math.cos(_USUAL_TURN):
        return None
    for sign in (1, -1):
        point, _ = _stepped(CurvePoint(last.position, sign * tangent, last.metric), _CORNER_STEP)
        if point is not None:
            return point
    return None


def _ending(points: list[CurvePoint], is_resolved: Callable[[CurvePoint], bool]) -> Halt | None:
    """Say why the curve through some points must stop at the last, if it must."""
    last = points[-1]
    if (last.q == 0 and last.tangent[-1] < 0) or (last.q == 1 and last.tangent[-1] > 0):
        return Halt.RANGE
    if (last.metric.sizes > _UNBOUNDED * points[0].metric.sizes).any():
        return Halt.UNBOUNDED
    recent = points[-_CREEPING_POINTS:]
    distances = [min(point.q, 1 - point.q) for point in recent]
    has_grown = (last.metric.sizes > _CREEPING_GROWTH * recent[0].metric.sizes).any()
    is_creeping = distances[-1] < _NEAR_END_IF_UNRESOLVED and (np.diff(distances) < 0).all()
    if has_grown and is_creeping and (distances[-1] < _NEAR_END or not is_resolved(last)):
        return Halt.UNBOUNDED
    return Halt.TOO_LONG if len(points) >= MOST_POINTS else None


def is_negative(point: CurvePoint) -> Mask:
    """Mark the compartments that are negative at a point, by more than an undershoot."""
    family = point.metric.family
    rows = point.amounts.reshape(family.shares.shape)
    depths = largest(family.comm, -rows.min(axis=1, initial=0.0))
    peaks = compartment_peaks(family, point.position)
    return depths > _UNDERSHOOT * peaks + _NOISE * point.metric.sizes


def _has_crossed_zero(last: CurvePoint, point: CurvePoint, is_density: Mask) -> bool:
    """Tell whether a step has made a density negative, or has lost one within the range."""
    before, after = (compartment_peaks(last.metric.family, p.position) for p in (last, point))
    has_vanished = (after < _VANISHED * before) & (before > _VANISHED * last.metric.sizes)
    is_lost = has_vanished & (0 < point.q < 1)
    return bool(((is_negative(point) | is_lost) & is_density).any())
