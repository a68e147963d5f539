"""The observers that pass a run on as it goes: one to its folder, and one to a progress bar."""

import math
from collections.abc import Sequence
from pathlib import Path

from epifem.analyses.gauges import Snapshot
from epifem.analyses.products import Fields
from epifem.fem.system import System
from epifem.model.absorbing_layer import has_layer
from epifem.output.arguments import Progress
from epifem.output.folder.folder import Folder
from epifem.output.folder.writing import append, write_whole
from epifem.output.formats.csv_files import csv_lines, date_cell
from epifem.output.formats.paraview import ParaViewSeries
from epifem.parallel import on_root


class Recorder:
    """The observer that streams a run's tables and fields into a `folder`. It is collective.

    Automatic accuracy may solve a run several times. Each solve that may give the result, which is
    called a candidate, replaces what the one before it wrote.
    """

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._has_rows = False
        self._series: ParaViewSeries | None = None

    def start(self, system: System, is_candidate: bool, earlier: Sequence[Snapshot]) -> None:
        """Cut the folder back to the `earlier` outputs of a candidate, which a fresh one lacks."""
        if not is_candidate:
            return
        folder = self._folder
        tables: list[Path] = []
        self._has_rows = False
        if earlier:
            tables = on_root(folder.comm, lambda: self._write(earlier))
            self._has_rows = True
        series = None
        if folder.study.output.fields:
            series = ParaViewSeries(folder.path, system.space, has_layer(system.model))
        self._series = series
        if series and earlier:
            series.rewind([snapshot.t for snapshot in earlier])
        folder.rewind(lambda file: file in tables or (series is not None and series.holds(file)))

    def step(self, t: float) -> None:
        """Do nothing, since only output times are written."""

    def record(self, snapshot: Snapshot, fields: Fields) -> None:
        """Add a `snapshot` to the tables, and its `fields` to the ParaView series."""
        on_root(self._folder.comm, lambda: self._write([snapshot]))
        self._has_rows = True
        if self._series:
            self._series.add(snapshot.t, fields)

    def _write(self, snapshots: Sequence[Snapshot]) -> list[Path]:
        """Add a row for each snapshot to the tables, or begin them, and return their paths."""
        rows = [self._rows(snapshot) for snapshot in snapshots]
        for path, first_row in rows[0].items():
            lines = csv_lines(row[path].values() for row in rows)
            if self._has_rows:
                append(path, lines)
            else:
                write_whole(path, csv_lines([first_row.keys()]) + lines)
        return list(rows[0])

    def _rows(self, snapshot: Snapshot) -> dict[Path, dict[str, object]]:
        """Return a snapshot's row in each table, under the table's path."""
        rows: dict[str, dict[str, object]] = {
            "totals.csv": {"rho": snapshot.rho, **snapshot.totals, **snapshot.integrals},
            "probes.csv": {
                f"{probe}.{name}": value
                for probe in self._folder.study.output.probes
                for name, value in snapshot.probes[probe].items()
            },
        }
        if snapshot.front is not None:
            rows["front.csv"] = {"position": "" if math.isnan(snapshot.front) else snapshot.front}
        t, date = {"t": snapshot.t}, date_cell(self._folder.study, snapshot.t)
        return {self._folder.path / name: {**t, **row, **date} for name, row in rows.items()}


class Reporter:
    """The observer that tells `progress` how far each solve has come towards the time `end`."""

    def __init__(self, progress: Progress, end: float) -> None:
        self._progress = progress
        self._end = end
        self._task = ""

    def start(self, system: System, is_candidate: bool, earlier: Sequence[Snapshot]) -> None:
        """Describe the solve that begins, by its purpose and the size of its `system`."""
        purpose = "Solving" if is_candidate else "Estimating the error"
        self._task = f"{purpose} on {system.space.node_count} nodes"

    def step(self, t: float) -> None:
        """Report that the solve has reached the time `t`."""
        self._progress(self._task, t / self._end)

    def record(self, snapshot: Snapshot, fields: Fields) -> None:
        """Do nothing, since the steps tell the progress."""
