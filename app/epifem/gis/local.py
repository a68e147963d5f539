"""Local data files, and how GDAL is allowed to see them.

GDAL reads a file's name as an instruction (/vsicurl/…, a.zip!b), and opens neighbouring files that
may point to a network. So it gets a link with a plain name, in a folder that holds nothing else.
"""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from epifem.decoding import decoded

VECTOR_SUFFIXES = (".geojson", ".json", ".shp", ".zip", ".gpkg", ".kml", ".kmz")
NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf")
TABLE_SUFFIXES = (".csv", ".tsv", ".txt")  # of files of points
_LONGEST_SHOWN = 60  # characters of a file's text in a message: more say more, but bury the fix


class Unusable(Exception):
    """A data file cannot be used. The message continues the sentence "KEY names FILE, which …"."""


@dataclass(frozen=True)
class LocalFile:
    """A file in its present version, which serves as the key of caches of what is read from it.

    `path` is where it lies. `version` holds the time of the last change and the size of the file,
    and of its side files, so that a file that has been edited is read again.
    """

    path: Path
    version: tuple[tuple[int, int], ...]

    @classmethod
    def at(cls, path: Path) -> "LocalFile":
        """Return the file that is now at `path`, or raise `Unusable` if there is none."""
        if not path.is_file():
            raise Unusable(f"does not exist in {path.parent}. Check the path.")
        parts = [path, *(beside(path, ending) for ending in side_endings(path))]
        statuses = [part.stat() for part in parts if part]
        return cls(path, tuple((status.st_mtime_ns, status.st_size) for status in statuses))

    @property
    def suffix(self) -> str:
        """The ending of the file's name, in lower case and with its dot."""
        return self.path.suffix.lower()

    def read(self, count: int = -1) -> bytes:
        """Return the first `count` bytes of the file, or by default all of them."""
        try:
            with self.path.open("rb") as file:
                return file.read(count)
        except OSError as error:
            raise Unusable(f"cannot be read: {error.strerror}.") from None

    def text(self) -> str:
        """Return the whole file as text."""
        return decoded(self.read())


def side_endings(path: Path) -> tuple[str, ...]:
    """List the endings of the files beside the one at `path` that may change what it means."""
    own = path.suffix
    return (".dbf", ".cpg", ".prj", ".tfw", ".wld", f"{own}w", f"{own}.aux.xml", f"{own}.msk")


def beside(path: Path, ending: str) -> Path | None:
    """Return the file with the stem of `path` and an `ending` in either case, or None."""
    candidates = (path.with_name(path.stem + end) for end in (ending, ending.upper()))
    return next((candidate for candidate in candidates if candidate.is_file()), None)


@contextmanager
def isolated(path: Path, companions: Iterable[str] = ()) -> Iterator[Path]:
    """Yield a link to the file at `path`, under a plain name in a temporary folder.

    `companions` are the endings, such as ".prj", of the neighbouring files that are linked too.
    """
    with TemporaryDirectory() as folder:
        link = Path(folder, "data" + path.suffix.lower())
        link.symlink_to(path)
        for ending in companions:
            if companion := beside(path, ending):
                Path(folder, "data" + ending.lower()).symlink_to(companion)
        yield link


def prepare_gdal() -> None:
    """Tell GDAL where PROJ's data are, which conda does only in an activated environment."""
    from pyproj.datadir import get_data_dir  # slow to import, and only maps need it

    os.environ.setdefault("PROJ_DATA", get_data_dir())


def shown(cell: object) -> str:
    """Return a file's `cell` for a message: short, and with nothing that a terminal obeys."""
    return "".join(c if c.isprintable() else "?" for c in str(cell)[:_LONGEST_SHOWN])
