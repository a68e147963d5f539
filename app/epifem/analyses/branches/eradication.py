"""How far beyond a transcritical point the disease persists, and the verdict that says so."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

from epifem.analyses.branches.diagram import Diagram
from epifem.analyses.branches.stations import Kind, Station
from epifem.analyses.invasion.r0 import UpTo, invade


@dataclass(frozen=True)
class Persistence:
    """The endemic states on the side of a transcritical point where R0 < 1.

    Attributes:
        exists: Whether there are any.
        value: The value of the key beyond which there are none. It is None if they go on to the end
            of the range or to the next transcritical point, or were not followed to their end.
        r0: R0 at that value.
        error: The relative error of that R0.
    """

    exists: bool
    value: float | None
    r0: float | None
    error: float = 0.0


def persistence_beyond(
    threshold: Station, diagram: Diagram, accurate: Mapping[Station, Station]
) -> Persistence:
    """Find where the endemic states end, beyond a `threshold` of a `diagram`. Collective.

    `accurate` holds each landmark as it is on the finest mesh.
    """
    away = -1 if threshold.invades_above else 1

    def beyond(station: Station) -> float:
        return away * (station.point.q - threshold.point.q)

    others = [beyond(other) for other in diagram.special(Kind.TRANSCRITICAL) if beyond(other) > 0]
    room = min(others, default=1.0)
    # Each piece of a branch covers an interval. The disease ends at the first value that none does.
    pieces = sorted(
        (
            sorted(pair, key=beyond)
            for branch in diagram.branches
            for pair in pairwise(branch.stations)
        ),
        key=lambda pair: beyond(pair[0]),
    )
    farthest = threshold
    for near, far in pieces:
        is_joined = beyond(near) <= beyond(farthest) < beyond(far)
        if is_joined and (near.is_endemic or far.is_endemic):
            farthest = far
    if farthest is threshold:
        return Persistence(False, accurate[threshold].value, 1.0)
    if farthest.kind is not Kind.FOLD or beyond(farthest) >= room:
        return Persistence(True, None, None)
    fold = accurate[farthest]
    refined = invade(diagram.family.values.problem_at(fold.point.q, warm=False), UpTo.R0)
    return Persistence(True, fold.value, refined.outcome.threshold.r0, refined.error or 0.0)


def verdict_on(key: str, threshold: Station, persistence: Persistence) -> str:
    """Say whether a `threshold` in a `key` is backward, and what its `persistence` means."""
    side = "below" if threshold.invades_above else "above"
    opening = (
        f"The bifurcation at {key} = {threshold.value:.6g}, where R0 = 1, is "
        f"{'backward' if threshold.backward else 'forward'}"
    )
    if not persistence.exists:
        return f"{opening}: the disease ends {side} that."
    opening += (
        ": the disease can persist" if threshold.backward else ", but the disease can persist"
    )
    if persistence.value is None:
        return f"{opening} with R0 < 1, as far {side} that as its branch was followed."
    there = "" if persistence.r0 is None else f", where R0 = {persistence.r0:.4g}"
    return f"{opening} with R0 < 1. To end it, {key} must go {side} {persistence.value:.6g}{there}."
