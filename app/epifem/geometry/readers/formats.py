"""Readers of XDMF and Exodus II files through meshio, which keep the names of a mesh's parts.

Each reader takes the `path` of a file, and returns its `Content`. It raises a `MeshingError` if
the file is damaged, or has cells of a kind that cannot be used.
"""

import copy
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from xml.etree import ElementTree

import meshio
import numpy as np

from epifem.arrays import Floats, Indices
from epifem.decoding import decoded
from epifem.geometry.mesh.cells import Block, is_usable, unusable
from epifem.geometry.mesh.mesh import MeshingError
from epifem.geometry.readers.content import Content, reading
from epifem.geometry.readers.labels import labelled_blocks

# The dimension of each of meshio's families of cells.
_FAMILIES = {"vertex": 0, "line": 1, "triangle": 2, "quad": 2}


def read_xdmf(path: Path) -> Content:
    """Read the XDMF file at `path`.

    DOLFINx puts tags in further grids on the same points, but meshio reads only a file of one
    grid. So each grid is written to a temporary file of its own.
    """
    with reading(), TemporaryDirectory() as folder:
        root = ElementTree.parse(path).getroot()
        _link_hdf_files(root, path.parent, Path(folder))
        grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
        geometry = grids[0].findall("Geometry")
        tag_grids = [grid for grid in grids if grid.find("Geometry") is None]
        contents = []
        for grid in [grids[0], *tag_grids]:
            file = Path(folder, "grid.xdmf")
            ElementTree.ElementTree(_document_of_grid(root, grid, geometry)).write(file)
            contents.append(_read_grid(file))
    points, _ = contents[0]
    return points, [block for _, blocks in contents for block in blocks]


def read_exodus(path: Path) -> Content:
    """Read the Exodus II file at `path`.

    meshio leaves out the side sets and the names of the element blocks, so those and the node sets
    are read from the netCDF variables. Exodus counts everything from 1.
    """
    import netCDF4  # only this format needs it

    with reading(), netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        mesh = meshio.exodus.read(str(path))
        # meshio has the blocks in the order of their variables, and not of their numbers.
        tables = [name for name in file.variables if name.startswith("connect")]
        numbers = [int(name.removeprefix("connect")) for name in tables]
        numbered_cells = sorted(zip(numbers, mesh.cells, strict=True), key=lambda pair: pair[0])
        regions = dict(enumerate(_exodus_names(file, "eb"), 1))
        blocks = [_block(cells, regions.get(k, str(k))) for k, cells in numbered_cells]

        groups: list[Block] = []
        side_sets = _exodus_names(file, "ss")
        for k, name in enumerate(side_sets, 1):
            if f"elem_ss{k}" in file.variables:
                elements, sides = file[f"elem_ss{k}"][:] - 1, file[f"side_ss{k}"][:] - 1
                are_shells = [_is_shell(file, number) for number in sorted(numbers)]
                groups += _side_set(blocks, are_shells, elements, sides, name)
        for k, name in enumerate(_exodus_names(file, "ns"), 1):
            if f"node_ns{k}" in file.variables and name not in side_sets:
                groups += _node_set(blocks, file[f"node_ns{k}"][:] - 1, name)
        return _in_space(mesh.points), blocks + groups


def _link_hdf_files(root: Any, source: Path, folder: Path) -> None:
    """Link into a folder the HDF5 files that an XDMF document names, and have it name the links."""
    for item in root.iterfind(".//DataItem[@Format='HDF']"):
        name, _, dataset = (item.text or "").strip().rpartition(":")
        if not (source / name).is_file():
            raise MeshingError(f"Its data are in {name}, which is missing. Put it beside it.")
        link = folder / Path(name).name
        if not link.exists():
            link.symlink_to((source / name).absolute())
        item.text = f"{link.name}:{dataset}"


def _document_of_grid(root: Any, grid: Any, geometry: list[Any]) -> Any:
    """Make an XDMF document of one grid on the given points, in the spelling that meshio knows."""
    document = ElementTree.Element(root.tag, root.attrib)
    new_grid = ElementTree.SubElement(ElementTree.SubElement(document, "Domain"), "Grid")
    topology = copy.copy(grid.find("Topology"))
    kind = topology.attrib.pop("Type", None) or topology.get("TopologyType")
    topology.set("TopologyType", kind.capitalize())
    labels = grid.findall("Attribute[@Center='Cell']")
    new_grid.extend([*grid.findall("Information"), *geometry, topology, *labels])
    return document


def _exodus_names(file: Any, kind: str) -> list[str]:
    """Name the element blocks ("eb"), side sets ("ss") or node sets ("ns") of an Exodus file.

    One that has no name goes by its ID.
    """
    rows = file.variables.get(f"{kind}_names", [])
    written = [decoded(b"".join(characters)).strip() for characters in rows]
    ids = [str(number) for number in file.variables.get(f"{kind}_prop1", [])]
    if not written:
        return ids
    return [written[k] or number for k, number in enumerate(ids)]


def _is_shell(file: Any, block: int) -> bool:
    """Tell whether an Exodus block holds shells, as one of triangles in space always does."""
    kind = file[f"connect{block}"].elem_type.upper()
    is_in_space = len(file.dimensions["num_dim"]) == 3
    return "SHELL" in kind or (is_in_space and kind.startswith("TRI"))


def _side_set(
    blocks: list[Block], are_shells: list[bool], elements: Indices, sides: Indices, name: str
) -> Iterator[Block]:
    """Yield the facets of an Exodus side set, whose elements are numbered through all blocks."""
    start = 0
    for block, is_shell in zip(blocks, are_shells, strict=True):
        is_in_block = (start <= elements) & (elements < start + len(block.nodes))
        corners = block.corners[elements[is_in_block] - start]
        side = sides[is_in_block]
        if is_shell:  # its first two sides are its faces
            side = side - 2
        ends = (side[:, None] + np.arange(block.dimension)) % corners.shape[1]
        yield Block(block.dimension - 1, np.take_along_axis(corners, ends, 1)[side >= 0], (name,))
        start += len(block.nodes)


def _node_set(blocks: list[Block], nodes: Indices, name: str) -> Iterator[Block]:
    """Yield an Exodus node set as points, and in 2D also as the edges that join its nodes.

    If any of those edges are on the boundary, only they are taken.
    """
    yield Block(0, nodes[:, None], (name,))
    rings = [block.corners for block in blocks if block.dimension == 2]
    if rings:
        sides = np.vstack([np.dstack([r, np.roll(r, 1, axis=1)]).reshape(-1, 2) for r in rings])
        sides = np.sort(sides[np.isin(sides, nodes).all(axis=1)])
        edges, cell_counts = np.unique(sides, axis=0, return_counts=True)
        yield Block(1, edges[cell_counts == cell_counts.min(initial=2)], (name,))


def _read_grid(path: Path) -> Content:
    """Read an XDMF file of one grid: all its cells, and then those of each label."""
    mesh = meshio.xdmf.read(str(path))
    blocks = [_block(cells) for cells in mesh.cells]
    ends = np.cumsum([len(block.nodes) for block in blocks])
    numbered = [
        (b, np.arange(end - len(b.nodes), end)) for b, end in zip(blocks, ends, strict=True)
    ]
    arrays = {name: np.concatenate(by_block) for name, by_block in mesh.cell_data.items()}
    return _in_space(mesh.points), [*blocks, *labelled_blocks(numbered, arrays, mesh.field_data)]


def _block(cells: Any, *names: str) -> Block:
    """Make a `Block` with some names from one of meshio's blocks."""
    nodes = np.asarray(cells.data).astype(np.int64)
    family = cells.type.rstrip("0123456789")
    if family == "polygon" and nodes.shape[1] <= 4:
        family = "quad"
    if family not in _FAMILIES or not is_usable(_FAMILIES[family], nodes.shape[1]):
        raise unusable(cells.type)
    return Block(_FAMILIES[family], nodes, names)


def _in_space(points: Floats) -> Floats:
    """Give points three coordinates, by adding zeros."""
    return np.pad(np.asarray(points, float), ((0, 0), (0, 3 - points.shape[1])))
