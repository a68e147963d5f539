"""Reading the columns of a CSV file, as people and spreadsheets write it.

The text is split by each usual delimiter in turn, and the split that gives the most rows of numbers
under a row of names is taken. Titles, comments and empty rows are skipped. Whatever could mean two
things raises `Unusable`.
"""

import csv
import io
import itertools
import re
import unicodedata
from dataclasses import dataclass, replace

from epifem.errors import suggestion
from epifem.gis.local import Unusable, shown

_DELIMITERS = (";", "\t", ",", "|", " ")  # of two that fit equally well, the earlier is taken
_ZIP_SIGNATURE = "PK\x03"  # how a workbook begins
_DOS_END_OF_FILE = "\x1a"
_TIME_NAMES = ("time", "date", "day", "days", "week", "month", "year")
_LIKE_TIME = re.compile(rf"(?i)^t(\b|_)|{'|'.join(_TIME_NAMES)}")
_MONTH_NAME = re.compile(r"(?i)(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?")

type Row = tuple[int, list[str]]  # a line's number, and its cells


@dataclass(frozen=True)
class Sheet:
    """A sheet holds some columns of a file, still as text.

    Attributes:
        names: The name of each column.
        columns: The cells of each column.
        lines: The number in the file of each row's line.
        delimiter: The character between the file's cells.
    """

    names: list[str]
    columns: list[list[str]]
    lines: list[int]
    delimiter: str

    def taking(self, rows: list[int] | range) -> "Sheet":
        """Return the sheet with only some `rows`, which count from 0."""
        columns = [[cells[k] for k in rows] for cells in self.columns]
        return replace(self, columns=columns, lines=[self.lines[k] for k in rows])


def read_sheet(text: str, wanted: tuple[str, ...]) -> Sheet | None:
    """Return the table in the `text` of a CSV file, or None if it has no row of names.

    That row holds one of the `wanted` names, if any row does, and else it stands above the numbers.
    """
    tables = splits(text)
    delimiter = max(tables, key=lambda d: _fitness(tables[d], wanted))
    rows = tables[delimiter]
    top = _header(rows, wanted)
    if top is None and (top := _header(rows, ())) is None:
        return None
    _, header = rows[top]
    body = _body(rows[top + 1 :], header)
    columns = [[cells[k] for _, cells in body] for k in range(len(header))]
    return Sheet(header, columns, [line for line, _ in body], delimiter)


def splits(text: str) -> dict[str, list[Row]]:
    """Return the rows of the `text` of a CSV file, as each usual delimiter would split them."""
    if "\0" in text or text.startswith(_ZIP_SIGNATURE):
        raise Unusable("is not a text file. Save the sheet as CSV.")
    return {delimiter: _rows(text, delimiter) for delimiter in _DELIMITERS}


def read_two_columns(text: str, column: str | None, time: str | None) -> Sheet:
    """Return a column of times and a column of values from the `text` of a CSV file.

    `column` names the values, and may be None if there is no choice. `time` names the times, which
    by default are in the first column.
    """
    sheet = read_sheet(text, () if column is None else (column,))
    if sheet is None:
        raise Unusable("has no row of names above two columns of numbers. Add one.")
    chosen = _columns(sheet, column, time)
    times, values = (sheet.columns[k] for k in chosen)
    filled = [k for k, cells in enumerate(zip(times, values, strict=True)) if any(cells)]
    if not filled:
        raise Unusable("has no rows below its names. Add some.")
    names = [sheet.names[k] for k in chosen]
    return replace(sheet, names=names, columns=[times, values]).taking(filled)


def _rows(text: str, delimiter: str) -> list[Row]:
    """Split a text by one delimiter, and leave out its empty rows and comments."""
    text = re.sub(r"\r\n?", "\n", text).rstrip(_DOS_END_OF_FILE)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error:
        return []
    rows = [(line, cells) for line, cells in rows if any(cells)]
    # NumPy writes the names as the last comment above the numbers.
    first = next((k for k, (_, cells) in enumerate(rows) if not _is_comment(cells)), 0)
    if first and _is_data(rows[first][1]):
        line, cells = rows[first - 1]
        if cells[0] == "#" and len(cells[1:]) == len(rows[first][1]):
            rows[first - 1] = line, cells[1:]
    return [(line, cells) for line, cells in rows if not _is_comment(cells)]


def _is_comment(cells: list[str]) -> bool:
    """Return whether a row is a comment. A row of names may start with one such as "#day"."""
    return cells[0].startswith("#") and (cells[0] == "#" or not any(cells[1:]))


def _is_data(cells: list[str]) -> bool:
    """Return whether a row has two numbers, or one after a first cell such as "March 2024"."""
    filled = [cell for cell in cells if cell]
    numeric = [bool(re.match(r"'?[-+−.]?\d", cell)) for cell in filled]
    is_dated = any(map(str.isdigit, filled[0])) or _MONTH_NAME.fullmatch(filled[0]) is not None
    return sum(numeric) > 1 or (any(numeric[1:]) and is_dated)


def _fitness(rows: list[Row], wanted: tuple[str, ...]) -> tuple[bool, int]:
    """Score one way to split the lines: by whether it finds the header, then by rows that fit."""
    top = _header(rows, wanted)
    guess = _header(rows, ()) if top is None else top
    if guess is None:
        return False, 0
    _, header = rows[guess]
    fitting = sum(len(cells) == len(header) and _is_data(cells) for _, cells in rows[guess + 1 :])
    return top is not None, fitting


def _header(rows: list[Row], wanted: tuple[str, ...]) -> int | None:
    """Return the index of the row that names the columns, or None if none does.

    The candidates are the rows that hold a `wanted` name, or with none wanted those above the data.
    The one with the most filled cells wins, and of equals the last.
    """
    table = [cells for _, cells in rows]
    if not wanted:
        candidates = list(itertools.takewhile(lambda cells: not _is_data(cells), table))
    else:
        names = set(map(_plain, wanted))
        naming = [cells for cells in table if not names.isdisjoint(map(_plain, cells))]
        # Names such as 2023 and 2024 look like data, and then the first row that has one is taken.
        candidates = [cells for cells in naming if not _is_data(cells)] or naming[:1]
    candidates = [cells for cells in reversed(candidates) if len(cells) > 1]
    if not candidates:
        return None
    return table.index(max(candidates, key=lambda cells: sum(map(bool, cells))))


def _body(rows: list[Row], header: list[str]) -> list[Row]:
    """Return the rows below a header, padded to its width, and without repeats of it."""
    body = []
    for line, cells in rows:
        if any(cells[len(header) :]):
            raise Unusable(
                f"has more cells in line {line} than it has names. If it has decimal commas, "
                "part its columns with semicolons."
            )
        if cells != header:
            body.append((line, cells + [""] * (len(header) - len(cells))))
    return body


def _plain(name: str) -> str:
    """Return a name without its case, its spacing, and any # that NumPy has put before it."""
    folded = unicodedata.normalize("NFKC", name).casefold()
    return " ".join(folded.removeprefix("#").replace("_", " ").split())


def columns_named(header: list[str], name: str) -> list[int]:
    """List the columns of a `header` with a `name`, or else with it in other case or spacing."""
    exact = [k for k, cell in enumerate(header) if cell == name]
    return exact or [k for k, cell in enumerate(header) if _plain(cell) == _plain(name)]


def _place(header: list[str], name: str) -> int:
    """Return the index of the one column that has a name."""
    places = columns_named(header, name)
    if not places:
        hint = suggestion(name, map(shown, filter(None, header)), "columns")
        raise Unusable(f'has no column "{name}". {hint}')
    if len(places) > 1:
        raise Unusable(f'has {len(places)} columns named "{name}". Rename the others.')
    return places[0]


def _columns(sheet: Sheet, column: str | None, time: str | None) -> tuple[int, int]:
    """Return the indices of the column of times and of the column of values.

    If the study does not name the times, they are in the first column. That is refused when
    another column's name suggests times and its own does not, or when it only numbers the rows.
    """
    header = sheet.names
    used = [k for k, name in enumerate(header) if name or any(sheet.columns[k])]
    of_times = used[0] if time is None else _place(header, time)
    others = [k for k in used if k != of_times]
    if column is None and len(others) != 1:
        names = ", ".join(shown(header[k]) for k in others)
        raise Unusable(f"has {len(others)} columns of values: {names}. Choose one with `column`.")
    of_values = others[0] if column is None else _place(header, column)

    rivals = [header[k] for k in used if header[k].lower() in _TIME_NAMES and k != of_values]
    is_doubtful = of_times == of_values or not _LIKE_TIME.search(header[of_times])
    if time is None and rivals and is_doubtful:
        raise Unusable(
            f'starts with the column "{shown(header[of_times])}", but has one called '
            f'"{rivals[0]}". Say which holds the times, as in time = "{rivals[0]}".'
        )
    if of_times == of_values:
        raise Unusable(f'has "{column}" as its column of times. Name that column with `time`.')
    counts_rows = sheet.columns[of_times][:2] in (["0", "1"], ["1", "2"])
    if time is None and not header[of_times] and counts_rows and others[0] != of_values:
        raise Unusable(
            "starts with a column of row numbers, as R and pandas write it. Name the column of "
            f'times, as in time = "{header[others[0]]}".'
        )
    return of_times, of_values
