"""The edge of a range at t = 0, traced from its condition with no mesh."""

from functools import cached_property
from typing import Any

import numpy as np
from sympy import Expr

from epifem.arrays import Floats, Mask
from epifem.formulas import functions as f
from epifem.formulas.lookups import Distance, Patchy, lookup
from epifem.formulas.switches import bisect, level
from epifem.geometry.level_sets import contour
from epifem.model.model import Model
from epifem.points import foot

# The box is made smaller by this share on each side, so that its own sides are never the edge.
_MARGIN = 1e-9
_SCAN_POINTS = 2**17 + 1  # along a line: more find a shorter piece
# The range's thickness is measured from about this many places of the edge. From each, steps of
# these shares of the box are taken inwards, for as long as the depth is this share of the step.
_SOUNDINGS = 200
_STEPS = np.geomspace(1e-5, 1, 60)
_STILL_DEEPENING = 0.8


class InitialEdge:
    """The edge of a `model`'s range at t = 0, within the box between some `bounds`. It is local.

    Attributes:
        segments: Short pieces of the edge, by piece, end and axis. On a line, both ends are alike.
    """

    def __init__(self, model: Model, bounds: Floats) -> None:
        assert model.range
        if model.range.initial is None:
            raise model.origin.error(
                ("range",), 'has no `initial`. Add the range at t = 0, as in "abs(x) < 1".'
            )
        self._condition = model.coefficient(model.range.initial)
        self._box = bounds + _MARGIN * np.ptp(bounds, axis=0) * [[1], [-1]]
        self._extent = float(np.ptp(bounds, axis=0).max())
        if bounds.shape[1] == 1:
            grid = np.linspace(self._box[0], self._box[1], _SCAN_POINTS)
            changes = np.flatnonzero(np.diff(self.holds(grid)))
            ends = bisect(lambda x: self.holds(x).astype(float), grid[changes], grid[changes + 1])
            self.segments = np.stack(ends, axis=1)
        else:
            level_set = model.coefficient(_level_set(self._condition.expression))
            self.segments = contour(lambda points: level_set.at(0.0, points), self._box)
        if model.range.speed is not None and not len(self.segments):
            raise model.origin.error(
                ("range", "initial"),
                "has no edge within the land, so range.speed has none to move. Widen [domain] "
                "beyond the range, or check the condition.",
            )

    def holds(self, points: Floats) -> Mask:
        """Tell which of some `points` are in the range. One beyond the box counts as on it."""
        return self._condition.at(0.0, np.clip(points, *self._box)) > 0.5

    def offsets(self, points: Floats) -> Floats:
        """Return the distance of some `points` (rows) from the edge, negative within the range."""
        distances = np.full(len(points), self._extent)
        if len(self.segments):
            _, nearest = self._tree.query(points)
            distances = np.linalg.norm(points - foot(points, self.segments[nearest]), axis=1)
        return np.where(self.holds(points), -distances, distances)

    @cached_property
    def half_width(self) -> float:
        """About how deep the range is: at its thinnest on a line, and typically in the plane."""
        if not len(self.segments):
            return self._extent
        chosen = self.segments[:: len(self.segments) // _SOUNDINGS + 1]
        normals = np.ones((len(chosen), 1))
        if self._box.shape[1] == 2:
            along = chosen[:, 1] - chosen[:, 0]
            angles = np.arctan2(along[:, 0], -along[:, 1])
            normals = np.column_stack([np.cos(angles), np.sin(angles)])
        steps = self._extent * _STEPS
        ways = np.multiply.outer(np.outer([1, -1], steps), normals)  # by side, step, place and axis
        points = np.clip(chosen.mean(axis=1) + ways, *self._box)
        depths = -self.offsets(points.reshape(-1, points.shape[-1])).reshape(points.shape[:-1])
        is_deepening = depths.max(axis=0) > _STILL_DEEPENING * steps[:, None]
        widths = np.where(is_deepening, steps[:, None], steps[0]).max(axis=0)
        return float(widths.min() if self._box.shape[1] == 1 else np.median(widths))

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree  # slow to import

        return KDTree(self.segments.mean(axis=1))


def _level_set(condition: Expr) -> Expr:
    """Return a function that is positive just where a `condition` holds.

    Where it can, it slopes towards the edge, so that the search finds a range however small.
    """
    if isinstance(condition, f.Less | f.LessEqual):
        return level(condition)
    if isinstance(condition, Patchy) and condition.word == "inside":
        distance = lookup(Distance, condition.source, "distance", condition.label)
        return condition - distance(*condition.args)
    if isinstance(condition, f.Equal) and condition.args[1] == 0:
        inner = condition.args[0]
        if isinstance(inner, Patchy) and inner.word == "inside":
            return -_level_set(inner)
    if isinstance(condition, f.Where):
        test, if_true, if_false = condition.args
        if (if_true, if_false) == (0, 1):
            return -_level_set(test)
        if if_false == 0:
            return f.Min(_level_set(test), _level_set(if_true))
        if if_true == 1:
            return f.Max(_level_set(test), _level_set(if_false))
    return 2 * condition - 1
