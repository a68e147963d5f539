"""The linear spreading speed, as the minimum of s(k)/k over the decay rates k > 0.

The infected may form several groups, such as two strains, each with a dispersion relation s(k) of
its own. Each group then has its own front. Where one group feeds another, the shallow leading edge
of the first can seed the second far ahead of the second's own, steeper, edge, and the second then
outruns both fronts. That is anomalous spreading (Holzer, "A proof of anomalous invasion speeds in a
system of coupled Fisher-KPP equations", arXiv:1409.8641). Its speed is found as the minimum of
max(s₁(k), s₂(k))/k.
"""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from epifem.analyses.fronts.sections.dispersion import Group
from epifem.arrays import TINY

# The minimum is bracketed by steps in log k, which double up to the longest. A short first step
# gives a tight bracket around a good guess, and a long one reaches further from a rough guess.
_FIRST_STEP_WARM = 0.03
_FIRST_STEP_COLD = 0.7
_LONGEST_STEP = 1.0
_MOST_STEPS = 30  # if s(k)/k still falls after this many, it is taken to have no minimum
# The last parabola goes through points that are this many times sqrt(noise) apart in log k. Wider
# apart they stand clearer of the noise, but s(k)/k is less like a parabola between them.
_PARABOLA_SPACING = 30
_BRENT_TOLERANCES_PER_SPACING = 10  # Brent's method need only land well within that spacing
# A minimum is a corner if it bends more than this many times as sharply as that of Fisher's front.
_SHARPEST_BEND = 10


@dataclass(frozen=True)
class LinearFront:
    """A front that is pulled by its leading edge, with lengths on the reference habitat.

    Attributes:
        speed: The minimum of s(k)/k, or zero if nothing spreads. It is infinite if the front
            accelerates.
        decay_rate: The k of that minimum, or None if nothing spreads.
        groups: The group whose s(k) it has, or the two of an anomalous front.
        steepest: The k from which on their s(k) is infinite.
    """

    speed: float
    decay_rate: float | None
    groups: tuple[Group, ...]
    steepest: float = math.inf


def fastest_front(
    growth_rate: Callable[[float, Group], float],
    guesses: Mapping[Group, float | None],
    *,
    is_warm_start: bool,
    noise: float,
    steepest: Mapping[Group, float] | None = None,
) -> LinearFront:
    """Return the fastest of the fronts of single groups and the anomalous fronts of pairs.

    Args:
        growth_rate: The dispersion relation s(k) of a group.
        guesses: A guess of the decay rate of each group that grows, or None if it does not diffuse.
        is_warm_start: Whether the guesses come from an earlier solve, and so are close.
        noise: The relative error in the values of s(k).
        steepest: The k from which on the s(k) of a group is infinite, if there is one.
    """
    first_step = _FIRST_STEP_WARM if is_warm_start else _FIRST_STEP_COLD
    spacing = _PARABOLA_SPACING * math.sqrt(noise)

    def front_of(groups: tuple[Group, ...], guess: float | None) -> LinearFront:
        limit = min((steepest or {}).get(group, math.inf) for group in groups)
        if limit == 0:
            return LinearFront(math.inf, None, groups, limit)

        def speed(log_k: float) -> float:
            k = math.exp(log_k)
            return max(growth_rate(k, group) for group in groups) / k if k < limit else math.inf

        if not guess:
            return LinearFront(0.0, None, groups)
        log_k = math.log(guess)
        if not (is_warm_start and _is_least(speed, log_k, spacing)):
            bracket = _bracket_minimum(speed, log_k, first_step)
            if bracket is None:
                return LinearFront(0.0, None, groups)
            log_k = _near_minimum(speed, (bracket[0], min(bracket[1], math.log(limit))), spacing)
        log_k = _at_vertex(speed, log_k, spacing, noise)
        return LinearFront(speed(log_k), math.exp(log_k), groups, limit)

    single = [front_of((group,), guess) for group, guess in guesses.items()]
    anomalous = [
        front_of(source.groups + fed.groups, source.decay_rate)
        for source, fed in itertools.permutations(single, 2)
        if _seeds_ahead(source, fed)
    ]
    return max(single + anomalous, key=lambda front: front.speed)


def _seeds_ahead(source: LinearFront, fed: LinearFront) -> bool:
    """Tell whether one group's front feeds another's, and has the shallower leading edge."""
    if source.decay_rate is None or fed.groups[0].names[0] not in source.groups[0].feeds:
        return False
    return fed.decay_rate is None or source.decay_rate < fed.decay_rate


def _bracket_minimum(
    speed: Callable[[float], float], start: float, step: float
) -> tuple[float, float] | None:
    """Walk downhill in log k until the speed rises on both sides, and return those two sides.

    Since s is convex and s(0) > 0, s(k)/k has at most one minimum. Return None if none is met.
    """
    below, middle, above = start - step, start, start + step
    for _ in range(_MOST_STEPS):
        step = min(2 * step, _LONGEST_STEP)
        if speed(below) <= speed(middle):
            below, middle, above = below - step, below, middle
        elif speed(above) <= speed(middle):
            below, middle, above = middle, above, above + step
        else:
            return below, above
    return None


def _is_least(speed: Callable[[float], float], log_k: float, spacing: float) -> bool:
    """Tell whether the speed has a smooth minimum within a `spacing` of some `log_k`."""
    left, middle, right = speed(log_k - spacing), speed(log_k), speed(log_k + spacing)
    is_smooth = left - 2 * middle + right < _SHARPEST_BEND * spacing**2 * abs(middle)
    return is_smooth and middle < min(left, right)


def _near_minimum(
    speed: Callable[[float], float], bracket: tuple[float, float], spacing: float
) -> float:
    """Return a log k in a `bracket`, well within a `spacing` of the minimum, by Brent's method."""
    from scipy.optimize import minimize_scalar  # slow to import

    tolerance = spacing / _BRENT_TOLERANCES_PER_SPACING
    return float(minimize_scalar(speed, bounds=bracket, options={"xatol": tolerance}).x)


def _at_vertex(
    speed: Callable[[float], float], log_k: float, spacing: float, noise: float
) -> float:
    """Improve a `log_k` that is near the minimum of a speed with some relative `noise`.

    Nearer still the speeds differ by less than their noise, so the minimum is placed at the vertex
    of a parabola through three points that are a `spacing` apart. The vertex is rejected if it lies
    outside those points, or if the speed there is higher by more than the noise, as where two
    groups' curves meet at a corner.
    """
    left, middle, right = speed(log_k - spacing), speed(log_k), speed(log_k + spacing)
    vertex = log_k - spacing * (right - left) / max(2 * (right - 2 * middle + left), TINY)
    if abs(vertex - log_k) < spacing and speed(vertex) <= middle + noise * abs(middle):
        return vertex
    return log_k
