"""Reading the dates in a column of a table, through pandas.

One date, such as 01/02/2024, may not show whether the day or the month comes first. So a whole
column is read in one form, and is refused if two forms fit it and disagree.
"""

from datetime import datetime
from typing import Any

import pandas as pd

from epifem.gis.local import Unusable, shown

_CLOCK = r"(?:t| +|, +)(\d\d?:[\d:.]+ ?(?:[ap]m)? ?(?:z|utc|gmt|[-+][\d:]+)?)$"
# These substitutions leave one spelling of each form, in lower case.
_SPELLINGS = {
    r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +": "",  # the day of the week
    r"(?<=\d)(?:st|nd|rd|th)\b": "",
    r"(?<=[a-z]{3})[a-z]*\.?": "",  # all but three letters of a month
    r"(?<=\d)\.?(?=[a-z])|(?<=[a-z])(?=\d)": " ",
    r"\.? +|,? +|[-/]": " ",
}
# The forms that may be told from one another, each with its formats for `strptime`.
_FORMS = {
    "year first": ("%Y %m %d", "%Y.%m.%d", "%Y %m", "%Y%m%d", "%Y m %m", "%Y %b %d", "%Y %b"),
    "day first": ("%d %m %Y", "%d.%m.%Y"),
    "month first": ("%m %d %Y", "%m %Y"),
    "named month": ("%d %b %Y", "%b %d %Y", "%b %Y"),
    "ISO week": ("%G w %V %u",),
    "short, day first": ("%d %m %y", "%d.%m.%y", "%d %b %y"),
    "short, month first": ("%m %d %y", "%b %d %y"),
    "short, month alone": ("%b %y",),
    "short, year first": ("%y %m %d",),
}
# Years of two digits are from 1969 to 2068. If they span more than this, a century has been lost.
_LONGEST_SHORT_SPAN = pd.Timedelta(days=50 * 365)
_FOUR_DIGITS = "Write years in four digits, as in 2024-03-31."


def dates(cells: list[str]) -> list[datetime | None]:
    """Return the `cells` as dates in the form that fits most of them, and None where it fails.

    What a cell leaves out is the first day of its month or week, midnight and UTC.
    """
    texts = pd.Series(cells, dtype=object).str.lower().str.removeprefix("'")
    codes, written_days = pd.factorize(texts.str.replace(_CLOCK, "", regex=True))
    days = _days(pd.Series(written_days))
    clocks = texts.str.extract(_CLOCK)[0].fillna("0:00").str.upper()
    on_one_day = pd.to_datetime("2000-01-01 " + clocks, format="mixed", utc=True, errors="coerce")
    moments = days.iloc[codes].reset_index(drop=True) + (
        on_one_day - pd.Timestamp("2000-01-01T00Z")
    )
    return [None if moment is pd.NaT else moment for moment in moments.dt.to_pydatetime()]


def _days(written: Any) -> Any:
    """Read a pandas series of distinct dates without their times of day, as `dates` does."""
    texts = written
    for pattern, replacement in _SPELLINGS.items():
        texts = texts.str.replace(pattern, replacement, regex=True)
    texts = texts.str.replace(r"^w (\d+) (\d{4})$", r"\2 w \1", regex=True)
    texts = texts.str.replace(r"^\d{4} w \d+$", r"\g<0> 1", regex=True)  # its Monday
    texts = texts.where(~texts.str.fullmatch(r"\d{1,7}"))  # strptime would find a date in 2024111
    readings = {form: _in_form(texts, formats) for form, formats in _FORMS.items()}
    if not written.str.contains("-").all():  # only with hyphens does a short year come first
        del readings["short, year first"]
    best, second, *_ = sorted(readings, key=lambda form: readings[form].isna().sum())
    days = readings[best]
    if readings[second].notna().all() and not days.equals(readings[second]):
        cell = shown(written[days != readings[second]].iloc[0])
        if best.startswith("short"):
            raise Unusable(f'has the date "{cell}", in which the order is unclear. {_FOUR_DIGITS}')
        raise Unusable(
            f'has the date "{cell}", in which the day or the month may come first. Write dates '
            "as 2024-03-31."
        )
    if best.startswith("short") and days.notna().all():
        _require_clear_years(days, best, shown(written.iloc[0]))
    return days


def _in_form(texts: Any, formats: tuple[str, ...]) -> Any:
    """Read each text by the first of some formats that fits it."""
    days = pd.Series(pd.NaT, texts.index, "datetime64[us, UTC]")
    for layout in formats:
        days = days.fillna(pd.to_datetime(texts, format=layout, utc=True, errors="coerce"))
    return days


def _require_clear_years(days: Any, form: str, cell: str) -> None:
    """Refuse years of two digits that may be days, or that may lie in another century."""
    changes_month = days.dt.month.diff().iloc[1:] != 0
    if form == "short, month alone" and not (
        changes_month.all() and days.dt.year.duplicated().any()
    ):
        raise Unusable(f'has "{cell}", whose number may be a day or a year. {_FOUR_DIGITS}')
    if days.max() - days.min() > _LONGEST_SHORT_SPAN:
        raise Unusable(f'has dates such as "{cell}", whose century is unclear. {_FOUR_DIGITS}')


def week_starts(cells: list[str], starts_on_sunday: bool) -> list[datetime | None]:
    """Return the first day of each week that is written as a year and a number, as in 2024-13.

    The first week of a year is that of 4 January, both for ISO 8601, whose weeks start on Monday,
    and for the epidemiological weeks of the Americas, which start on Sunday.
    """
    parts = pd.Series(cells, dtype=object).str.extract(r"^(\d{4})\D*(\d\d?)$")
    fourth = pd.to_datetime(parts[0] + "-01-04", utc=True)
    into_week = (fourth.dt.weekday + starts_on_sunday) % 7
    starts = fourth + pd.to_timedelta(7 * (parts[1].astype(float) - 1) - into_week, "D")
    is_in_year = (starts + pd.Timedelta(days=3)).dt.year == fourth.dt.year
    moments = starts.where(is_in_year).dt.to_pydatetime()
    return [None if moment is pd.NaT else moment for moment in moments]
