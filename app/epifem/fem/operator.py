"""The interface between the discretised terms and the system that adds them up.

An `Operator` gives its part of the rate G(t, U), and keeps a `Linear`, which is its part of the
Jacobian. A `Linear` comes in three parts, by how a solver can use them: blocks at the nodes, sparse
matrices between nodes, and whatever is known only by its products. Krylov methods use all three,
and preconditioners only the first two. So no solver needs to know which terms a model has.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from epifem.arrays import Floats
from epifem.fem.blocks import Blocks
from epifem.fem.sparse import Coupling
from epifem.keys import Key


class State(Protocol):
    """The time and the state at which operators are evaluated.

    Arrays have a row for each compartment and a column for each of this rank's nodes, and include
    the fixed boundary values.
    """

    @property
    def t(self) -> float:
        """The time, which is infinite for the limit."""

    @property
    def amounts(self) -> Floats:
        """The amounts U = J u, whose rates the operators give."""

    @property
    def densities(self) -> Floats:
        """The densities u, which formulas use."""

    @property
    def volumes(self) -> Floats:
        """The factor J of each row, as `Stretch.volumes` gives it."""

    @property
    def baselines(self) -> Floats | None:
        """A level for each compartment that diffusion may subtract first, which rounds better."""


class MatrixFree(Protocol):
    """A linear map that is too dense to assemble, such as a convolution."""

    @property
    def rows(self) -> Sequence[int]:
        """The compartments that it reads or changes."""

    def add_product(self, x: Floats, y: Floats, transposed: bool = False) -> None:
        """Add its product with x, or that of its transpose, to y. Collective.

        Both have a row for every compartment.
        """


@dataclass(frozen=True, eq=False)
class Linear:
    """A linear map on states, as the sum of three parts. Its values change, but not its structure.

    Attributes:
        blocks: The part that couples the compartments at each node.
        sparse: The assembled matrices that couple neighbouring nodes.
        matrix_free: The rest, which no preconditioner sees. Put its diagonal in `sparse` if that
            is stiff.
    """

    blocks: Blocks | None = None
    sparse: Sequence[Coupling] = ()
    matrix_free: Sequence[MatrixFree] = ()

    @property
    def is_assembled(self) -> bool:
        """Whether `blocks` and `sparse` are all of it."""
        return not self.matrix_free

    def add_product(self, x: Floats, y: Floats, transposed: bool = False) -> None:
        """Add its product with x, or that of its transpose, to y. Collective.

        Both have a row for each compartment.
        """
        if self.blocks:
            self.blocks.add_product(x, y, transposed)
        self.add_spatial_product(x, y, transposed)

    def add_spatial_product(self, x: Floats, y: Floats, transposed: bool = False) -> None:
        """Do as `add_product` does, but leave out the blocks."""
        for coupling in self.sparse:
            coupling.add_product(x, y, transposed)
        for part in self.matrix_free:
            part.add_product(x, y, transposed)


@dataclass(frozen=True, eq=False)
class Fault:
    """A formula that cannot be used: its `key`, its `problem`, and a reference `point` if any."""

    key: Key
    problem: str
    point: Floats | None


class Operator(Protocol):
    """A discretised term. Its methods are collective unless they say otherwise."""

    @property
    def linear(self) -> Linear:
        """Its derivative by the amounts, at the state that was last given to `linearise`.

        That by a driven ρ is taken with the densities held, and not the amounts.
        """

    def add_rate(self, state: State, out: Floats) -> None:
        """Add its part of dU/dt to `out`, which has a row for each compartment."""

    def linearise(self, state: State) -> None:
        """Bring `linear` to a state."""

    def fault(self) -> Fault | None:
        """Say what made its last rate unusable on this rank, if anything did. It is local."""

    def close(self) -> None:
        """Free its PETSc objects."""


def joined(parts: Sequence[Linear], blocks: Blocks | None = None) -> Linear:
    """Return the sum of some linear maps, and of any further `blocks`.

    Only one of them may have blocks, since all the nodal terms share one kernel.
    """
    all_blocks = [own for own in (blocks, *(part.blocks for part in parts)) if own]
    assert len(all_blocks) <= 1, "A term that acts node by node must be a NodalRate."
    return Linear(
        all_blocks[0] if all_blocks else None,
        [coupling for part in parts for coupling in part.sparse],
        [dense for part in parts for dense in part.matrix_free],
    )
