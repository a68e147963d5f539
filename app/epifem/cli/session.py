"""The process of one command: its output streams, its signals, and its one message on failure.

The methods import what they need late, since `epifem --help` imports this module too.
"""

import gc
import json
import os
import signal
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Self

from epifem.api import load_libraries
from epifem.commands.flags import assignment
from epifem.errors import EpifemError, EpifemWarning, Interrupted, StudyError, explained
from epifem.output.arguments import Progress
from epifem.output.checkpoints.signals import STOPS

if TYPE_CHECKING:
    from epifem.analyses.result import Result
    from epifem.study.study import Study

# The variables in which the common MPI launchers give a process its rank.
_RANK_VARIABLES = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")
_STDOUT = 1
_STDERR = 2

# The seconds for which a rank that fails alone waits before it speaks. If a lower rank has failed
# too, that one ends the job meanwhile. A longer wait delays the message, and a shorter repeats it.
_WAIT_FOR_RANK_0 = 2.0
# The further seconds for each rank below it, so that the others speak in turn.
_WAIT_PER_RANK = 0.1
# The seconds that mpirun gets to pass a message on before the job is aborted.
_WAIT_FOR_MPIRUN = 0.2
# The seconds that the main thread gets to handle a signal before the watching thread does.
_WAIT_FOR_HANDLER = 1.0


def silence_other_ranks() -> None:
    """Let only rank 0 print help and usage errors, which come before MPI has started."""
    if any(os.environ.get(name, "0") != "0" for name in _RANK_VARIABLES):
        sys.stdout = sys.stderr = open(os.devnull, "w")  # noqa: SIM115


class Session:
    """The context in which one command runs, on all ranks. Its methods are collective.

    Entering it loads the libraries, and sends whatever they print to standard error, so that
    standard output holds only the result. An error that leaves it becomes a message and a status.

    Args:
        as_json: Whether to print the result's JSON in place of its summary.
        debug: Whether a failure shows its traceback too.
    """

    def __init__(self, as_json: bool, debug: bool) -> None:
        self._as_json = as_json
        self._debug = debug
        self._stop_display: Callable[[], None] = lambda: None

    def __enter__(self) -> Self:
        self._catch_signals()
        self._watch_signals()
        sys.stdout.flush()
        self._stdout = os.fdopen(os.dup(_STDOUT), "w", encoding="utf-8")
        os.dup2(_STDERR, _STDOUT)
        load_libraries()
        from mpi4py import MPI

        # Collecting garbage among the libraries' own objects would take a fifth of a short run.
        gc.freeze()
        gc.enable()
        self.comm = MPI.COMM_WORLD
        self._catch_signals()  # again, since PETSc has just taken them
        warnings.simplefilter("ignore", EpifemWarning)  # `print_result` prints them
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if error is None:
            return
        if isinstance(error, EpifemError | Interrupted):
            self._fail_together(error)
        else:
            self._fail_alone(error)
        raise SystemExit(getattr(error, "status", 1))

    def load_drawing(self) -> None:
        """Import what draws a report on rank 0, and exempt that too from collections of garbage."""
        if self.comm.rank == 0:
            gc.disable()
            import_module("epifem.output.report.compose")
            gc.freeze()
            gc.enable()

    def study_source(self, study: str | None, resume: Path | None) -> tuple[str, str | None]:
        """Return the name of the study to load, and that of the command in the folder to `resume`.

        The `study` that was typed wins over the folder's. With no folder, the command is None.
        """
        from epifem.output.folder.resume import NO_STUDY, earlier_in
        from epifem.parallel import on_root

        if resume is not None:
            earlier = on_root(self.comm, lambda: earlier_in(resume))
            return study or str(earlier.study), earlier.request["command"]
        if study is None:
            raise StudyError(NO_STUDY)
        return study, None

    def load(
        self, name: str, scenario: str | None, settings: list[str] | None, accuracy: float | None
    ) -> "Study":
        """Load the study of a `name`, under a `scenario`, then `settings`, then an `accuracy`."""
        from epifem.parallel import together
        from epifem.study.study import from_document
        from epifem.study.written.document import read, read_value
        from epifem.study.written.scenarios import in_scenario, scenarios_of

        with together(self.comm):
            document = read(name)
            pairs = (assignment(text, "--set") for text in settings or ())
            values = {key: read_value(text) for key, text in pairs}
            if scenario is not None:  # --set may change the scenario itself too
                edits = {
                    key: value for key, value in values.items() if key.startswith("scenarios.")
                }
                scenarios = scenarios_of(document.with_values(edits, "--set"))
                document = in_scenario(document, scenario, scenarios)
            document = document.with_values(values, "--set")
            if accuracy is not None:
                document = document.with_values({"solver.accuracy": accuracy}, "--accuracy")
            study = from_document(document)
        if len(set(self.comm.allgather(tuple(source.text for source in document.sources)))) > 1:
            raise StudyError(
                f"{name}: is not the same for all ranks. Keep it, and any study that it uses, on a "
                "file system that all the hosts share."
            )
        return study

    def print_result(self, result: "Result", summary: str) -> None:
        """Print the warnings of a `result` on rank 0, and then its JSON or its `summary`."""
        if self.comm.rank != 0:
            return
        for warning in result.warnings:
            print(f"Warning: {warning}", file=sys.stderr, flush=True)
        if result.report:
            summary = f"{summary}\nThe report is {result.report}".lstrip("\n")
        text = json.dumps(result.as_dict(), allow_nan=False) if self._as_json else summary
        with suppress(BrokenPipeError), self._stdout:
            print(text, file=self._stdout)

    @contextmanager
    def new_folder(self, name: str) -> Iterator[Path]:
        """Yield a new folder under results/ with about that `name`, and remove it if left empty."""
        from epifem.output.folder.folder import claim_new_folder
        from epifem.parallel import on_root

        folder = on_root(self.comm, lambda: claim_new_folder(Path("results"), name))
        try:
            yield folder
        finally:
            if self.comm.rank == 0:
                with suppress(OSError):  # which is raised for a folder that holds something
                    folder.rmdir()
                    folder.parent.rmdir()

    @contextmanager
    def progress(self) -> Iterator[Progress | None]:
        """Yield a function that moves a progress bar, or None where there is no terminal for it."""
        if self.comm.rank != 0 or not sys.stderr.isatty():
            yield None
            return
        from rich.console import Console
        from rich.progress import Progress as ProgressBar

        with ProgressBar(console=Console(stderr=True), transient=True) as bar:
            self._stop_display = bar.stop
            task = bar.add_task("Starting", total=1.0)

            def show(description: str, share: float) -> None:
                if share < bar.tasks[0].completed:  # another solve has begun
                    bar.reset(task)
                bar.update(task, description=description, completed=share)

            yield show

    def _fail_together(self, error: BaseException) -> None:
        """Print, once, an error that all ranks have raised."""
        if self.comm.rank == 0:
            self._print_failure(error, str(error))
        if self.comm.size > 1:
            self.comm.Barrier()  # mpirun may end rank 0 as soon as another rank has failed

    def _fail_alone(self, error: BaseException) -> None:
        """Print an error that only this rank may have met, and end any other ranks."""
        if self.comm.rank > 0:
            time.sleep(_WAIT_FOR_RANK_0 + _WAIT_PER_RANK * self.comm.rank)
        self._print_failure(error, str(explained(error)))
        if self.comm.size > 1:
            os.dup2(os.open(os.devnull, os.O_WRONLY), _STDERR)  # MPI would add a message of its own
            time.sleep(_WAIT_FOR_MPIRUN)
            self.comm.Abort(1)  # the other ranks would wait for this one for ever

    def _print_failure(self, error: BaseException, message: str) -> None:
        if self._debug:
            traceback.print_exception(error, file=sys.__stderr__)
        print(message, file=sys.__stderr__, flush=True)

    def _catch_signals(self) -> None:
        """Leave at once on a signal to stop. A run, which can save its state, takes these over."""
        for number in STOPS:
            signal.signal(number, self._leave)
        for number in (signal.SIGUSR1, signal.SIGPIPE):
            signal.signal(number, signal.SIG_IGN)

    def _leave(self, number: int, frame: object = None) -> None:
        """End the process, since an exception could land in PETSc or leave other ranks waiting."""
        self._stop_display()
        print("Interrupted. Any outputs written so far are kept.", file=sys.stderr, flush=True)
        os._exit(128 + number)  # the shells' status for a process that a signal has ended

    def _watch_signals(self) -> None:
        """Start a thread that leaves on a signal even while a library such as Gmsh is computing.

        Python runs a handler only between its own instructions. But it writes the signal's number
        to the wake-up descriptor at once, and the thread reads it there.
        """
        read_end, write_end = os.pipe()
        os.set_blocking(write_end, False)
        signal.set_wakeup_fd(write_end, warn_on_full_buffer=False)

        def watch() -> None:
            while True:
                number = os.read(read_end, 1)[0]
                is_ours = signal.getsignal(number) == self._leave  # and not a run's
                if is_ours:
                    time.sleep(_WAIT_FOR_HANDLER)
                    self._leave(number)

        threading.Thread(target=watch, daemon=True).start()
