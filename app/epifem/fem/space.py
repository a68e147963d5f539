"""A mesh spread over the ranks, with the nodes of an element on it."""

from collections.abc import Hashable
from functools import cached_property
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem, la

from epifem.arrays import Floats, Indices, Mask
from epifem.fem import forms
from epifem.fem.compiler import compile_form
from epifem.fem.element import CELLS, element
from epifem.fem.partition import by_bisection
from epifem.geometry.mesh import Mesh
from epifem.parallel import Comm, total


class Space:
    """The nodes of one rank are those that it owns, and then its ghosts.

    Arrays of nodal values hold only the owned nodes, unless they say otherwise.
    Making a space is collective, and so is each method that communicates.
    """

    def __init__(self, mesh: Mesh, degree: int, comm: Comm) -> None:
        self.mesh, self.degree, self.comm = mesh, degree, comm
        self.dimension = mesh.dimension
        self.element = element(self.dimension, degree)
        cell, order = CELLS[self.dimension], 1 + mesh.curved
        self.geometry_element = basix.create_element(basix.ElementFamily.P, cell, order)
        given = slice(None if comm.rank == 0 else 0)
        self.domain = dolfinx.mesh.create_mesh(
            comm,
            mesh.cells[given],
            ufl.Mesh(basix.ufl.element("P", cell, order, shape=(self.dimension,))),
            mesh.points[given],
            by_bisection(mesh.points[mesh.corners[given]].mean(axis=1)) if comm.size > 1 else None,
        )
        self.functions = fem.functionspace(self.domain, self.element.ufl)
        self.index_map = self.functions.dofmap.index_map
        self.owned: int = self.index_map.size_local
        self.node_count: int = self.index_map.size_global
        self.cell_nodes: Indices = self.functions.dofmap.list
        self._ghosted = la.vector(self.index_map)
        self.dx = ufl.dx(self.domain, degree=self.element.quadrature_degree)
        self.guesses: dict[Hashable, Floats] = {}  # vectors that a solve leaves for the next
        self.kept: dict[Hashable, Any] = {}  # forms and the like, which any model can use
        self.measure_again()

    def measure_again(self) -> None:
        """Work out what depends on the places of the mesh's points."""
        for name in ("cell_geometry", "all_points"):
            vars(self).pop(name, None)
        self.weights = self._weights(1.0, self.dx)
        self.measure = float(total(self.comm, self.weights.sum()))

    @cached_property
    def cell_geometry(self) -> Floats:
        """The coordinates of the points that shape each cell, its vertices first."""
        geometry = self.domain.geometry
        return np.asarray(geometry.x[:, : self.dimension][geometry.dofmaps[0]])

    def place(self, reference: Floats) -> Floats:
        """Where some points of the reference cell lie in each cell."""
        shapes = self.geometry_element.tabulate(0, reference)[0, :, :, 0]
        shapes = np.where(np.abs(shapes - shapes.round()) < 1e-14, shapes.round(), shapes)
        return np.asarray(shapes @ self.cell_geometry)

    @cached_property
    def all_points(self) -> Floats:
        """The reference coordinates of the nodes, with the ghosts."""
        points = np.zeros((len(self._ghosted.array), self.dimension))
        points[self.cell_nodes] = self.place(self.element.nodes)
        return points

    @property
    def points(self) -> Floats:
        return self.all_points[: self.owned]

    @property
    def pieces(self) -> Indices:
        """Straight segments or triangles that join `all_points`, and cover this rank's cells."""
        return self.cell_nodes[:, self.element.pieces].reshape(-1, self.dimension + 1)

    def with_ghosts(self, values: Floats) -> Floats:
        self._ghosted.array[: self.owned] = values
        self._ghosted.scatter_forward()
        return np.array(self._ghosted.array)

    def sum_at_nodes(self, by_cell: Floats) -> Floats:
        """Add up, for each node, the values that the cells around it hold for it."""
        vector = self._ghosted
        vector.array[:] = np.bincount(self.cell_nodes.ravel(), by_cell.ravel(), len(vector.array))
        vector.scatter_reverse(la.InsertMode.add)
        return np.array(vector.array[: self.owned])

    def integral(self, values: Floats) -> Floats:
        """The integral over the reference habitat of each row of nodal values."""
        return total(self.comm, values @ self.weights)

    def function(self, name: str, values: Floats) -> Any:
        """Nodal values as a `dolfinx.fem.Function` on the reference habitat."""
        function = fem.Function(self.functions, name=name)
        function.x.array[:] = self.with_ghosts(values)
        return function

    @cached_property
    def boundaries(self) -> dict[str, Indices]:
        """This rank's facets in each named part of the boundary, and in "all".

        A facet is numbered by its cell and its side. They are found from the whole mesh, since on
        an interval DOLFINx 0.11 takes the points between the ranks for boundary points.
        """
        ends = np.array(basix.topology(CELLS[self.dimension])[-2])

        def keys(vertices: Indices) -> Indices:
            low, high = vertices.min(axis=-1).astype(np.int64), vertices.max(axis=-1)
            return (low * len(self.mesh.points) + high).ravel()

        every, cells_at = np.unique(keys(self.mesh.corners[:, ends]), return_counts=True)
        outer = every[cells_at == 1]
        parts = {name: np.intersect1d(keys(g), outer) for name, g in self.mesh.groups.items()}
        geometry = self.domain.geometry
        own = keys(geometry.input_global_indices[geometry.dofmaps[0][:, ends]])
        named = (parts | {"all": outer}).items()
        return {name: np.flatnonzero(np.isin(own, part)) for name, part in named if len(part)}

    def nodes_on(self, facets: Indices) -> Mask:
        """Which nodes lie on the facets that the ranks give."""
        touching = np.zeros(self.cell_nodes.shape)
        cells, sides = self._sides(facets).T
        closure = np.array(self.element.ufl.entity_closure_dofs[self.dimension - 1])
        touching[cells[:, None], closure[sides]] = 1
        return self.sum_at_nodes(touching) > 0

    def boundary_weights(self, facets: Indices, normal: int | None = None) -> Floats:
        """Each node's weight in an integral over facets, perhaps of a component of the normal."""
        entities = [(1, self._sides(facets).astype(np.int32).ravel())]
        ds = ufl.Measure("ds", self.domain, subdomain_data=entities)(1)
        factor = 1.0 if normal is None else ufl.FacetNormal(self.domain)[normal]
        return np.where(self.nodes_on(facets), self._weights(factor, ds), 0.0)

    def _sides(self, facets: Indices) -> Indices:
        """The cell and the side of each facet."""
        return np.column_stack(np.divmod(facets, self.dimension + 1))

    def _weights(self, factor: Any, measure: Any) -> Floats:
        form = forms.weight(ufl.TestFunction(self.functions), factor, measure)
        vector = fem.assemble_vector(compile_form(form, self.comm))
        vector.scatter_reverse(la.InsertMode.add)
        return np.array(vector.array[: self.owned])
