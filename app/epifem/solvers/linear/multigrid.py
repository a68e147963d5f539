"""Multigrid for the coupled compartments of a mesh that is too large to factorise.

The long run has no short time step to weaken the coupling between compartments, so a sweep over
them, as `BlockGaussSeidel` makes, would converge ever more slowly on larger habitats. Here every
level holds all the compartments that move, with their coupling. The others are first eliminated
node by node.

Each compartment is interpolated from a coarser level as hypre's algebraic multigrid would do for
its movement alone. The coarser matrices are Galerkin products, and an incomplete factorisation
smooths. The coarsest level is still large, and is factorised. It so takes care of the few smooth
modes in which a matrix is nearly singular, or is not definite. Smoothing can be unstable on coarse
levels, where drift or reactions dominate. A finer level is then factorised instead.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from epifem.arrays import TINY, Floats, Mask
from epifem.fem.blocks import Blocks, Elimination
from epifem.fem.jacobian import Jacobian
from epifem.fem.operator import Linear
from epifem.fem.space.space import Region
from epifem.fem.sparse import Coupling
from epifem.parallel import largest, total
from epifem.solvers.linear.options import defaults, is_given, preconditioner
from epifem.solvers.linear.shells import LinearMap, owned

# Factors cost as the cube of the number of compartments that move, and faster than the nodes.
# Multigrid is about as fast at this many nodes or, if there are at least the second number, where
# the nodes times the cube of those compartments reach the third.
_MOST_FACTORISED_NODES = 100_000
_FEWEST_NODES = 1_000
_MOST_FACTORISED_WORK = 500_000
# The coarsest level has at most this many unknowns, divided by the number of compartments in it,
# whose coupling fills its factors. More make a cycle stronger, and dearer to set up.
COARSEST_UNKNOWNS = 16_000
# The coarsest level is dropped if two cycles multiply an error by more than this. Less could be one
# nearly singular mode, with which a Krylov method copes.
_MOST_GROWTH = 1e6
# The next must then have at most this share of the unknowns, or its factors would save nothing.
_MOST_FACTORISED_SHARE = 0.12

# PETSc's HMG hands over the interpolations of BoomerAMG. Its own cycle is not used.
_COARSENING = {
    "pc_type": "hmg",
    "hmg_inner_pc_type": "hypre",
    "hmg_inner_pc_hypre_boomeramg_coarsen_type": "HMIS",
    "hmg_inner_pc_hypre_boomeramg_interp_type": "ext+i",
    # The most entries in a row of an interpolation: fewer make a cycle cheaper, and weaker.
    "hmg_inner_pc_hypre_boomeramg_P_max": 4,
    "mg_levels_ksp_type": "preonly",
    "mg_levels_pc_type": "none",
    "mg_coarse_pc_type": "none",
}
_CYCLE = {
    "pc_mg_galerkin": "both",
    # One step of ILU(0) on each rank's rows, on the way down and on the way up.
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "bjacobi",
    "mg_levels_sub_pc_factor_zeropivot": TINY,
    "mg_levels_sub_pc_factor_shift_type": "none",
    # Each rank factorises its own copy of the coarsest level.
    "mg_coarse_pc_type": "redundant",
    "mg_coarse_redundant_pc_factor_mat_ordering_type": "amd",
    "mg_coarse_redundant_pc_factor_zeropivot": TINY,
    "mg_coarse_redundant_pc_factor_shift_type": "none",
}
# Reverse Cuthill-McKee brings the compartments of a node together. Taken one compartment after
# another, ILU can be unstable where they are strongly coupled, as the ages of a stage are.
_NODE_BY_NODE = {"mg_levels_sub_pc_factor_mat_ordering_type": "rcm"}
# So it can if each rank ignores the others' rows. An additive Schwarz method overlaps them.
_OVERLAPPING = {"mg_levels_pc_type": "asm"}


def is_large(nodes: int, movers: float) -> bool:
    """Tell whether a plane mesh is too large to factorise, with so many `movers` at a mean node."""
    is_crowded = nodes > _FEWEST_NODES and nodes * movers**3 > _MOST_FACTORISED_WORK
    return is_crowded or nodes > _MOST_FACTORISED_NODES


@contextmanager
def multigrid_if_large(
    jacobian: Jacobian, regions: Sequence[Region], prefix: str
) -> Iterator["Multigrid | None"]:
    """Yield a `Multigrid`, or None if matrices like a `jacobian` should be factorised. Collective.

    This is the one place that chooses between the two. A line is always factorised, and so is
    whatever the user has given a `pc_type` under the `prefix` of its PETSc options. `regions` are
    those of the Jacobian's compartments.
    """
    space = jacobian.space
    movers = float(total(space.comm, _moves_freely(jacobian).sum())) / space.node_count
    fills_in = space.dimension > 1 and movers > 0
    if not (fills_in and is_large(space.node_count, movers)) or is_given(f"{prefix}pc_type"):
        yield None
        return
    with ExitStack() as resources:
        yield Multigrid(jacobian, regions, f"{prefix}multigrid_", resources)


class Multigrid:
    """The levels for matrices whose unknowns and movement are a `jacobian`'s. All is collective.

    `multigrid_if_large` makes it, and its `resources` free what it holds.
    """

    def __init__(
        self, jacobian: Jacobian, regions: Sequence[Region], prefix: str, resources: ExitStack
    ) -> None:
        self._jacobian, self._prefix, self._resources = jacobian, prefix, resources
        self._moving = _moving_rows(jacobian)
        self.shape, self.comm = jacobian.shape, jacobian.space.comm
        # The finest level has the free unknowns that move.
        self._is_kept = _moves_freely(jacobian)
        # Its rows are multiplied by the mass matrix again, which makes diffusion symmetric.
        self._masses = np.array([region.weights for region in regions])[self._is_kept]

    @contextmanager
    def cycle(self, matrix: Any) -> Iterator[LinearMap | None]:
        """Yield one V-cycle for an assembled `matrix`: a linear map that is near its inverse.

        It puts zeros at the unknowns that cannot change, and has no further need of the matrix.
        If no cycle is stable, None is yielded.
        """
        interpolations = self._interpolations
        with ExitStack() as resources:
            elimination = self._elimination(matrix)
            finest = owned(resources, self._schur_complement(matrix, elimination))
            pc = self._stable_cycle(finest, interpolations, resources)
            solution, right = (owned(resources, vector) for vector in finest.createVecs())
            is_kept = self._is_kept

            def apply(residual: Floats) -> Floats:
                x = np.where(self._jacobian.is_fixed, 0.0, residual.reshape(self.shape))
                elimination.reduce(x)
                np.multiply(x[is_kept], self._masses, out=right.array_w)
                pc.apply(right, solution)
                x[is_kept] = solution.array_r
                elimination.complete(x)
                return x.ravel()

            yield apply if pc else None

    def _stable_cycle(self, finest: Any, interpolations: list[Any], resources: ExitStack) -> Any:
        """Return a PC that does not diverge, with as many levels as allow that, or else None."""
        while True:
            pc = owned(resources, self._v_cycle(finest, interpolations))
            if not _diverges(pc, finest):
                return pc
            pc.destroy()
            most = _MOST_FACTORISED_SHARE * finest.getSize()[0]
            if not interpolations or interpolations[-1].getSize()[0] > most:
                return None
            interpolations.pop()  # for later matrices too

    @cached_property
    def _interpolations(self) -> list[Any]:
        """The interpolation to each level but the coarsest, from the finest down."""
        jacobian = self._jacobian
        own_movement = [part for part in jacobian.sparse if part.row == part.column]
        with ExitStack() as scaffolding:
            no_blocks = Blocks(jacobian.space, len(self._moving), [])
            movement = owned(scaffolding, self._assembled(no_blocks, own_movement))
            _scale_rows(movement, -self._masses)
            movement.shift(TINY)  # for any row that has no movement
            hmg = preconditioner(movement, f"{self._prefix}coarsening_", _COARSENING)
            scaffolding.callback(hmg.destroy)
            interpolations: list[Any] = []
            for level in range(hmg.getMGLevels() - 1, 0, -1):
                interpolations.append(owned(self._resources, hmg.getMGInterpolation(level)))
                if interpolations[-1].getSize()[1] * len(self._moving) <= COARSEST_UNKNOWNS:
                    break
        return interpolations

    def _elimination(self, matrix: Any) -> Elimination:
        """Eliminate the compartments that stay put from a `matrix`, which couples them at nodes.

        Their entries are read from its products with one compartment after another.
        """
        count, comm = self.shape[0], self._jacobian.space.comm
        is_still = ~np.isin(np.arange(count), self._moving)
        entries = {}
        with ExitStack() as resources:
            ones, product = (owned(resources, vector) for vector in matrix.createVecs())
            for column in range(count if is_still.any() else 0):
                ones.array_w[:] = np.repeat(np.arange(count) == column, self.shape[1])
                matrix.mult(ones, product)
                rows = product.array_r.reshape(self.shape)
                is_used = largest(comm, rows.any(axis=1)) > 0
                for row in np.flatnonzero(is_used & (is_still | is_still[column])).tolist():
                    entries[row, column] = rows[row].copy()
        blocks = Blocks(self._jacobian.space, count, entries)
        for slot, values in enumerate(entries.values()):
            blocks.values[slot] = values
        elimination = Elimination(blocks, np.flatnonzero(is_still).tolist())
        elimination.factorise(np.zeros(is_still.sum()))
        return elimination

    def _schur_complement(self, matrix: Any, elimination: Elimination) -> Any:
        """Return the finest level's matrix, for the caller to destroy."""
        finest = _submatrix(matrix, self._is_kept)
        if elimination.schur_complement.entries:
            correction = self._assembled(elimination.schur_complement, [])
            finest.axpy(1.0, correction, PETSc.Mat.Structure.DIFFERENT)
            correction.destroy()
        _scale_rows(finest, self._masses)
        return finest

    def _assembled(self, blocks: Blocks, sparse: Sequence[Coupling]) -> Any:
        """Assemble `blocks` among the moving compartments, and some `sparse` parts of the Jacobian.

        The matrix has the unknowns of the finest level, and the caller destroys it.
        """
        jacobian = self._jacobian
        whole = Jacobian(Linear(jacobian.blocks, sparse), jacobian.fixed, jacobian.is_fixed)
        matrix = whole.restricted(self._moving, blocks).assemble()
        kept = _submatrix(matrix, self._is_kept[self._moving])
        matrix.destroy()
        return kept

    def _v_cycle(self, finest: Any, interpolations: list[Any]) -> Any:
        """Return a PETSc PC that is set up, for the caller to destroy."""
        pc = PETSc.PC().create(finest.comm)
        pc.setOptionsPrefix(self._prefix)
        pc.setType("mg")
        pc.setMGLevels(len(interpolations) + 1)
        for level, interpolation in enumerate(reversed(interpolations), start=1):
            pc.setMGInterpolation(level, interpolation)
        pc.setOperators(finest)
        options = _CYCLE
        if len(self._moving) > 1:
            options = options | _NODE_BY_NODE | (_OVERLAPPING if self.comm.size > 1 else {})
        with defaults(options, self._prefix):
            pc.setFromOptions()
            pc.setUp()
        return pc


def _diverges(pc: Any, matrix: Any) -> bool:
    """Tell whether repeated cycles of a `pc` make an error in solving with a `matrix` soar."""
    with ExitStack() as resources:
        error, residual, change = (owned(resources, matrix.createVecLeft()) for _ in range(3))
        error.array_w[:] = np.cos(np.arange(*matrix.getOwnershipRange(), dtype=float) ** 2)
        norms = []
        for _ in range(4):
            matrix.mult(error, residual)
            pc.apply(residual, change)
            error.axpy(-1.0, change)
            norms.append(error.norm())
    return not norms[3] <= _MOST_GROWTH * norms[1] < np.inf


def _moving_rows(jacobian: Jacobian) -> list[int]:
    """List the compartments whose nodes an assembled `jacobian` couples to other nodes."""
    return sorted({row for part in jacobian.sparse for row in (part.row, part.column)})


def _moves_freely(jacobian: Jacobian) -> Mask:
    """Return which unknowns of a `jacobian` are of those compartments, and are not fixed."""
    is_moving = np.isin(np.arange(jacobian.shape[0]), _moving_rows(jacobian))
    return is_moving[:, None] & ~jacobian.is_fixed


def _submatrix(matrix: Any, is_kept: Mask) -> Any:
    """Return the rows and columns of a `matrix` that are `is_kept`, for the caller to destroy."""
    places = matrix.getOwnershipRange()[0] + np.flatnonzero(is_kept)
    indices = PETSc.IS().createGeneral(places.astype(PETSc.IntType), matrix.comm)
    part = matrix.createSubMatrix(indices, indices)
    indices.destroy()
    return part


def _scale_rows(matrix: Any, factors: Floats) -> None:
    vector = PETSc.Vec().createWithArray(factors, comm=matrix.comm)
    matrix.diagonalScale(L=vector)
    vector.destroy()
