"""The checks that a prescribed map is a motion: it starts in place, and never folds or tears."""

import math

import numpy as np

from epifem.arrays import Floats, Indices, Mask
from epifem.errors import StudyError
from epifem.formulas.symbols import PHYSICAL, REFERENCE
from epifem.model.model import Model
from epifem.model.timeline import Timeline

# J is tried at this many evenly spaced times, and at up to as many peaks and jumps of the formulas.
# More would find a briefer fold before the solve does, and delay every command.
_TIMES = 129
_LEAST_VOLUME = 1e-12  # a piece of land that shrinks below this has vanished
_BISECTIONS = 40  # that find the time of a fold, each of which gains one bit
_IN_PLACE = 1e-9  # the share of the habitat's extent by which the map may be off at t = 0
# A tear is sought by halving each edge this many times towards its greater stretch. What is then
# still over this share of the edge's length is a jump.
_HALVINGS = 30
_TEAR = 1e-4


def check_folds(model: Model, points: Floats, edges: Indices, end: float) -> None:
    """Refuse a `model` whose map is no motion from t = 0 to an `end`, as far as some points show.

    `points` lie in the reference habitat, and `edges` are pairs (rows) of neighbours among them.
    """
    start = _positions(model, 0.0, points)
    misses = np.linalg.norm(start - points, axis=1)
    if not (misses <= _IN_PLACE * np.ptp(points, axis=0).max()).all():
        worst = np.nan_to_num(misses, nan=np.inf).argmax()
        raise model.origin.error(
            model.motion.key,
            f"puts {_written(points[worst])} at {_written(start[worst], PHYSICAL)} at t = 0, but "
            "must leave the land in place then. Subtract its displacement at t = 0.",
        )
    timeline = Timeline(model)
    marks = [*timeline.turns(0.0, end), *timeline.jumps(0.0, end)] if end > 0 else []
    times = np.union1d(np.linspace(0, end, _TIMES), marks[:: len(marks) // _TIMES + 1]).tolist()
    for before, t in zip([0.0, *times], times, strict=False):
        is_folded = _is_folded(model, t, points)
        if is_folded.any():
            raise fold_error(model, points[is_folded], before, t)
    if any(model.coefficient(x).jumps for x in PHYSICAL[: points.shape[1]]):
        for t in times[:: math.isqrt(len(times))]:
            _require_whole(model, t, points[edges[:, 0]], points[edges[:, 1]])


def fold_error(model: Model, points: Floats, sound: float, folded: float) -> StudyError:
    """Return the error for a map that is `sound` at one time, and later `folded` at some points."""
    for _ in range(_BISECTIONS if math.isfinite(folded) else 0):
        middle = (sound + folded) / 2
        if _is_folded(model, middle, points).any():
            folded = middle
        else:
            sound = middle
    place = points[_is_folded(model, folded, points).argmax()]
    return model.origin.error(
        model.motion.key,
        f"folds the land at t = {folded:.4g}, near {_written(place)}: its Jacobian determinant "
        "must stay positive and finite. Change it, or stop earlier.",
    )


def _is_folded(model: Model, t: float, points: Floats) -> Mask:
    volumes = model.coefficient(model.motion.volume(points.shape[1])).at(t, points)
    return ~(volumes > _LEAST_VOLUME) | np.isinf(volumes)


def _require_whole(model: Model, t: float, starts: Floats, ends: Floats) -> None:
    """Refuse a map that jumps at a time `t`, between any of some `starts` and its end."""
    lengths = np.linalg.norm(ends - starts, axis=1)

    def gaps(first: Floats, second: Floats) -> Floats:
        return np.linalg.norm(_positions(model, t, first) - _positions(model, t, second), axis=1)

    for _ in range(_HALVINGS):
        middles = (starts + ends) / 2
        is_in_first = (gaps(starts, middles) > gaps(middles, ends))[:, None]
        starts, ends = np.where(is_in_first, starts, middles), np.where(is_in_first, middles, ends)
    is_torn = gaps(starts, ends) > _TEAR * lengths
    if is_torn.any():
        raise model.origin.error(
            model.motion.key,
            f"tears the land at t = {t:.4g}, near {_written(starts[is_torn.argmax()])}. "
            "Make it continuous there.",
        )


def _positions(model: Model, t: float, points: Floats) -> Floats:
    coordinates = map(model.coefficient, PHYSICAL[: points.shape[1]])
    return np.stack([x.at(t, points) for x in coordinates], axis=-1)


def _written(point: Floats, axes: tuple[object, ...] = REFERENCE) -> str:
    return ", ".join(f"{x} = {value:.4g}" for x, value in zip(axes, point, strict=False))
