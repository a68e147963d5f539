"""Block-diagonal matrices, with a small sparse block that couples the compartments at each node.

All the blocks have the same sparsity pattern. So a product or an LU factorisation is worked out
once, symbolically, as a short program of scalar steps, and blocks.c runs it at every node.

A vector here is a C-contiguous array of floats, with a row for each compartment and a column for
each owned node, or the same array flattened. C works on it in place, and checks nothing.
"""

import ctypes
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from epifem.arrays import Floats, Mask
from epifem.fem.jit.compiler import compile_c, source_beside
from epifem.fem.space.space import Space

type Entry = tuple[int, int]  # a row and a column of a block

# The operations, in the same order as in blocks.c.
_ADD_PRODUCT = 0  # target += left * right
_SUBTRACT_PRODUCT = 1  # target -= left * right
_MULTIPLY = 2  # target *= left
_INVERT = 3  # target = 1 / target


class _Instruction(NamedTuple):
    """An `operation`, and the row that it uses in each of a program's three arrays."""

    operation: int
    target: int
    left: int = 0
    right: int = 0


class _NodalProgram:
    """A list of instructions that C runs at every owned node. Making it is collective."""

    def __init__(self, space: Space, instructions: list[_Instruction]) -> None:
        self._run = compile_c(source_beside(__file__), space.comm)["run"]
        self._run.argtypes = [ctypes.c_long] * 2 + [ctypes.c_void_p] * 4
        self._run.restype = None
        self._code = np.array(instructions, ctypes.c_long)  # C reads this, so it must stay alive
        self._arguments = (space.owned, len(instructions), self._code.ctypes.data)

    def __call__(self, target: Floats, left: Floats, right: Floats) -> None:
        self._run(*self._arguments, target.ctypes.data, left.ctypes.data, right.ctypes.data)


class Blocks:
    """A matrix B that couples the compartments at each node, and no node to another.

    Args:
        space: The space whose owned nodes have a block each.
        size: The number of compartments, which is the size of a block.
        entries: The row and the column of each entry of a block that may be nonzero.

    Attributes:
        values: The value of each of the `entries` (rows) at each node (columns), at first zero.
    """

    def __init__(self, space: Space, size: int, entries: Iterable[Entry]) -> None:
        self.space = space
        self.size = size
        self.entries = list(entries)
        self.values = np.zeros((len(self.entries), space.owned))

    def diagonal(self, other: Floats | None = None) -> Floats:
        """Return the diagonal of B, or of `other` values, with a row for each compartment."""
        result = np.zeros((self.size, self.space.owned))
        for (i, j), values in zip(
            self.entries, self.values if other is None else other, strict=True
        ):
            if i == j:
                result[i] = values
        return result

    def add_product(self, x: Floats, y: Floats, transposed: bool = False) -> None:
        """Add B `x`, or Bᵀ `x`, to another vector `y`. The first call of each is collective."""
        program = self._transposed_product if transposed else self._product
        program(y, self.values, x)

    @cached_property
    def _product(self) -> _NodalProgram:
        return self._program_for(self.entries)

    @cached_property
    def _transposed_product(self) -> _NodalProgram:
        return self._program_for([(j, i) for i, j in self.entries])

    def _program_for(self, entries: list[Entry]) -> _NodalProgram:
        instructions = [
            _Instruction(_ADD_PRODUCT, i, slot, j) for slot, (i, j) in enumerate(entries)
        ]
        return _NodalProgram(self.space, instructions)


class Elimination:
    """Gaussian elimination of some compartments from (B − D) x = r, at every node.

    D is a diagonal matrix on the eliminated compartments. Eliminating only some of them is static
    condensation, and leaves a Schur complement for the others. The pivots are taken in the order
    given, with no search, so that all the nodes can run the same program. Making it is collective.

    Args:
        blocks: The matrix B. Its values are read at each call of `factorise`.
        pivots: The compartments to eliminate.

    Attributes:
        schur_complement: What is left, in which the other compartments are numbered from 0.
    """

    def __init__(self, blocks: Blocks, pivots: Sequence[int]) -> None:
        self._blocks = blocks
        space = blocks.space
        # An entry's slot is its row in `_factors`. Those of B come first, and then the fill-in.
        slots = {entry: slot for slot, entry in enumerate(blocks.entries)}
        self._pivot_slots = [slots.setdefault((k, k), len(slots)) for k in pivots]
        others = [k for k in range(blocks.size) if k not in pivots]
        factorise, forward, backward = _symbolic_lu(pivots, others, slots)
        self._factorise = _NodalProgram(space, factorise)
        self._forward = _NodalProgram(space, forward)
        self._backward = _NodalProgram(space, backward)
        self._forward_and_backward = _NodalProgram(space, forward + backward)
        self._factors = np.empty((len(slots), space.owned))
        remaining = [(i, j) for i, j in slots if i in others and j in others]
        self._remaining_slots = [slots[entry] for entry in remaining]
        renumbered = [(others.index(i), others.index(j)) for i, j in remaining]
        self.schur_complement = Blocks(space, len(others), renumbered)

    def factorise(self, diagonal: Iterable[Floats | float]) -> None:
        """Factorise B − D with the present values of B, and update the Schur complement.

        `diagonal` holds D: for each pivot in turn, a number or an array of nodal values.
        """
        factors = self._factors
        count = len(self._blocks.entries)
        factors[:count] = self._blocks.values
        factors[count:] = 0
        for slot, values in zip(self._pivot_slots, diagonal, strict=True):
            factors[slot] -= values
        self._factorise(factors, factors, factors)
        for values, slot in zip(self.schur_complement.values, self._remaining_slots, strict=True):
            values[:] = factors[slot]

    def has_positive_pivot(self) -> Mask:
        """Return at which nodes the last factorisation has met a pivot above zero."""
        return np.asarray((self._factors[self._pivot_slots] > 0).any(axis=0))

    def reduce(self, x: Floats) -> None:
        """Do the forward substitution in place on `x`, which holds r.

        The rows of the other compartments become the right-hand side of the Schur complement.
        """
        self._forward(x, self._factors, x)

    def complete(self, x: Floats) -> None:
        """Do the back substitution in place, so that `x` becomes the whole solution.

        `x` is as `reduce` left it, but with the other compartments' solution in their rows.
        """
        self._backward(x, self._factors, x)

    def solve(self, x: Floats) -> None:
        """Replace r in `x` by the solution. All the compartments must be pivots."""
        self._forward_and_backward(x, self._factors, x)


def _symbolic_lu(
    pivots: Sequence[int], others: Sequence[int], slots: dict[Entry, int]
) -> tuple[list[_Instruction], list[_Instruction], list[_Instruction]]:
    """Write the programs of an LU factorisation, its forward and its back substitution.

    The factors overwrite the matrix: the multipliers of L below the diagonal, U above it, and the
    reciprocals of the pivots on it. Each entry that fills in is added to `slots`.
    """
    factorise: list[_Instruction] = []
    forward: list[_Instruction] = []
    backward: list[_Instruction] = []
    order = [*pivots, *others]
    for position, k in enumerate(pivots):
        later = order[position + 1 :]
        rows_below = [i for i in later if (i, k) in slots]
        columns_right = [j for j in later if (k, j) in slots]
        factorise.append(_Instruction(_INVERT, slots[k, k]))
        for i in rows_below:
            factorise.append(_Instruction(_MULTIPLY, slots[i, k], slots[k, k]))
            forward.append(_Instruction(_SUBTRACT_PRODUCT, i, slots[i, k], k))
            for j in columns_right:
                target = slots.setdefault((i, j), len(slots))
                factorise.append(_Instruction(_SUBTRACT_PRODUCT, target, slots[i, k], slots[k, j]))
        solve_row = [_Instruction(_SUBTRACT_PRODUCT, k, slots[k, j], j) for j in columns_right]
        solve_row.append(_Instruction(_MULTIPLY, k, slots[k, k]))
        backward = solve_row + backward  # the last pivot is solved for first
    return factorise, forward, backward
