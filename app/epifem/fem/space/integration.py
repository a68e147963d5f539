"""Integrals of nodal values that give a value at every node, as linear maps."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from epifem.arrays import Floats
from epifem.fem.space.space import Region, Space
from epifem.parallel import total


class Integration(Protocol):
    """A linear map A on nodal values."""

    def __call__(self, values: Floats, transposed: bool = False) -> Floats:
        """Return A, or its transpose, times some `values`. Collective."""


@dataclass(frozen=True, eq=False)
class OverRegion:
    """The integral over a `region` of the reference habitat, repeated at every node."""

    space: Space
    region: Region

    def __call__(self, values: Floats, transposed: bool = False) -> Floats:
        if transposed:
            return self.region.weights * total(self.space.comm, values.sum())
        return np.full(self.space.owned, total(self.space.comm, values @ self.region.weights))


class AlongLine:
    """The integral along a reference line, from the point `origin` to each node.

    A line has few nodes, so every rank gathers them all, in order. The integral from each node to
    the next is that of the polynomial in their cell. Making it is collective.
    """

    def __init__(self, space: Space, origin: float) -> None:
        from scipy.sparse import coo_array  # slow to import

        self._comm, degree = space.comm, space.degree
        places = self._gathered(space.points[:, 0])
        self._order = np.argsort(places)
        first = sum(space.comm.allgather(space.owned)[: space.comm.rank])
        self._own = np.argsort(self._order)[first : first + space.owned]
        places = places[self._order]
        starts = np.arange(0, len(places) - 1, degree)
        cells = starts[:, None] + np.arange(degree + 1)
        lengths = places[cells[:, -1]] - places[starts]
        shares = (places[cells[0]] - places[0]) / lengths[0]
        between = np.diff(_integrals_of_basis(shares, shares), axis=0)
        rows, columns = np.broadcast_arrays(cells[:, 1:, None], cells[:, None, :])
        entries = (lengths[:, None, None] * between).ravel()
        self._steps = coo_array((entries, (rows.ravel(), columns.ravel()))).tocsr()
        # The weights of the integral from the first node to the origin.
        home = np.searchsorted(places[starts[1:]], origin)
        self._to_origin = self._steps[: starts[home] + 1].sum(axis=0)
        share = (origin - places[starts[home]]) / lengths[home]
        self._to_origin[cells[home]] += lengths[home] * _integrals_of_basis(shares, [share])[0]

    def __call__(self, values: Floats, transposed: bool = False) -> Floats:
        ordered = self._gathered(values)[self._order]
        if transposed:
            result = self._steps.T @ ordered[::-1].cumsum()[::-1] - self._to_origin * ordered.sum()
        else:
            result = (self._steps @ ordered).cumsum() - self._to_origin @ ordered
        return np.asarray(result[self._own])

    def _gathered(self, values: Floats) -> Floats:
        return np.concatenate(self._comm.allgather(values))


def _integrals_of_basis(nodes: Floats, ends: Floats | list[float]) -> Floats:
    """Integrate the Lagrange polynomial of each of the `nodes` (columns) from 0 to each end."""
    powers = np.arange(1, len(nodes) + 1)
    of_monomials = np.power.outer(ends, powers) / powers
    return np.asarray(of_monomials @ np.linalg.inv(np.vander(nodes, increasing=True)))
