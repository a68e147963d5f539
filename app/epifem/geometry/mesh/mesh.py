"""A mesh as plain arrays, and the plan from which one is made."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from epifem.arrays import Floats, Indices
from epifem.geometry.mesh.seams import on_sides
from epifem.study.roads import Road

# How much the size of cells may grow per unit of distance from a place that needs small ones. More
# saves cells, but makes neighbours differ more in size.
GRADING = 0.6
# The vertices of each side of the reference cell, by dimension. Side k of a segment is its vertex
# k, and side k of a triangle faces its vertex k.
SIDES_OF_CELL = {1: [[0], [1]], 2: [[1, 2], [0, 2], [0, 1]]}


class MeshingError(Exception):
    """A failure to make or read a mesh. Its message gives the user the reason in sentences."""


@dataclass(frozen=True, eq=False)
class Mesh:
    """A mesh of segments or triangles on the reference habitat.

    A facet is a side of a cell: an edge in 2D, and a point in 1D. It is given by its vertices.

    Attributes:
        points: The coordinates of each point (rows).
        cells: The points of each cell (rows): its vertices and then, in a curved mesh, the middle
            of the edge that faces each vertex.
        groups: The facets in each named group, such as a part of the boundary.
        roads: The facets on each road, by name.
        notes: Sentences that tell the user what was changed in making the mesh.
        regions: The numbers of the cells in each named region.
        parts: The number of equal parts into which every edge is to be divided. The arrays above
            are then a coarse mesh, which stands for that finer one; see `Division`.
        banks: The numbers of the cells that border on an obstacle, and lie on one side of it.
        anchors: None, or a point for each cell (rows). It is NaN unless the cell plugs a gap in an
            obstacle, and then takes its diffusion from that point.
        barriers: The facets on each river or fence, by name. slits.py opens the mesh along them.
        periodic: The axes along which the opposite sides of its box are joined, in *seams*. The two
            sides keep their own vertices, which face each other.
    """

    points: Floats
    cells: Indices
    groups: Mapping[str, Indices]
    roads: Mapping[str, Indices] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    regions: Mapping[str, Indices] = field(default_factory=dict)
    parts: int = 1
    banks: Indices = field(default_factory=lambda: np.empty(0, int))
    anchors: Floats | None = None
    barriers: Mapping[str, Indices] = field(default_factory=dict)
    periodic: tuple[int, ...] = ()

    @property
    def dimension(self) -> int:
        """Return 1 for a mesh of segments, and 2 for one of triangles."""
        return self.points.shape[1]

    @property
    def curved(self) -> bool:
        """Tell whether the cells are of second order, with parabolas for edges."""
        return self.cells.shape[1] > self.dimension + 1

    @property
    def corners(self) -> Indices:
        """Return the vertices of each cell (rows)."""
        return self.cells[:, : self.dimension + 1]

    @property
    def facets(self) -> Indices:
        """Return the vertices of every side of every cell, in row cell · (dimension + 1) + side."""
        return self.corners[:, SIDES_OF_CELL[self.dimension]].reshape(-1, self.dimension)

    def keys(self, facets: Indices) -> Indices:
        """Return a number that identifies each of the `facets`, whichever way round it is given."""
        low = facets.min(axis=-1).astype(np.int64)
        high = facets.max(axis=-1).astype(np.int64)
        return (low * len(self.points) + high).ravel()

    def regions_of(self, parents: Indices) -> dict[str, Indices]:
        """Return the regions of a finer mesh, each of whose cells lies in one of the `parents`."""
        regions = self.regions.items()
        return {name: np.flatnonzero(np.isin(parents, cells)) for name, cells in regions}

    def counts(self, parts: int = 1) -> tuple[int, int, int]:
        """Count the vertices, the edges and the cells of the fine mesh, without making it.

        With `parts`, count them as if each fine edge were divided again into that many.
        """
        n = self.parts * parts
        cells = len(self.cells)
        vertices = len(np.unique(self.corners))
        if self.dimension == 1:
            return vertices + (n - 1) * cells, n * cells, n * cells
        edges = (3 * cells + len(self.outline)) // 2
        vertices_in_cell = (n - 1) * (n - 2) // 2
        edges_in_cell = 3 * n * (n - 1) // 2
        fine_vertices = vertices + (n - 1) * edges + vertices_in_cell * cells
        return fine_vertices, n * edges + edges_in_cell * cells, n * n * cells

    @cached_property
    def islands(self) -> Indices:
        """Return the connected component of each cell, numbered from 0 by their lowest vertices.

        The method is hooking and pointer jumping. Each vertex points to a root, at first itself.
        In each round, the roots that meet in a cell are hooked onto the lowest of them, and the
        chains of pointers are shortened until every vertex points straight at a root again.
        """
        # scipy.sparse.csgraph does this too, but importing it adds a tenth to a small `steady`.
        corners = self.corners
        for lower, upper in self.seams.values():  # each pair of facets links as a cell does
            corners = np.concatenate([corners, np.column_stack([lower, upper[:, 0]])])
        roots = np.arange(len(self.points))
        cell_roots = roots[corners]
        while np.ptp(cell_roots, axis=1).any():
            np.minimum.at(roots, cell_roots, cell_roots.min(axis=1, keepdims=True))
            while (roots != roots[roots]).any():
                roots = roots[roots]
            cell_roots = roots[corners]
        return np.unique(cell_roots[: len(self.cells), 0], return_inverse=True)[1]

    @cached_property
    def seams(self) -> dict[int, tuple[Indices, Indices]]:
        """Return for each periodic axis the facets of its lower side and of its upper, in order."""
        return {axis: on_sides(self.points, self.outline, axis) for axis in self.periodic}

    @cached_property
    def outline(self) -> Indices:
        """Return the facets on the boundary, which are those that belong to only one cell."""
        facets = self.facets
        _, first, cell_counts = np.unique(self.keys(facets), return_index=True, return_counts=True)
        return facets[first[cell_counts == 1]]


@dataclass(frozen=True)
class Line:
    """The line of the points p with `normal` · p = `offset`. On an interval, it is one point."""

    normal: tuple[float, ...]
    offset: float


@dataclass(frozen=True)
class Circle:
    """The circle with a `center` and a `radius`."""

    center: tuple[float, ...]
    radius: float


# A curve on which a coefficient or its slope jumps, and which the edges of cells should follow.
type Cut = Line | Circle


@dataclass(frozen=True)
class Plan:
    """The instructions by which a habitat is meshed.

    Attributes:
        size: The largest size of a cell.
        spots: The places that need smaller cells, each as its coordinates and then that size.
        cuts: The lines and circles that the edges of cells follow.
        refinements: How many times the mesher then halves every cell. It may end in a half (see
            `divisions_at`).
        roads: The roads and the barriers, which the edges of cells follow too.
        parts: The number of parts into which each edge will be divided after meshing.
        edge_width: The width of a range's layer, for which `size` and `spots` were chosen.
        few_points: The most points that a map's roads may have, if their detail is to be refined
            faster than the cells.
    """

    size: float
    spots: tuple[tuple[float, ...], ...] = ()
    cuts: tuple[Cut, ...] = ()
    refinements: float = 0
    roads: tuple[Road, ...] = ()
    parts: int = 1
    edge_width: float | None = None
    few_points: int = 0

    def coarsened(self, times: int) -> "Plan":
        """Return the plan for cells `times` as large, which are to be divided back afterwards."""
        return replace(
            self,
            size=times * self.size,
            parts=times * self.parts,
            spots=tuple((*spot[:-1], times * spot[-1]) for spot in self.spots),
            roads=tuple(
                replace(road, size=times * road.size) if road.size else road for road in self.roads
            ),
        )


def divisions_at(level: float) -> float:
    """Return how many times smaller cells are after some halvings, which a `level` counts.

    The whole levels have 1, 2, 4 and so on, and the half levels between them 1.5, 3 and 6.
    """
    halvings, half = divmod(level, 1)
    return float(2**halvings * (1 + half))


def graded_size(spots: Floats, point: Floats) -> float:
    """Return the largest size of cell that `spots` (rows, as in `Plan`) allow at a `point`."""
    distances = np.linalg.norm(spots[:, :-1] - point, axis=1)
    return float(np.min(spots[:, -1] + GRADING * distances, initial=np.inf))


def written_point(point: Floats) -> str:
    """Write a `point` for a message, as in "(1.5, 2)"."""
    return f"({', '.join(f'{x:.6g}' for x in point.tolist())})"
