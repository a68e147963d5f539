"""Halving the cells of a finished mesh, which keeps its shape and its names."""

from dataclasses import replace

import numpy as np

from epifem.arrays import Floats, Indices
from epifem.geometry.mesh import SIDES_OF_CELL, Mesh

# The children of a cell whose vertices are followed by the middles of its edges.
_CHILDREN = {1: [[0, 2], [2, 1]], 2: [[0, 5, 4], [5, 1, 3], [4, 3, 2], [3, 4, 5]]}
_BARYCENTRIC = np.vstack([np.eye(3), (1 - np.eye(3)) / 2])


def refine(mesh: Mesh, times: int) -> Mesh:
    """The mesh with every edge halved so many times. Curved cells keep their parabolas."""
    for _ in range(times):
        mesh = _halved(mesh)
    return mesh


def _halved(mesh: Mesh) -> Mesh:
    parents = mesh if mesh.curved else _with_middles(mesh)
    children = np.array(_CHILDREN[mesh.dimension])
    keys, first = np.unique(parents.keys(_edges(parents)), return_index=True)
    middles = parents.cells[:, mesh.dimension + 1 :].ravel()[first]

    def split(facets: Indices) -> Indices:
        if mesh.dimension == 1:
            return facets
        own = parents.keys(facets)
        middle = middles[np.searchsorted(keys, own).clip(max=len(keys) - 1)]
        halves = np.column_stack([facets[:, 0], middle, middle, facets[:, 1]]).reshape(-1, 2, 2)
        # A line that is no edge of a cell stays whole, to be refused if it is used.
        is_edge = np.isin(own, keys)
        return np.concatenate([halves[is_edge].reshape(-1, 2), facets[~is_edge]])

    count = len(children)
    fine = replace(
        parents,
        cells=parents.cells[:, children].reshape(-1, mesh.dimension + 1),
        groups={name: split(facets) for name, facets in mesh.groups.items()},
        roads={name: split(facets) for name, facets in mesh.roads.items()},
        regions={
            name: (count * cells[:, None] + np.arange(count)).ravel()
            for name, cells in mesh.regions.items()
        },
    )
    if not mesh.curved:
        return fine
    at = _BARYCENTRIC[children[:, SIDES_OF_CELL[2]]].mean(axis=2).reshape(-1, 3)
    shapes = np.hstack([at * (2 * at - 1), 4 * at[:, SIDES_OF_CELL[2]].prod(axis=2)])
    return _with_middles(fine, (shapes @ mesh.points[mesh.cells]).reshape(-1, 2))


def _edges(mesh: Mesh) -> Indices:
    return mesh.facets if mesh.dimension == 2 else mesh.corners


def _with_middles(mesh: Mesh, places: Floats | None = None) -> Mesh:
    """The mesh with a node on each edge: halfway, or at `places` for each side of each cell."""
    edges = _edges(mesh)
    _, first, edge_at = np.unique(mesh.keys(edges), return_index=True, return_inverse=True)
    middles = mesh.points[edges[first]].mean(axis=1) if places is None else places[first]
    numbers = len(mesh.points) + edge_at.reshape(len(mesh.cells), -1)
    return replace(
        mesh,
        points=np.concatenate([mesh.points, middles]),
        cells=np.column_stack([mesh.cells, numbers]),
    )
