"""A parameter that follows a time series, and how it is read from a CSV file."""

import math
import re
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from epifem.arrays import Floats, read_only
from epifem.data.calendar import Calendar
from epifem.data.time_column import is_like_time, read_times
from epifem.gis.gaps import is_missing, suspected_code
from epifem.gis.local import LocalFile, Unusable, shown
from epifem.gis.tables.numerals import numbers
from epifem.gis.tables.sheet import Sheet, read_two_columns

_PHASE_LOST = 1e12  # periods after which rounding blurs the phase, so only the range is known
# These allow for rounding, in the file or in arithmetic. A larger one forgives coarser rounding,
# and overlooks more real differences.
_SAME_SLOPE = 1e-12  # as a share of the steepest
_SAME_END = 1e-9  # of a series and of a run, as a share of the former
_SAME_PHASE = 1e-6  # as a share of the period
_SAME_VALUE = 1e-5  # a period apart, as a share of the largest
_JUST_AFTER = 1e-9  # the share of a period after a row at which its step has surely been taken
# The gap at the end of a period gets a note if it exceeds both of these. Less gives more notes.
_NOTABLE_SHARE = 0.5  # of the period
_NOTABLE_RATIO = 2  # to the widest other gap
# A message lists so many lines at most. More say more, but bury the fix.
_LISTED_CLASHES = 4
_LISTED_REMARKS = 5
_REMEMBERED_SERIES = 64  # more save reading, and cost memory


@dataclass(frozen=True)
class SeriesReading:
    """A reading says how a study wants a series read. What the study leaves out is None.

    Attributes:
        file: The CSV file.
        column: The name of the column of values.
        time: The name of the column of times.
        is_stepped: Whether each value holds until the next, or else they are joined by lines.
        period: The time after which the series repeats.
        calendar: How dates become times.
        asks_for_dates: Whether the times must be dates, since the series has a calendar of its own.
        fill: The value of a blank cell.
    """

    file: LocalFile
    column: str | None
    time: str | None
    is_stepped: bool
    period: float | None
    calendar: Calendar
    asks_for_dates: bool
    fill: float | None


@dataclass(frozen=True, eq=False)
class TimeSeries:
    """A time series is a piecewise constant or piecewise linear function of time.

    Attributes:
        name: The name of its file.
        times: The times of its rows, in rising order. With a period, they span exactly one.
        values: Its value at each of those times.
        is_stepped: Whether each value holds until the next, or else they are joined by lines.
        period: The time after which it repeats. With none, it keeps its first and last values.
        notes: What the user should know about how it was read.
    """

    name: str
    times: Floats
    values: Floats
    is_stepped: bool
    period: float | None
    notes: tuple[str, ...]

    def at(self, t: Any) -> Any:
        """Return the value at `t`, which is a time or an array of times."""
        if self.is_stepped:
            return self.values[np.maximum(self._row(t), 0)]
        return np.interp(self._phase(t), self.times, self.values)

    def slope(self, t: Any) -> Any:
        """Return the derivative just after `t`, which is a time or an array of times."""
        return self._slopes[self._row(t) + 1]

    def range(self, t: float) -> tuple[float, float]:
        """Return bounds on the value at a time `t`, which may be too late to have a phase."""
        if self.period and not abs(t) < _PHASE_LOST * self.period:
            return float(self.values.min()), float(self.values.max())
        return float(self.at(t)), float(self.at(t))

    def count(self, span: float) -> float:
        """Estimate how many knots lie in a `span` of time, without listing them."""
        return len(self._knots) * (span / self.period if self.period else 1)

    def knots(self, start: float, end: float) -> Floats:
        """Return the times strictly between `start` and `end` at which value or slope jumps."""
        knots = self._knots
        if self.period:
            first, last = (math.floor((t - self.times[0]) / self.period) for t in (start, end))
            knots = (knots + self.period * np.arange(first, last + 1)[:, None]).ravel()
        return knots[(knots > start) & (knots < end)]

    def coverage_notes(self, end: float) -> tuple[str, ...]:
        """Return a note if the rows do not cover the time from 0 to `end`, which may be inf."""
        first, last = self.times[[0, -1]]
        reach = last
        if self.is_stepped and len(self.times) > 1:
            reach += last - self.times[-2]  # the last step lasts as long as the one before it
        if self.period or (end <= reach * (1 + _SAME_END) and first <= 0):
            return ()
        return (
            f"{self.name} covers t = {first:g} to {last:g}, and is held at its first and its last "
            "value outside that. If it repeats, give time.period.",
        )

    @cached_property
    def _slopes(self) -> Floats:
        """The slope before the first row, and then that after each row."""
        slopes = np.zeros(len(self.times) + 1)
        if not self.is_stepped:
            slopes[1:-1] = np.diff(self.values) / np.diff(self.times)
        return slopes

    @cached_property
    def _knots(self) -> Floats:
        """The times of the rows at which the value or the slope jumps."""
        if self.is_stepped:
            jumps = np.diff(self.values, prepend=self.values[0]) != 0
        else:
            jumps = np.abs(np.diff(self._slopes)) > _SAME_SLOPE * np.abs(self._slopes).max()
        if self.period:  # the last row is the next period's first
            return self.times[np.r_[True, jumps[1:-1], False]]
        return self.times[jumps]

    def _phase(self, t: Any) -> Any:
        """Move a time by whole periods, if there is a period, to within the span of the rows."""
        return self.times[0] + np.mod(t - self.times[0], self.period) if self.period else t

    def _row(self, t: Any) -> Any:
        """Return the index of the last row at or before a time, or −1 before the first."""
        return np.searchsorted(self.times, self._phase(t), "right") - 1


@lru_cache(maxsize=_REMEMBERED_SERIES)
def read_series(reading: SeriesReading) -> TimeSeries:
    """Return the series that a `reading` asks for, with read-only arrays, or raise `Unusable`."""
    name = reading.file.path.name
    sheet = read_two_columns(reading.file.text(), reading.column, reading.time)
    sheet, remark_notes = _without_remarks(sheet, name)
    times, time_notes = read_times(sheet, name, reading.calendar, reading.asks_for_dates)
    values, value_notes = _values(sheet, reading)
    table = read_only(_sorted_rows(times, values, sheet.lines))
    notes = remark_notes + value_notes + time_notes
    series = TimeSeries(name, table[:, 0], table[:, 1], reading.is_stepped, None, notes)
    return repeating(series, reading.period, table[0, 1]) if reading.period else series


def _without_remarks(sheet: Sheet, name: str) -> tuple[Sheet, tuple[str, ...]]:
    """Drop the rows above and below the data that have no time, such as units and totals.

    There is a note if any of them holds a number.
    """
    times, values = sheet.columns
    timed = [k for k, cell in enumerate(times) if is_like_time(cell)]
    if not timed:
        raise Unusable(
            f'has "{shown(times[0])}" in line {sheet.lines[0]}, where a time belongs. Put '
            "numbers or dates such as 2024-03-31 first, or name their column with `time`."
        )
    data = range(timed[0], timed[-1] + 1)
    shorter = sheet.taking(data)
    remarks = [*range(data.start), *range(data.stop, len(sheet.lines))]
    valued = [str(sheet.lines[k]) for k in remarks if re.match(r"[-+]?\d", values[k])]
    if not valued:
        return shorter, ()
    lines = ", ".join(valued[:_LISTED_REMARKS])
    return shorter, (f"{name}: line(s) {lines} have no time, and are left out.",)


def _values(sheet: Sheet, reading: SeriesReading) -> tuple[list[float | None], tuple[str, ...]]:
    """Read the column of values, and return it with any notes. A blank takes the reading's fill."""
    name = reading.file.path.name
    values = numbers(sheet, 1)
    blanks = []
    for line, cell, value in zip(sheet.lines, sheet.columns[1], values, strict=True):
        if value is not None:
            continue
        if not is_missing(cell):
            raise Unusable(
                f'has "{shown(cell)}" in line {line}, where a number belongs. Correct it.'
            )
        blanks.append(line)
    notes: tuple[str, ...] = ()
    if blanks and reading.fill is None:
        notes += (
            f"{name} has no value in {len(blanks)} row(s), from line {blanks[0]}. They are bridged "
            "by their neighbours. To give them a value, use `fill`.",
        )
    if code := suspected_code(np.array([value for value in values if value is not None])):
        notes += (
            f"{name} has {code} in line {sheet.lines[values.index(code)]}, which is used as a "
            "value. If it stands for a missing one, leave the cell empty.",
        )
    return [reading.fill if value is None else value for value in values], notes


def _sorted_rows(times: list[float], values: list[float | None], lines: list[int]) -> Floats:
    """Return the distinct rows (time, value) that have a value, in the order of time."""
    table = np.array([times, values], float).T
    table = np.unique(table[~np.isnan(table[:, 1])], axis=0)
    if not len(table):
        raise Unusable("has no values in that column. Choose another.")
    repeated = table[1:, 0][np.diff(table[:, 0]) == 0]
    if len(repeated):
        clashing = [str(line) for line, t in zip(lines, times, strict=True) if t == repeated[0]]
        listed = ", ".join(clashing[:_LISTED_CLASHES])
        raise Unusable(f"has different values for one time, in lines {listed}.")
    return table


def repeating(series: TimeSeries, period: float, closing: float) -> TimeSeries:
    """Return a `series` as a periodic one, whose rows run from its first time to a `period` later.

    If it has no row at that end, the value `closing` is put there. Any later rows must repeat the
    earlier.
    """
    times, values = series.times, series.values
    end = times[0] + period
    is_within = times < end - _SAME_PHASE * period
    is_at_end = np.abs(times - end) <= _SAME_PHASE * period
    closing_value = values[is_at_end][0] if is_at_end.any() else closing
    periodic = replace(
        series,
        times=read_only(np.r_[times[is_within], end]),
        values=read_only(np.r_[values[is_within], closing_value]),
        period=period,
    )
    is_later = ~is_within & ~is_at_end
    expected = periodic.at(times[is_later] + _JUST_AFTER * period)
    if not np.allclose(expected, values[is_later], rtol=0, atol=_SAME_VALUE * np.abs(values).max()):
        raise Unusable(
            f"covers t = {times[0]:g} to {times[-1]:g}, and does not repeat after time.period = "
            f"{period:g}. Cut it to one period, or change the period."
        )
    gaps = np.diff(periodic.times)
    notable_gap = max(_NOTABLE_SHARE * period, _NOTABLE_RATIO * gaps[:-1].max(initial=0))
    if series.is_stepped or gaps[-1] <= notable_gap:
        return periodic
    note = (
        f"{series.name} covers only t = {times[0]:g} to {times[-1]:g} of a period of "
        f"{period:g}. A straight line leads from its last value back to its first."
    )
    return replace(periodic, notes=(*series.notes, note))
