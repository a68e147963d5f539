"""Fields for ParaView: a .vtu file from each rank at each time, on the mesh as it is then.

A series has three levels of VTK's XML files. NAME.pvd lists the times. For each time,
NAME/NUMBER.pvtu lists the pieces, and NAME/NUMBER_RANK.vtu is one rank's piece. A cell of high
degree is written as the straight cells that join its nodes.

The files are written here because none of DOLFINx's writers gives named fields on a moving mesh in
a compact form that ParaView and PyVista both read.
"""

import zlib
from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from epifem.analyses.products import Fields
from epifem.analyses.straight_cells import StraightCells, loose_cells
from epifem.arrays import Floats, Indices
from epifem.fem.space.space import Space
from epifem.output.folder.writing import append, write_whole
from epifem.parallel import Comm, on_root, together

_OPENING = '<?xml version="1.0"?>\n<VTKFile type="{}" version="1.0" byte_order="LittleEndian"{}>\n'
_CLOSING = "</Collection>\n</VTKFile>\n"
_CELL_TYPES = {0: 1, 1: 3, 2: 5}  # VTK's numbers for a point, a line and a triangle, by dimension
# These are levels of zlib. An array that serves for every time is packed once, so it is compressed.
# Densities are only stored: they would shrink by a tenth, at the cost of three time steps.
_FASTEST_COMPRESSION = 1
_NO_COMPRESSION = 0

# An array's XML attributes, and its bytes as a .vtu file holds them.
type Packed = tuple[str, bytes]


class ParaViewSeries:
    """This class writes fields.pvd in `folder`, and roads.pvd if `space` has roads.

    If it `has_edge`, it also writes the edge of a range as edge.pvd. Making one is collective.
    """

    def __init__(self, folder: Path, space: Space, has_edge: bool = False) -> None:
        self._layout = StraightCells(space)
        self._collections = {
            series: Collection(folder, series, space.comm, cells)
            for series, cells in self._layout.cells.items()
        }
        if has_edge:
            self._collections["edge"] = Collection(
                folder, "edge", space.comm, np.empty((0, 1), int)
            )

    def add(self, t: float, fields: Fields) -> None:
        """Write `fields` as the state at the time `t`. Collective."""
        for series, (points, cells, values) in self._layout.parts(fields).items():
            if fields.by_cell:
                self._collections[series].use_cells(cells)
            self._collections[series].add(t, points, values)
        if fields.edge is not None:
            points, cells = loose_cells(fields.edge)
            self._collections["edge"].use_cells(cells)
            self._collections["edge"].add(t, points, {})

    def rewind(self, times: Sequence[float]) -> None:
        """Go on after the `times` that an earlier run wrote, and drop later ones. Collective."""
        for collection in self._collections.values():
            collection.rewind(times)

    def holds(self, file: Path) -> bool:
        """Return whether `file` belongs to the times so far. This is not collective."""
        return any(collection.holds(file) for collection in self._collections.values())


def write_overlay(folder: Path, t: float, arrival: Fields) -> None:
    """Write arrival.pvd in `folder`, with the times of `arrival` as known at `t`. Collective.

    Its mesh is the habitat, or the road of the compartment that was tracked.
    """
    space = arrival.space
    ((name, times),) = arrival.values.items()
    road = arrival.roads[name]
    pieces = space.pieces_on(space.regions[road].path) if road else space.pieces
    nodes, cells = np.unique(pieces, return_inverse=True)
    collection = Collection(folder, name, space.comm, cells.reshape(pieces.shape))
    collection.add(t, arrival.points[nodes], {name: space.with_ghosts(times)[nodes]})


def write_failure(folder: Path, t: float, fields: Fields) -> None:
    """Write failure.pvd in `folder`, with the `fields` of a run that failed at `t`. Collective.

    A road's compartments are written on the whole habitat, as zero away from the road.
    """
    space = fields.space
    values = {name: space.with_ghosts(nodal) for name, nodal in fields.values.items()}
    Collection(folder, "failure", space.comm, space.pieces).add(t, fields.points, values)


class Collection:
    """A collection is the file NAME.pvd in `folder`, with its pieces in the folder NAME.

    It is a whole file after each time is added, so a run can be viewed as it goes. `pieces` has the
    numbers of the points of this rank's straight cells. Making one is collective over `comm`.
    """

    def __init__(self, folder: Path, name: str, comm: Comm, pieces: Indices) -> None:
        self._folder = folder
        self._name = name
        self._comm = comm
        self._count = 0  # of the times so far
        self._first_points: tuple[Floats, Packed] | None = None
        self.use_cells(pieces)

    def use_cells(self, pieces: Indices) -> None:
        """Take these `pieces` as this rank's cells from now on. Collective."""
        self._cell_count = len(pieces)
        # Only the ranks that have cells write a piece. If none has, the first writes an empty one.
        self._ranks = np.flatnonzero(self._comm.allgather(len(pieces))).tolist() or [0]
        self._cells = [
            _pack("connectivity", pieces, "Int32"),
            _pack("offsets", pieces.shape[1] * np.arange(1, len(pieces) + 1), "Int32"),
            _pack("types", np.full(len(pieces), _CELL_TYPES[pieces.shape[1] - 1]), "UInt8"),
        ]

    def add(self, t: float, points: Floats, values: Mapping[str, Floats]) -> None:
        """Write the time `t`, with this rank's `points` and the `values` there. Collective."""
        comm = self._comm
        stem = f"{self._count:06d}"
        pieces = self._folder / self._name
        with together(comm):
            pieces.mkdir(exist_ok=True)
            if comm.rank in self._ranks:
                arrays = [
                    _pack(name, array, "Float64", is_reused=False) for name, array in values.items()
                ]
                write_whole(pieces / f"{stem}_{comm.rank}.vtu", self._piece(points, arrays))
        # A time is listed only once all its pieces are there.
        with together(comm):
            if comm.rank == 0:
                write_whole(pieces / f"{stem}.pvtu", self._index(stem, list(values)))
                self._list([t], self._count)
        self._count += 1

    def rewind(self, times: Sequence[float]) -> None:
        """List only `times`, which an earlier run wrote, and go on after them. Collective."""
        on_root(self._comm, lambda: self._list(times, 0))
        self._count = len(times)

    def holds(self, file: Path) -> bool:
        """Return whether `file` belongs to the times so far. This is not collective."""
        if file.parent != self._folder / self._name:
            return self._count > 0 and file.name == f"{self._name}.pvd"
        number = file.stem.partition("_")[0]
        return number.isdecimal() and int(number) < self._count

    def _piece(self, points: NDArray, arrays: list[Packed]) -> bytes:
        """Return this rank's .vtu file: XML that describes each array, and then all their bytes."""
        xml = _OPENING.format(
            "UnstructuredGrid", ' header_type="UInt64" compressor="vtkZLibDataCompressor"'
        )
        counts = f'NumberOfPoints="{len(points)}" NumberOfCells="{self._cell_count}"'
        xml += f"<UnstructuredGrid><Piece {counts}>\n"
        sections = {
            "Points": [self._packed(points)],
            "Cells": self._cells,
            "PointData": arrays,
        }
        data = bytearray()
        for section, members in sections.items():
            xml += f"<{section}>\n"
            for attributes, content in members:
                xml += f'<DataArray {attributes} format="appended" offset="{len(data)}"/>\n'
                data += content
            xml += f"</{section}>\n"
        xml += '</Piece></UnstructuredGrid>\n<AppendedData encoding="raw">_'
        return xml.encode() + data + b"\n</AppendedData>\n</VTKFile>\n"

    def _packed(self, points: Floats) -> Packed:
        """Pack the points, or reuse the first ones if the habitat is where it was then."""
        if self._first_points:
            first, packed = self._first_points
            if np.array_equal(points, first):
                return packed
        is_first = self._first_points is None
        in_3d = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
        packed = _pack("x", in_3d, "Float64", 3, is_reused=is_first)
        if is_first:
            self._first_points = (points, packed)
        return packed

    def _index(self, stem: str, names: list[str]) -> str:
        """Return one time's .pvtu file, which names the fields and each rank's piece."""
        lines = [
            _OPENING.format("PUnstructuredGrid", "") + '<PUnstructuredGrid GhostLevel="0">',
            '<PPoints><PDataArray type="Float64" NumberOfComponents="3"/></PPoints>',
            f'<PPointData Scalars="{escape(names[0])}">' if names else "<PPointData>",
            *(f'<PDataArray Name="{escape(name)}" type="Float64"/>' for name in names),
            "</PPointData>",
            *(f'<Piece Source="{stem}_{rank}.vtu"/>' for rank in self._ranks),
            "</PUnstructuredGrid>\n</VTKFile>\n",
        ]
        return "\n".join(lines)

    def _list(self, times: Sequence[float], first: int) -> None:
        """Put times in NAME.pvd, after its `first` entries."""
        path = self._folder / f"{self._name}.pvd"
        entries = "".join(
            f'<DataSet timestep="{t!r}" file="{self._name}/{number:06d}.pvtu"/>\n'
            for number, t in enumerate(times, first)
        )
        if first:
            append(path, entries, _CLOSING)
        else:
            write_whole(
                path, f"{_OPENING.format('Collection', '')}<Collection>\n{entries}{_CLOSING}"
            )


def _pack(
    name: str, array: NDArray, kind: str, components: int = 1, is_reused: bool = True
) -> Packed:
    """Pack an array as VTK's type `kind`, with `components` numbers to a point.

    Its bytes are one zlib block, which is compressed only if the array `is_reused`.
    """
    raw = np.ascontiguousarray(array, np.dtype(kind.lower()).newbyteorder("<")).tobytes()
    compressed = zlib.compress(raw, _FASTEST_COMPRESSION if is_reused else _NO_COMPRESSION)
    # The number of blocks, the raw size of a block and of the last one, and the stored size.
    header = np.array([1, len(raw), len(raw), len(compressed)], "<u8").tobytes()
    return (
        f'Name="{escape(name)}" type="{kind}" NumberOfComponents="{components}"',
        header + compressed,
    )
