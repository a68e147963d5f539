"""The words and the numbers that usually stand for a missing value, in a table or a raster."""

from typing import Any

import numpy as np

_WORDS = {"", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "-", "–", "—", ".", "*"}
# No real datum is likely to be one of these.
_SURE_CODES = (-99.9, -99.99, -999, -999.9, -9999, -9999.9, -99999, -999999, -32767, -32768)
_SURE_CODES_OF_32_BITS = (-(2**31), -(2**31) + 1, 2**31 - 1, 2**32 - 1)
# These may be real, so they are suspected only if they stand apart from all the other values.
_POSSIBLE_CODES = (-99, -127, -128, 255, 999, 999.9, 9999, 9999.9, 32767, 65535, 99999, 999999)
# A code stands apart if it is so many times as far from 0 as any other value of its sign. Less
# finds more codes, and suspects more real values.
_APART = 2


def is_missing(cell: str) -> bool:
    """Return whether a `cell` is empty, or holds a usual word for no value, such as NA."""
    return cell.lower() in _WORDS


def suspected_code(values: Any) -> float | None:
    """Return a usual code for a missing value that is among an array of `values`, if one is."""
    if not values.size:
        return None
    low, high = values.min(), values.max()
    # A code lies beyond the true values. NumPy rounds it as those are rounded, to compare them.
    for code in (*_SURE_CODES, *_SURE_CODES_OF_32_BITS):
        if low <= code <= high and (values == code).any():
            return code
    for code in _POSSIBLE_CODES:
        if code in (low, high):
            others = values[(values != code) & (np.sign(values) == np.sign(code))]
            if low != high and _APART * np.abs(others.astype(float)).max(initial=0) < abs(code):
                return code
    return None
