"""From fields on triangles to pixels: their values there, their colours, and their drawing."""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.image import AxesImage
from matplotlib.transforms import Bbox, IdentityTransform
from mpi4py import MPI
from numpy.typing import NDArray

from epifem.arrays import Floats, Indices
from epifem.fem.jit.compiler import compile_c, source_beside

# An image with the four bytes of each pixel's red, green, blue and opacity as one number.
type Packed = NDArray[np.uint32]

_LAND = (232, 232, 228, 255)  # the pale grey of habitat on which a field has no value
_PAPER = (255, 255, 255, 255)


def rasterised(points: Floats, cells: Indices, values: Floats, across: int, up: int) -> Floats:
    """Interpolate fields linearly within triangles, and return an image of each, NaN outside.

    Args:
        points: The corners (x, y), in units in which the pixels' centres are at 0, 1, 2 and so on.
        cells: The numbers of the three corners of each triangle.
        values: Each field's value (rows) at each point (columns).
        across: The number of an image's columns.
        up: The number of its rows, of which the first is the lowest.
    """
    images = np.full((len(values), up, across), np.nan)
    cells = np.ascontiguousarray(cells, np.int64)
    points, values = np.ascontiguousarray(points, float), np.ascontiguousarray(values, float)
    _interpolate()(len(cells), cells, len(points), points, len(values), values, across, up, images)
    return images


@cache
def _interpolate() -> Any:
    """Return the compiled function. One rank draws, so this is not collective."""
    function = compile_c(source_beside(__file__), MPI.COMM_SELF).interpolate
    count, array = ctypes.c_int64, np.ctypeslib.ndpointer()
    function.argtypes = [count, array, count, array, count, array, count, count, array]
    function.restype = None
    return function


def coloured(land: Floats, values: Floats | None, colours: ScalarMappable) -> Packed:
    """Colour an image of `values` on a linear scale of `colours`.

    A pixel that has no value is grey where the image `land` is 1, and white elsewhere.
    """
    count = colours.cmap.N
    scale = colours.cmap(np.arange(count), bytes=True)
    palette = np.vstack([scale, _LAND, _PAPER]).astype(np.uint8).view(np.uint32).ravel()
    if values is None:
        return np.where(land == 1, palette[count], palette[count + 1])
    low, high = colours.get_clim()
    shades = values - low
    shades *= count / (high - low)
    np.clip(shades, 0, count - 1, out=shades)
    shades[~np.isfinite(values)] = count + 1
    shades[(shades > count) & (land == 1)] = count
    return palette.take(shades.astype(np.intp))


def nearest_pixels(shape: tuple[int, ...], place: Bbox, shown: Bbox) -> tuple[Indices, Indices]:
    """Return the row and the column of an image that each row and column of a canvas shows.

    The image has a `shape` and fills a `place`, of which only the whole pixels of `shown` are
    wanted. Both are in the canvas's pixels, and rows count from the bottom.
    """
    up = (np.arange(shown.y0, shown.y1) + 0.5 - place.y0) / place.height
    across = (np.arange(shown.x0, shown.x1) + 0.5 - place.x0) / place.width
    rows = np.clip(up * shape[0], 0, shape[0] - 1)
    columns = np.clip(across * shape[1], 0, shape[1] - 1)
    return rows.astype(int), columns.astype(int)


def as_bytes(image: Packed) -> NDArray[np.uint8]:
    """Return an `image` by row, column and channel, as Matplotlib takes it."""
    return np.ascontiguousarray(image)[..., None].view(np.uint8)


class OpaqueImage(AxesImage):
    """An image of bytes, with its lowest row first, that is scaled by picking the nearest pixels.

    Matplotlib's own scaling gives the same picture, but goes through floats to blend opacities.
    """

    def make_image(self, renderer: Any, magnification: float = 1.0, unsampled: bool = False) -> Any:
        """Return the scaled image, its lower left corner and a transform, as Matplotlib asks."""
        place = self.get_window_extent(renderer)
        visible = Bbox.intersection(place, self.axes.bbox)
        if unsampled or visible is None:  # a PDF holds the pixels as they are
            return super().make_image(renderer, magnification, unsampled)
        shown = Bbox(np.round(magnification * visible.get_points()))
        image = np.asarray(self.get_array()).view(np.uint32)[..., 0]
        rows, columns = nearest_pixels(image.shape, Bbox(magnification * place.get_points()), shown)
        scaled = as_bytes(image.take(rows, axis=0).take(columns, axis=1))
        return scaled, shown.x0 / magnification, shown.y0 / magnification, IdentityTransform()
