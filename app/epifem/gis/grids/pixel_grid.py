"""What an open raster offers, whatever its format."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from epifem.arrays import Floats

type BandTimes = list[float] | list[datetime] | None


@dataclass(frozen=True, eq=False)
class PixelGrid:
    """A grid of pixels in an open file, with one or more bands, which count from 1.

    Attributes:
        size: The numbers of its columns and of its rows.
        count: The number of its bands.
        affine: The two rows of the map from a column, a row and 1 to its coordinates.
        crs: Its coordinate system, if it declares one.
        read: A function of some bands, rows and columns, which returns a masked array of those.
        scalings: For each band, the factor and the offset that turn a stored number into a value.
        block: The numbers of bands, rows and columns that the file keeps together.
        times: A function that returns the time of each band, or None if the file does not say.
        is_placed: Whether the file says where its pixels lie.
        metres: The length of a unit of its coordinates, if the file gives that apart from `crs`.
    """

    size: tuple[int, int]
    count: int
    affine: Floats
    crs: str | None
    read: Callable[[range, slice, slice], Any]
    scalings: list[tuple[float, float]]
    block: tuple[int, int, int]
    times: Callable[[], BandTimes] = lambda: None
    is_placed: bool = True
    metres: float | None = None
