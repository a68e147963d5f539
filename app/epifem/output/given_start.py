"""Starting a run from another's result, which Python gives in place of [start]'s `from`."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

from epifem.analyses.frames import Frame, Frames, gathered_series, held_frames
from epifem.analyses.products import Fields, fields_among
from epifem.analyses.result import Result
from epifem.errors import StudyError
from epifem.output.arguments import Out
from epifem.output.declaration import FieldsProduct
from epifem.output.folder.contents import SUMMARY
from epifem.output.folder.folder import Folder
from epifem.output.formats.paraview import Collection, ParaViewSeries
from epifem.output.view import StoredView
from epifem.parallel import on_root
from epifem.study.start import KEY
from epifem.study.study import Study

_COPY = "start"  # the inner folder that keeps a state which had no folder of its own


@dataclass(frozen=True, eq=False)
class GivenStart:
    """The `folder` that stands for a start, and the state itself if that is only in memory.

    It is in `fields` if it was solved here, and in `frames`, by series, if it is from a pickle.
    """

    folder: Path
    fields: Fields | None = None
    frames: Mapping[str, Frame] | None = None

    @classmethod
    def of(cls, start: Result | str | os.PathLike[str], out: Out) -> "GivenStart":
        """Take a result or a folder as the `start` of a run whose own folder is `out`."""
        if not isinstance(start, Result):
            return cls(Path(start))
        if not hasattr(start, "totals"):
            raise StudyError("`start` must be the result of `run` or `steady`, or their folder.")
        if start.folder and _holds(Path(start.folder), start.totals):
            return cls(Path(start.folder))
        fields = fields_among(start.products).get("fields")
        if fields is not None:
            return cls(Path(out or "") / _COPY, fields)
        series = start.view.whole(start).series if isinstance(start.view, StoredView) else {}
        if "fields" not in series:
            raise StudyError("`start` has no fields. Run it again, without output.fields = false.")
        frames = {name: series[name].last for name in FieldsProduct().series if name in series}
        return cls(Path(out or "") / _COPY, frames=frames)

    def series(self, folder: Folder | None) -> Mapping[str, Frames] | None:
        """Return the fields that are in memory, after copying them to any `folder`. Collective."""
        if frames := self.frames:
            if folder:
                on_root(folder.comm, lambda: _write_frames(self.folder, frames))
            return {name: held_frames([frame]) for name, frame in frames.items()}
        if self.fields is None:
            return None
        if folder:
            on_root(folder.comm, lambda: self.folder.mkdir(exist_ok=True))
            ParaViewSeries(self.folder, self.fields.space, self.fields.edge is not None).add(
                float(self.fields.t), self.fields
            )
        return gathered_series([self.fields])


def _holds(folder: Path, totals: Mapping[str, float]) -> bool:
    """Tell whether a folder has fields, and is still that of the result with some totals."""
    try:
        is_same = json.loads((folder / SUMMARY).read_bytes())["totals"] == totals
    except (OSError, ValueError, KeyError, TypeError):
        return False
    return is_same and (folder / "fields.pvd").is_file()


def _write_frames(folder: Path, frames: Mapping[str, Frame]) -> None:
    folder.mkdir(exist_ok=True)
    for name, frame in frames.items():
        Collection(folder, name, MPI.COMM_SELF, frame.cells).add(
            float(frame.t), frame.points, frame.values
        )


def require_other_folder(study: Study, folder: Folder) -> None:
    """Refuse to write a run's results over the state that its `study` starts from."""
    if study.start and study.start.origin == folder.path.resolve():
        raise study.document.error(
            KEY, "is also the folder of these results, which would replace it. Give another --out."
        )
