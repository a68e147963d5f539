"""Reading the column of times of a table: numbers, dates, weeks, months or years."""

import itertools
import re
from datetime import UTC, datetime
from typing import Any

from epifem.data.calendar import DAYS, MONTHS_IN_YEAR, Calendar, as_moment
from epifem.gis.local import Unusable, shown
from epifem.gis.tables.numerals import numbers
from epifem.gis.tables.sheet import Sheet

type Times = tuple[list[float], tuple[str, ...]]  # the times of the rows, and notes on them

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*\.?"
# The start of a number or of a date such as "Friday, March 1, 2024", or a month such as "Mar-24".
_TIME = re.compile(
    rf"'?[-+−.,]?\d|[a-z]+\.?[- /]?(\d\d?[a-z]*[-,/ ] ?)?\d{{4}}"
    rf"|(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? (\d|{_MONTH} \d)|{_MONTH}([- /]\d\d?)*$",
    re.IGNORECASE,
)
_YEAR = r"(?:19|20)\d\d"
_ISO_DATE = rf"{_YEAR}-\d\d-\d\d"  # 2024-03-31
_COMPACT_DATE = rf"{_YEAR}\d{{4}}"  # 20240331
_YEAR_AND_NUMBER = rf"{_YEAR}(?:0[1-9]|[1-4]\d|5[0-3])"  # 202413
_YEAR_AND_WEEK = rf"{_YEAR}(?:\d\d|[-/_ ]\d\d?)"  # that, or 2024-13
SERIAL = r"[2-6]\d{4}(?:[.,]\d*)?"  # 45382, the days since 1900
# What the name of a column may say of its times.
_OF_WEEKS = re.compile(r"(?i)week|wk|ww|semana|semaine|woche|^kw$|^se$")
_OF_MONTHS = re.compile(r"(?i)month|yymm|^ym$")
_FROM_SUNDAY = re.compile(r"(?i)epi|mmwr|cdc|^se$")


def is_like_time(cell: str) -> bool:
    """Tell whether a `cell` looks like a number or a date, and not like a remark."""
    return bool(_TIME.match(cell))


def read_times(sheet: Sheet, name: str, calendar: Calendar, asks_for_dates: bool) -> Times:
    """Read the first column of a `sheet` as times.

    Args:
        sheet: The table.
        name: The name of its file, for the notes.
        calendar: How dates become times.
        asks_for_dates: Whether the study says that these are dates, and not plain numbers.
    """
    heading, cells = sheet.names[0], sheet.columns[0]

    def are_all(pattern: str) -> bool:
        return all(re.fullmatch(pattern, cell, re.IGNORECASE) for cell in cells)

    if are_all(_MONTH):
        return _months(cells, calendar), ()
    if are_all(_YEAR) and (asks_for_dates or (calendar.start and "year" in heading.lower())):
        return _dated([f"{cell}-01" for cell in cells], sheet, name, calendar)
    is_weekly = bool(_OF_WEEKS.search(heading))
    if are_all(_YEAR_AND_NUMBER):
        if not calendar.unit or not (is_weekly or _OF_MONTHS.search(heading)):
            raise Unusable(
                f"has the time {cells[0]}, which seems to be a year and a week or a month. Call "
                'its column "week" or "month", and give the `unit` of t in [time].'
            )
        if not is_weekly:
            return _dated([f"{cell}01" for cell in cells], sheet, name, calendar)
    if is_weekly and are_all(_YEAR_AND_WEEK):
        return _weeks(sheet, name, calendar)
    if (calendar.start or asks_for_dates) and "date" in heading.lower() and are_all(SERIAL):
        raise Unusable(
            f"has the date {cells[0]}, which seems to be a spreadsheet's count of days. Format "
            "the column as dates, and save it again."
        )
    times: list[Any] = numbers(sheet, 0)
    if asks_for_dates or times[0] is None or are_all(_COMPACT_DATE):
        return _dated(cells, sheet, name, calendar)
    _require_every_time(times, sheet, "a time")
    if sorted(times) in (times, times[::-1]):
        return times, ()
    return times, (f'{name} was sorted by its column of times, "{shown(heading)}".',)


def _dated(cells: list[str], sheet: Sheet, name: str, calendar: Calendar) -> Times:
    """Count the dates in some cells, one for each row of a sheet, from the start."""
    moments: Any = [as_moment(cell) if re.fullmatch(_ISO_DATE, cell) else None for cell in cells]
    if not all(moments):
        from epifem.data.dates import dates  # imports pandas, which only other spellings need

        moments = dates(cells)
    _require_every_time(moments, sheet, "a date such as 2024-03-31, or a week such as 2024-W13,")
    return calendar.counted(moments, name)


def _weeks(sheet: Sheet, name: str, calendar: Calendar) -> Times:
    """Count numbered weeks from the start, with a note if their name leaves their days unsure."""
    from epifem.data.dates import week_starts  # imports pandas

    heading = sheet.names[0].lower()
    starts_on_sunday = bool(_FROM_SUNDAY.search(heading)) and "iso" not in heading
    moments: list[Any] = week_starts(sheet.columns[0], starts_on_sunday)
    _require_every_time(moments, sheet, "a week of that year")
    times, notes = calendar.counted(moments, name)
    if "iso" in heading or "mmwr" in heading:
        return times, notes
    return times, (
        *notes,
        f"{name} has the week {sheet.columns[0][0]}, which is taken to start on "
        f'{moments[0]:%A, %Y-%m-%d}. Call its column "ISO week" for weeks from Monday, or '
        '"MMWR week" for weeks from Sunday.',
    )


def _months(cells: list[str], calendar: Calendar) -> list[float]:
    """Return the times at which named months start: in the start's year, or else from January.

    A season that passes from December to January goes on into the next year.
    """
    if not calendar.unit:
        raise Unusable(
            f'has the names of months, such as "{shown(cells[0])}". Give the `unit` of t in [time].'
        )
    months = [_MONTHS.index(cell[:3].lower()) for cell in cells]
    steps = [(after - before) % MONTHS_IN_YEAR for before, after in itertools.pairwise(months)]
    if sum(steps) < MONTHS_IN_YEAR:
        months = list(itertools.accumulate(steps, initial=months[0]))
    if not calendar.start:
        return [month * DAYS["month"] / DAYS[calendar.unit] for month in months]
    firsts = (divmod(month, MONTHS_IN_YEAR) for month in months)
    year = calendar.start.year
    return [calendar.time_of(datetime(year + y, m + 1, 1, tzinfo=UTC)) for y, m in firsts]


def _require_every_time(times: list[Any], sheet: Sheet, kind: str) -> None:
    """Refuse the first cell of the column of times that could not be read as this `kind`."""
    for line, cell, time in zip(sheet.lines, sheet.columns[0], times, strict=True):
        if time is None:
            raise Unusable(f'has "{shown(cell)}" in line {line}, where {kind} belongs. Correct it.')
