"""What the long run of a study looks like: at rest, frozen at one time, or periodic."""

import math
from dataclasses import dataclass

import numpy as np

from epifem.arrays import Floats
from epifem.errors import StudyError
from epifem.study.document import dotted
from epifem.study.lines import Key
from epifem.study.model import Model
from epifem.study.settling import require_limits
from epifem.study.study import Study
from epifem.study.timeline import Timeline


@dataclass(frozen=True)
class Regime:
    """The formulas are held as at the time `t`, or repeat with a `period` from then on."""

    t: float
    period: float | None = None

    @property
    def name(self) -> str:
        return "steady" if self.period is None else "periodic"

    @property
    def times(self) -> tuple[float, ...]:
        """Some times at which to sample it."""
        if self.period is None:
            return (self.t,)
        return tuple(self.t + self.period * (k + 0.3) / 7 for k in range(7))


def regime_of(study: Study, points: Floats, at: float | None = None) -> Regime:
    """A study's regime, as far as some reference points show. Without one it is refused."""
    model, period = study.model, study.time.period
    if at is not None:
        if not 0 <= at < math.inf:
            raise StudyError(f"--at is {at:g}, but must be a time of 0 or more.")
        Timeline(model).check_growth(at)
        return Regime(float(at))
    if period is None:
        require_limits(model, points)
        return Regime(math.inf)
    Timeline(model).check_growth(period)
    _require_periodic_formulas(model, period, points)
    return Regime(_start_of_pulses(model, period), period)


def frozen_warnings(study: Study, at: float | None) -> tuple[str, ...]:
    """A warning if freezing a study stops events that would go on."""
    if at is None or not any(schedule.every for schedule in study.model.schedules):
        return ()
    return (
        f"With --at, the events after t = {at:g} are left out. To count them, use time.period.",
    )


def _require_periodic_formulas(model: Model, period: float, points: Floats) -> None:
    timeline, points = Timeline(model), points[:: len(points) // 16 + 1]
    # Windows between jumps, and brief pulses, are sampled however short they are.
    horizon = 1000 * period
    marks = np.unique(
        [0, *timeline.jumps(0, 2 * period), *timeline.single_jumps(horizon * 1e6), 2 * period]
    )
    times = [
        *(marks[:-1] + 0.382 * np.diff(marks)),
        *timeline.turns(0, 2 * period),
        marks[-1] + 0.382 * period,
    ]
    times = [*times[:: len(times) // 50 + 1], *(period * (np.arange(12) + 0.382) / 12)]
    for key, coefficient in model.timed_parts():
        some = points if coefficient.in_space else points[:1]
        first = np.array([coefficient.at(t % period, some) for t in times])
        scale = np.abs(first[np.isfinite(first)]).max(initial=0.0)
        for later in ([t + period for t in times], [t + horizon for t in times], times):
            again = np.array([coefficient.at(t, some) for t in later])
            # A period given to seven digits, such as 6.283185, is off by more in each cycle.
            slack = 1e-5 * scale * np.maximum(np.array(later) / period, 1)[:, None]
            if (
                np.isfinite(first) & ~(np.abs(again - first) <= np.minimum(slack, 0.01 * scale))
            ).any():
                raise _not_periodic(model, key, period, "Correct the period, or use --at T.")


def _start_of_pulses(model: Model, period: float) -> float:
    """The first multiple of the period after which every period has all of its events."""
    start = 0.0
    for number, schedule in enumerate(model.schedules):
        if schedule.every is None:
            if schedule.at:
                fix = "Use `every` and `start` in place of `at`."
                raise _not_periodic(model, ("events", number), period, fix)
            continue
        count = period / schedule.every
        if not math.isclose(count, round(count), rel_tol=1e-9):
            fix = "Make the period a multiple of `every`."
            raise _not_periodic(model, ("events", number), period, fix)
        start = max(start, math.ceil((schedule.at[0] - schedule.every) / period - 1e-9) * period)
    return start


def _not_periodic(model: Model, key: Key, period: float, fix: str) -> StudyError:
    return model.document.error(
        ("time", "period"), f"is {period:g}, but {dotted(key)} does not repeat after that. {fix}"
    )
