"""A temporary copy of a part of a raster, from which a few of its bands are quick to read.

A file may keep all the bands of each pixel together. Reading some of them then costs as much as
reading all, so a long stack would take a time that grows as the square of its length.
"""

import itertools
import math
import os
from tempfile import TemporaryFile
from typing import Any

import numpy as np

from epifem.gis.grids.pixel_grid import PixelGrid

# A tile is made of whole blocks of the file, up to about this many values in all of its bands. More
# cost memory, and fewer cost calls.
_TILE_VALUES = 8_000_000


class Spool:
    """The copy of some `rows` and `columns` of a `grid`, in a file that goes when this object does.

    Tile by tile, it holds the values and then the mask, each band by band.
    """

    def __init__(self, grid: PixelGrid, rows: slice, columns: slice) -> None:
        self._file = TemporaryFile()  # noqa: SIM115
        self._count = grid.count
        self._shape = rows.stop - rows.start, columns.stop - columns.start
        self._tiles: list[tuple[int, slice, slice]] = []
        _, height, width = grid.block
        width *= min(_times(grid.count * height * width), math.ceil(grid.size[0] / width))
        height *= _times(grid.count * height * width)
        for tile in itertools.product(_cut(rows, height), _cut(columns, width)):
            block = grid.read(range(1, grid.count + 1), *tile)
            self._kind = block.dtype
            self._tiles.append((self._file.tell(), _from(rows, tile[0]), _from(columns, tile[1])))
            self._file.write(block.data.tobytes())
            self._file.write(np.ma.getmaskarray(block).tobytes())
        self._file.flush()

    def read(self, bands: range) -> Any:
        """Return some `bands`, which count from 1, as a masked array."""
        values = np.empty((len(bands), *self._shape), self._kind)
        mask = np.empty(values.shape, bool)
        for start, rows, columns in self._tiles:
            for array in (values, mask):
                part = array[:, rows, columns]
                size = part[0].nbytes
                raw = os.pread(self._file.fileno(), part.nbytes, start + (bands.start - 1) * size)
                part[...] = np.frombuffer(raw, array.dtype).reshape(part.shape)
                start += self._count * size
        return np.ma.MaskedArray(values, mask)

    def __del__(self) -> None:
        self._file.close()


def _times(values: int) -> int:
    """Return how many times so many values fit in a tile, and at least 1."""
    return max(_TILE_VALUES // values, 1)


def _cut(span: slice, step: int) -> list[slice]:
    """Cut a span at the multiples of a step."""
    cuts = [span.start, *range((span.start // step + 1) * step, span.stop, step), span.stop]
    return list(itertools.starmap(slice, itertools.pairwise(cuts)))


def _from(whole: slice, part: slice) -> slice:
    """Count a part from the start of the whole."""
    return slice(part.start - whole.start, part.stop - whole.start)
