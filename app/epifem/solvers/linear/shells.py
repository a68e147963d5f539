"""Shell matrices, which let PETSc and SLEPc use a Python function as a matrix."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

from epifem.arrays import Floats
from epifem.errors import EpifemError

# A linear operator, as a function from this rank's part of a vector to its part of the product.
type LinearMap = Callable[[Floats], Floats]


def owned(resources: ExitStack, resource: Any) -> Any:
    """Return a PETSc object, after making some `resources` destroy it when they close."""
    resources.callback(resource.destroy)
    return resource


def shell_matrix(context: Any, like: Any) -> Any:
    """Return a square PETSc matrix whose products `context.mult` makes. Collective.

    It acts on vectors that are laid out as the PETSc vector `like`. The caller destroys it.
    """
    sizes = like.getSizes()
    matrix = PETSc.Mat().createPython((sizes, sizes), context, comm=like.comm)
    matrix.setUp()
    return matrix


@contextmanager
def as_matrix(operator: LinearMap, units: Floats | float, like: Any) -> Iterator[Any]:
    """Yield the PETSc matrix D⁻¹ A D, for the `operator` A and D = diag(`units`). Collective.

    It has the eigenvalues of A, but a solver's norms then measure each unknown in its own unit.
    `like` is a PETSc vector that gives the layout.

    PETSc cannot be left in the middle of a solve. So if the operator raises an `EpifemError`, the
    matrix acts as the identity from then on, and the error is raised at the end of the block.
    """
    context = _ScaledOperator(operator, units)
    matrix = shell_matrix(context, like)
    try:
        yield matrix
    finally:
        matrix.destroy()
    if context.failure:
        raise context.failure


@dataclass
class _ScaledOperator:
    """The context of the matrix that `as_matrix` yields. It keeps the operator's first failure."""

    operator: LinearMap
    units: Floats | float
    failure: EpifemError | None = None

    def mult(self, matrix: Any, x: Any, y: Any) -> None:
        """Put the product with x in y. PETSc calls this."""
        try:
            if not self.failure:
                y.array_w[:] = self.operator(x.array_r * self.units) / self.units
        except EpifemError as failure:
            self.failure = failure
        if self.failure:
            x.copy(y)
