"""The steady states from which branches are followed.

They are found as `steady` finds them, at the two ends of the range and in its middle. One more lies
beside each transcritical point: it is the steady state that has a small given amount of the mode of
the infected. Solving for it, and not expanding to second order, counts the response of the hosts
and of any conserved total, and still tells the direction where the second order vanishes.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from epifem.analyses.branches.family import StudyFamily, StudyMember
from epifem.analyses.branches.stations import Station, slow_part
from epifem.analyses.long_run.disease_free import disease_free_state
from epifem.analyses.long_run.endemic import endemic_state
from epifem.analyses.long_run.stability import chirp
from epifem.analyses.long_run.steady import after_recovery
from epifem.arrays import TINY, Floats, Mask
from epifem.errors import NumericalError
from epifem.fem.faults import require_usable
from epifem.solvers.continuation.arclength import corrected
from epifem.solvers.continuation.path_following import POINT_TOLERANCE, is_negative
from epifem.solvers.continuation.positions import (
    PARAMETER_UNIT,
    CurvePoint,
    Metric,
    along_parameter,
    compartment_peaks,
)
from epifem.solvers.equilibria.search import NoEquilibrium

# An unstable state between two stable ones is sought from these shares of the way between them.
_MIXTURES = (0.5, 0.25, 0.75, 0.1, 0.9, 0.02, 0.98)
# Two states are one if they are within this distance.
_SAME_STATE = 1e-4
# A compartment has died out if it is below this share of its start, or of the largest infected one.
_DIED_OUT = 1e-9
# A state is one of a continuum if over this share of a rough change to it is neutral.
_NEUTRAL_SHARE = 1e-3
# An empty compartment gets a size only if it grows by this share of what the largest does.
_GROWS = 1e-12
# The endemic branch is first probed with infected at these shares of the hosts, until one serves.
# It starts at this share of the distance over which the probe shows it to change. Nearer would see
# a smaller backward bifurcation, with more rounding in its direction.
_PROBES = (1e-6, 1e-9)
_FIRST_DISTANCE = 1e-3
# Newton's last step there, which must be short for the direction to be right.
_LEAVING_TOLERANCE = 1e-8


def has_disease_free_state(family: StudyFamily) -> bool:
    """Tell whether a `family` has infected, who stay at zero once they are there. Collective."""
    with family.at(0.5) as member:
        system = member.system
        hosts = np.where(
            family.is_infected[:, None], 0.0, _start_of(family, member).reshape(system.shape)
        )
        rates = system.peaks(system.rate(member.t, hosts.ravel()))
    return bool(family.is_infected.any() and not rates[family.is_infected].any())


def disease_free_seeds(family: StudyFamily) -> Iterator[CurvePoint]:
    """Yield the disease-free state at each end of the range, or else in its middle. Collective.

    A study that has none, or whose disease-free states form a continuum, is refused.
    """
    failure, count = None, 0
    for q in family.values.places:
        if count and q == 0.5:
            break
        with family.at(q) as member:
            system, tolerance = member.system, family.resolution.tolerance
            hosts = after_recovery(system, member.sums, _initial(family, member))
            try:
                state = disease_free_state(system, member.problem, tolerance, True, hosts)
            except NumericalError as error:
                failure = error
                continue
            amounts = member.with_sums(system.amounts(member.t, state.at(member.t)))
            is_isolated = _is_isolated(
                member, amounts, np.repeat(~family.is_infected, system.shape[1])
            )
        if is_isolated and (seed := _seed(family, amounts, q)):
            count += 1
            yield seed
    if not count:
        raise failure or family.model.origin.error(
            ("compartments",),
            "has no isolated disease-free state, so its steady states form no branches. That is so "
            "of SIR without births, or of hosts who never move or die. Add births and deaths, or "
            "use `epifem critical` for the threshold.",
        )


def endemic_seeds(family: StudyFamily) -> Iterator[CurvePoint]:
    """Yield what `steady` finds at the ends and midway, unless it is disease-free. Collective."""
    for q in family.values.places:
        with family.at(q) as member:
            system, start = member.system, _start_of(family, member)
            require_usable(system, member.t, start)
            member.problem.starts.guesses.pop("steady", None)  # which may be on any branch
            amounts = None
            with member.long_run.equilibrium(start) as equilibrium, suppress(NoEquilibrium):
                amounts = endemic_state(equilibrium, member.problem, member.sums, start)
            if amounts is None:
                continue
            peaks = system.peaks(amounts)
            largest_infected = family.is_infected * peaks[family.is_infected].max(initial=0.0)
            is_gone = peaks < _DIED_OUT * np.maximum(system.peaks(start), largest_infected)
            amounts = np.where(np.repeat(is_gone, system.shape[1]), 0.0, amounts)
            is_isolated = _is_isolated(member, amounts, np.ones(system.size, bool))
        if is_isolated and (seed := _seed(family, amounts, q)):
            yield seed


def seed_between(first: Station, second: Station) -> CurvePoint | None:
    """Seek a third steady state between two stable ones at one value, by Newton's method.

    It is the threshold between them, on a branch whose folds may both lie outside the range.
    """
    family, ends = first.family, (first.point, second.point)
    metric = Metric(family, np.maximum(*(end.metric.sizes for end in ends)))
    for share in _MIXTURES:
        guess = first.point.position + share * (second.point.position - first.point.position)
        point = corrected(metric, guess, along_parameter(guess), POINT_TOLERANCE)
        if point is None or is_negative(point).any():
            continue
        if min(metric.length(point.position - end.position) for end in ends) > _SAME_STATE:
            return _seed(family, point.amounts, first.point.q)
    return None


def leaving(threshold: Station) -> CurvePoint:
    """Return a point of the endemic branch that leaves a transcritical point. Collective."""
    family, point = threshold.family, threshold.point
    mode = np.zeros(family.shares.shape)
    mode[family.is_infected] = threshold.invasion[0].mode.reshape(mode[family.is_infected].shape)
    direction = np.append(mode, 0.0)
    hosts, shape = (compartment_peaks(family, v) for v in (point.position, direction))

    def beside(amount: float, sizes: Floats) -> CurvePoint | None:
        guess = point.position + amount * direction
        return corrected(Metric(family, sizes), guess, direction, _LEAVING_TOLERANCE)

    scale = hosts.max() or 1.0
    for share in _PROBES:
        sizes = np.where(shape > 0, shape * share * scale / _FIRST_DISTANCE, hosts)
        probe = beside(share * scale, np.where(sizes > 0, sizes, scale))
        if probe is None:
            continue
        # The sizes are those that the infected reach before the hosts or q have changed much.
        rates = compartment_peaks(family, probe.tangent)
        per_amount = 1 / rates[family.is_infected].max()
        reach = min(_reach(hosts, rates, probe.tangent), scale * per_amount)
        start = beside(_FIRST_DISTANCE * reach / per_amount, _sizes(hosts, reach * rates))
        if start is not None:
            return start
    raise NumericalError(
        f"{family.model.origin.name}: the endemic branch that leaves {family.values.key} = "
        f"{threshold.value:.6g} did not converge. See with `epifem steady` what lies beside it."
    )


def _initial(family: StudyFamily, member: StudyMember) -> Floats:
    return member.system.initial(family.values.middle.meshes.averages_initial)


def _start_of(family: StudyFamily, member: StudyMember) -> Floats:
    """Return the state from which `steady` would search."""
    return member.start if member.sums else _initial(family, member)


def _is_isolated(member: StudyMember, amounts: Floats, is_pushed: Mask) -> bool:
    """Tell whether a steady state has no neutral change among the unknowns that are pushed."""
    system = member.system
    sizes = _sizes(system.peaks(amounts), np.zeros(system.shape[0]))
    push = is_pushed * np.repeat(sizes, system.shape[1]) * chirp(system)
    return bool((system.peaks(slow_part(member, amounts, push)) < _NEUTRAL_SHARE * sizes).all())


def _seed(family: StudyFamily, amounts: Floats, q: float) -> CurvePoint | None:
    """Make a point of a steady state, with a tangent towards higher q. It may not converge."""
    position = np.append(amounts, q)
    peaks = compartment_peaks(family, position)
    metric = Metric(family, _sizes(peaks, np.zeros_like(peaks)))
    point = corrected(metric, position, along_parameter(position), POINT_TOLERANCE)
    if point is None:
        return None
    point.position[-1] = q
    rates = compartment_peaks(family, point.tangent)
    sizes = _sizes(peaks, _reach(peaks, rates, point.tangent) * rates)
    return point.measured_by(Metric(family, sizes))


def _reach(peaks: Floats, rates: Floats, tangent: Floats) -> float:
    """Return how far along a `tangent` q, or a compartment that is there, changes by its unit."""
    relative = np.append(rates[peaks > 0] / peaks[peaks > 0], abs(tangent[-1]) / PARAMETER_UNIT)
    return 1 / max(float(relative.max()), TINY)


def _sizes(peaks: Floats, gains: Floats) -> Floats:
    """Give each compartment its peak as its size, or else what it soon gains, or the largest."""
    sizes = np.where(peaks > 0, peaks, np.where(gains > _GROWS * gains.max(), gains, 0.0))
    return np.where(sizes > 0, sizes, sizes.max() or 1.0)
