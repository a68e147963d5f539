"""The part of the Jacobian by which a driven ρ dilutes the densities.

Operators give their derivative by ρ with the densities held. But the unknowns are the amounts
U = ρⁿ u, and with those held a change δρ also changes each density as a change of −n U δρ/ρ in its
amount would. By the chain rule, the operators' own derivatives then say what that does.
"""

import numpy as np

from epifem.arrays import Floats
from epifem.fem.operator import Linear
from epifem.fem.stretch import Stretch


class Dilution:
    """The `MatrixFree` part that completes the derivative `linear` of a state with some `shape`.

    The motion of the `stretch` must be driven.
    """

    def __init__(self, linear: Linear, stretch: Stretch, shape: tuple[int, int]) -> None:
        assert stretch.size_row is not None
        self._linear, self._size_row = linear, stretch.size_row
        self.rows = range(shape[0])
        self._stretch = stretch
        self._slopes = np.zeros(shape)

    def linearise(self, amounts: Floats) -> None:
        """Bring it to some `amounts` by rows, which are zero at the fixed boundary values."""
        self._slopes = self._stretch.dilution(amounts)

    def add_product(self, x: Floats, y: Floats, transposed: bool = False) -> None:
        """Add its product with x, or that of its transpose, to y. Collective."""
        if transposed:
            product = np.zeros_like(y)
            self._linear.add_product(x, product, transposed=True)
            y[self._size_row] += (self._slopes * product).sum(axis=0)
        else:
            self._linear.add_product(self._slopes * x[self._size_row], y)
