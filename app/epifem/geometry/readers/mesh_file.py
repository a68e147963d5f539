"""The reading of a user's finished mesh, by the reader that its file's suffix calls for."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from epifem.arrays import Floats
from epifem.geometry.mesh.cells import Block, assemble
from epifem.geometry.mesh.mesh import Mesh
from epifem.geometry.mesh.soundness import sound
from epifem.geometry.readers.content import require_nodes

_VTK = (".vtk", ".vtu", ".vtp", ".vts", ".vtr", ".vti", ".pvtu", ".vtm", ".pvd")
_XDMF = (".xdmf", ".xmf")
_EXODUS = (".exo", ".e", ".ex2")
SUFFIXES = (".msh", *_VTK, *_XDMF, *_EXODUS)


def read_mesh(path: Path) -> Mesh:
    """Read and check the mesh at `path`, whose suffix must be one of the `SUFFIXES`.

    If it is a line with no groups, its ends are named "left" and "right". A file that cannot be
    used raises a `MeshingError`.
    """
    mesh = sound(_read_unchecked(path))
    if mesh.dimension == 1 and not mesh.groups:
        ends = mesh.outline[np.argsort(mesh.points[mesh.outline.ravel(), 0])]
        return replace(mesh, groups={"left": ends[:1], "right": ends[-1:]})
    return mesh


def _read_unchecked(path: Path) -> Mesh:
    """Read a file through Gmsh, VTK or meshio, each of which is slow to import."""
    suffix = path.suffix.lower()
    if suffix == ".msh":
        from epifem.geometry.meshers.gmsh_files import read_msh

        # Its nodes are not joined, since in Gmsh two at one place may be meant, as a fence.
        return read_msh(path)
    if suffix in _VTK:
        from epifem.geometry.readers.vtk_files import read_vtk

        return _with_repeated_nodes_joined(*read_vtk(path))
    from epifem.geometry.readers.formats import read_exodus, read_xdmf

    points, blocks = read_xdmf(path) if suffix in _XDMF else read_exodus(path)
    for block in blocks:
        require_nodes(block.nodes, len(points))
    return _with_repeated_nodes_joined(points, blocks)


def _with_repeated_nodes_joined(points: Floats, blocks: list[Block]) -> Mesh:
    """Assemble a mesh with one node at each place. One that was saved in pieces has several."""
    _, first_node, place_of_node = np.unique(points, axis=0, return_index=True, return_inverse=True)
    joined_to = first_node[place_of_node]
    joined = [replace(block, nodes=joined_to[block.nodes]) for block in blocks]
    mesh = assemble(points, joined, may_repeat=True)
    repeats = len(points) - len(first_node)
    if not repeats:
        return mesh
    note = f"{repeats} nodes of the mesh repeat others, and were joined to them."
    return replace(mesh, notes=(*mesh.notes, note))
