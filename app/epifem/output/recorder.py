"""The observer that writes a run into its folder as it goes."""

import csv
import math
from collections.abc import Mapping
from pathlib import Path

from epifem.analyses.snapshot import Fields, Snapshot
from epifem.fem.system import System
from epifem.output.folder import Folder
from epifem.output.paraview import Series
from epifem.parallel import on_root


class Recorder:
    """Writes the tables and the fields. Each new candidate starts them afresh."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._series: Series | None = None

    def start(self, system: System, is_candidate: bool) -> None:
        if is_candidate:
            self._folder.begin()
            if self._folder.study.output.fields:
                self._series = Series(self._folder.path, system.space)

    def step(self, t: float) -> None:
        """Only the output times are written."""

    def record(self, snapshot: Snapshot, fields: Fields) -> None:
        on_root(self._folder.comm, lambda: self._write_rows(snapshot))
        if self._series:
            self._series.add(snapshot.t, fields)

    def _write_rows(self, snapshot: Snapshot) -> None:
        time, path = {"t": snapshot.t}, self._folder.path
        append_row(
            path / "totals.csv",
            {**time, "rho": snapshot.rho, **snapshot.totals, **snapshot.integrals},
        )
        probes = {f"{p}.{c}": v for p, values in snapshot.probes.items() for c, v in values.items()}
        append_row(path / "probes.csv", {**time, **probes})
        if snapshot.front is not None:
            position = "" if math.isnan(snapshot.front) else snapshot.front
            append_row(path / "front.csv", {**time, "position": position})


def append_row(path: Path, row: Mapping[str, object]) -> None:
    """Add a row to a CSV file, after a header if the file is new."""
    with path.open("a", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        if file.tell() == 0:
            writer.writerow(row)
        writer.writerow(row.values())
