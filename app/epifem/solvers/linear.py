"""The linear systems of an implicit step: W (σ − J) x = r, with W the weights of the errors."""

from enum import IntEnum
from typing import Any

import numpy as np
from petsc4py import PETSc

from epifem.arrays import Floats
from epifem.fem.jacobian import Jacobian
from epifem.solvers.options import factorisation, is_small, preconditioner

# Iterations at which to leave the nodal blocks, to refresh a matrix, and to give up on the split.
_NODAL_LIMIT, _STALE, _SLOW = 12, 10, 30
_MULTIGRID = {
    "pc_type": "hypre",
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
}


class Method(IntEnum):
    """Preconditioners, each of which takes over when the one before is slow."""

    NODAL = 0  # the blocks at the nodes: best while reactions dominate
    SPLIT = 1  # one compartment after another: for when diffusion dominates
    WHOLE = 2  # a factorisation of everything


class StepMatrix:
    """The context of both a PETSc shell matrix and its preconditioner. All is collective."""

    def __init__(self, jacobian: Jacobian, weights: Floats) -> None:
        self.jacobian, self.weights = jacobian, weights
        self.shift = 1.0
        self.method = Method.NODAL
        self._unknowns = jacobian.shape[0] * jacobian.space.node_count
        self._is_cheap = jacobian.space.dimension == 1 or self._unknowns < 3000
        self._matrix: Any = None
        self._inner: Any = None
        self._work: Any = None
        self._left_nodal_at = self._filled_at = 0.0
        self._age = 0

    def mult(self, matrix: Any, x: Any, y: Any) -> None:
        vector, product = x.array_r, y.array_w
        np.multiply(vector, -self.shift, out=product)
        self.jacobian.multiply(vector, product)
        product *= self._negated

    def apply(self, pc: Any, x: Any, y: Any) -> None:
        if self.method == Method.NODAL:
            result = y.array_w
            np.divide(x.array_r, self.weights, out=result)
            self.jacobian.blocks.solve(result)
        else:
            np.divide(x.array_r, self.weights, out=self._work.array_w)
            self._inner.apply(self._work, y)

    def update(self, shift: float, iterations: int | None, offset: float = 0.0) -> None:
        """Follow a new Jacobian. `iterations` are the last solve's, if this preconditions it.

        The matrix has shift + offset, where the offset is a growth rate that J has too.
        """
        self.shift, self._negated = shift + offset, -self.weights
        if iterations is None:
            return
        self._age += 1
        method = self._choose(shift, iterations)
        if method != self.method:
            if self.method == Method.NODAL:
                self._left_nodal_at = shift
            self.method = method
            self.close()
        if method == Method.NODAL:
            self.jacobian.factorise_blocks(self.shift)
            return
        moved = not 0.5 < self._filled_at / shift < 2
        if (
            self._inner is None
            or moved
            or (iterations > _STALE and self._age >= 4)
            or iterations > _SLOW
        ):
            self._filled_at = shift
            self._refill()

    def assembled(self, into: Any = None) -> Any:
        """σ − J as a matrix."""
        matrix = self.jacobian.assemble(into)
        matrix.scale(-1)
        matrix.shift(self.shift)
        return matrix

    def close(self) -> None:
        """Free the assembled matrix and what was made from it."""
        for resource in filter(None, (self._inner, self._matrix, self._work)):
            resource.destroy()
        self._inner = self._matrix = self._work = None

    def _choose(self, shift: float, iterations: int) -> Method:
        if self.method == Method.NODAL:
            stiffness = self.jacobian.stiffness() / shift
            if self._is_cheap:
                return Method.WHOLE if iterations > _STALE or stiffness > 10 else Method.NODAL
            return Method.SPLIT if iterations > _NODAL_LIMIT or stiffness > 300 else Method.NODAL
        if shift > 4 * self._left_nodal_at:
            return Method.NODAL
        return Method.WHOLE if iterations > _SLOW and self._age == 1 else self.method

    def _refill(self) -> None:
        self._age = 0
        self._matrix = self.assembled(self._matrix)
        if self._inner is not None:
            self._inner.setUp()
            return
        self._work = self._matrix.createVecLeft()
        space, ranks = self.jacobian.space, self.jacobian.space.comm.size
        if self.method == Method.WHOLE:
            options = factorisation(self._unknowns, ranks)
            self._inner = preconditioner(self._matrix, "whole_", options)
            return
        nodes, first = space.node_count, self._matrix.getOwnershipRange()[0]
        moving = {term.row for term in self.jacobian.terms}
        solver = factorisation(nodes, ranks) if is_small(nodes, ranks) else _MULTIGRID
        options, splits = {"pc_type": "fieldsplit", "pc_fieldsplit_type": "multiplicative"}, []
        for row in range(self.jacobian.shape[0]):
            own = solver if row in moving else {"pc_type": "jacobi"}
            options |= {f"fieldsplit_{row}_{k}": v for k, v in own.items()}
            indices = PETSc.IS().createStride(space.owned, first + row * space.owned, 1, space.comm)
            splits.append((str(row), indices))
        if len(splits) == 1:
            options, splits = dict(solver), []
        self._inner = preconditioner(self._matrix, "split_", options, splits)
