"""The part of the Jacobian by which a driven ρ dilutes the densities.

Operators give their derivative by ρ with the densities held. But the unknowns are the amounts
U = ρⁿ u, and with those held a change δρ also changes each density as a change of −n U δρ/ρ in its
amount would. By the chain rule, each part of the operators' own derivative then adds a part of the
same kind to the column of ρ.
"""

from dataclasses import dataclass

import numpy as np

from epifem.arrays import Floats
from epifem.fem.operator import Linear, MatrixFree
from epifem.fem.sparse import Coupling, NodeMatrix
from epifem.fem.stretch import Stretch


class Dilution:
    """What completes the derivative `held` of a state with some `shape`, under a driven `stretch`.

    The blocks of `held` are completed in place, and must have an entry in the column of ρ in every
    row that has any. The rest is `linear`. Its methods are collective.
    """

    def __init__(self, held: Linear, stretch: Stretch, shape: tuple[int, int]) -> None:
        assert stretch.size_row is not None
        self._held, self._stretch, self._column = held, stretch, stretch.size_row
        self._slopes = np.zeros(shape)
        self._sources = [part for part in held.sparse if stretch.dimension_of(part.column)]
        sparse = [
            Coupling(part.row, self._column, NodeMatrix(part.matrix.workspace), part.scale)
            for part in self._sources
        ]
        matrix_free = [_Diluted(part, self._column, self._slopes) for part in held.matrix_free]
        self.linear = Linear(None, sparse, matrix_free)

    def linearise(self, amounts: Floats) -> None:
        """Follow `held`, which has just been brought to some `amounts` with fixed values of 0."""
        self._slopes[:] = self._stretch.dilution(amounts)
        blocks = self._held.blocks
        assert blocks
        for (row, column), values in zip(blocks.entries, blocks.values, strict=True):
            if column != self._column:
                blocks.values[blocks.entries.index((row, self._column))] += (
                    values * self._slopes[column]
                )
        for source, part in zip(self._sources, self.linear.sparse, strict=True):
            part.matrix.petsc = source.matrix.petsc.copy(part.matrix.petsc)
            part.matrix.finish(np.ones(amounts.shape[1]), self._slopes[source.column])

    def close(self) -> None:
        """Free the PETSc matrices."""
        for part in self.linear.sparse:
            part.matrix.close()


@dataclass(frozen=True, eq=False)
class _Diluted:
    """A `source` map that acts on some `slopes` times the change in one `column`."""

    source: MatrixFree
    column: int
    slopes: Floats

    @property
    def rows(self) -> list[int]:
        return [*self.source.rows, self.column]

    def add_product(self, x: Floats, y: Floats, transposed: bool = False) -> None:
        if transposed:
            product = np.zeros_like(y)
            self.source.add_product(x, product, transposed=True)
            y[self.column] += (self.slopes * product).sum(axis=0)
        else:
            self.source.add_product(self.slopes * x[self.column], y)
