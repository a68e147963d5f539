"""The zero of a test function along a short stretch of a curve, by Brent's method.

Each value costs a steady state, which is found on a hyperplane across the stretch. Where two curves
cross, as at a Turing point, even the bordered equations are singular, and magnify rounding. So the
last and shortest steps towards such a zero interpolate between the states that are already known.
"""

from collections.abc import Callable
from typing import Self

from epifem.arrays import Floats
from epifem.errors import NumericalError
from epifem.solvers.continuation.arclength import corrected
from epifem.solvers.continuation.bordered import Factors
from epifem.solvers.continuation.positions import CurvePoint

type Test = Callable[[CurvePoint], float]

# Zeros are located to this distance along the curve, and its states are solved to the second.
_ZERO_TOLERANCE = 1e-9
_STATE_TOLERANCE = 1e-8
# The error of linear interpolation is about the product of the distances to its two points. It is
# used where that is below this.
_INTERPOLATION_ERROR = 2e-9
# A search without a bracket first looks this far to each side. It then goes this many times as far
# as the secant suggests, but at least and at most these many times as far as it has been, and gives
# up beyond the last distance.
_FIRST_REACH = 4e-5
_OVERREACH = 1.2
_LEAST_WIDENING = 2
_MOST_WIDENING = 300
_FARTHEST = 0.3


class CurvePiece:
    """A part of a curve, along which the distance from an `origin` rises in some `direction`.

    Use it as a context manager. Every method is collective, and raises a `NumericalError` if it
    finds no steady state.

    Args:
        origin: A point on the curve or near it, whose metric is used.
        direction: A change of position that crosses no hyperplane of the stretch twice.
        known: Points that are on the curve.
    """

    def __init__(self, origin: CurvePoint, direction: Floats, known: list[CurvePoint]) -> None:
        self._origin, self._metric = origin, origin.metric
        self.direction = self._metric.unit(direction)
        self._points = {self.distance_of(point): point for point in known}
        self._factors = Factors()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._factors.__exit__(*error)

    @classmethod
    def between(cls, first: CurvePoint, second: CurvePoint) -> "CurvePiece":
        """Return the stretch between two points. The mean of their tangents serves at a corner."""
        return cls(first, first.tangent + second.tangent, [first, second])

    def distance_of(self, point: CurvePoint) -> float:
        """Return how far along the stretch a `point` is."""
        return self._metric.inner(self.direction, point.position - self._origin.position)

    def at(self, distance: float) -> CurvePoint:
        """Return the steady state at a `distance`."""
        if distance not in self._points:
            guess = self._interpolated(distance)
            point = corrected(
                self._metric, guess.position, self.direction, _STATE_TOLERANCE, self._factors
            )
            if point is None:
                raise NumericalError("A steady state near a special point did not converge.")
            self._points[distance] = point
        return self._points[distance]

    def zero(self, test: Test, low: float, high: float, is_crossing: bool) -> CurvePoint:
        """Return the zero of a `test` whose sign differs at two distances.

        `is_crossing` says that another curve may cross this one there.
        """
        from scipy.optimize import brentq  # slow to import

        def is_interpolated(distance: float) -> bool:
            first, second = self._nearest(distance)
            error = abs((distance - first) * (distance - second))
            return is_crossing and distance not in self._points and error < _INTERPOLATION_ERROR

        def value(distance: float) -> float:
            if not is_interpolated(distance):
                return test(self.at(distance))
            first, second = self._nearest(distance)
            share = (distance - first) / (second - first)
            return (1 - share) * test(self.at(first)) + share * test(self.at(second))

        root = float(brentq(value, low, high, xtol=_ZERO_TOLERANCE))
        return self._interpolated(root) if is_interpolated(root) else self.at(root)

    def zero_nearby(self, test: Test, is_crossing: bool) -> CurvePoint:
        """Return the zero of a `test` near the origin, as `zero` does, after bracketing it."""
        low, high = -_FIRST_REACH, _FIRST_REACH
        while (at_low := test(self.at(low))) * (at_high := test(self.at(high))) > 0:
            width = high - low
            if width > _FARTHEST or at_low == at_high:
                raise NumericalError("A special point was not found again on another mesh.")
            widening = _OVERREACH * min(abs(at_low), abs(at_high)) / abs(at_high - at_low)
            reach = min(width * min(max(widening, _LEAST_WIDENING), _MOST_WIDENING), _FARTHEST)
            if abs(at_high) < abs(at_low):
                high += reach
            else:
                low -= reach
        return self.zero(test, low, high, is_crossing)

    def _nearest(self, distance: float) -> list[float]:
        """List the distances of up to two known points that are nearest to a `distance`."""
        return sorted(self._points, key=lambda known: abs(known - distance))[:2]

    def _interpolated(self, distance: float) -> CurvePoint:
        """Return the point at a distance on the line through the nearest known points."""
        nearest = self._nearest(distance)
        if len(nearest) < 2:
            base = self._points[nearest[0]] if nearest else self._origin
            position = base.position + (distance - self.distance_of(base)) * self.direction
        else:
            first, second = (self._points[known].position for known in nearest)
            share = (distance - nearest[0]) / (nearest[1] - nearest[0])
            position = first + share * (second - first)
        return CurvePoint(position, self.direction, self._metric)
