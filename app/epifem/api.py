"""One function for each command: an analysis joined to its output.

Each is collective over `comm`, which is MPI.COMM_WORLD by default, and returns the same value on
every rank. A study may be given as anything that `load` takes. With `report`, a command ends by
writing the report of its folder `out`.
"""

import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from epifem.analyses import check as checking
from epifem.analyses import critical as crossing
from epifem.analyses import library
from epifem.analyses import mesh as meshing
from epifem.analyses import r0 as invading
from epifem.analyses import run as running
from epifem.analyses import speed as spreading
from epifem.analyses import steady as settling
from epifem.analyses import sweep as sweeping
from epifem.analyses.result import Result
from epifem.analyses.snapshot import Fields, Snapshot
from epifem.errors import EpifemWarning, StudyError
from epifem.fem.system import System
from epifem.output.folder import Folder
from epifem.output.paraview import Series, write_arrival
from epifem.output.recorder import Recorder
from epifem.output.report.files import ReportResult
from epifem.output.table import SweepTable, write_tables
from epifem.output.view import Album, Kept, ResultView
from epifem.parallel import Comm, on_root, together
from epifem.study.study import Study, from_document, load

type StudyLike = Study | str | os.PathLike[str] | Mapping[str, Any]
type Out = str | os.PathLike[str] | None
# Is told what is being done, and the share of it that is done.
type Progress = Callable[[str, float], None]


def run(
    study: StudyLike,
    *,
    out: Out = None,
    force: bool = False,
    report: bool = False,
    accuracy: float | None = None,
    progress: Progress | None = None,
    comm: Comm | None = None,
) -> running.RunResult:
    """Simulate a study. With `out`, write its tables and its fields for ParaView there."""
    study, folder, comm = _prepare(study, accuracy, out, force, report, comm)
    album = Album(study)
    observers: list[running.Observer] = [album, Recorder(folder)] if folder else [album]
    if progress:
        observers.append(_Reporter(progress, study.output.times[-1]))
    result = running.run(study, comm, observers)
    if folder and result._arrival and study.output.fields:
        write_arrival(folder.path, result.t, result._arrival)
    return _deliver("run", study, result, folder, report, album.kept)


def r0(
    study: StudyLike,
    *,
    at: float | None = None,
    sensitivity: bool = False,
    out: Out = None,
    force: bool = False,
    report: bool = False,
    accuracy: float | None = None,
    comm: Comm | None = None,
) -> invading.R0Result:
    """R0 and the growth rate, in the long run or frozen `at` a time.

    With `out`, write the mode, and with `sensitivity` the map of where transmission matters.
    """
    study, folder, comm = _prepare(study, accuracy, out, force, report, comm)
    result = invading.r0(study, comm, at, sensitivity)
    if folder:
        _write_state(folder, result._fields, at or 0.0)
    return _deliver("r0", study, result, folder, report)


def steady(
    study: StudyLike,
    *,
    at: float | None = None,
    disease_free: bool = False,
    out: Out = None,
    force: bool = False,
    report: bool = False,
    accuracy: float | None = None,
    comm: Comm | None = None,
) -> settling.SteadyResult:
    """The endemic steady state or periodic orbit, and its stability. With `out`, write it."""
    study, folder, comm = _prepare(study, accuracy, out, force, report, comm)
    result = settling.steady(study, comm, at, disease_free)
    if folder:
        _write_state(folder, result._fields, at or 0.0)
    return _deliver("steady", study, result, folder, report)


def speed(
    study: StudyLike,
    *,
    at: float | None = None,
    profile: bool = False,
    speed: float | None = None,
    out: Out = None,
    force: bool = False,
    report: bool = False,
    accuracy: float | None = None,
    comm: Comm | None = None,
) -> spreading.SpeedResult:
    """The linear speed of a front. With `profile` also its wave, or that of a higher `speed`.

    With `out`, write dispersion.csv and profile.csv.
    """
    study, folder, comm = _prepare(study, accuracy, out, force, report, comm)
    result = spreading.speed(study, comm, at, with_curve=True, profile=profile, wave_speed=speed)
    if folder:
        folder.begin()
    return _deliver("speed", study, result, folder, report)


def critical(
    study: StudyLike,
    key: str,
    between: Sequence[float],
    *,
    at: float | None = None,
    out: Out = None,
    force: bool = False,
    report: bool = False,
    accuracy: float | None = None,
    comm: Comm | None = None,
) -> crossing.CriticalResult:
    """The value of a parameter or a dotted key, between two others, at which R0 = 1."""
    study, folder, comm = _prepare(study, accuracy, out, force, report, comm)
    low, high = between
    result = crossing.critical(study, comm, key, (low, high), at)
    if folder:
        folder.begin()
    return _deliver("critical", study, result, folder, report)


def sweep(
    study: StudyLike,
    vary: Mapping[str, str | Iterable[Any]],
    of: str = "r0",
    *,
    at: float | None = None,
    out: Out = None,
    force: bool = False,
    report: bool = False,
    accuracy: float | None = None,
    progress: Progress | None = None,
    comm: Comm | None = None,
) -> sweeping.SweepResult:
    """A command at every combination of values. With `out`, write sweep.csv as it goes.

    `vary` gives each key a sequence of values, or text such as "1:4:10" or "1:100:5:log".
    """
    study, folder, comm = _prepare(study, accuracy, out, force, report, comm)
    table = SweepTable(folder) if folder else None

    def observe(rows: list[sweeping.Row], count: int) -> None:
        if table:
            table.update(rows, is_final=len(rows) == count)
        if progress:
            progress(f"{len(rows)} of {count} points", len(rows) / count)

    return _deliver(
        "sweep", study, sweeping.sweep(study, comm, vary, of, at, observe), folder, report
    )


def mesh(
    study: StudyLike,
    *,
    out: Out = None,
    force: bool = False,
    report: bool = False,
    comm: Comm | None = None,
) -> meshing.MeshResult:
    """Mesh a study's habitat, and measure it. With `out`, write mesh.msh and the parameters."""
    from epifem.geometry.files import write_msh  # imports Gmsh

    study, folder, comm = _prepare(study, None, out, force, report, comm)
    result = meshing.mesh(study, comm)
    if folder:
        if result.means:
            _write_state(folder, result._fields, 0.0)
        else:
            folder.begin()
        on_root(comm, lambda: write_msh(result._mesh, folder.path / "mesh.msh"))
    return _deliver("mesh", study, result, folder, report)


def check(
    study: StudyLike,
    *,
    latex: bool = False,
    out: Out = None,
    force: bool = False,
    report: bool = False,
    comm: Comm | None = None,
) -> checking.CheckResult:
    """Validate a study, and write out its transformed equations, F and V."""
    study, folder, comm = _prepare(study, None, out, force, report, comm)
    result = checking.check(study, comm, latex)
    if folder:
        folder.begin()
    return _deliver("check", study, result, folder, report)


def report(folder: str | os.PathLike[str], *, comm: Comm | None = None) -> ReportResult:
    """Write report.html and its figures in a results folder, from what that holds."""
    return _report(Path(folder), MPI.COMM_WORLD if comm is None else comm)


def models(*, comm: Comm | None = None) -> library.ModelsResult:
    """List the library's models."""
    return library.models()


def new(model: str, *, comm: Comm | None = None) -> library.NewResult:
    """The commented study file of a library model, to start from."""
    return library.new(model)


def schema(*, comm: Comm | None = None) -> library.SchemaResult:
    """A JSON Schema of the study file, for editors."""
    return library.schema()


class _Reporter:
    """Tells a `Progress` how far each solve of a run has come."""

    def __init__(self, progress: Progress, end: float) -> None:
        self._progress, self._end, self._task = progress, end, ""

    def start(self, system: System, is_candidate: bool) -> None:
        doing = "Solving" if is_candidate else "Estimating the error"
        self._task = f"{doing} on {system.space.node_count} nodes"

    def step(self, t: float) -> None:
        self._progress(self._task, t / self._end)

    def record(self, snapshot: Snapshot, fields: Fields) -> None:
        """Only the steps matter."""


def _prepare(
    given: StudyLike, accuracy: float | None, out: Out, force: bool, report: bool, comm: Comm | None
) -> tuple[Study, Folder | None, Comm]:
    comm = MPI.COMM_WORLD if comm is None else comm
    if report and out is None:
        raise StudyError("A report needs a folder. Give `out` too, or use the result's plot().")
    with together(comm):
        study = given if isinstance(given, Study) else load(given)
        if accuracy is not None:
            study = from_document(
                study.document.with_values({"solver.accuracy": accuracy}, "accuracy")
            )
    return study, None if out is None else Folder(Path(out), study, force, comm), comm


def _write_state(folder: Folder, fields: Fields, t: float) -> None:
    folder.begin()
    if folder.study.output.fields:
        Series(folder.path, fields.space).add(float(t), fields)


def _report(folder: Path, comm: Comm) -> ReportResult:
    def write() -> ReportResult:
        from epifem.output.report.compose import write_report  # imports Matplotlib

        return write_report(folder)

    return on_root(comm, write)


def _deliver[R: Result](
    command: str, study: Study, result: R, folder: Folder | None, report: bool, earlier: Kept = ()
) -> R:
    result = replace(result, _view=ResultView(command, study, earlier))
    if folder:
        result = replace(result, folder=str(folder.path))
        write_tables(folder, result._tables)
        folder.finish(command, result.as_dict())
        if report:
            result = replace(result, report=_report(folder.path, folder.comm).report)
    for message in result.warnings:
        warnings.warn(message, EpifemWarning, stacklevel=3)
    return result
