"""The matrices F − V, F and the identity of an invasion, for its eigenproblems.

A contact matrix makes F link all of n classes at each node. In 2D the LU factors of F − V are then
n² times those of one class, where those of V alone are n times. So F is left out of the factors,
which precondition GMRES. That is slow if the eigenvalues are clustered, as on a habitat that is
vast beside the diffusion. The whole is then factorised after all, unless it is too large.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import numpy as np
from petsc4py import PETSc

from epifem.analyses.long_run.thresholds.outbreak import new_cases
from epifem.arrays import Floats, Indices
from epifem.errors import NumericalError
from epifem.fem.blocks import Blocks
from epifem.fem.invaders.invasion import Invasion
from epifem.parallel import largest
from epifem.solvers.linear.inverse import SplitMatrix

type Pencils = tuple[SplitMatrix, SplitMatrix, SplitMatrix]

# F is left out if it links more pairs of compartments than this. Fewer cost less to factorise.
_MOST_FACTORISED_LINKS = 100
# The iteration may take this many products with F for each infected compartment, which cost about
# as much as factorising does.
_PRODUCTS_PER_ROW = 50
# It goes on regardless beyond this many nodes times links, whose factors would take about 4 GB.
_MOST_FACTORISED_ENTRIES = 5e6
# An entry of V below this share of that of F is what rounding has left of their difference.
_CANCELLED = 1e-14


def with_cheapest_matrices[T](
    invasion: Invasion, use: Callable[[SplitMatrix, SplitMatrix, SplitMatrix], T]
) -> T:
    """Return the `use` of an `invasion`'s matrices, which may be tried twice. Collective."""
    space, kept = invasion.system.space, _entries_of_v(invasion)
    links = len(invasion.whole.blocks.entries) - len(kept)
    if space.dimension > 1 and links > _MOST_FACTORISED_LINKS:
        if links * space.node_count > _MOST_FACTORISED_ENTRIES:
            with _matrices_without_f(invasion, kept, math.inf) as matrices:
                return use(*matrices)
        most = _PRODUCTS_PER_ROW * len(invasion.rows)
        with suppress(NumericalError), _matrices_without_f(invasion, kept, most) as matrices:
            return use(*matrices)
    with assembled_matrices(invasion) as matrices:
        return use(*matrices)


@contextmanager
def assembled_matrices(invasion: Invasion) -> Iterator[Pencils]:
    """Yield F − V, F, and the identity on the free unknowns, which may all be overwritten."""
    whole, new = SplitMatrix.of(invasion.rest), SplitMatrix.of(invasion.part)
    part = new.assembled
    whole.remainder += new.remainder  # the same map, so that it cancels in V
    # All get one pattern: PETSc 3.25 crashes in factorising a sum of two different ones.
    pattern = whole.assembled
    f = pattern.duplicate(copy=False)
    identity = pattern.duplicate(copy=False)
    diagonal = pattern.createVecLeft()
    f.axpy(1.0, part, PETSc.Mat.Structure.SUBSET)
    part.destroy()
    diagonal.array_w[:] = ~invasion.is_fixed.ravel()
    identity.setDiagonal(diagonal)
    try:
        yield whole, SplitMatrix(f, new.remainder), SplitMatrix(identity)
    finally:
        for resource in (pattern, f, identity, diagonal):
            resource.destroy()


def _entries_of_v(invasion: Invasion) -> Indices:
    """List the places among the blocks' entries at which V is anywhere more than rounding."""
    pairs = zip(invasion.whole.blocks.values, invasion.part.blocks.values, strict=True)
    is_used = [(np.abs(whole - f) > _CANCELLED * np.abs(f)).any() for whole, f in pairs]
    return np.flatnonzero(largest(invasion.system.comm, np.array(is_used, float)))


@contextmanager
def _matrices_without_f(invasion: Invasion, kept: Indices, most: float) -> Iterator[Pencils]:
    """Yield what `assembled_matrices` does, with only the `kept` entries of V assembled.

    F is known by its products, and raises a `NumericalError` after the `most` of them.
    """
    products = itertools.count()

    def product(infected: Floats) -> Floats:
        if next(products) > most:
            raise NumericalError("The iteration with F takes too long.")
        return new_cases(invasion, infected)

    whole, new = invasion.whole.blocks, invasion.part.blocks
    blocks = Blocks(whole.space, whole.size, [whole.entries[k] for k in kept])
    blocks.values[:] = whole.values[kept] - new.values[kept]
    minus_v = SplitMatrix.of(invasion.rest.restricted(range(whole.size), blocks))
    pattern = minus_v.assembled
    f, identity = pattern.duplicate(copy=False), pattern.duplicate(copy=False)
    diagonal = pattern.createVecLeft()
    diagonal.array_w[:] = ~invasion.is_fixed.ravel()
    identity.setDiagonal(diagonal)
    try:
        difference = SplitMatrix(pattern, [*minus_v.remainder, (1.0, product)])
        yield difference, SplitMatrix(f, [(1.0, product)]), SplitMatrix(identity)
    finally:
        for resource in (pattern, f, identity, diagonal):
            resource.destroy()
