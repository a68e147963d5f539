"""Starting a run from another's result, which Python gives in place of [start]'s `from`."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from epifem.analyses.frames import Frames, gathered_series
from epifem.analyses.products import Fields, fields_among
from epifem.analyses.result import Result
from epifem.errors import StudyError
from epifem.output.arguments import Out
from epifem.output.folder.folder import Folder
from epifem.output.formats.paraview import ParaViewSeries
from epifem.parallel import on_root
from epifem.study.start import KEY
from epifem.study.study import Study

_COPY = "start"  # the inner folder that keeps a state which had no folder of its own


@dataclass(frozen=True, eq=False)
class GivenStart:
    """The `folder` that stands for a start, and its `fields` if they are only in memory so far."""

    folder: Path
    fields: Fields | None = None

    @classmethod
    def of(cls, start: Result | str | os.PathLike[str], out: Out) -> "GivenStart":
        """Take a result or a folder as the `start` of a run whose own folder is `out`."""
        if not isinstance(start, Result):
            return cls(Path(start))
        if not hasattr(start, "totals"):
            raise StudyError("`start` must be the result of `run` or `steady`, or their folder.")
        if start.folder and (Path(start.folder) / "fields.pvd").is_file():
            return cls(Path(start.folder))
        fields = fields_among(start.products).get("fields")
        if fields is None:
            raise StudyError("`start` has no fields. Run it again, without output.fields = false.")
        return cls(Path(out or "") / _COPY, fields)

    def series(self, folder: Folder | None) -> Mapping[str, Frames] | None:
        """Return the fields that are in memory, after copying them to any `folder`. Collective."""
        if self.fields is None:
            return None
        if folder:
            on_root(folder.comm, lambda: self.folder.mkdir(exist_ok=True))
            ParaViewSeries(self.folder, self.fields.space, self.fields.edge is not None).add(
                float(self.fields.t), self.fields
            )
        return gathered_series([self.fields])


def require_other_folder(study: Study, folder: Folder) -> None:
    """Refuse to write a run's results over the state that its `study` starts from."""
    if study.start and study.start.origin == folder.path.resolve():
        raise study.document.error(
            KEY, "is also the folder of these results, which would replace it. Give another --out."
        )
