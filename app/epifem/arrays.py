"""The kinds of NumPy array that the layers pass to each other."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

type Floats = NDArray[np.float64]
type Indices = NDArray[np.integer]
type Mask = NDArray[np.bool_]

# A positive number near the bottom of the range of floats, which keeps a divisor away from zero.
TINY = 1e-300


def read_only[A: NDArray[Any]](array: A) -> A:
    """Return a view of `array` that cannot be written to, as a cache should hand out."""
    view = array.view()
    view.flags.writeable = False
    return view


def finite_or_zero(values: Floats) -> Floats:
    """Return some `values`, with zero for each that is not finite."""
    return np.where(np.isfinite(values), values, 0.0)
