"""The reading of VTK's own formats by VTK: legacy or XML, of any kind of data set or in pieces."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pyvista
from pyvista import CellType
from vtkmodules.vtkCommonCore import vtkIdList, vtkLogger, vtkOutputWindow, vtkStringOutputWindow
from vtkmodules.vtkCommonDataModel import vtkDataSetAttributes
from vtkmodules.vtkIOLegacy import vtkDataSetReader
from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

from epifem.arrays import Indices
from epifem.geometry.mesh.cells import Block, is_usable, unusable
from epifem.geometry.mesh.mesh import MeshingError
from epifem.geometry.readers.content import Content, reading, require_nodes
from epifem.geometry.readers.labels import Numbered, labelled_blocks

# The dimension of each kind of cell whose nodes come in the order that a `Block` has.
_DIMENSIONS = {
    CellType.VERTEX: 0,
    CellType.LINE: 1,
    CellType.QUADRATIC_EDGE: 1,
    CellType.LAGRANGE_CURVE: 1,
    CellType.TRIANGLE: 2,
    CellType.QUADRATIC_TRIANGLE: 2,
    CellType.LAGRANGE_TRIANGLE: 2,
    CellType.QUAD: 2,
    CellType.QUADRATIC_QUAD: 2,
    CellType.BIQUADRATIC_QUAD: 2,
    CellType.LAGRANGE_QUADRILATERAL: 2,
}
# The dimension of each kind of cell that VTK cuts into points, segments or triangles.
_COMPOSITES = {
    CellType.POLY_VERTEX: 0,
    CellType.POLY_LINE: 1,
    CellType.TRIANGLE_STRIP: 2,
    CellType.POLYGON: 2,
}
_AROUND_PIXEL = [0, 1, 3, 2]  # a pixel's vertices go row by row


def read_vtk(path: Path) -> Content:
    """Read the VTK file at `path`. Of a series in time, that is the first mesh."""
    with reading():
        files = _first_of_series(path) if path.suffix.lower() == ".pvd" else [path]
        pieces = [piece for file in files for piece in _pieces(file) if piece.n_cells]
        if not pieces:
            raise MeshingError("It is cut short, or has no cells. Export it again.")
        grids = [_unstructured(piece) for piece in pieces]
        grid = pyvista.MultiBlock(grids).combine(merge_points=False) if grids[1:] else grids[0]
        cells = list(_cells(grid))
        arrays = {name: np.asarray(array) for name, array in grid.cell_data.items()}
        named = labelled_blocks(cells, arrays, dict(pieces[0].field_data.items()))
        return np.array(grid.points, float), [*(block for block, _ in cells), *named]


def _first_of_series(path: Path) -> list[Path]:
    """List the files that a ParaView collection has for its first time."""
    entries = ElementTree.parse(path).findall("Collection/DataSet")
    first = [entry for entry in entries if entry.get("timestep") == entries[0].get("timestep")]
    return [path.parent / entry.attrib["file"] for entry in first]


def _pieces(path: Path) -> list[Any]:
    """Return the data sets in a legacy or an XML file, as PyVista wraps them."""
    reader: Any
    if path.suffix.lower() == ".vtk":
        reader = vtkDataSetReader()
        reader.ReadAllScalarsOn()
        reader.ReadAllColorScalarsOn()
        reader.ReadAllFieldsOn()
    else:
        reader = vtkXMLGenericDataObjectReader()
    reader.SetFileName(str(path))
    with _complaints_raised():
        reader.Update()
    data = pyvista.wrap(reader.GetOutputDataObject(0))
    if isinstance(data, pyvista.MultiBlock):
        return list(data.recursive_iterator(skip_none=True))
    return [data]


def _unstructured(piece: Any) -> Any:
    """Return a data set as an unstructured grid, and refuse one that lacks some of its nodes."""
    is_unstructured = isinstance(piece, pyvista.UnstructuredGrid)
    grid = piece if is_unstructured else piece.cast_to_unstructured_grid()
    require_nodes(grid.cell_connectivity, grid.n_points)
    return grid


@contextmanager
def _complaints_raised() -> Iterator[None]:
    """Raise an error if VTK complains. It would print that, and go on with a part of the file."""
    window, usual_window = vtkStringOutputWindow(), vtkOutputWindow.GetInstance()
    usual_verbosity = vtkLogger.GetCurrentVerbosityCutoff()
    vtkOutputWindow.SetInstance(window)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    try:
        yield
    finally:
        vtkOutputWindow.SetInstance(usual_window)
        vtkLogger.SetStderrVerbosity(usual_verbosity)
        # A complaint gives its place in VTK's source, and then its author and its text.
        if complaint := window.GetOutput().strip().splitlines()[1:2]:
            raise ValueError(complaint[0].split("): ", 1)[-1])


def _cells(grid: Any) -> Iterator[Numbered]:
    """Yield the cells of an unstructured grid, by their kind and their number of nodes."""
    starts, counts = grid.offset[:-1], np.diff(grid.offset)
    is_shown = counts > 0
    if (marks := grid.cell_data.get(vtkDataSetAttributes.GhostArrayName())) is not None:
        is_shown &= (marks & vtkDataSetAttributes.HIDDENCELL) == 0
    kinds = np.column_stack([grid.celltypes, counts])
    for kind, count in np.unique(kinds[is_shown], axis=0).tolist():
        numbers = np.flatnonzero(is_shown & (kinds == (kind, count)).all(axis=1))
        nodes = grid.cell_connectivity[starts[numbers, None] + np.arange(count)].astype(np.int64)
        if kind == CellType.PIXEL:
            yield Block(2, nodes[:, _AROUND_PIXEL]), numbers
        elif kind == CellType.POLYGON and count in (3, 4):
            yield Block(2, nodes), numbers
        elif kind in _COMPOSITES:
            yield _simplices(grid, numbers, _COMPOSITES[kind])
        elif kind in _DIMENSIONS and is_usable(_DIMENSIONS[kind], count):
            yield Block(_DIMENSIONS[kind], nodes), numbers
        else:
            raise unusable(CellType(kind).name.lower())


def _simplices(grid: Any, numbers: Indices, dimension: int) -> Numbered:
    """Cut some composite cells into simplices, each of which keeps its cell's number."""
    ids = vtkIdList()
    nodes: list[int] = []
    owners: list[int] = []
    for number in numbers.tolist():
        if not grid.GetCell(number).TriangulateIds(0, ids):
            raise MeshingError(f"Its cell {number} crosses itself, or has no area. Repair it.")
        nodes += map(ids.GetId, range(ids.GetNumberOfIds()))
        owners += [number] * (ids.GetNumberOfIds() // (dimension + 1))
    simplices, cells = np.array(nodes, np.int64).reshape(-1, dimension + 1), np.array(owners, int)
    # A strip turns a corner by a triangle that has one node twice.
    is_proper = (np.diff(np.sort(simplices), axis=1) > 0).all(axis=1)
    return Block(dimension, simplices[is_proper]), cells[is_proper]
