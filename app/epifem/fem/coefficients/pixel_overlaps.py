"""The exact quadrature of a raster of counts, from the overlap of each piece with each pixel.

A midpoint rule would miscount a pixel by a share of its points, which matters where one pixel holds
a town. Here each triangle is carried into the raster's columns and rows, and its area within each
pixel follows from Green's theorem along its three edges.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from epifem.arrays import Floats
from epifem.fem.coefficients.piece_quadrature import PieceSamples

# About this many pairs of a piece and a pixel are handled at once. More cost memory.
_BATCH = 300_000
_INSET = 1e-3  # of a pixel: a point is put this far inside it, so that rounding keeps it there
_SLIVER = 1e-12  # an overlap below this share of its triangle is only rounding


def in_pixels(pieces: Floats, window: Any) -> Iterator[PieceSamples]:
    """Yield, in batches, a point for each overlap of triangular `pieces` with a `window`'s pixels.

    It lies in the pixel, as near as may be to the piece's centroid, and weighs as the overlap does.
    """
    triangles = window.frame.pixels(pieces.reshape(-1, 2)).reshape(pieces.shape)
    low = np.floor(triangles.min(axis=1))
    sides = (np.floor(triangles.max(axis=1)) - low + 1).astype(int)
    counts = sides.prod(axis=1)
    batch_of_piece = np.cumsum(counts) // _BATCH
    for numbers in np.split(np.arange(len(pieces)), np.flatnonzero(np.diff(batch_of_piece)) + 1):
        piece = np.repeat(numbers, counts[numbers])
        rows, columns = np.divmod(
            np.arange(len(piece)) - np.searchsorted(piece, piece), sides[piece, 0]
        )
        corners = low[piece] + np.column_stack([columns, rows])
        shifted = triangles[piece] - corners[:, None]
        overlaps = _area_in_unit_square(shifted)
        is_real = overlaps > _SLIVER * np.bincount(piece, overlaps)[piece]
        nearest = np.clip(shifted[is_real].mean(axis=1), _INSET, 1 - _INSET)
        points = window.frame.points(corners[is_real] + nearest)
        areas = window.areas(window.pixels_at(points))
        yield PieceSamples(piece[is_real], points, overlaps[is_real] * areas)


def _area_in_unit_square(triangles: Floats) -> Floats:
    """Return the area of each triangle within the unit square.

    It is the integral around the triangle of clip(y, 0, 1) d clip(x, 0, 1). Between the places at
    which an edge crosses the lines of the square's sides, the trapezoidal rule is exact for that.
    """
    total = np.zeros(len(triangles))
    for corner in range(3):
        start, step = triangles[:, corner - 1], triangles[:, corner] - triangles[:, corner - 1]
        with np.errstate(all="ignore"):
            crossings = np.nan_to_num(np.hstack([-start / step, (1 - start) / step]))
        ends = np.broadcast_to([0.0, 1.0], (len(start), 2))
        along = np.sort(np.hstack([ends, np.clip(crossings, 0, 1)]), axis=1)
        x, y = (np.clip(start[:, [k]] + along * step[:, [k]], 0, 1) for k in range(2))
        total += np.trapezoid(y, x, axis=1)
    return np.abs(total)
