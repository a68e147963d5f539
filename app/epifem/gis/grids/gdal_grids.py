"""Opening a GeoTIFF or an ESRI ASCII grid, through Rasterio."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from epifem.gis.gaps import is_missing
from epifem.gis.grids.pixel_grid import PixelGrid
from epifem.gis.local import (
    LocalFile,
    Unusable,
    beside,
    isolated,
    prepare_gdal,
    shown,
    side_endings,
)

# Each is opened by its own driver alone, since others, such as VRT's, read from a network.
DRIVERS = {".tif": "GTiff", ".tiff": "GTiff", ".asc": "AAIGrid"}
_TIFF_CODES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
# The bytes of a file's blocks that GDAL keeps. By default they are a share of the machine's memory.
_BLOCK_CACHE = 64_000_000
# In an ASCII grid, a word is whatever is neither a number nor the name of a line of the header.
_WORD = re.compile(
    r"(?<!\S)(?![-+]?[.,]?\d|ncols|nrows|[xy]ll|cellsize|d[xy]\s|nodata)\S+", re.IGNORECASE
)
_GAP = "-3e38"  # this is too large to be a datum


@contextmanager
def opened_by_gdal(file: LocalFile) -> Iterator[PixelGrid]:
    """Open a `file` with its side files, and turn any failure to read it into `Unusable`."""
    prepare_gdal()
    import rasterio  # slow to import, and GDAL must be prepared first

    mask = beside(file.path, f"{file.path.suffix}.msk")
    endings = side_endings(file.path)
    # GDAL writes a mask as a TIFF, but would open it with any driver.
    if mask and not LocalFile.at(mask).read(4).startswith(_TIFF_CODES):
        endings = tuple(ending for ending in endings if not ending.endswith(".msk"))
    with (
        isolated(file.path, endings) as link,
        warnings.catch_warnings(action="ignore"),
    ):
        if file.suffix == ".asc":
            _write_with_numbers_only(file, link)
        try:
            with (
                rasterio.Env(AAIGRID_DATATYPE="Float64", GDAL_CACHEMAX=_BLOCK_CACHE),
                rasterio.open(link, driver=DRIVERS[file.suffix]) as raster,
            ):
                yield _grid(raster)
        except rasterio.errors.RasterioError:
            raise _damaged(file) from None


def _damaged(file: LocalFile) -> Unusable:
    kind = "an ESRI ASCII grid" if file.suffix == ".asc" else "a GeoTIFF"
    return Unusable(f"is damaged, or is not {kind}. Export it again.")


def _write_with_numbers_only(file: LocalFile, link: Path) -> None:
    """Replace the link to an ASCII grid by a copy with a number for each word such as NA.

    GDAL would read any word as 0.
    """
    text = file.text().rstrip("\x1a")  # with which DOS ends a file
    if not re.search(r"(?i)\bncols\b", text):
        raise _damaged(file)

    def number(word: re.Match[str]) -> str:
        if is_missing(word[0]) or word[0].lower().lstrip("+-") in ("inf", "infinity"):
            return _GAP
        line = text.count("\n", 0, word.start()) + 1
        raise Unusable(
            f'has "{shown(word[0])}" in line {line}, where a number belongs. Correct it.'
        )

    link.unlink()
    link.write_text(_WORD.sub(number, text), "utf-8")


def _grid(raster: Any) -> PixelGrid:
    """Describe an open raster. A last band of opacities is its mask, and not one of its bands."""
    has_alpha = raster.count == 2 and raster.colorinterp[-1].name == "alpha"
    is_by_pixel = raster.profile.get("interleave") == "pixel"
    return PixelGrid(
        size=(raster.width, raster.height),
        count=raster.count - has_alpha,
        affine=np.reshape(raster.transform[:6], (2, 3)),
        crs=raster.crs.to_wkt() if raster.crs else None,
        read=partial(_read, raster),
        scalings=list(zip(raster.scales, raster.offsets, strict=True)),
        block=(raster.count if is_by_pixel else 1, *raster.block_shapes[0]),
        is_placed=not raster.transform.is_identity,
    )


def _read(raster: Any, bands: range, rows: slice, columns: slice) -> Any:
    """Read a block, with GDAL's mask. Where a mask stands in for nodata, GDAL leaves that out."""
    window = (rows.start, rows.stop), (columns.start, columns.stop)
    block = raster.read(list(bands), window=window, masked=True)
    if raster.nodata is not None:
        block[block.data == raster.nodata] = np.ma.masked
    return block
