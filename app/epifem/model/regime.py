"""What the long run of a model looks like: at its limit, frozen at one time, or periodic.

R0, steady states and speeds are properties of the long run, so a model must have one. The formulas
are tested for it at some points of the habitat, and a model that has none is refused.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from sympy import Expr

from epifem.arrays import Floats
from epifem.errors import StudyError
from epifem.formulas import functions as f
from epifem.formulas.coefficient import Coefficient, coordinates
from epifem.formulas.evaluate import evaluate
from epifem.formulas.symbols import T
from epifem.keys import Key, dotted
from epifem.model.model import Model
from epifem.model.timeline import Timeline

# A period is sampled this often, from a phase that keeps clear of the zeros of usual seasons.
_SAMPLES_PER_PERIOD = 7
_SAMPLE_PHASE = 0.3

# Repetition is tested at about this many points, at this many jumps and peaks, and at this many
# evenly spaced times. More would catch smaller lapses, but each is a slow evaluation.
_REPEAT_POINTS = 16
_REPEAT_MARKS = 50
_REPEAT_EVEN_TIMES = 12
_OFF_CENTRE = 0.382  # where in an interval it is tested: the golden section, clear of round times
_PERIODS_AHEAD = 1000  # a slow trend shows after this many periods
_HORIZONS_FOR_JUMPS = 1e6  # and a single jump is sought this much further ahead still
# A period given to seven digits, such as 6.283185, is off by more in each cycle. So values may
# differ by this share of their range for each cycle, up to a limit.
_SLACK_PER_PERIOD = 1e-5
_MOST_SLACK = 0.01
_WHOLE = 1e-9  # a number of periods that is this close to a whole one is whole

# The time at which a limit is reached is sought among this many, on a logarithmic scale.
_EARLIEST = 1e-9
_LATEST = 1e15
_SETTLING_TIMES = 10_000
_SETTLING_POINTS = 50
_SETTLED = 1e-9  # a coefficient within this share of its range from its limit has reached it
_PAST_LAST_SAMPLE = 1.01  # a little more than the ratio of two of those times


@dataclass(frozen=True)
class Regime:
    """The formulas are held as at the time `t`, or repeat with a `period` from then on.

    For their limits, `t` is infinite.
    """

    t: float
    period: float | None = None

    @property
    def name(self) -> str:
        """What results call it: "steady" or "periodic"."""
        return "steady" if self.period is None else "periodic"

    @property
    def times(self) -> tuple[float, ...]:
        """Some times at which to sample it."""
        if self.period is None:
            return (self.t,)
        phases = (k + _SAMPLE_PHASE for k in range(_SAMPLES_PER_PERIOD))
        return tuple(self.t + self.period * phase / _SAMPLES_PER_PERIOD for phase in phases)


def regime_of(
    model: Model, period: float | None, points: Floats, at: float | None = None
) -> Regime:
    """Find a model's regime, as far as some reference `points` show, or refuse the model.

    It is frozen `at` a time if that is given, and else repeats with the `period` if there is one.
    """
    if at is not None:
        require_time(at)
        Timeline(model).check_growth(at)
        return Regime(float(at))
    if period is None:
        _require_limits(model, points)
        return Regime(math.inf)
    Timeline(model).check_growth(period)
    _require_repetition(model, period, points)
    return Regime(_start_of_pulses(model, period), period)


def require_time(at: float) -> None:
    """Refuse to freeze a model `at` what is no time."""
    if not 0 <= at < math.inf:
        raise StudyError(f"--at is {at:g}, but must be a time of 0 or more.")


def frozen_warnings(model: Model, at: float | None) -> tuple[str, ...]:
    """Warn if freezing a model `at` a time stops events that would go on."""
    if at is None or not any(schedule.every for schedule in model.schedules):
        return ()
    return (
        f"With --at, the events after t = {at:g} are left out. To count them, use time.period.",
    )


def settling_time(model: Model, points: Floats) -> float:
    """Find a time after which a model is at its limit, as far as some reference points show."""
    events = [t for schedule in model.schedules for t in schedule.at]
    coefficients = (coefficient for _, coefficient in _late_coefficients(model))
    settled = [_settling_time_of(coefficient, model, points) for coefficient in coefficients]
    return float(max([0.0, *events, *Timeline(model).single_jumps(_LATEST), *settled]))


def _settling_time_of(coefficient: Coefficient, model: Model, points: Floats) -> float:
    times = np.geomspace(_EARLIEST, _LATEST, _SETTLING_TIMES)
    points = (
        points[:: len(points) // _SETTLING_POINTS + 1]
        if coefficient.varies_in_space
        else points[:1]
    )
    limit = coefficient.at(math.inf, points)
    arguments = {**model.constants, **coordinates(points), T: times[:, None]}
    course = evaluate(coefficient.expression, arguments)
    scale = np.abs(np.nan_to_num(np.vstack([course, limit]), posinf=0, neginf=0)).max()
    is_away = np.isfinite(course) & (np.abs(course - limit) > _SETTLED * scale)
    t = _PAST_LAST_SAMPLE * times[is_away.any(axis=1)].max(initial=times[0])
    # That course is blind wherever it overflows, while `at` is not.
    while t < _LATEST and (np.abs(coefficient.at(t, points) - limit) > _SETTLED * scale).any():
        t *= 2
    return float(t)


def _require_limits(model: Model, points: Floats) -> None:
    """Refuse a model whose events, growth or coefficients do not settle."""
    for number, schedule in enumerate(model.schedules):
        if schedule.every is not None:
            raise _no_limit(model, ("events", number), "never stops")
    for factor in model.motion.factors(points.shape[1]) or ():
        if not 0 < model.coefficient(factor).value(math.inf) < math.inf:
            raise _no_limit(model, model.motion.key, "does not settle to a final size")
    for key, coefficient in _late_coefficients(model):
        is_defined = np.isfinite(coefficient.at(0.0, points))
        if not np.isfinite(coefficient.at(math.inf, points)[is_defined]).all():
            raise _no_limit(model, key, "has no limit as t → ∞")


def _late_coefficients(model: Model) -> Iterator[tuple[Key, Coefficient]]:
    """Yield the parts that vary in time, but not those of events or of branches that end."""
    parts = model.timed_parts(lambda formula: _in_the_end(formula, model))
    return ((key, coefficient) for key, coefficient in parts if key[0] != "events")


def _in_the_end(formula: Expr, model: Model) -> Expr:
    """Replace each comparison of time, such as t < 10, by its final value if it has one."""
    timed = (c for c in formula.atoms(f.Comparison) if c.free_symbols <= {T, *model.constants})
    limits = {comparison: model.coefficient(comparison).value(math.inf) for comparison in timed}
    return formula.xreplace({c: f.number(limit) for c, limit in limits.items() if limit in (0, 1)})


def _require_repetition(model: Model, period: float, points: Floats) -> None:
    """Refuse a model with a coefficient that differs from its value in the first period."""
    times = _test_times(Timeline(model), period)
    points = points[:: len(points) // _REPEAT_POINTS + 1]
    for key, coefficient in model.timed_parts():
        places = points if coefficient.varies_in_space else points[:1]
        first = np.array([coefficient.at(t % period, places) for t in times])
        scale = np.abs(first[np.isfinite(first)]).max(initial=0.0)
        for delay in (period, _PERIODS_AHEAD * period, 0.0):
            later = np.array(times) + delay
            again = np.array([coefficient.at(t, places) for t in later.tolist()])
            slack = _SLACK_PER_PERIOD * scale * np.maximum(later / period, 1)[:, None]
            repeats = np.abs(again - first) <= np.minimum(slack, _MOST_SLACK * scale)
            if (np.isfinite(first) & ~repeats).any():
                raise _not_periodic(model, key, period, "Correct the period, or use --at T.")


def _test_times(timeline: Timeline, period: float) -> list[float]:
    """Choose times that fall in each window between jumps and on each pulse, however brief."""
    horizon = _PERIODS_AHEAD * period * _HORIZONS_FOR_JUMPS
    jumps = [*timeline.jumps(0, 2 * period), *timeline.single_jumps(horizon)]
    marks = np.unique([0, *jumps, 2 * period])
    times = [
        *(marks[:-1] + _OFF_CENTRE * np.diff(marks)),
        *timeline.turns(0, 2 * period),
        marks[-1] + _OFF_CENTRE * period,
    ]
    even = period * (np.arange(_REPEAT_EVEN_TIMES) + _OFF_CENTRE) / _REPEAT_EVEN_TIMES
    return [*times[:: len(times) // _REPEAT_MARKS + 1], *even]


def _start_of_pulses(model: Model, period: float) -> float:
    """Find the first multiple of the period after which every period has all of its events."""
    start = 0.0
    for number, schedule in enumerate(model.schedules):
        if schedule.every is None:
            if schedule.at:
                fix = "Use `every` and `start` in place of `at`."
                raise _not_periodic(model, ("events", number), period, fix)
            continue
        count = period / schedule.every
        if not math.isclose(count, round(count), rel_tol=_WHOLE):
            fix = "Make the period a multiple of `every`."
            raise _not_periodic(model, ("events", number), period, fix)
        periods_before = math.ceil((schedule.at[0] - schedule.every) / period - _WHOLE)
        start = max(start, periods_before * period)
    return start


def _no_limit(model: Model, key: Key, problem: str) -> StudyError:
    return model.origin.error(
        key, f"{problem}. If it repeats, give time.period. Or freeze it at one time with --at T."
    )


def _not_periodic(model: Model, key: Key, period: float, fix: str) -> StudyError:
    return model.origin.error(
        ("time", "period"), f"is {period:g}, but {dotted(key)} does not repeat after that. {fix}"
    )
