"""How to tell that a results folder still holds what it held."""

from dataclasses import dataclass
from pathlib import Path

from epifem.output.folder.contents import STUDY, SUMMARY


@dataclass(frozen=True)
class FolderStamp:
    """A results `folder` as it was at one moment, when its main files had certain `marks`.

    Fields are read only when they are asked for. By then another command may have replaced them,
    and the stamp keeps them from being taken for the earlier ones.
    """

    folder: Path
    marks: tuple[tuple[int, int], ...]

    @classmethod
    def of(cls, folder: Path) -> "FolderStamp":
        """Return the stamp that a `folder` has now."""
        files = [path.stat() for path in (folder / SUMMARY, folder / STUDY) if path.is_file()]
        return cls(folder.absolute(), tuple((file.st_mtime_ns, file.st_size) for file in files))

    @property
    def is_current(self) -> bool:
        """Whether the folder still holds the results that it held."""
        return self == FolderStamp.of(self.folder)
