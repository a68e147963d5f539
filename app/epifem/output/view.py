"""What a result keeps so that it can plot itself. The drawing libraries load on first use."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from epifem.analyses.gauges import Snapshot
from epifem.analyses.products import Fields
from epifem.analyses.result import Result
from epifem.fem.system import System
from epifem.study.study import Study

# The most output times whose fields a run keeps. More give smoother figures, drawn more slowly.
_MOST_FRAMES = 201
# The most values and coordinates in them all, which is 32 MB. More keep more times of a fine mesh.
_MOST_NUMBERS = 4_000_000


class Album:
    """The observer that keeps a run's `fields` in memory, at as many output times as fit."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._wanted_times: set[float] = set()
        self.fields: list[Fields] = []

    def start(self, system: System, is_candidate: bool, earlier: Sequence[Snapshot]) -> None:
        """Empty the album, and choose evenly spaced times, if this solve may give the result."""
        if not is_candidate:
            return
        space = system.space
        frame_size = space.node_count * (
            len(self._study.model.names) + len(self._study.output.maps) + space.dimension
        )
        # The result itself holds the last time.
        times = self._study.output.times[:-1]
        room = min(_MOST_FRAMES, _MOST_NUMBERS // frame_size) - 1
        self._wanted_times = set(times[:: math.ceil(len(times) / room)]) if room > 0 else set()
        self.fields = []

    def step(self, t: float) -> None:
        """Do nothing, since only output times are kept."""

    def record(self, snapshot: Snapshot, fields: Fields) -> None:
        """Keep the `fields` if the time of their `snapshot` is one of those chosen."""
        if snapshot.t in self._wanted_times:
            self.fields.append(fields)


@dataclass(frozen=True, eq=False)
class ResultView:
    """What draws a result that has no folder.

    Attributes:
        command: The name of the command that gave the result.
        study: Its study.
        earlier_fields: The fields at times before those of the result, in order.
    """

    command: str
    study: Study
    earlier_fields: Sequence[Fields] = ()

    def plot(self, result: Result, name: str | None) -> Any:
        """Return the figure of a `result` that has the `name`, or else all of them. Collective."""
        from epifem.output.report import notebook  # imports Matplotlib

        return notebook.plot(notebook.gathered(self, result), name)

    def html(self, result: Result) -> str:
        """Return the HTML that a notebook shows for a `result`. It is not collective."""
        from epifem.output.report import notebook  # imports Matplotlib

        return notebook.html(notebook.gathered(self, result, alone=True))
