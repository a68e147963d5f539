"""Solving with a matrix by its LU factors, of which a dense part may be left out.

If a matrix is all assembled, its factors give its inverse. If some of it is known only by its
products, the factors of the rest precondition GMRES. The caller sees no difference.
"""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from petsc4py import PETSc

from epifem.arrays import Floats, Mask
from epifem.errors import NumericalError
from epifem.fem.jacobian import Jacobian
from epifem.parallel import Comm, total
from epifem.solvers.linear.options import defaults, lu_options, preconditioner
from epifem.solvers.linear.shells import LinearMap, as_matrix, owned

# GMRES stands in for a direct solve, so it must be more accurate than the eigenvalues that use it.
_RESIDUAL = 1e-12
# These are the lengths of its cycles. Long ones take more memory, but short ones can stall.
_CYCLES = (10, 10, 30, *[100] * 10)
# A residual within this many times the rounding of the product is accepted, up to this share of the
# right-hand side. Rounding is shown by multiplying by a factor that is no power of 2.
_ROUNDING_MARGIN = 10
_WORST_RESIDUAL = 1e-2
_ODD_FACTOR = 1.3


@dataclass(eq=False)
class SplitMatrix:
    """The sum of an `assembled` PETSc matrix and of some weighted maps, its `remainder`.

    Its methods are collective. `scale`, `axpy` and `destroy` work in place, as PETSc's do.
    """

    assembled: Any
    remainder: list[tuple[float, LinearMap]] = field(default_factory=list)

    @classmethod
    def of(cls, jacobian: Jacobian) -> "SplitMatrix":
        """Assemble as much of a Jacobian as can be."""
        remainder: list[tuple[float, LinearMap]] = []
        if not jacobian.is_assembled:
            remainder.append((1.0, jacobian.unassembled_product))
        # A plain copy lacks the tables for filling it again, which are larger than the matrix.
        refillable = jacobian.assemble()
        sizes, entries = refillable.getSizes(), refillable.getValuesCSR()
        refillable.destroy()
        return cls(PETSc.Mat().createAIJ(sizes, csr=entries, comm=jacobian.space.comm), remainder)

    @property
    def comm(self) -> Comm:
        """The ranks that share it."""
        comm: Comm = self.assembled.comm.tompi4py()
        return comm

    def copy(self) -> "SplitMatrix":
        """Return a copy, for the caller to destroy."""
        return SplitMatrix(self.assembled.copy(), list(self.remainder))

    def in_units(self, units: Floats) -> "SplitMatrix":
        """Return the similar matrix D⁻¹ A D, with D = diag(`units`), for the caller to destroy."""
        assembled = self.assembled.copy()
        right, left = assembled.createVecs()
        right.array_w[:], left.array_w[:] = units, 1 / units
        assembled.diagonalScale(left, right)
        for vector in (left, right):
            vector.destroy()

        def scaled(part: LinearMap) -> LinearMap:
            return lambda x: part(x * units) / units

        return SplitMatrix(assembled, [(weight, scaled(part)) for weight, part in self.remainder])

    def scale(self, factor: float) -> None:
        """Multiply it by a number."""
        self.assembled.scale(factor)
        self.remainder = [(factor * weight, part) for weight, part in self.remainder]

    def axpy(self, factor: float, other: "SplitMatrix") -> None:
        """Add a multiple of another, whose assembled part has the same pattern of entries."""
        self.assembled.axpy(factor, other.assembled, PETSc.Mat.Structure.SAME)
        weights: defaultdict[LinearMap, float] = defaultdict(float)
        for weight, part in [*self.remainder, *((factor * w, p) for w, p in other.remainder)]:
            weights[part] += weight
        self.remainder = [(weight, part) for part, weight in weights.items() if weight]

    def product(self, x: Floats) -> Floats:
        """Return its product with x."""
        product = np.empty_like(x)
        with ExitStack() as resources:
            arrays = (x, product)
            vectors = (PETSc.Vec().createWithArray(array, comm=self.comm) for array in arrays)
            self.assembled.mult(*(owned(resources, vector) for vector in vectors))
        return product + self.remainder_product(x) if self.remainder else product

    def remainder_product(self, x: Floats) -> Floats:
        """Return the product of the remainder alone with x."""
        return sum((weight * part(x) for weight, part in self.remainder), np.zeros_like(x))

    def destroy(self) -> None:
        """Free the PETSc matrix."""
        self.assembled.destroy()


@contextmanager
def factorised(
    matrix: SplitMatrix,
    diagonal: Floats | float,
    is_free: Mask,
    prefix: str,
    right_factor: SplitMatrix | None = None,
) -> Iterator[LinearMap]:
    """Yield the map x → (matrix + diagonal)⁻¹ right_factor x. Collective.

    Args:
        matrix: The matrix to invert, which is overwritten, and destroyed with the factors.
        diagonal: What to add to its diagonal: one number, or one for each of this rank's rows.
        is_free: The unknowns that the map gives. It puts zeros at the others.
        prefix: The prefix of the PETSc options by which the user can choose another solver.
        right_factor: A matrix to apply before the inverse, or None for the identity.
    """
    x, y = matrix.assembled.createVecs()

    def by_factors(right: Floats) -> Floats:
        y.array_w[:] = right
        factors.apply(y, x)
        return np.where(is_free, x.array_r, 0.0)

    inverse: LinearMap = by_factors
    if matrix.remainder:
        inverse = with_remainder(by_factors, matrix.remainder_product, matrix.comm, prefix)

    with ExitStack() as resources:
        for resource in (y, x, matrix):
            resources.callback(resource.destroy)
        x.array_w[:] = diagonal
        matrix.assembled.setDiagonal(x, PETSc.InsertMode.ADD_VALUES)
        factors = preconditioner(matrix.assembled, prefix, lu_options(matrix.assembled))
        resources.callback(factors.destroy)
        yield (lambda vector: inverse(right_factor.product(vector))) if right_factor else inverse


def with_remainder(inverse: LinearMap, remainder: LinearMap, comm: Comm, prefix: str) -> LinearMap:
    """Return the collective map (P + R)⁻¹, given the `inverse` of P, and the `remainder` R.

    It runs GMRES on (P + R) P⁻¹, whose PETSc options begin with `prefix`.
    """

    def preconditioned(z: Floats) -> Floats:
        return z + remainder(inverse(z))

    return lambda right: inverse(gmres(preconditioned, right, comm, f"{prefix}outer_"))


def gmres(
    operator: LinearMap, right: Floats, comm: Comm, prefix: str, tolerance: float = _RESIDUAL
) -> Floats:
    """Solve a system that is already preconditioned, or raise a `NumericalError`. Collective.

    This is iterative refinement, with a cycle of GMRES for each correction. A nearly singular
    preconditioner magnifies rounding, so the residual may never reach the tolerance. As for a
    direct solve, it is then enough that it is no larger than the rounding of the product. That is
    measured by how far the product is from being linear.
    """

    def norm(values: Floats) -> float:
        return float(np.sqrt(total(comm, values @ values)))

    solution, residual = np.zeros_like(right), right
    for length in _CYCLES:
        solution = solution + _gmres_cycle(operator, residual, comm, prefix, length, tolerance)
        product = operator(solution)
        residual = right - product
        if norm(residual) <= tolerance * norm(right):
            return solution
        rounding = operator(_ODD_FACTOR * solution) / _ODD_FACTOR - product
        if norm(residual) <= _ROUNDING_MARGIN * norm(rounding) <= _WORST_RESIDUAL * norm(right):
            return solution
    raise NumericalError("A linear solve with a dense term did not converge.")


def _gmres_cycle(
    operator: LinearMap, right: Floats, comm: Comm, prefix: str, length: int, tolerance: float
) -> Floats:
    """Return the iterate of GMRES after up to `length` steps, whether or not it has converged."""
    right_vector = PETSc.Vec().createWithArray(np.array(right), comm=comm)
    solution, ksp = right_vector.duplicate(), PETSc.KSP().create(comm)
    options = {"pc_type": "none", "ksp_rtol": tolerance / 2}
    try:
        with as_matrix(operator, 1.0, right_vector) as shell:
            ksp.setOperators(shell)
            ksp.setOptionsPrefix(prefix)
            with defaults(options | {"ksp_gmres_restart": length, "ksp_max_it": length}, prefix):
                ksp.setFromOptions()
            ksp.solve(right_vector, solution)
        return np.array(solution.array_r)
    finally:
        for resource in (ksp, solution, right_vector):
            resource.destroy()
