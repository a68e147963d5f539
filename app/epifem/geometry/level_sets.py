"""Finding where a function changes sign in segments and triangles, however narrow the place is.

The method is adaptive bisection, followed by marching triangles. A simplex is halved while the
function may have a zero in it and is far from linear. The error of linear interpolation tells both,
so a dip between the corners is found from the bend that it causes around it. What is left is then
cut along the zero of the interpolant. Only a dip that is flat all around it can be missed.

An array of `corners` is indexed by simplex, corner and axis.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from epifem.arrays import Floats, Indices, Mask
from epifem.formulas.switches import bisect

# The function is read at these barycentric points, by the number of corners: the corners, the
# middles of the edges, and an irregular point that keeps a periodic function from looking flat.
_PROBES = {
    2: np.array([[1, 0], [0, 1], [0.5, 0.5], [0.382, 0.618]]),
    3: np.array([*np.eye(3), *(1 - np.eye(3)) / 2, [0.236, 0.347, 0.417]]),
}
# The probes at the corners of each child of a simplex.
_CHILDREN = {2: [[0, 2], [2, 1]], 3: [[0, 5, 4], [5, 1, 3], [4, 3, 2], [3, 4, 5]]}
# Between the probes, the function is taken to stray by up to this many times the error that they
# show. A cone needs about 2. More miss less, and halve more simplices.
_SAFETY = 4
# This tolerance gives the area of a disc to about 2e-5. Less costs more simplices, and gains
# accuracy as its square.
FINE = 2e-3
# A value below this share of the function's range in a simplex is a zero that rounding has missed.
_ROUNDING = 1e-8
# Halving stops after this many rounds, or before it would make more simplices than this at once.
# More of either find narrower places, and cost time.
_MOST_ROUNDS = 24
_MOST_SIMPLICES = 200_000
# A contour starts from a square that is halved this many times. Near a zero it is halved at least
# that many times, and until the function is linear to this tolerance. Finer makes shorter edges.
_FIRST_ROUNDS = 6
_FEWEST_ROUNDS = 11
_TRACEABLE = 0.05
# Its points are then found by this many bisections, each of which gains one bit.
_BISECTIONS = 20


class Simplices(NamedTuple):
    """Segments or triangles with these `corners`, each a part of one of the `owners`."""

    owners: Indices
    corners: Floats

    def chosen(self, mask: Mask) -> "Simplices":
        """Return those for which a `mask` is true."""
        return Simplices(self.owners[mask], self.corners[mask])

    def halved(self) -> "Simplices":
        """Return their children, whose edges are half as long."""
        count = self.corners.shape[1]
        children = (_PROBES[count] @ self.corners)[:, _CHILDREN[count]]
        owners = np.repeat(self.owners, children.shape[1])
        return Simplices(owners, children.reshape(-1, *self.corners.shape[1:]))


# It gives a function's values at some points (columns) in each of some owners (rows).
type LevelSet = Callable[[Indices, Floats], Floats]


def split_at_zero(
    simplices: Simplices,
    level_set: LevelSet,
    summed: Callable[[int], Floats],
    tolerance: float,
    most_halvings: int | None = None,
) -> tuple[Simplices, bool]:
    """Divide `simplices` into parts on each of which a `level_set` function has one sign.

    `summed` adds up a count over all the ranks that share the work, so that they stop together.
    The function counts as linear where its error is below a `tolerance` times its range, or after
    any `most_halvings`. Return the parts, and whether they never became too many.
    """
    parts = []
    rounds = _MOST_ROUNDS if most_halvings is None else most_halvings + 1
    for rounds_left in reversed(range(rounds)):
        values, _, is_rough = _examined(simplices, level_set, tolerance)
        rough = int(summed(int(is_rough.sum())))
        is_affordable = 4 * rough <= _MOST_SIMPLICES
        if not (rough and is_affordable and rounds_left):
            break
        parts += _clipped(simplices.chosen(~is_rough), values[~is_rough])
        simplices = simplices.chosen(is_rough).halved()
    parts += _clipped(simplices, values)
    return Simplices(*map(np.concatenate, zip(*parts, strict=True))), is_affordable


def contour(function: Callable[[Floats], Floats], bounds: Floats) -> Floats:
    """Return edges that trace the zeros of a `function` of points, in the box within `bounds`.

    All the triangles near a zero are halved equally often, so that the edges meet exactly.
    """

    def placed(points: Floats) -> Floats:
        return np.asarray(bounds[0] + np.ptp(bounds, axis=0) * points)

    # In the unit square, halving makes no rounding errors.
    halves = np.array([[[0.0, 0], [1, 0], [1, 1]], [[0, 0], [1, 1], [0, 1]]])
    triangles = Simplices(np.zeros(2, int), halves)
    for _ in range(_FIRST_ROUNDS):
        triangles = triangles.halved()
    for rounds in range(_FIRST_ROUNDS, _MOST_ROUNDS):
        _, is_near, is_rough = _examined(triangles, lambda _, p: function(placed(p)), _TRACEABLE)
        is_traced = rounds >= _FEWEST_ROUNDS and not is_rough.any()
        if is_traced or 4 * is_near.sum() > _MOST_SIMPLICES:
            break
        triangles = triangles.chosen(is_near).halved()
    values = function(placed(triangles.corners))
    is_crossed = (values.min(axis=1) < 0) & (values.max(axis=1) >= 0)
    corners, values = _lone_first(placed(triangles.corners[is_crossed]), values[is_crossed])
    # Bisection finds a zero even where the function jumps through it, as mod does. It starts from
    # the negative end, so that both triangles at an edge find the very same point.
    ends = np.stack([np.repeat(corners[:, :1], 2, axis=1), corners[:, 1:]])
    ends = np.where(values[:, :1, None] < 0, ends, ends[::-1]).reshape(2, -1, 2)
    _, zeros = bisect(lambda p: (function(p) < 0).astype(float), ends[0], ends[1], _BISECTIONS)
    return zeros.reshape(-1, 2, 2)


def zeros_of(corners: Floats, values: Floats) -> Floats:
    """Return where the linear function with `values` at the `corners` of simplices is zero.

    That is a point in each segment that it crosses, and the two ends of a segment in each triangle.
    """
    is_crossed = (values.min(axis=1) < 0) & (values.max(axis=1) >= 0)
    return _zeros_from_first(*_lone_first(corners[is_crossed], values[is_crossed]))


def _zeros_from_first(corners: Floats, values: Floats) -> Floats:
    """Interpolate the zero on each edge from a simplex's first corner, whose sign is alone."""
    shares = values[:, :1] / (values[:, :1] - values[:, 1:])
    return np.asarray(corners[:, :1] + shares[..., None] * (corners[:, 1:] - corners[:, :1]))


def _examined(
    simplices: Simplices, level_set: LevelSet, tolerance: float
) -> tuple[Floats, Mask, Mask]:
    """Return the values at the corners, where there may be a zero, and where halving is due."""
    count = simplices.corners.shape[1]
    values = level_set(simplices.owners, _PROBES[count] @ simplices.corners)
    with np.errstate(all="ignore"):
        spread = np.ptp(values, axis=1)
        error = np.abs(values - values[:, :count] @ _PROBES[count].T).max(axis=1)
        reach = _SAFETY * error
        is_near = (values.min(axis=1) <= reach) & (values.max(axis=1) >= -reach) & (spread > 0)
        values = np.where(np.abs(values) < _ROUNDING * spread[:, None], 0.0, values)
    is_near &= np.isfinite(spread)
    return values[:, :count], is_near, is_near & (error > tolerance * spread)


def _clipped(simplices: Simplices, values: Floats) -> list[Simplices]:
    """Cut simplices along the zero of the linear function that has `values` at their corners."""
    is_crossed = (values.min(axis=1) < 0) & (values.max(axis=1) > 0) & np.isfinite(values).all(1)
    corners, values = _lone_first(simplices.corners[is_crossed], values[is_crossed])
    points = np.concatenate([corners, _zeros_from_first(corners, values)], axis=1)
    # The lone corner keeps one part. In a triangle, the rest is a quadrilateral, and makes two.
    parts = [[0, 2], [2, 1]] if values.shape[1] == 2 else [[0, 3, 4], [3, 1, 2], [3, 2, 4]]
    owners = simplices.owners[is_crossed]
    return [simplices.chosen(~is_crossed), *(Simplices(owners, points[:, part]) for part in parts)]


def _lone_first(corners: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Reorder the corners of simplices and their values, to start with the one of a lone sign."""
    is_negative = values < 0
    is_lone = is_negative == (is_negative.sum(axis=1, keepdims=True) == 1)
    order = np.argsort(~is_lone, axis=1, kind="stable")
    return np.take_along_axis(corners, order[..., None], 1), np.take_along_axis(values, order, 1)
