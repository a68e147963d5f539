"""The rows of a sweep, kept as they come."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from epifem.analyses.sweep import Row
from epifem.output.checkpoints.pieces import reading
from epifem.output.folder.contents import CHECKPOINT
from epifem.output.folder.folder import Folder
from epifem.output.folder.identity import identity
from epifem.output.folder.resume import require_format, require_same
from epifem.output.folder.writing import append, write_whole
from epifem.output.formats.csv_files import as_csv
from epifem.parallel import on_root

FORMAT = 1  # of the records of a sweep or a fit
JOURNAL = Path(CHECKPOINT, "rows.jsonl")  # within the results folder
# sweep.csv is written again once the rows have grown by this factor. Nearer to 1 keeps it fresher,
# but each time all of it is written.
_GROWTH_BETWEEN_TABLES = 1.05


class Journal:
    """The record of a sweep in a `folder`: sweep.csv, and a line of JSON a row to resume from.

    The folder is begun once a point has been solved. `done` holds the rows of an earlier sweep.
    Making one is collective, and so is `update`.
    """

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._path = folder.path / JOURNAL
        self._rows_in_journal = 0
        self._rows_in_table = 0
        self._identity = on_root(folder.comm, lambda: identity(folder.study, ()))
        self.done: list[Row] = on_root(folder.comm, self._read) if folder.is_resumed else []

    def update(self, rows: Sequence[Row], is_final: bool) -> None:
        """Record the new ones among all `rows`. Write the table if that is due or `is_final`."""
        if not self._rows_in_journal and all(row["failed"] for row in rows):
            return
        self._folder.begin()
        with_table = is_final or len(rows) > _GROWTH_BETWEEN_TABLES * self._rows_in_table
        on_root(self._folder.comm, lambda: self._write(rows, with_table))
        self._rows_in_journal = len(rows)
        if with_table:
            self._rows_in_table = len(rows)

    def _write(self, rows: Sequence[Row], with_table: bool) -> None:
        lines = "".join(
            json.dumps(row, default=str) + "\n" for row in rows[self._rows_in_journal :]
        )
        if self._rows_in_journal:
            append(self._path, lines)
        else:
            self._path.parent.mkdir(exist_ok=True)
            about = {"format": FORMAT, "study": self._identity}
            write_whole(self._path, f"{json.dumps(about)}\n{lines}")
        if with_table:
            write_whole(self._folder.path / "sweep.csv", as_csv(rows))

    def _read(self) -> list[Row]:
        """Read the rows of an earlier sweep, and refuse those of another study or format."""
        if not self._path.exists():
            return []
        studied, rows = read_journal(self._folder.path)
        with reading(self._path):
            require_same(self._folder.path, studied, self._identity, ())
        return rows


def read_journal(folder: Path) -> tuple[Any, list[Row]]:
    """Return the identity of the study that was swept in a `folder`, and the rows so far."""
    path = folder / JOURNAL
    with reading(path):
        # What follows the last line's end is a row that was cut short.
        about, *rows = map(json.loads, path.read_bytes().split(b"\n")[:-1])
        require_format(path.parent, about["format"], FORMAT)
        return about["study"], rows
