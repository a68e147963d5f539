"""Solving with σ − J again and again, while the shift σ and the Jacobian J change.

Factorising costs as much as dozens of solves, so old factors are kept as the preconditioner of
GMRES until they have become slow. On a large mesh a cycle of multigrid takes their place. An
iteration counts only if its true residual is small. If it fails with a fresh cycle, the matrix is
factorised after all.
"""

from collections.abc import Sequence
from contextlib import ExitStack
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from epifem.arrays import Floats
from epifem.fem.jacobian import Jacobian
from epifem.fem.space.space import Region
from epifem.solvers.linear.inverse import with_remainder
from epifem.solvers.linear.multigrid import Multigrid, multigrid_if_large
from epifem.solvers.linear.options import lu_options, preconditioner
from epifem.solvers.linear.shells import LinearMap, as_matrix, owned

# The relative residual of a solve. In Newton's method it affects only how fast the steps converge.
_TOLERANCE = 1e-4
# The true residual may be this many times the one that GMRES has counted on, because of rounding.
_SLACK = 10
# An old preconditioner is replaced before the next solve if it has taken this many iterations more
# than when it was fresh, and at once beyond the second number. Fewer would set it up more often.
_STALE_ITERATIONS = 5
_HOPELESS_ITERATIONS = 14
# Fresh factors of all of J have only those. Any other fresh preconditioner is given up after this
# many iterations, and GMRES restarts after the second number.
_MOST_ITERATIONS = 60
_RESTART = 30


class Resolvent:
    """The inverse of σ − J, for the present values of a `jacobian`. Every method is collective.

    A shift σ is one number, or one for each unknown. A map that a method returns serves until the
    next call. Call `close` at the end.

    Args:
        jacobian: J, whose values the caller changes in place.
        regions: Those of its compartments.
        prefix: The prefix of the PETSc options by which the user can choose another solver.
    """

    def __init__(self, jacobian: Jacobian, regions: Sequence[Region], prefix: str) -> None:
        self._jacobian, self._regions, self._prefix = jacobian, regions, prefix
        self._is_free = ~jacobian.is_fixed.ravel()
        self._resources, self._last_cycle = ExitStack(), ExitStack()
        self._matrix: Any = None
        self._factors: Any = None
        self._preconditioner: LinearMap | None = None  # which is None once it is stale
        self._fresh_iterations = 0

    def close(self) -> None:
        """Free the PETSc objects."""
        self._last_cycle.close()
        self._resources.close()

    def solve(self, shift: float | Floats, right: Floats, units: Floats, keep: LinearMap) -> Floats:
        """Return the x = P x with P (σ − J) x = `right`, to four digits, for a projection P.

        `keep` is P, which must leave `right` as it is. It removes the directions in which a
        conserved total makes J singular. Norms measure each unknown in its entry of `units`.
        """

        def iterate(most: int) -> tuple[Floats | None, int]:
            assert self._preconditioner
            near_inverse = self._preconditioner
            return self._gmres(
                lambda x: keep(self.product(shift, x)),
                lambda x: keep(near_inverse(x)),
                right,
                units,
                most,
            )

        is_line = self._jacobian.space.dimension == 1  # whose factors cost less than iterations
        if self._preconditioner and not is_line:
            solution, iterations = iterate(self._fresh_iterations + _HOPELESS_ITERATIONS)
            if solution is not None:
                if iterations > self._fresh_iterations + _STALE_ITERATIONS:
                    self._preconditioner = None
                return solution
        if self.cycle(shift):
            solution, self._fresh_iterations = iterate(_MOST_ITERATIONS)
            if solution is not None:
                return solution
        inverse = self.exact(shift)
        is_assembled = self._jacobian.is_assembled
        solution, iterations = iterate(_HOPELESS_ITERATIONS if is_assembled else _MOST_ITERATIONS)
        if solution is None:  # as where J is singular, so that rounding hides the residual
            self._preconditioner = None
            return keep(inverse(right))
        self._fresh_iterations = iterations
        return solution

    def product(self, shift: float | Floats, x: Floats) -> Floats:
        """Return (σ − J) x, for an x that is zero at the unknowns that cannot change."""
        product = -shift * x
        self._jacobian.add_product(x, product)
        return np.negative(product, out=product)

    def cycle(self, shift: float | Floats) -> LinearMap | None:
        """Return a cycle of multigrid for σ − J, or None if that is to be factorised."""
        if self._factors or not self._multigrid:
            return None
        self._assemble(shift)
        self._preconditioner = self._last_cycle.enter_context(self._multigrid.cycle(self._matrix))
        return self._preconditioner

    def exact(self, shift: float | Floats) -> LinearMap:
        """Return (σ − J)⁻¹, by LU factors. All later solves then use factors too."""
        self._assemble(shift)
        if not self._factors:  # later ones reuse its ordering and its pattern
            factors = preconditioner(self._matrix, self._prefix, lu_options(self._matrix))
            self._factors = owned(self._resources, factors)
        self._factors.setUp()
        self._preconditioner = self._by_factors
        jacobian = self._jacobian
        if jacobian.is_assembled:
            return self._by_factors
        return with_remainder(
            self._by_factors,
            lambda x: -jacobian.unassembled_product(x),
            jacobian.space.comm,
            self._prefix,
        )

    @cached_property
    def _multigrid(self) -> Multigrid | None:
        choice = multigrid_if_large(self._jacobian, self._regions, self._prefix)
        return self._resources.enter_context(choice)

    @cached_property
    def _vectors(self) -> tuple[Any, Any]:
        """A right-hand side and a solution, for PETSc."""
        right, solution = self._matrix.createVecs()
        return owned(self._resources, right), owned(self._resources, solution)

    def _assemble(self, shift: float | Floats) -> None:
        """Put all of σ − J that can be assembled in the matrix."""
        self._last_cycle.close()
        self._preconditioner = None
        if self._matrix:
            self._jacobian.assemble(self._matrix)
        else:
            self._matrix = owned(self._resources, self._jacobian.assemble())
        diagonal, _ = self._vectors
        diagonal.array_w[:] = shift
        self._matrix.scale(-1.0)
        self._matrix.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)

    def _by_factors(self, x: Floats) -> Floats:
        right, solution = self._vectors
        right.array_w[:] = x
        self._factors.apply(right, solution)
        return np.where(self._is_free, solution.array_r, 0.0)

    def _gmres(
        self, operator: LinearMap, near_inverse: LinearMap, right: Floats, units: Floats, most: int
    ) -> tuple[Floats | None, int]:
        """Return the solution, or None if the `most` iterations do not find it, and their number.

        This is flexible GMRES, which saves applying the preconditioner once more at the end.
        """
        with ExitStack() as resources:
            b, x, residual = (owned(resources, self._matrix.createVecLeft()) for _ in range(3))
            b.array_w[:] = right / units
            matrix = resources.enter_context(as_matrix(operator, units, b))
            ksp = owned(resources, PETSc.KSP().create(b.comm))
            ksp.setOperators(matrix, resources.enter_context(as_matrix(near_inverse, units, b)))
            ksp.setType("fgmres")
            ksp.getPC().setType("mat")
            ksp.setGMRESRestart(_RESTART)
            ksp.setTolerances(rtol=_TOLERANCE, atol=0.0, max_it=most)
            ksp.solve(b, x)
            if ksp.getConvergedReason() > 0:
                matrix.mult(x, residual)
                residual.axpy(-1.0, b)
                if residual.norm() <= _SLACK * _TOLERANCE * b.norm():
                    return x.array_r * units, ksp.getIterationNumber()
            return None, most
