"""The time to reach an error, from a ladder of ever finer resolutions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

from contenders import Point

_FARTHEST = 1000  # times the last rung's cost: an extrapolation beyond that means nothing


@dataclass(frozen=True)
class Cost:
    """CPU seconds, of which `compiling` go on compilation that no cache can save."""

    seconds: float
    compiling: float = 0.0
    is_extrapolated: bool = False


def errors(points: Sequence[Point], reference: float) -> list[float]:
    return [abs(point.value / reference - 1) for point in points]


def time_to_reach(goal: float, points: Sequence[Point], reference: float) -> Cost | None:
    """Interpolated between two rungs, or extrapolated from the last two. None if errors stall.

    A rung counts as no better than any finer one, so that errors that cancel by luck win nothing.
    """
    found = list(accumulate(errors(points, reference)[::-1], max))[::-1]
    if found and found[0] <= goal:
        best = min(points, key=lambda point: point.seconds)
        return Cost(best.seconds, best.compiling)
    k = next((k for k, error in enumerate(found) if error <= goal), len(found) - 1)
    if k < 1 or found[k] >= found[k - 1]:
        return None
    coarse, fine = points[k - 1 : k + 1]
    beyond = math.log(found[k] / goal) / math.log(found[k - 1] / found[k])
    if beyond > 0 and fine.solving <= coarse.solving:
        return None
    solving = fine.solving * (fine.solving / coarse.solving) ** beyond
    if solving > _FARTHEST * fine.solving:
        return None
    return Cost(fine.seconds - fine.solving + solving, fine.compiling, beyond > 0)


def time_of_step(points: Sequence[Point]) -> Cost | None:
    """From a short run and a long one, so that starting up drops out."""
    if len(points) < 2:
        return None
    return Cost((points[1].solving - points[0].solving) / (points[1].steps - points[0].steps))


def is_high_enough(goal: float, points: Sequence[Point], reference: float, limit: float) -> bool:
    """Whether a peer has reached the goal, or has shown that it cannot within `limit` seconds."""
    if len(points) < 2:
        return False
    *_, before, last = errors(points, reference)
    is_dear = points[-1].solving > limit / 25
    if last <= goal:  # while rungs are cheap, one more shows whether this was luck
        return before <= goal or is_dear
    # The last two rungs alone can mislead, when the coarser of them was lucky.
    costs = (time_to_reach(goal, [other, points[-1]], reference) for other in points[-3:-1])
    return is_dear and all(not c or c.seconds > limit for c in costs)
