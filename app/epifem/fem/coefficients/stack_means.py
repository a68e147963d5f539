"""The means of a stack's maps over the pieces of each cell.

All the maps share their pixels. So the quadrature is done once, for a sparse matrix with each
pixel's share of each piece, and a map's means are then one product with that matrix. The means
between two maps are those of the two, interpolated.
"""

from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np

from epifem.arrays import Floats
from epifem.fem.coefficients.piece_quadrature import PieceSamples

# The means of maps that are kept on one space take at most these bytes. More save reading when a
# period is gone through again and again, and cost memory.
_KEPT_BYTES = 128_000_000
_FEWEST_KEPT = 3  # which hold a step that ends on a map's time, and the step after it


class StackMeans:
    """What averages the maps of a `stack` over a number of `pieces`, by some `samples` of them."""

    def __init__(self, stack: Any, pieces: int, samples: Iterable[PieceSamples]) -> None:
        from scipy.sparse import coo_array, csr_array  # slow to import, and only a stack needs it

        shape = (pieces, 2 * stack.window.stored.size)  # with the numbers of places off the window
        weights = csr_array(shape)
        for piece, points, weight in samples:
            weights += coo_array((weight, (piece, stack.pixels_at(points))), shape).tocsr()
        self._stack = stack
        self._pixels, columns = np.unique(weights.indices, return_inverse=True)
        shares = weights.data / np.repeat(weights.sum(axis=1), np.diff(weights.indptr))
        self._shares = csr_array((shares, columns, weights.indptr), (pieces, len(self._pixels)))
        kept = max(_KEPT_BYTES // (8 * pieces + 1), _FEWEST_KEPT)
        self._remembered = lru_cache(maxsize=kept)(self._of_map)

    def mixed(self, numbers: list[int], weights: list[float]) -> Floats:
        """Return the mean over each piece of a weighted sum of the maps of two `numbers`."""
        first = self._remembered(numbers[0])
        if weights[1] == 0:
            return weights[0] * first
        return round(sum(weights)) * first + weights[1] * (self._remembered(numbers[1]) - first)

    def _of_map(self, number: int) -> Floats:
        """Return the mean over each piece of the map of some number."""
        values = self._stack.read(number, self._pixels)
        if not len(values):  # this rank has no cells
            return np.empty(0)
        # Only the differences from one pixel of each piece are averaged, so a constant stays exact.
        shares, starts = self._shares, self._shares.indptr[:-1]
        samples = values[shares.indices]
        firsts = samples[starts]
        differences = samples - np.repeat(firsts, np.diff(shares.indptr))
        return np.asarray(firsts + np.add.reduceat(shares.data * differences, starts))
