"""Reading the numbers in a column, which may have decimal commas and marks between thousands."""

import re
import unicodedata

from epifem.gis.local import Unusable
from epifem.gis.tables.sheet import Sheet

_LARGEST_NUMBER = 1e300  # a larger one is no number, which keeps clear of overflow
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
# A number in groups of three digits, given the mark between them and the decimal mark.
_GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:{0}\d{{3}})+(?:{1}\d*)?"
_SPACED = re.compile(_GROUPED.format(r"[\s'’]", "[.,]"))  # 1 200,5 and 1'200.5


def numbers(sheet: Sheet, column: int, has_thousands: bool = True) -> list[float | None]:
    """Return the number in each cell of one `column` of a `sheet`, or None if it has none.

    Whether a cell such as 1,234 has a decimal comma is told by the column's other cells, or else by
    the sheet's other columns, or else by the delimiter. If none of those tells, it is refused,
    unless the column never `has_thousands`, so that a lone mark is the decimal one.
    """
    cells = sheet.columns[column]
    readings = [_readings(cell) for cell in cells]
    marks = _proven_marks(cells)
    if not marks and has_thousands:
        marks = _proven_marks([cell for other in sheet.columns for cell in other])
    usual = _usual_mark(cells, sheet.delimiter)
    values: list[float | None] = []
    for line, cell, reading in zip(sheet.lines, cells, readings, strict=True):
        if len(set(reading.values())) < 2:
            values.append(next(iter(reading.values()), None))
        elif len(marks) == 1:
            (mark,) = marks
            values.append(reading[mark])
        elif not has_thousands:
            values.append(reading["." if "." in cell else ","])
        elif not marks and usual is not None and usual in cell:
            values.append(reading[usual])
        else:
            raise Unusable(
                f'has "{cell}" in line {line}, which may be {reading[","]:g} or {reading["."]:g}. '
                "Write numbers with a decimal point, and no marks between thousands. If they all "
                "have three decimals, give one a fourth."
            )
    return values


def _usual_mark(cells: list[str], delimiter: str) -> str | None:
    """Return the decimal mark that goes with a delimiter, or None if the cells cast doubt on it.

    They do if one is like 950, beside which 1.200 may well be a number of thousands.
    """
    if delimiter != "," and any(re.fullmatch(r"[1-9]\d\d", cell) for cell in cells):
        return None
    return "," if delimiter == ";" else "."


def _readings(cell: str) -> dict[str, float]:
    """Return a cell's value by each decimal mark with which it is a number."""
    # A spreadsheet puts an apostrophe before a number that it keeps as text.
    text = unicodedata.normalize("NFKC", cell).replace("−", "-").removeprefix("'")
    if _SPACED.fullmatch(text):
        text = re.sub(r"[\s'’]", "", text)
    readings = {}
    for decimal, thousands in ((".", ","), (",", ".")):
        is_grouped = re.fullmatch(_GROUPED.format(re.escape(thousands), re.escape(decimal)), text)
        if thousands in text and not is_grouped:
            continue
        plain = text.replace(thousands, "").replace(decimal, ".")
        if _PLAIN.fullmatch(plain) and abs(float(plain)) < _LARGEST_NUMBER:
            readings[decimal] = float(plain)
    return readings


def _proven_marks(cells: list[str]) -> set[str]:
    """Return the decimal marks of those cells that can be read in only one way."""
    return {mark for reading in map(_readings, cells) if len(reading) == 1 for mark in reading}
