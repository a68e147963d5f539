"""Coordinate systems, and the equal-area plane on which a map is solved."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pyproj
from pyproj import CRS, Transformer

from epifem.arrays import Floats
from epifem.gis.local import Unusable

LON_LAT = "OGC:CRS84"
EARTH_RADIUS = 6371.0

# With the network on, PROJ would fetch datum grids, and a result would depend on getting them.
pyproj.network.set_network_enabled(False)


@dataclass(frozen=True)
class Plane:
    """Lambert's azimuthal equal-area projection of WGS 84 about a point, in kilometres."""

    lon: float
    lat: float

    @classmethod
    def around(cls, places: Floats) -> "Plane":
        """The plane about the middle, to 0.01°, of the box that holds some lon/lat points."""
        lons = np.unique(places[:, 0] % 360)
        gaps = np.diff(lons, append=lons[0] + 360)
        east, span = lons[gaps.argmax()], 360 - gaps.max()  # the box may span the date line
        lon, lat = (
            (east - span / 2 + 180) % 360 - 180,
            (places[:, 1].min() + places[:, 1].max()) / 2,
        )
        if span > 270 and abs(lat) > 55:
            return cls(0.0, math.copysign(90.0, lat))
        return cls(round(float(lon), 2), round(float(lat), 2))

    def crs(self, unit: str = "km") -> str:
        return f"+proj=laea +lat_0={self.lat} +lon_0={self.lon} +datum=WGS84 +units={unit} +no_defs"

    def project(self, points: Floats, crs: str = LON_LAT) -> Floats:
        """Where points of another system are on the plane."""
        return convert(points, crs, self.crs())

    def unproject(self, points: Floats, crs: str = LON_LAT) -> Floats:
        return convert(points, self.crs(), crs)


def distortion(distance: float) -> float:
    """The greatest relative error of a length, this far from the centre of a plane."""
    return 1 / math.sqrt(max(1 - (distance / (2 * EARTH_RADIUS)) ** 2, 1e-12)) - 1


def convert(points: Floats, source: str, target: str) -> Floats:
    """Points, east before north, in another system. Those that it lacks become infinite."""
    return np.stack(_transformer(source, target).transform(points[..., 0], points[..., 1]), -1)


@lru_cache(maxsize=64)
def _transformer(source: str, target: str) -> Transformer:
    try:
        return Transformer.from_crs(system(source), system(target), always_xy=True)
    except pyproj.exceptions.ProjError:
        raise Unusable(
            "has a coordinate system that is not of the Earth. Export it anew."
        ) from None


@lru_cache(maxsize=64)
def system(crs: str) -> CRS:
    try:
        return CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise Unusable(
            f'is said to be in "{crs[:60]}", an unknown coordinate system. Name one as in '
            'crs = "EPSG:4326".'
        ) from None


def agreed_crs(declared: str | None, given: str | None, point: Floats) -> str | None:
    """A file's own system, or else the one that the study gives. They must agree at a point."""
    if declared is None or given is None:
        return declared or given
    own, other = (convert(point, crs, LON_LAT) for crs in (declared, given))
    if not np.allclose(own, other, rtol=0, atol=1e-3):
        raise Unusable(
            f'declares its own coordinate system, "{system(declared).name}". Remove `crs`, which '
            "is for files that declare none: epifem chooses the projection itself."
        )
    return declared


def fits_lon_lat(points: Floats) -> bool:
    """Whether points could be longitudes, from −180 to 180 or from 0 to 360, and latitudes."""
    return bool((np.abs(points) <= [360.001, 90.001]).all())
