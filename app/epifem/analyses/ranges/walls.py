"""The warning that a range has reached a side of the land which may only be the model's end."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from epifem.analyses.extent import ENDS, Extent
from epifem.arrays import Floats
from epifem.refinement.problem import Problem
from epifem.study.domain import SIDES, Disc, DomainFile, HalfPlane, Interval, Map

# The range has reached a side of the land if it is within this share of the land's extent.
_REACHED = 1e-6


def artificial_ends(problem: Problem, rows: Sequence[Extent]) -> tuple[str, ...]:
    """Warn of the first side of an interval or a rectangle that a range has newly reached.

    Each of the `rows` has the range's extent at a time `t`. A side that the study gives a condition
    or a road is meant to be there.
    """
    study, bounds = problem.study, problem.bounds
    domain = study.domain
    if isinstance(domain, Disc | DomainFile | Map) or not _is_box(domain, bounds):
        return ()
    meant = {*study.model.boundaries, *(road.part for road in study.roads)}
    if isinstance(domain, HalfPlane):
        meant = {"bottom"}
    slack = _REACHED * np.ptp(bounds, axis=0).max()
    for side, name, end in zip(SIDES, ENDS, bounds.T.ravel().tolist(), strict=False):
        is_there = np.abs(np.array([row[name] for row in rows], float) - end) < slack
        if is_there.any() and not is_there[0] and meant.isdisjoint({side, "all"}):
            t = rows[int(is_there.argmax())]["t"]
            return (
                f"The range has reached the {side} side of the land by t = {t:g}, and stops "
                "there. If the land goes on, widen [domain]. If it does end there, say so with "
                f"a table [boundary.{side}], which may be empty.",
            )
    return ()


def _is_box(domain: Any, bounds: Floats) -> bool:
    """Tell whether a domain is an interval or a rectangle, and so fills its `bounds`."""
    if isinstance(domain, Interval):
        return True
    corners = np.array(domain.outline)
    return bool(((corners == bounds[0]) | (corners == bounds[1])).all()) and len(corners) == 4
