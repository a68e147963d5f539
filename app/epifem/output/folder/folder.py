"""The results folder, from the check that it is free to the summary that marks it as finished.

Earlier results stay until the new command has something to write, so a mistake in a study costs
nothing. A lock on the folder keeps two runs from writing there at once.
"""

import fcntl
import json
import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from importlib import import_module
from os.path import lexists
from pathlib import Path
from tempfile import NamedTemporaryFile, TemporaryFile
from typing import Any

from epifem.errors import EpifemError, MachineError, StudyError
from epifem.output.declaration import COMMANDS
from epifem.output.folder import contents
from epifem.output.folder.contents import (
    CHECKPOINT,
    SCENARIO_FOLDERS,
    STARTING,
    STUDY,
    SUMMARY,
    Request,
)
from epifem.output.folder.report_files import report_files
from epifem.output.folder.writing import naming, write_whole
from epifem.parallel import Comm, anywhere, on_root
from epifem.solvers.linear.options import given_options
from epifem.study.study import Study, resolved_toml
from epifem.study.written.held_data import COPIES
from epifem.version import __version__

FORMAT = 1  # of summary.json
# The seconds to wait for the lock, which the ranks of a run that was just killed may still hold.
# A longer wait delays the message when another run really is writing there.
_PATIENCE = 10.0
# The seconds between tries for the lock. Fewer notice its release sooner, and ask more often.
_RETRY_INTERVAL = 0.05


class Folder:
    """Where a command writes. No result there is touched before `begin`.

    Making one refuses a folder that cannot take the results. That and every method are collective.

    Args:
        path: The folder, which need not exist yet.
        study: The study, which is written there as study.toml.
        request: The command's name and recorded arguments, for the heading of study.toml.
        force: Whether earlier results may be replaced.
        comm: The ranks that write there.
        is_resumed: Whether the results there are of the same request, and are to be continued.
        outer: The folder of the comparison that this one is a part of, if it is.
    """

    def __init__(
        self,
        path: Path,
        study: Study,
        request: Request,
        force: bool,
        comm: Comm,
        is_resumed: bool = False,
        outer: "Folder | None" = None,
    ) -> None:
        self.path = path
        self.study = study
        self.request = request
        self.comm = comm
        self.is_resumed = is_resumed
        self._force = force
        self._outer = outer
        self._has_begun = False
        self._is_held = False
        if not is_resumed:  # a resumed one is checked under the lock, as its run may still write
            on_root(comm, self._check)
        if comm.size > 1:
            _require_shared(path, comm)

    @contextmanager
    def held(self) -> Iterator[None]:
        """Keep other runs out, and note the study at once, so that a killed start can resume.

        If the command is refused before it has begun, the note and any new folders are removed.
        """
        with ExitStack() as release:
            new_folders = on_root(self.comm, lambda: self._hold(release))
            try:
                yield
            except EpifemError:
                if self.comm.rank == 0 and not (self._has_begun or self.is_resumed):
                    with suppress(OSError):
                        (self.path / STARTING).unlink()
                        for folder in new_folders:
                            folder.rmdir()
                raise

    def begin(self) -> None:
        """Remove any earlier results, and write the study. Only the first call does so."""
        if not self._has_begun:
            if self._outer:
                self._outer.begin()
            on_root(self.comm, self._begin)
            self._has_begun = True

    def rewind(self, keeps: Callable[[Path], bool]) -> None:
        """Remove the outputs for which `keeps` is false, and leave the checkpoints."""

        def remove() -> None:
            outputs = (file for file in self._earlier() if file.parent != self.path / CHECKPOINT)
            self._remove(file for file in outputs if not keeps(file))

        on_root(self.comm, remove)

    def finish(self, fields: Mapping[str, Any]) -> None:
        """Write a result's `fields` as summary.json, which marks the folder as finished."""
        files = on_root(
            self.comm, lambda: [f.name for f in self._earlier() if f.parent == self.path]
        )
        write_summary(self.path, self.request["command"], {**fields, "files": files}, self.comm)

    def _earlier(self) -> list[Path]:
        """List the results that epifem wrote there, other than any which the study reads."""
        inputs = set(self.study.inputs.paths.values())
        written = contents.written(self.path)
        inner_folders = [file.parent for file in written if file.name == STUDY]
        inner_reports = [file for inner in inner_folders for file in report_files(inner)]
        return [
            file
            for file in (*inner_reports, *written, *report_files(self.path))
            if file.is_symlink() or not (file.is_dir() or (inputs and file.resolve() in inputs))
        ]

    def _check(self) -> None:
        """Refuse a folder that holds the user's files or unforced results, or is not writable."""
        nearest = next(part for part in (self.path, *self.path.absolute().parents) if part.exists())
        if not nearest.is_dir():
            raise StudyError(f"{self.path}: a file is in the way. Give --out a folder.")
        wanted = contents.files_of(self.path, self.request["command"])
        earlier = set(self._earlier())
        study_file = self.path / STUDY
        has_study = study_file.is_file() and contents.is_resolved_study(study_file)
        foreign = [file for file in wanted if file not in earlier and lexists(file)]
        if study_file.exists() and not (has_study or self.is_resumed):
            foreign.insert(0, study_file)
        if foreign:
            raise StudyError(
                f"{foreign[0]}: was not written by epifem, or is read by the study, and the "
                "results would replace it. Give --out another folder."
            )
        if (earlier or has_study) and not self._force:
            command = COMMANDS.get((contents.earlier_request(self.path) or {}).get("command", ""))
            can_resume = command and command.resumption and not (self.path / SUMMARY).exists()
            hint = " To finish them, use --resume." if can_resume else ""
            raise StudyError(
                f"{self.path}: already holds results. Give --out another folder, or replace them "
                f"with --force.{hint}"
            )
        with naming(self.path):  # now, and not after a long solve
            TemporaryFile(dir=nearest).close()

    def _hold(self, release: ExitStack) -> list[Path]:
        """Lock the folder, note the study, and return the new folders, the innermost first."""
        new_folders = [part for part in (self.path, *self.path.parents) if not part.exists()]
        self._lock(release)
        self._is_held = True
        if not self.is_resumed:
            self._write_study(STARTING)
        return new_folders

    def _lock(self, release: ExitStack) -> None:
        """Wait for any other run, and check again, since it may have left its results."""
        self.path.mkdir(parents=True, exist_ok=True)
        lock = os.open(self.path, os.O_RDONLY)
        deadline = time.monotonic() + _PATIENCE
        release.callback(os.close, lock)
        while not _try_to_lock(lock):
            if time.monotonic() > deadline:
                raise StudyError(f"{self.path}: another run is writing there. Wait for it to end.")
            time.sleep(_RETRY_INTERVAL)
        self._check()

    def _begin(self) -> None:
        with ExitStack() as release:
            if not self._is_held:
                self._lock(release)
            stale = [self.path / SUMMARY, *report_files(self.path)]
            self._remove(stale if self.is_resumed else self._earlier())
            self._write_study(STUDY)
            (self.path / STARTING).unlink(missing_ok=True)

    def _remove(self, files: Iterable[Path]) -> None:
        """Remove some results, and any inner folder that held nothing else."""
        for file in files:
            file.unlink(missing_ok=True)
            with suppress(OSError):
                for inner in file.relative_to(self.path).parents[:-1]:
                    (self.path / inner).rmdir()

    def _write_study(self, name: str) -> None:
        """Write the study under a name, after a copy of any data that Python passed for a file."""
        held = self.study.document.held
        command = COMMANDS.get(self.request["command"])
        with_scenarios = command is not None and SCENARIO_FOLDERS in command.other_files
        used = {path.name for path in self.study.inputs.paths.values()}
        for copy, content in held.items():
            if with_scenarios or copy in used:
                (self.path / COPIES).mkdir(exist_ok=True)
                write_whole(self.path / COPIES / copy, content)
        text = resolved_toml(self.study, self.path, with_scenarios)
        write_whole(self.path / name, contents.heading(self.request) + text)


@dataclass(frozen=True)
class InnerFolder:
    """The `out` of a command that writes at a `relative` path within the `outer` folder.

    The outer folder keeps its earlier results until an inner one has something to write.
    """

    outer: Folder
    relative: Path

    def __fspath__(self) -> str:
        return str(self.outer.path / self.relative)


def _require_shared(path: Path, comm: Comm) -> None:
    """Refuse a `path` that is not one place for all ranks, as on a host's own disk. Collective.

    Rank 0 makes a file in the nearest folder that exists, and all ranks look for it.
    """
    with ExitStack() as removal:

        def mark() -> Path:
            nearest = next(part for part in (path, *path.parents) if part.exists())
            with naming(path):
                file = removal.enter_context(NamedTemporaryFile(prefix=".epifem-", dir=nearest))
            return nearest / Path(file.name).name

        if anywhere(comm, not lexists(on_root(comm, mark))):
            raise MachineError(
                f"{path}: is not the same folder for all ranks, and each must write there. Use a "
                "folder on a file system that all the hosts share."
            )


def _try_to_lock(descriptor: int) -> bool:
    """Try to take a lock, which ends with the process, and say whether writing may go ahead."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:  # some cluster file systems have no locks
        return not isinstance(error, BlockingIOError)
    return True


def write_summary(folder: Path, command: str, fields: Mapping[str, Any], comm: Comm) -> None:
    """Write the summary in a `folder`: the `command`, what computed it, and its result's `fields`.

    It is collective over `comm`.
    """
    about = {"format": FORMAT, "command": command, "versions": _versions(), "ranks": comm.size}
    if options := given_options():
        about["petsc_options"] = options
    text = json.dumps({**about, **fields}, indent=2, ensure_ascii=False)
    on_root(comm, lambda: write_whole(folder / SUMMARY, text + "\n"))


def claim_new_folder(parent: Path, name: str) -> Path:
    """Make and return the first free folder of `parent`/`name`, `parent`/`name`-2, and so on."""
    parent.mkdir(exist_ok=True)
    path = parent / name
    count = 1
    while True:
        try:
            path.mkdir()
        except FileExistsError:
            count += 1
            path = parent / f"{name}-{count}"
        else:
            return path


def _versions() -> dict[str, str]:
    from importlib.metadata import version  # which gives Gmsh's without loading it

    versions = {"epifem": __version__, "gmsh": version("gmsh")}
    modules = {"dolfinx": "dolfinx", "petsc": "petsc4py", "slepc": "slepc4py", "numpy": "numpy"}
    return versions | {name: import_module(module).__version__ for name, module in modules.items()}
