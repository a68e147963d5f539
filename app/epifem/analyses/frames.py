"""Fields on a mesh at a series of times, as plain arrays that one rank holds whole."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING
from xml.etree import ElementTree

import numpy as np

from epifem.analyses.products import Fields
from epifem.analyses.stored_pieces import read_piece
from epifem.analyses.straight_cells import StraightCells, loose_cells
from epifem.arrays import Floats, Indices, read_only
from epifem.errors import StudyError
from epifem.geometry.mesh.mesh import Mesh
from epifem.points import box_around

if TYPE_CHECKING:
    from epifem.fem.space.interpolant import Interpolant

# Two edges are one if their midpoints are this close, relative to the largest coordinate. It must
# exceed the rounding by which two ranks differ, and be far below the size of a cell.
_SAME_EDGE = 1e-12
# The frames that stay in memory once read. More would save reading, at the cost of memory.
_CACHED_FRAMES = 8
# The number of times that a figure of snapshots shows, and a smaller one that may fall on rounder
# times. More times make each panel smaller.
_STAGES = 6
_FEWER_STAGES = 4


@dataclass(frozen=True, eq=False)
class Frame:
    """A frame holds the fields at the time `t`, on a mesh of straight segments or triangles.

    `points` has a row (x, y) for each point, and `cells` has the numbers of each cell's points.
    `values` gives each field's value at every point, which is NaN where it is not defined. Points
    that several ranks shared occur once for each rank.
    """

    t: float
    points: Floats
    cells: Indices
    values: Mapping[str, Floats]

    @property
    def dimension(self) -> int:
        """Return 1 for a mesh of segments, and 2 for one of triangles."""
        return self.cells.shape[1] - 1

    @property
    def bounds(self) -> Floats:
        """Return the least x and y in one row, and the greatest in another."""
        return box_around(self.points)

    @cached_property
    def outline(self) -> Floats:
        """Return the habitat's boundary, as the two ends (x, y) of each of its edges."""
        cells = self.cells.astype(np.int64, copy=False).tobytes()
        edges = self.points[_free_edges(cells, self.dimension, len(self.points))]
        # An edge between two ranks is on the outline of both their parts, so it occurs twice. The
        # two are neighbours once the edges are sorted along a direction that no side follows.
        middles = edges.mean(axis=1)
        order = np.argsort(middles @ [1, np.pi])
        gaps = np.linalg.norm(np.diff(middles[order], axis=0), axis=1)
        seams = np.flatnonzero(gaps <= _SAME_EDGE * np.abs(self.points).max())
        return np.delete(edges, order[np.append(seams, seams + 1)], axis=0)

    def only(self, names: Collection[str]) -> "Frame":
        """Return the frame with none but the fields that have these `names`."""
        return replace(self, values={n: v for n, v in self.values.items() if n in names})

    def segments(self, name: str) -> Indices:
        """Return the cells at all of whose points the field `name` is defined."""
        return self.cells[np.isfinite(self.values[name][self.cells]).all(axis=1)]

    def interpolant(self, on_road: str | None = None) -> "Interpolant":
        """Return what evaluates its fields at points. For roads, name the field that is wanted."""
        from epifem.fem.space.interpolant import Interpolant  # late, since SciPy is slow to import
        from epifem.fem.space.stored import StoredCells

        pieces = self.segments(on_road) if on_road else self.cells
        return Interpolant(StoredCells.of(self.points, pieces, is_road=bool(on_road)))


@lru_cache(maxsize=1)
def _free_edges(cells: bytes, dimension: int, point_count: int) -> Indices:
    """Return the edges that only one cell has. All frames of a series have the same `cells`."""
    corners = np.frombuffer(cells, np.int64).reshape(-1, dimension + 1)
    return read_only(Mesh(np.zeros((point_count, 2)), corners, {}).outline)


@dataclass(frozen=True, eq=False)
class Frames:
    """A series of frames is read one at a time, since all of them may not fit in memory.

    `times` are in ascending order, and `read(k)` returns the frame at `times[k]`.
    """

    times: Sequence[float]
    read: Callable[[int], Frame]

    @property
    def last(self) -> Frame:
        """Return the frame at the latest time."""
        return self.read(len(self.times) - 1)

    def spread(self, most: int) -> list[int]:
        """Return the numbers of at most `most` frames, as evenly spaced in time as they can be."""
        if len(self.times) <= most:
            return list(range(len(self.times)))
        wanted = np.linspace(self.times[0], self.times[-1], most)
        return sorted(set(map(self._number, wanted)))

    def stages(self, including: int | None = None) -> list[int]:
        """Return the numbers of the few frames that stand for the series in a still figure.

        There are fewer than usual if only then do they divide the series evenly. The frame whose
        number is given as `including` takes the place of the nearest but the first and the last.
        """
        if including is not None:
            numbers = self.spread(_STAGES)
            if inner := numbers[1:-1]:
                numbers.remove(min(inner, key=lambda number: abs(number - including)))
            return sorted({*numbers, including})
        intervals = len(self.times) - 1
        usual_is_even = intervals < _STAGES or intervals % (_STAGES - 1) == 0
        if not usual_is_even and intervals % (_FEWER_STAGES - 1) == 0:
            return self.spread(_FEWER_STAGES)
        return self.spread(_STAGES)

    def nearest(self, t: float) -> Frame:
        """Return the frame whose time is nearest to `t`."""
        return self.read(self._number(t))

    def _number(self, t: float) -> int:
        return int(np.abs(np.subtract(self.times, t)).argmin())


def joined(parts: Sequence[Frame]) -> Frame:
    """Join the ranks' `parts` of one time into one frame. Points on a line are given y = 0."""
    starts = np.cumsum([0, *(len(part.points) for part in parts)])
    points = np.concatenate([part.points for part in parts])
    return Frame(
        parts[0].t,
        np.pad(points, ((0, 0), (0, 2 - points.shape[1]))),
        np.concatenate([part.cells + start for part, start in zip(parts, starts, strict=False)]),
        {name: np.concatenate([part.values[name] for part in parts]) for name in parts[0].values},
    )


def _sharing_mesh(frame: Frame, earlier: Sequence[Frame]) -> Frame:
    """Return a frame that shares its points and cells with the last earlier one, where it can."""
    points, cells = frame.points, frame.cells
    if earlier and np.array_equal(points, earlier[-1].points):
        points = earlier[-1].points
    if earlier and np.array_equal(cells, earlier[-1].cells):
        cells = earlier[-1].cells
    return Frame(frame.t, points, cells, dict(frame.values))


def held_frames(frames: Iterable[Frame]) -> Frames:
    """Return a series that holds some `frames` in memory, and so can be pickled."""
    held: list[Frame] = []
    for frame in frames:
        held.append(_sharing_mesh(frame, held))
    return Frames([frame.t for frame in held], held.__getitem__)


def gathered_series(course: Sequence[Fields]) -> dict[str, Frames]:
    """Gather fields at some times into the series "fields" and any others. Collective."""
    space = course[-1].space
    layout = StraightCells(space)
    frames: dict[str, list[Frame]] = {name: [] for name in layout.cells}
    for fields in course:
        for name, (points, cells, values) in layout.parts(fields).items():
            local_frame = Frame(fields.t, points, cells, values)
            frame = joined(space.comm.allgather(local_frame))
            frames[name].append(_sharing_mesh(frame, frames[name]))
        if fields.edge is not None:
            edge = Frame(fields.t, *loose_cells(fields.edge), {})
            frames.setdefault("edge", []).append(joined(space.comm.allgather(edge)))
    times = [fields.t for fields in course]
    return {name: Frames(times, series.__getitem__) for name, series in frames.items()}


def read_frames(path: Path) -> Frames | None:
    """Return the series that the .pvd file at `path` lists, or None if it is absent or empty.

    A frame's own files are read only when it is asked for. A damaged file raises a StudyError.
    """
    if not path.is_file():
        return None
    try:
        entries = _elements(path, "DataSet")
        times = [float(entry["timestep"]) for entry in entries]
        indexes = [path.parent / entry["file"] for entry in entries]
    except (KeyError, ValueError):
        raise _damaged(path) from None

    @lru_cache(maxsize=_CACHED_FRAMES)
    def read(number: int) -> Frame:
        # Each time has a .pvtu index, which names one .vtu piece for each rank.
        index = indexes[number]
        sources = [index.parent / piece.get("Source", "") for piece in _elements(index, "Piece")]
        if not sources:
            raise _damaged(index)
        return _frozen(joined([_read_piece(times[number], source) for source in sources]))

    return Frames(times, read) if times else None


def _frozen(frame: Frame) -> Frame:
    """Return a frame that cannot be changed, so that every figure can be given the same one."""
    for array in (frame.points, frame.cells, *frame.values.values()):
        array.flags.writeable = False
    return replace(frame, values=MappingProxyType(frame.values))


def _elements(path: Path, tag: str) -> list[dict[str, str]]:
    """Return the attributes of each element of an XML file that has a certain tag."""
    try:
        return [element.attrib for element in ElementTree.parse(path).iter(tag)]
    except (ElementTree.ParseError, FileNotFoundError):
        raise _damaged(path) from None


def _read_piece(t: float, path: Path) -> Frame:
    """Read one rank's .vtu file as a frame at the time `t`."""
    try:
        frame = Frame(t, *read_piece(path.read_bytes()))
    except (OSError, ValueError):
        raise _damaged(path) from None
    is_edge = path.parent.name == "edge"  # which is gone once a range fills the land
    if not (len(frame.cells) or is_edge):
        raise _damaged(path)
    return frame


def _damaged(path: Path) -> StudyError:
    return StudyError(
        f"{path}: is missing or damaged. Copy the results folder whole, or remove its .pvd files "
        "for a report without fields."
    )
