"""Zion National Park for the peers: in km from the first case, on the raster's own UTM plane.

That plane keeps the park's area to 4e-6.
"""

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio import features, warp

_BETA = np.array([0, 0, 1, 0.3, 2, 1.2, 1, 1, 2.5])  # by class of land cover
_FIRST_CASE = ([-112.96], [37.25])


@dataclass(frozen=True)
class Park:
    """`x` and `y` are the edges of the pixels, and the arrays are indexed in that order."""

    outline: Any
    x: Any
    y: Any
    beta: Any
    is_inside: Any


def read_park() -> Park:
    data = Path(os.environ["EPIFEM_TEST_DATA"])
    shape = json.loads((data / "outlines/zion.geojson").read_text())["features"][0]["geometry"]
    with rasterio.open(data / "rasters/zion_nlcd.tif") as raster:
        shape = warp.transform_geom("OGC:CRS84", raster.crs, shape)
        origin = np.ravel(warp.transform("OGC:CRS84", raster.crs, *_FIRST_CASE))
        window = features.geometry_window(raster, [shape])
        cover, frame = raster.read(1, window=window), raster.window_transform(window)
    is_inside = features.geometry_mask([shape], cover.shape, frame, invert=True)
    return Park(
        (np.reshape(shape["coordinates"], (-1, 2)) - origin) / 1000,
        (frame.c + frame.a * np.arange(cover.shape[1] + 1) - origin[0]) / 1000,
        (frame.f + frame.e * np.arange(cover.shape[0] + 1) - origin[1])[::-1] / 1000,
        _BETA.take(cover, mode="clip")[::-1].T,
        is_inside[::-1].T,
    )
