"""The Jacobian of a system, which is multiplied part by part and assembled only on request."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from epifem.arrays import Floats, Indices, Mask
from epifem.fem.blocks import Blocks
from epifem.fem.operator import Linear, MatrixFree
from epifem.fem.sparse import Coupling
from epifem.parallel import largest


class Jacobian:
    """J = ∂G/∂U, with zeros in the rows and columns of the unknowns that cannot change.

    Vectors are flat, with one compartment after another. Every method is collective. Those
    zeros are imposed by the products and by `assemble`, and are not in `blocks` and `sparse`.

    Args:
        linear: The sum of the operators' derivatives, which must have blocks.
        fixed: The positions of the unknowns that a boundary condition fixes.
        is_fixed: Which unknowns cannot change, with a row for each compartment. It also marks
            those of a road's compartment away from its road, whose entries are zero anyway.

    Attributes:
        blocks: The part of J that couples the compartments at each node.
        sparse: The assembled part of J that couples neighbouring nodes.
        is_assembled: Whether those two are all of J. If not, they only approximate it.
    """

    def __init__(self, linear: Linear, fixed: Indices, is_fixed: Mask) -> None:
        assert linear.blocks
        self._linear, self.fixed, self.is_fixed = linear, fixed, is_fixed
        self.blocks, self.sparse = linear.blocks, linear.sparse
        self.is_assembled = linear.is_assembled
        self.space = self.blocks.space
        self.shape = (self.blocks.size, self.space.owned)
        fixed_rows, fixed_nodes = np.divmod(fixed, max(self.space.owned, 1))
        entry_rows = np.array([row for row, _ in self.blocks.entries], int)
        entries, which = np.nonzero(entry_rows[:, None] == fixed_rows)
        self._entries_in_fixed_rows = entries, fixed_nodes[which]

    @property
    def linear(self) -> Linear:
        """The sum of the operators' derivatives, without the zeros of the fixed unknowns."""
        return self._linear

    @property
    def spatial_rows(self) -> list[int]:
        """The compartments whose nodes are coupled to other nodes, in order."""
        rows = {k for coupling in self.sparse for k in (coupling.row, coupling.column)}
        return sorted(rows.union(*(part.rows for part in self._linear.matrix_free)))

    def add_product(self, x: Floats, y: Floats, transposed: bool = False) -> None:
        """Add J x, or Jᵀ x, to y, for an x that is zero at the fixed unknowns."""
        at_fixed = y[self.fixed]
        self._linear.add_product(x.reshape(self.shape), y.reshape(self.shape), transposed)
        y[self.fixed] = at_fixed

    def add_spatial_product(self, x: Floats, y: Floats) -> None:
        """Add the product of all but the blocks to y, whose fixed unknowns are left undefined."""
        self._linear.add_spatial_product(x.reshape(self.shape), y.reshape(self.shape))

    def unassembled_product(self, x: Floats) -> Floats:
        """Return the product of x with the part of J that `assemble` leaves out."""
        free_part = np.where(self.is_fixed, 0.0, x.reshape(self.shape))
        product = np.zeros(self.shape)
        for part in self._linear.matrix_free:
            part.add_product(free_part, product)
        return np.where(self.is_fixed, 0.0, product).ravel()

    def restricted(self, rows: Sequence[int], blocks: Blocks) -> "Jacobian":
        """Return the Jacobian of some compartments alone, with other `blocks`. It is local.

        Its spatial part follows this one's.
        """
        is_given = np.zeros(self.shape, bool)
        is_given.ravel()[self.fixed] = True
        linear = replace(spatial_part_among(self._linear, rows, self.shape), blocks=blocks)
        return Jacobian(linear, np.flatnonzero(is_given[list(rows)]), self.is_fixed[list(rows)])

    def sparse_diagonal(self) -> Floats:
        """Return the diagonal of the sparse part, with a row for each compartment. It is local."""
        return self._diagonal_of(self.sparse)

    def stiffness(self) -> float:
        """Return the fastest rate of movement between neighbouring nodes."""
        diagonal = self._diagonal_of([part for part in self.sparse if part.matrix.spreads])
        return float(largest(self.space.comm, np.abs(diagonal).max(initial=0.0)))

    def largest_diagonal(self) -> float:
        """Return the greatest size of an entry on the diagonal of the assembled parts."""
        sizes = np.abs(self.sparse_diagonal() + self.blocks.diagonal())
        return float(largest(self.space.comm, sizes.max(initial=0.0, where=~self.is_fixed)))

    def rate_across(self) -> float:
        """Estimate the rate of diffusion across the whole habitat.

        It is slower than that between neighbours by the square of the number of nodes across.
        """
        return float(self.stiffness() / self.space.node_count ** (2 / self.space.dimension))

    def clear_fixed_rows(self) -> None:
        """Put zeros in the blocks' rows of the fixed unknowns. It is local."""
        self.blocks.values[self._entries_in_fixed_rows] = 0

    def assemble(self, into: Any = None) -> Any:
        """Return the blocks and the sparse part as a PETSc matrix that holds its whole diagonal.

        `into` is a matrix from an earlier call, to be filled again.
        """
        matrix = into
        if matrix is None:
            rows, columns = map(np.concatenate, zip(*self._places_of_entries(), strict=True))
            size = (int(np.prod(self.shape)), PETSc.DECIDE)
            matrix = PETSc.Mat().create(self.space.comm)
            matrix.setSizes((size, size))
            matrix.setType("aij")
            matrix.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))
        values = [np.zeros(math.prod(self.shape)), *self.blocks.values]
        values += [part.scale.value * part.matrix.petsc.getValuesCSR()[2] for part in self.sparse]
        matrix.setValuesCOO(np.concatenate(values))
        is_free = matrix.createVecLeft()
        is_free.array_w[:] = ~self.is_fixed.ravel()
        matrix.diagonalScale(is_free, is_free)
        is_free.destroy()
        return matrix

    def _diagonal_of(self, couplings: Sequence[Coupling]) -> Floats:
        diagonal = np.zeros(self.shape)
        for coupling in couplings:
            if coupling.row == coupling.column:
                diagonal[coupling.row] += coupling.scale.value * coupling.matrix.diagonal
        return diagonal

    def _places_of_entries(self) -> Iterator[tuple[Indices, Indices]]:
        """Yield the global rows and columns of this rank's diagonal, blocks and sparse entries.

        The unknowns are numbered rank by rank, and within a rank compartment by compartment.
        """
        count, owned = self.shape
        first_nodes = np.cumsum([0, *self.space.comm.allgather(owned)])
        first_unknown = count * first_nodes[self.space.comm.rank]
        unknowns = first_unknown + np.arange(count * owned).reshape(self.shape)
        yield unknowns.ravel(), unknowns.ravel()
        for row, column in self.blocks.entries:
            yield unknowns[row], unknowns[column]
        for coupling in self.sparse:
            row_starts, nodes, _ = coupling.matrix.petsc.getValuesCSR()
            rank = np.searchsorted(first_nodes, nodes, side="right") - 1
            first, nodes_on_rank = first_nodes[rank], np.diff(first_nodes)[rank]
            columns = count * first + coupling.column * nodes_on_rank + (nodes - first)
            rows = np.repeat(unknowns[coupling.row], np.diff(row_starts))
            yield rows, columns


def spatial_part_among(linear: Linear, rows: Sequence[int], shape: tuple[int, int]) -> Linear:
    """Return the spatial part of a map among some compartments, which are numbered afresh.

    `shape` is that of a state with all the compartments.
    """
    sparse = [
        replace(coupling, row=rows.index(coupling.row), column=rows.index(coupling.column))
        for coupling in linear.sparse
        if coupling.row in rows and coupling.column in rows
    ]
    matrix_free = [_Restriction(part, list(rows), shape) for part in linear.matrix_free]
    return Linear(None, sparse, matrix_free)


@dataclass(frozen=True, eq=False)
class _Restriction:
    """A `whole` map on states of some `shape`, applied to the `kept` compartments alone."""

    whole: MatrixFree
    kept: list[int]
    shape: tuple[int, int]

    @property
    def rows(self) -> list[int]:
        return [self.kept.index(row) for row in self.whole.rows if row in self.kept]

    def add_product(self, x: Floats, y: Floats, transposed: bool = False) -> None:
        padded, product = np.zeros(self.shape), np.zeros(self.shape)
        padded[self.kept] = x
        self.whole.add_product(padded, product, transposed)
        y += product[self.kept]
