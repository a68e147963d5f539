"""What a fit keeps in its folder as it goes: every run, and the best point so far."""

import base64
import json
from collections.abc import Mapping

import numpy as np

from epifem.analyses.fitting.runs.crew import FitObserver
from epifem.arrays import Floats
from epifem.output.arguments import Progress
from epifem.output.checkpoints.journal import FORMAT, JOURNAL, read_journal
from epifem.output.checkpoints.pieces import reading
from epifem.output.folder.folder import Folder
from epifem.output.folder.identity import identity
from epifem.output.folder.resume import require_same
from epifem.output.folder.writing import append, write_whole
from epifem.parallel import together
from epifem.study.study import resolved_toml

FITTED = "fitted.toml"
_DOUBLES = "<f8"  # how the numbers of a run are stored, which keeps every bit of them
_HEADINGS = {
    True: "# The study at the estimates of `epifem fit`.\n",
    False: "# The study at the best point of a fit that has NOT converged.\n",
}


class FitRecord(FitObserver):
    """The observer of a fit that writes in any `folder`, and tells any function of its `progress`.

    Each run is a line of the journal, from which the fit is resumed.
    """

    def __init__(self, folder: Folder | None, progress: Progress | None) -> None:
        self._folder, self._progress = folder, progress
        self._waiting: dict[str, Floats] | None = {}  # the runs from before the folder is begun

    def earlier_runs(self) -> Mapping[str, Floats]:
        folder, runs = self._folder, {}
        if folder is None or not folder.is_resumed:
            return {}
        with together(folder.comm):
            if folder.comm.rank == 0 and (folder.path / JOURNAL).exists():
                studied, rows = read_journal(folder.path)
                with reading(folder.path / JOURNAL):
                    require_same(folder.path, studied, identity(folder.study, (), True), ())
                    for row in rows:
                        runs[row["trial"]] = np.frombuffer(
                            base64.b64decode(row["numbers"]), _DOUBLES
                        )
        self._waiting = dict(runs)
        return runs

    def begin(self) -> None:
        folder = self._folder
        if folder is None:
            return
        folder.begin()
        with together(folder.comm):
            if folder.comm.rank == 0:  # it is written afresh, as a kill may have cut its last line
                about = {"format": FORMAT, "study": identity(folder.study, (), with_fit=True)}
                (folder.path / JOURNAL).parent.mkdir(exist_ok=True)
                lines = _lines(self._waiting or {})
                write_whole(folder.path / JOURNAL, f"{json.dumps(about)}\n{lines}")
        self._waiting = None

    def keep_runs(self, runs: Mapping[str, Floats]) -> None:
        if self._waiting is not None and self._folder:
            self._waiting.update(runs)
        elif self._folder:
            append(self._folder.path / JOURNAL, _lines(runs))

    def keep_best(self, values: Mapping[str, float], has_converged: bool = False) -> None:
        """Write the study at some `values`. Those that it has no parameter for become comments."""
        if self._folder is None:
            return
        study = self._folder.study
        own = {name: value for name, value in values.items() if name in study.parameters}
        others = "".join(f"# {n} = {v!r}\n" for n, v in values.items() if n not in own)
        text = resolved_toml(study.with_values(own), self._folder.path, with_scenarios=True)
        write_whole(self._folder.path / FITTED, _HEADINGS[has_converged] + others + text)

    def progress(self, stage: str, share: float) -> None:
        if self._progress:
            self._progress(stage, share)


def _lines(runs: Mapping[str, Floats]) -> str:
    encoded = {key: base64.b64encode(it.astype(_DOUBLES).tobytes()) for key, it in runs.items()}
    return "".join(
        json.dumps({"trial": key, "numbers": text.decode()}) + "\n" for key, text in encoded.items()
    )
