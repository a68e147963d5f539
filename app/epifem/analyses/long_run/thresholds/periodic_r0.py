"""The threshold of a small outbreak x' = (F(t) − V(t)) x whose coefficients repeat.

The growth rate is the principal Floquet exponent. If F is multiplied by a weight κ, the exponent
s(κ) rises with κ, and R0 is 1/κ at its root (Wang and Zhao, J. Dyn. Diff. Equat. 20, 2008). So R0
costs only a few more exponents, and the next-generation operator, which acts on functions of both
place and time, is never needed. Projection finds that root with its mode. The search here is for
shooting, where each exponent is a solve of its own.
"""

import math
from collections.abc import Callable

from epifem.analyses.long_run.thresholds.outbreak import Threshold, rounding_rate
from epifem.analyses.long_run.thresholds.weighted_outbreak import WeightedOutbreak
from epifem.model.regime import Regime
from epifem.refinement.warm_starts import WarmStarts
from epifem.solvers.spectra.banded_period import period_map_of
from epifem.solvers.spectra.principal import not_converged, positive_guess
from epifem.solvers.spectra.time_grid import TimeGrid

# The noise in an exponent is the tolerance divided by the period. The removal rate is at least this
# many times that noise, so that an accuracy which is relative to the removal rate can be reached.
_LEAST_REMOVAL_IN_NOISES = 1e4

# The search for the root gives up after this many exponents.
_MOST_WEIGHTS = 60
# Its first guess takes s(κ) to rise by at least this share of the removal rate from κ = 0 to 1.
_LEAST_RISE = 1e-3
# While no exponent is negative, there may be no root at all. So if a guess falls below this share
# of the least weight tried, s(0) is found instead. A larger share makes that solve more often.
_FAR_BELOW = 1e-2
# A guess is trusted up to this many times the largest weight that gave decay. More reaches a small
# R0 sooner, but may overshoot to growth so fast that it needs many more time steps.
_MOST_STRETCH = 30
# A root beyond this weight counts as R0 = 0.
_LARGEST_WEIGHT = 1e9
# An exponent is near zero if it is within this share of s(1), plus this many times the noise. The
# search then ends once the weight changes by no more than this many times the tolerance.
_NEAR_SHARE = 1e-2
_NEAR_NOISES = 100
_WEIGHT_TOLERANCES = 3
# It also ends at an exponent below this share of the noise.
_ZERO_SHARE_OF_NOISE = 1e-2
# No exponent is computed at the last interpolated weight, so that weight is the answer only if it
# is within this share of the last one tried.
_TRUSTED_MOVE = 1e-2


def periodic_threshold(
    outbreak: WeightedOutbreak,
    grid: TimeGrid,
    regime: Regime,
    tolerance: float,
    starts: WarmStarts,
    with_r0: bool,
) -> Threshold:
    """Find the principal Floquet exponent of an `outbreak`, and its R0 if `with_r0`. Collective.

    The `grid` covers one period of the `regime`, and is refined in place to the relative
    `tolerance`. The mode and the weight begin from those in `starts`, and are left there.
    """
    invasion, comm = outbreak.invasion, outbreak.invasion.system.comm
    is_free = ~invasion.is_fixed.ravel()
    survey = outbreak.survey(grid, regime)
    decay_guess, has_new = survey.decay, survey.has_new_infections
    projected = outbreak.projected_pairs(grid, regime, tolerance, survey, has_new and with_r0)
    with period_map_of(outbreak, grid, tolerance) as period_map:
        modes = starts.guesses_on(invasion.system.space)
        slot = "periodic growth", len(invasion.rows)
        mode = positive_guess(modes.get(slot), is_free, comm)
        errors = [pair.error for pair in projected]  # of each exponent in turn

        def exponent(weight: float, guess: float) -> float:
            """Return s(κ) from a guess of it, starting from the last mode and replacing that."""
            nonlocal mode
            outbreak.weight = weight
            pair = outbreak.principal_pair(period_map, regime, guess, mode)
            mode = pair.mode
            errors.append(pair.error)
            return pair.value

        if projected:
            growth_rate, mode = projected[0].value, projected[0].mode
        else:
            growth_rate = exponent(1.0, survey.growth)
        if growth_rate == -math.inf:
            return Threshold(0.0, growth_rate, 1 / period_map.period, mode, has_new)
        modes[slot] = growth_mode = mode
        # A relative error in the multiplier exp(s × period) gives this error in s.
        noise = tolerance / period_map.period
        removal = max(
            abs(decay_guess), abs(growth_rate - decay_guess), _LEAST_REMOVAL_IN_NOISES * noise
        )
        # With no new infections, R0 is 0 if the infected decay, and is not defined otherwise.
        r0: float | None = 0.0 if growth_rate < -noise else None
        if has_new and with_r0:
            if len(projected) > 1:
                weight, mode = projected[1].value, projected[1].mode
            else:
                # With no warm start, the guess is the root of the line through s(0) and s(1).
                secant_root = decay_guess / min(decay_guess - growth_rate, -_LEAST_RISE * removal)
                guess = starts.guesses.get("weight") or secant_root
                weight = _critical_weight(
                    exponent, growth_rate, guess, decay_guess, tolerance, noise
                )
            r0 = None if weight == 0 else 1 / weight
            starts.guesses["weight"] = weight if r0 else None
    error = max(errors[0], errors[-1])  # the others only led the way to the root
    error += rounding_rate(invasion, growth_mode)
    return Threshold(r0, growth_rate, removal, mode if r0 else growth_mode, has_new, error)


def _critical_weight(
    exponent: Callable[[float, float], float],
    growth_rate: float,
    guess: float,
    decay_guess: float,
    tolerance: float,
    noise: float,
) -> float:
    """Find the root of s(κ), by inverse quadratic interpolation with bisection as a safeguard.

    Each exponent costs many periods, so the search starts from a guess and not from a bracket.

    Args:
        exponent: The function that gives s(κ), from κ and a guess of s(κ).
        growth_rate: The value of s(1).
        guess: The first weight to try.
        decay_guess: A guess of s(0).
        tolerance: The relative error that the root may have.
        noise: The error of an exponent.

    Returns:
        The root. It is 0 if even s(0) is not negative, and infinite if s stays negative.
    """
    exponents = {1.0: growth_rate}
    weight = guess
    for _ in range(_MOST_WEIGHTS):
        low = max((w for w, s in exponents.items() if s < 0), default=None)
        high = min((w for w, s in exponents.items() if s >= 0), default=math.inf)
        if low is not None:
            weight = _safeguarded(weight, low, high)
        elif not _FAR_BELOW * high < weight < high:
            exponents[0.0] = exponent(0.0, decay_guess)
            if exponents[0.0] > -noise:
                return 0.0
            weight = _inverse_interpolation(exponents)
            continue
        if weight > _LARGEST_WEIGHT:
            return math.inf

        exponents[weight] = exponent(weight, 0.0)
        improved = _inverse_interpolation(exponents)
        residual, move = abs(exponents[weight]), abs(improved - weight)
        is_near = residual <= _NEAR_SHARE * abs(growth_rate) + _NEAR_NOISES * noise
        has_settled = is_near and move <= _WEIGHT_TOLERANCES * tolerance * weight
        if has_settled or residual < _ZERO_SHARE_OF_NOISE * noise:
            return improved if move < _TRUSTED_MOVE * weight else weight
        weight = improved
    raise not_converged()


def _safeguarded(weight: float, low: float, high: float) -> float:
    """Return the `weight` if it lies in the bracket and is not too far above its `low` end.

    Otherwise return the middle of the bracket or, if `high` is infinite, a multiple of `low`.
    """
    ceiling = min(high, _MOST_STRETCH * low) if low > 0 else high
    if low < weight < ceiling:
        return weight
    if high < math.inf:
        return (low + high) / 2
    return _MOST_STRETCH * low


def _inverse_interpolation(exponents: dict[float, float]) -> float:
    """Evaluate at s = 0 the Lagrange polynomial κ(s) through the three points of least |s|.

    One point gives no estimate, and the result is then infinite.
    """
    weights = {s: weight for weight, s in exponents.items()}
    nearest = sorted(weights, key=abs)[:3]
    if len(nearest) == 1:
        return math.inf
    return sum(
        weights[s] * math.prod(other / (other - s) for other in nearest if other != s)
        for s in nearest
    )
