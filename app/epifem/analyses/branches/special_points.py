"""The special points of a branch, each of which is a zero of a test function along it.

    Fold             dq/ds, the slope of the parameter along the branch
    Transcritical    the growth rate of a few infected, on a disease-free branch
    Hopf, Turing     the real part of the leading eigenvalue, where neither of those explains it

The leading eigenvalue sees a double eigenvalue of a symmetric habitat, which the sign of a
determinant would miss. Two zeros within one step would hide each other, so a test function that
dips towards zero between stations is looked at more closely.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from epifem.analyses.branches.family import StudyFamily
from epifem.analyses.branches.stations import Kind, Station
from epifem.analyses.long_run.stability import is_real
from epifem.errors import NumericalError
from epifem.fem.space.transfer import transfer
from epifem.solvers.continuation.arclength import corrected
from epifem.solvers.continuation.path_following import POINT_TOLERANCE
from epifem.solvers.continuation.positions import CurvePoint, Metric, along_parameter
from epifem.solvers.continuation.zeros import CurvePiece

# A slope dq/ds below this has no sign, and nor has a growth rate below this share of the removal
# rate. Less would take rounding for a fold or a threshold.
LEVEL_SLOPE = 1e-7
_NO_GROWTH = 1e-8
# Stability is judged this far to each side of a fold or a transcritical point, where an eigenvalue
# is zero. Nearer would see a closer Hopf point, but may not tell the eigenvalue from zero.
_BESIDE = 1e-3
# A dip is looked into if a parabola puts it below this share of the least value that is known. That
# is done up to this many times over, but not within this share of a step from a known value.
_DEEP_DIP = 0.5
_DIP_ROUNDS = 3
_NEW_PLACE = 0.02


@dataclass(frozen=True)
class _TestFunction:
    """The `value` of a test at a station, and whether that `has_sign` beyond its noise."""

    value: Callable[[Station], float]
    has_sign: Callable[[Station], bool]


_SLOPE = _TestFunction(
    lambda station: float(station.point.tangent[-1]),
    lambda station: abs(station.point.tangent[-1]) > LEVEL_SLOPE,
)
_GROWTH = _TestFunction(
    lambda station: station.invasion[0].growth_rate,
    lambda station: abs(station.invasion[0].growth_rate) > _NO_GROWTH * station.invasion[0].removal,
)
_ABSCISSA = _TestFunction(
    lambda station: station.stability.value.real,
    lambda station: (
        not (station.stability.is_stable and station.stability.value.real >= 0)
        and not station.stability.is_neutral
    ),
)
_TESTS = {
    Kind.FOLD: _SLOPE,
    Kind.TRANSCRITICAL: _GROWTH,
    Kind.HOPF: _ABSCISSA,
    Kind.TURING: _ABSCISSA,
}


def with_special_points(stations: list[Station], is_disease_free: bool) -> list[Station]:
    """Return the `stations` of a branch with its special points among them. Collective."""
    stations = _with_zeros(stations, Kind.FOLD)
    if is_disease_free:
        stations = _with_zeros(stations, Kind.TRANSCRITICAL)
    return _with_zeros(stations, Kind.TURING)


def relocated(station: Station, family: StudyFamily) -> Station:
    """Find a special point, or the end of a branch, again in a `family` on another mesh.

    It is collective, and raises a `NumericalError` if there is none nearby.
    """
    old, point = station.family, station.point
    if old.space is family.space and not family.is_stepped:
        return station
    direction = point.tangent if station.direction is None else station.direction
    rows = np.concatenate([v[:-1].reshape(old.shares.shape) for v in (point.position, direction)])
    with family.at(point.q) as member:
        is_fixed = member.system.is_fixed
    amounts, change = (
        np.where(is_fixed, 0.0, part)
        for part in np.split(transfer(old.space, rows, family.space), 2)
    )
    metric = Metric(family, point.metric.sizes)
    origin = CurvePoint(np.append(amounts, point.q), np.append(change, direction[-1]), metric)
    if station.kind is None:
        end = corrected(metric, origin.position, along_parameter(origin.position), POINT_TOLERANCE)
        if end is None:
            raise NumericalError("The end of a branch was not found again on another mesh.")
        end.position[-1] = point.q
        return Station(family, end)
    test, station_at = _TESTS[station.kind], cache(partial(Station, family))
    with CurvePiece(origin, origin.tangent, []) as stretch:
        zero = stretch.zero_nearby(
            lambda p: test.value(station_at(p)), station.kind is not Kind.FOLD
        )
    return _classified(replace(station, family=family, point=zero, direction=stretch.direction))


def _with_zeros(stations: list[Station], kind: Kind) -> list[Station]:
    """Put among some `stations` the zeros of the test function of a `kind`."""
    test = _TESTS[kind]
    for _ in range(_DIP_ROUNDS):
        stations = _with_dips(stations, test)
    found: list[Station] = []
    last = None  # the place in `found` of the last station whose test has a sign
    for station in stations:
        if station.kind is not None:
            last = None if test is _ABSCISSA else last  # a fold or a threshold explains a change
        elif test.has_sign(station):
            if last is not None and test.value(found[last]) * test.value(station) < 0:
                earlier = [s for s in found[last + 1 :] if s.kind]
                found[last + 1 :] = earlier + _around_zero(found[last], station, kind)
            last = len(found)
        found.append(station)
    return found


def _around_zero(first: Station, second: Station, kind: Kind) -> list[Station]:
    """Return the zero between two stations. A fold or a threshold gets one to each side."""
    family, test = first.family, _TESTS[kind]
    known = {first.point: first, second.point: second}

    def value_at(point: CurvePoint) -> float:
        return test.value(known.setdefault(point, Station(family, point)))

    with CurvePiece.between(first.point, second.point) as stretch:
        low, high = stretch.distance_of(first.point), stretch.distance_of(second.point)
        zero = stretch.zero(value_at, low, high, is_crossing=kind is not Kind.FOLD)
        special = _classified(Station(family, zero, kind, stretch.direction))
        if test is _ABSCISSA:
            return [special]
        special.invades_above = (test.value(second) > 0) == (second.point.q > first.point.q)
        place = stretch.distance_of(zero)
        before = [Station(family, stretch.at(place - _BESIDE))] if place - _BESIDE > low else []
        after = [Station(family, stretch.at(place + _BESIDE))] if place + _BESIDE < high else []
    return [*before, special, *after]


def _classified(station: Station) -> Station:
    """Make a change of stability a Hopf point or a Turing point, by its leading eigenvalue."""
    if station.kind in (Kind.HOPF, Kind.TURING):
        verdict = station.stability
        station.kind = Kind.TURING if is_real(verdict.value) or verdict.is_neutral else Kind.HOPF
    return station


def _with_dips(stations: list[Station], test: _TestFunction) -> list[Station]:
    """Add a station wherever a parabola through three suggests that a test may touch zero."""
    added: dict[Station, Station] = {}  # each new one, by the station that it follows
    for three in zip(stations, stations[1:], stations[2:], strict=False):
        if any(station.kind or not test.has_sign(station) for station in three):
            continue
        values = np.array([test.value(station) for station in three])
        values *= np.sign(values[1])
        if not values[1] < min(values[0], values[2]):
            continue
        metric = three[1].point.metric
        gaps = [
            metric.length(b.point.position - a.point.position) for a, b in itertools.pairwise(three)
        ]
        parabola = np.polynomial.Polynomial.fit([-gaps[0], 0, gaps[1]], values, 2)
        (vertex,) = parabola.deriv().roots().astype(float)
        side = int(vertex > 0)
        share = vertex / gaps[side] + 1 - side
        if parabola(vertex) < _DEEP_DIP * values[1] and _NEW_PLACE < share < 1 - _NEW_PLACE:
            first, second = three[side].point, three[side + 1].point
            with CurvePiece.between(first, second) as stretch:
                point = stretch.at(share * stretch.distance_of(second))
            added[three[side]] = Station(three[1].family, point)
    return [new for old in stations for new in (old, added.get(old)) if new]
