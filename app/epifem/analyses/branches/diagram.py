"""A whole bifurcation diagram on one mesh.

The disease-free branches come first. An endemic branch is then followed from each of their
transcritical points, and from each state that `steady` finds and that is on no branch yet. Last, an
unstable branch is sought between any stable ones at an end of the range that lack one.
"""

import itertools
from dataclasses import dataclass, field, replace

from epifem.analyses.branches.family import StudyFamily
from epifem.analyses.branches.seeds import (
    disease_free_seeds,
    endemic_seeds,
    has_disease_free_state,
    leaving,
    seed_between,
)
from epifem.analyses.branches.special_points import LEVEL_SLOPE, with_special_points
from epifem.analyses.branches.stations import Kind, Station
from epifem.errors import NumericalError
from epifem.solvers.continuation.path_following import Halt, Path, followed, lies_between
from epifem.solvers.continuation.positions import CurvePoint

# A branch that stops where a density turns negative has met a transcritical point if it is within
# this distance of it. The last step before such a stop is a tenth of that at most.
_MEETING = 3e-2
# Steady states form a continuum at an end where more is conserved. A branch that stalls within this
# share of the range from such an end has as good as reached it.
_AT_END = 1e-3


@dataclass(frozen=True, eq=False)
class Branch:
    """The `stations` of a curve of steady states, in order.

    `gaps` holds each station at which it was given up, with the reason. An endemic branch shares
    its transcritical points with a disease-free one.
    """

    stations: list[Station]
    gaps: list[tuple[Station, str]] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Diagram:
    """The `branches` of a `family`."""

    family: StudyFamily
    branches: list[Branch]

    @property
    def stations(self) -> list[Station]:
        """All the stations, each once."""
        return list(dict.fromkeys(s for branch in self.branches for s in branch.stations))

    @property
    def landmarks(self) -> list[Station]:
        """The special points, and the states at the ends of the range."""
        return [s for s in self.stations if s.is_landmark]

    def special(self, kind: Kind) -> list[Station]:
        """List the special points of a `kind`, in order of their values."""
        return sorted((s for s in self.stations if s.kind is kind), key=lambda s: s.value)


def traced(family: StudyFamily) -> Diagram:
    """Follow all the branches of a `family` that can be found. Collective."""
    diagram = Diagram(family, [])
    if has_disease_free_state(family):
        for seed in disease_free_seeds(family):
            _add_branch_through(diagram, seed, is_disease_free=True)
    for threshold in diagram.special(Kind.TRANSCRITICAL):
        start = leaving(threshold)
        slope = start.tangent[-1] if threshold.invades_above else -start.tangent[-1]
        threshold.backward = bool(slope < -LEVEL_SLOPE)
        if sum(threshold in branch.stations for branch in diagram.branches) == 1:
            branch = _branch_of(
                diagram, Path([start], Halt.RANGE), _followed(diagram, start), False
            )
            diagram.branches.append(replace(branch, stations=[threshold, *branch.stations]))
    for seed in endemic_seeds(family):
        _add_branch_through(diagram, seed, is_disease_free=False)
    for end in (0, 1):
        states = [station for station in diagram.stations if station.point.q == end]
        stable = [station for station in states if station.stability.is_stable]
        if len(states) < 2 * len(stable) - 1:
            for pair in itertools.combinations(stable, 2):
                if between := seed_between(*pair):
                    _add_branch_through(diagram, between, is_disease_free=False)
    if not diagram.branches:
        values = family.values
        raise NumericalError(
            f"{family.model.origin.name}: found no isolated steady state at {values.key} = "
            f"{values.low:g}, at {values.high:g} or midway. See with `epifem steady` where there "
            "is one, and make that an end of --between."
        )
    return diagram


def _add_branch_through(diagram: Diagram, seed: CurvePoint, is_disease_free: bool) -> None:
    """Follow the branch through a `seed` both ways, unless the diagram has it already."""
    for branch in diagram.branches:
        pairs = itertools.pairwise(station.point for station in branch.stations)
        if any(lies_between(seed.position, first, second) for first, second in pairs):
            return
    onward, back = _followed(diagram, seed), Path([seed], Halt.LOOP)
    if onward.ending is not Halt.LOOP:
        back = _followed(diagram, _reversed(seed))
    diagram.branches.append(_branch_of(diagram, back, onward, is_disease_free))


def _followed(diagram: Diagram, start: CurvePoint) -> Path:
    """Follow a curve from a `start`. One without bound ends where the cells still show it."""

    def is_resolved(point: CurvePoint) -> bool:
        return not Station(diagram.family, point).needs

    path = followed(start, is_resolved)
    if path.ending is Halt.UNBOUNDED and is_resolved(start):
        for before, last in reversed(list(itertools.pairwise(path.points))):
            has_turned = before.tangent[-1] * last.tangent[-1] <= 0
            if has_turned or is_resolved(last):
                break
            path.points.pop()
    return path


def _branch_of(diagram: Diagram, back: Path, onward: Path, is_disease_free: bool) -> Branch:
    """Join two paths from one point into a branch, and find its special points."""
    points = [*map(_reversed, back.points[:0:-1]), *onward.points]
    stations = [Station(diagram.family, point) for point in points]
    ends = [(stations[0], back.ending), (stations[-1], onward.ending)]
    stations = with_special_points(stations, is_disease_free)
    first, last = (_threshold_met(diagram, *end) for end in ends)
    gaps = [(station, ending.value) for station, ending in ends if _is_gap(station, ending)]
    return Branch([*first, *stations, *last], gaps)


def _is_gap(station: Station, ending: Halt) -> bool:
    """Tell whether steady states with no negative density go on beyond a branch's last station."""
    if ending is Halt.STALLED:
        q = station.point.q
        return round(q) in station.family.values.places or _AT_END < q < 1 - _AT_END
    return ending in (Halt.UNBOUNDED, Halt.TOO_LONG)


def _threshold_met(diagram: Diagram, station: Station, ending: Halt) -> list[Station]:
    """List the transcritical point at which a branch has ended, if it has."""
    if ending is not Halt.NEGATIVE:
        return []
    point = station.point
    distances = {
        threshold: point.metric.length(threshold.point.position - point.position)
        for threshold in diagram.special(Kind.TRANSCRITICAL)
    }
    return [s for s in sorted(distances, key=distances.__getitem__)[:1] if distances[s] < _MEETING]


def _reversed(point: CurvePoint) -> CurvePoint:
    return replace(point, tangent=-point.tangent)
