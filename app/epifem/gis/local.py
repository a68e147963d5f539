"""Local files, as GDAL is allowed to see them.

GDAL reads a file's name as an instruction (/vsicurl/…, a.zip!b), and opens neighbouring files that
may point to a network. So it gets a link with a plain name, in a folder that holds nothing else.
"""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

VECTOR_SUFFIXES = (".geojson", ".json", ".shp", ".zip", ".gpkg", ".kml", ".kmz")


class Unusable(Exception):
    """What is wrong with a file, worded to follow "names FILE, which"."""


@dataclass(frozen=True)
class LocalFile:
    """A file as it is now. What is read from it may be remembered until it changes."""

    path: Path
    version: tuple[tuple[int, int], ...]

    @classmethod
    def at(cls, path: Path) -> "LocalFile":
        if not path.is_file():
            raise Unusable(f"does not exist in {path.parent}. Check the path.")
        parts = [path, *filter(None, (beside(path, end) for end in (".dbf", ".prj")))]
        return cls(path, tuple((p.stat().st_mtime_ns, p.stat().st_size) for p in parts))

    @property
    def suffix(self) -> str:
        return self.path.suffix.lower()

    def read(self, count: int = -1) -> bytes:
        try:
            with self.path.open("rb") as file:
                return file.read(count)
        except OSError as error:
            raise Unusable(f"cannot be read: {error.strerror}.") from None

    def text(self) -> str:
        raw = self.read()
        try:
            return raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        except UnicodeDecodeError:  # what Windows saves when it is not asked for UTF-8
            return raw.decode("cp1252", errors="replace")


def beside(path: Path, ending: str) -> Path | None:
    """The file of the same stem that has another ending, in either case."""
    found = (path.with_name(path.stem + end) for end in (ending, ending.upper()))
    return next((other for other in found if other.is_file()), None)


@contextmanager
def isolated(path: Path, companions: Iterable[str] = ()) -> Iterator[Path]:
    """A link to a file, beside links to those of its companions that have some endings."""
    with TemporaryDirectory() as folder:
        link = Path(folder, "data" + path.suffix.lower())
        link.symlink_to(path)
        for ending in companions:
            if other := beside(path, ending):
                Path(folder, "data" + ending).symlink_to(other)
        yield link


def prepare_gdal() -> None:
    """Tell GDAL where PROJ's data are, which conda does only in an activated environment."""
    from pyproj.datadir import get_data_dir

    os.environ.setdefault("PROJ_DATA", get_data_dir())


def shown(cell: object) -> str:
    """A file's text as it may stand in a message: short, and with nothing that a terminal obeys."""
    return "".join(c if c.isprintable() else "?" for c in str(cell)[:60])
