"""The observer that tells how far a run has come."""

from collections.abc import Callable, Sequence

from epifem.analyses.snapshot import Fields, Snapshot
from epifem.fem.system import System

# Is told what is being done, and the share of it that is done.
type Progress = Callable[[str, float], None]


class Reporter:
    """Tells a `Progress` how far each solve of a run has come."""

    def __init__(self, progress: Progress, end: float) -> None:
        self._progress, self._end, self._task = progress, end, ""

    def start(self, system: System, is_candidate: bool, earlier: Sequence[Snapshot]) -> None:
        doing = "Solving" if is_candidate else "Estimating the error"
        self._task = f"{doing} on {system.space.node_count} nodes"

    def step(self, t: float) -> None:
        self._progress(self._task, t / self._end)

    def record(self, snapshot: Snapshot, fields: Fields) -> None:
        """Only the steps matter."""
