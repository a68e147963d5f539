"""Mass-lumped finite elements, whose nodes are also a quadrature rule with positive weights.

Integrating with that rule makes the mass matrix diagonal, so reactions are local to each node.
On intervals the nodes are the Gauss-Lobatto points. The nodes of the ordinary cubic triangle do
not give a good enough rule, so its space P3 is enriched with two quartic bubbles, which makes
twelve nodes. That is the Kong-Mulder-Veldhuizen element of degree 3 (Chin-Joe-Kong, Mulder and
Van Veldhuizen 1999, Journal of Engineering Mathematics 35, 405-426).
"""

import math
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import basix
import basix.ufl
import numpy as np

from epifem.arrays import Floats, Indices

CELLS = {1: basix.CellType.interval, 2: basix.CellType.triangle}

# Sweeps that balance `Element.piece_shares`. More make its means conserve integrals more closely.
_BALANCING_SWEEPS = 200

# Straight pieces that tile a cell, with its nodes as their vertices, by dimension and degree.
_PIECES = {
    (1, 1): [(0, 1)],
    (1, 3): [(0, 2), (2, 3), (3, 1)],
    (2, 1): [(0, 1, 2)],
    (2, 3): [
        *[(0, 7, 5), (1, 3, 8), (2, 6, 4)],  # at the vertices
        *[(5, 7, 9), (3, 10, 8), (4, 6, 11)],  # from those to the inner nodes
        *[(7, 8, 10), (7, 10, 9), (3, 4, 10), (4, 11, 10), (6, 5, 11), (5, 9, 11)],  # on the edges
        (9, 10, 11),
    ],
}


@dataclass(frozen=True, eq=False)
class Element:
    """A nodal finite element on the reference cell. All spaces share it, so it is read-only.

    Attributes:
        ufl: The element as UFL and DOLFINx take it.
        pieces: The nodes at the corners of each straight segment or triangle (rows) in a tiling
            of the cell. Pictures are drawn on these pieces, and rough data are averaged over them.
        quadrature_degree: The degree of the quadrature rule with which forms are assembled.
    """

    ufl: Any
    pieces: Indices
    quadrature_degree: int

    @property
    def nodes(self) -> Floats:
        """Return the coordinates of each node (rows) in the reference cell."""
        return _read_only(self.ufl.basix_element.points)

    def basis(self, points: Floats) -> Floats:
        """Evaluate each basis function (columns) at `points` of the reference cell (rows)."""
        return np.asarray(self.ufl.basix_element.tabulate(0, points)[0, :, :, 0])

    @cached_property
    def weights(self) -> Floats:
        """Return the quadrature weight of each node, scaled so that they add up to 1."""
        points, weights = basix.make_quadrature(self.ufl.cell_type, self.quadrature_degree)
        return _read_only(weights @ self.basis(points) / weights.sum())

    @cached_property
    def side_nodes(self) -> Indices:
        """Return the nodes on each side of the cell (rows), in order along that side."""
        dimension = self.nodes.shape[1]
        closure = np.array(self.ufl.entity_closure_dofs[dimension - 1])
        if dimension == 1:  # a side is a single point
            return _read_only(closure)
        # Basix lists both ends of an edge before the nodes between them.
        return _read_only(closure[:, [0, *range(2, closure.shape[1]), 1]])

    @cached_property
    def side_weights(self) -> Floats:
        """Return the weight of each of the `side_nodes` in a mean along a side."""
        start, end = self.nodes[self.side_nodes[0, [0, -1]]]
        along, weights = basix.make_quadrature(CELLS[1], self.quadrature_degree)
        basis = self.basis(start + along * (end - start))
        return _read_only(weights @ basis[:, self.side_nodes[0]])

    @cached_property
    def piece_shares(self) -> Floats:
        """Return the weight of each piece (columns) in a mean around each node (rows).

        A node's mean uses only the pieces that touch it. Two conditions fix the weights: each row
        adds up to 1, and the nodes' means, summed with the nodes' `weights`, count each piece in
        proportion to its size, so that integrals are conserved. Iterative proportional fitting
        (Sinkhorn's algorithm) meets both, by scaling the columns and the rows in turn.
        """
        corners = self.nodes[self.pieces]
        sizes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
        touches = (self.pieces == np.arange(len(self.nodes))[:, None, None]).any(axis=2)
        shares = touches.astype(float)
        for _ in range(_BALANCING_SWEEPS):
            shares *= sizes / (self.weights @ shares)
            shares /= shares.sum(axis=1, keepdims=True)
        return _read_only(shares)


@cache
def element(dimension: int, degree: int) -> Element:
    """Return the element of `degree` 1 or 3 on segments (`dimension` 1) or triangles (2)."""
    if (dimension, degree) == (2, 3):
        ufl = _cubic_triangle()
    else:
        ufl = basix.ufl.element("P", CELLS[dimension], degree, basix.LagrangeVariant.gll_warped)
    return Element(ufl, _read_only(_PIECES[dimension, degree]), quadrature_degree=2 * degree)


def _cubic_triangle() -> Any:
    """Define the enriched cubic triangle, whose degrees of freedom are its values at the nodes."""
    nodes = _cubic_nodes()
    point_values = [
        [np.eye(len(points)).reshape(len(points), 1, len(points), 1) for points in entities]
        for entities in nodes
    ]
    return basix.ufl.custom_element(
        cell_type=CELLS[2],
        reference_value_shape=(),
        wcoeffs=_cubic_span(),
        x=nodes,
        M=point_values,
        interpolation_nderivs=0,
        map_type=basix.MapType.identity,
        sobolev_space=basix.SobolevSpace.H1,
        discontinuous=False,
        embedded_subdegree=3,
        embedded_superdegree=4,
    )


def _cubic_nodes() -> list[list[Floats]]:
    """Return the twelve nodes as Basix groups them: by vertex, by edge, and inside the cell."""
    corners = basix.geometry(CELLS[2])
    edges = basix.topology(CELLS[2])[1]
    # The barycentric coordinates are (along, 1 − along, 0) and (inward, inward, 1 − 2 inward).
    along = 0.5 - math.sqrt(441 - 84 * (7 - math.sqrt(7))) / 42
    inward = (1 - 1 / math.sqrt(7)) / 3
    on_edge = np.array([[1 - along, along], [along, 1 - along]])
    return [
        [corner[None] for corner in corners],
        [on_edge @ corners[edge] for edge in edges],
        [inward + (1 - 3 * inward) * corners],
    ]


def _cubic_span() -> Floats:
    """Expand the ten cubic monomials and the two bubbles (rows) in orthonormal quartics."""
    points, weights = basix.make_quadrature(CELLS[2], 8)  # exact for a product of two quartics
    x, y = points.T
    cubics = [x**i * y ** (total - i) for total in range(4) for i in range(total + 1)]
    bubble = x * y * (1 - x - y)
    legendre = basix.tabulate_polynomials(basix.PolynomialType.legendre, CELLS[2], 4, points)
    return np.asarray(np.array([*cubics, bubble * x, bubble * y]) * weights @ legendre.T)


def _read_only(values: Any) -> Any:
    array = np.asarray(values)
    array.setflags(write=False)
    return array


def clamped(reference: Floats) -> Floats:
    """Bring points into the reference cell, by dropping their negative barycentric coordinates."""
    barycentric = np.maximum(np.column_stack([1 - reference.sum(axis=1), reference]), 0)
    return np.asarray(barycentric[:, 1:] / barycentric.sum(axis=1, keepdims=True))
