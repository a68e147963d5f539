"""R0 and the growth rate of a linearisation that does not change in time."""

import math
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from epifem.arrays import Floats
from epifem.fem.invasion import Invasion
from epifem.parallel import anywhere, largest
from epifem.solvers.eigen import principal


@dataclass(frozen=True, eq=False)
class Threshold:
    """`r0` is None if V alone does not decay. `removal` is a rate to measure `growth_rate` by.

    `mode` has a row for each infected compartment. It is that of R0, or else of the growth rate.
    """

    r0: float | None
    growth_rate: float
    removal: float
    mode: Floats
    has_new_infections: bool


def steady_threshold(invasion: Invasion) -> Threshold:
    """The principal eigenvalues of F − V and of V⁻¹F. Collective."""
    comm, is_free = invasion.system.comm, ~invasion.is_fixed.ravel()
    whole, new = invasion.whole.blocks.values, invasion.part.blocks.values
    movement = float(largest(comm, np.abs(invasion.whole.transport_diagonal()).max(initial=0.0)))
    space = invasion.system.space
    across = movement / space.node_count ** (2 / space.dimension)
    growth_bound, decay_bound = _bound(invasion, whole), _bound(invasion, whole - new)
    scale = max(abs(growth_bound), abs(decay_bound)) or across or 1.0
    noise = 1e-9 * scale + 1e-14 * movement
    margin = 0.02 * scale + 100 * noise
    with ExitStack() as stack:

        def kept(matrix: Any) -> Any:
            stack.callback(matrix.destroy)
            return matrix

        # All get one pattern: PETSc 3.25 crashes in factorising a sum of two different ones.
        a = kept(invasion.whole.assemble())
        f, identity = kept(a.duplicate(copy=False)), kept(a.duplicate(copy=False))
        f.axpy(1.0, kept(invasion.part.assemble()), PETSc.Mat.Structure.SUBSET)
        diagonal = kept(f.createVecLeft())
        diagonal.array_w[:] = is_free
        identity.setDiagonal(diagonal)
        growth = principal(a, identity, growth_bound + margin, is_free, scale)
        a.axpy(-1.0, f, PETSc.Mat.Structure.SAME)
        removal = -decay_bound
        if removal <= noise:
            removal = -principal(a, identity, decay_bound + margin, is_free, scale).value
        has_new = anywhere(comm, new != 0)
        r0, mode = (0.0 if removal > noise else None), growth.mode
        if removal > noise and has_new:
            a.scale(-1.0)
            pair = principal(f, a, math.inf, is_free, 1e-3)
            r0, mode = max(pair.value, 0.0), pair.mode
    rate = removal if removal > noise else scale
    return Threshold(r0, growth.value, rate, mode.reshape(invasion.is_fixed.shape), has_new)


def _bound(invasion: Invasion, values: Floats) -> float:
    """A number that the growth rate cannot exceed, given the nodal blocks.

    Movement makes nobody, so the growth is at most that with the largest of each entry everywhere.
    """
    blocks, size = invasion.whole.blocks, invasion.whole.blocks.size
    greatest = np.zeros((size, size))
    for (row, column), entry in zip(blocks.entries, values, strict=True):
        free = entry[~invasion.is_fixed[row]]
        greatest[row, column] = (free if row == column else np.abs(free)).max(initial=-np.inf)
    everywhere = np.nan_to_num(largest(invasion.system.comm, greatest), neginf=0)
    return float(np.linalg.eigvals(everywhere).real.max())
