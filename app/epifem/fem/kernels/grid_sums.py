"""The compiled sums of a convolution: onto a grid, across it, and back.

A grid is a matrix, of one row for a line. A *place* is a row and a column in units of cells, and
must be at least half a cell inside the grid, since C checks nothing.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from mpi4py import MPI

from epifem.arrays import Floats, Indices
from epifem.fem.jit.compiler import compile_c, source_beside


def spread(places: Floats, values: Floats, shape: tuple[int, int]) -> Floats:
    """Share some `values` at `places` among the cells of a grid, by quadratic B-splines."""
    grid = np.zeros(shape)
    _call("spread", len(places), *shape, places, values, grid)
    return grid


def gather(places: Floats, grid: Floats) -> Floats:
    """Read a `grid` at some `places`. This is the transpose of `spread`."""
    values = np.empty(len(places))
    _call("gather", len(places), *grid.shape, places, grid, values)
    return values


def convolved(grid: Floats, quadrant: Floats, spans: Indices) -> Floats:
    """Convolve a `grid` with an even stencil, whose `quadrant` starts at its middle.

    `spans` has the first column and the end of what is wanted in each row. The rest is left zero.
    """
    quadrant = quadrant[: grid.shape[0], : grid.shape[1]]
    lengths = ((quadrant != 0) * np.arange(1, quadrant.shape[1] + 1)).max(axis=1)
    padded, out = np.zeros(grid.shape[1] + 2 * quadrant.shape[1]), np.zeros(grid.shape)
    _call("convolve", *grid.shape, *quadrant.shape, quadrant, lengths, spans, grid, padded, out)
    return out


@cache
def library() -> ctypes.CDLL:
    """Compile the sums on this rank alone, or find them in the cache."""
    return compile_c(source_beside(__file__), MPI.COMM_SELF)


def _call(name: str, *arguments: Any) -> None:
    """Call a C function with whole numbers, and arrays of doubles or of longs."""
    function = getattr(library(), name)
    function.restype = None
    function(
        *(
            np.ascontiguousarray(given).ctypes
            if isinstance(given, np.ndarray)
            else ctypes.c_long(given)
            for given in arguments
        )
    )
