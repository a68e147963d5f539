"""How a raster's pixels lie on a habitat, and which of them lie under it."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from epifem.arrays import Floats, Indices, read_only
from epifem.ceilings import MAX_PIXELS
from epifem.gis.grids.pixel_grid import PixelGrid
from epifem.gis.local import Unusable
from epifem.gis.plane import Plane, agreed_crs, fits_lon_lat, is_geographic, parse_crs

# The habitat's box is found in the raster by a grid of points with so many intervals on a side.
# More follow a curved outline better, and cost more projections.
_INTERVALS = 64
_MEASURED_CELL = 20  # the row and the column of that grid at which a pixel's size is measured
# The window is wider than that grid by some pixels, and by its width over a divisor. A wider margin
# is surer to hold all of the habitat, and costs memory.
_MARGIN_PIXELS = 2
_MARGIN_DIVISOR = 50
_FAR = 1e30  # where a point is put that the raster's coordinate system does not cover
# A pixel's area is that of a polygon with so many edges along each of its sides. More follow the
# curved sides of a large pixel better.
_EDGES_PER_SIDE = 8


@dataclass(frozen=True)
class Georeference:
    """A georeference says how a raster's pixels lie on the habitat.

    Attributes:
        inverse: The six coefficients of the affine map from the raster's coordinates to its pixels.
        crs: The raster's coordinate system, if it has one.
        plane: The plane of a habitat that is a map. With none, both have the same coordinates.
        west: The longitude from which those of a raster in degrees run for 360°, on a map.
        seam: The width of a raster of the whole world, if the habitat lies across its two sides.
            The columns of its left half are then counted on from its right side.
    """

    inverse: tuple[float, ...]
    crs: str | None
    plane: Plane | None
    west: float | None
    seam: int | None = None

    def pixels(self, points: Floats) -> Floats:
        """Return the column and the row, with their fractions, at some `points` of the habitat."""
        if self.plane and self.crs:
            points = self.plane.unproject(points, self.crs)
        x, y = np.nan_to_num(points, nan=_FAR, posinf=_FAR, neginf=-_FAR).T
        if self.west is not None:
            x = self.west + (x - self.west) % 360
        a, b, c, d, e, f = self.inverse
        columns = a * x + b * y + c
        if self.seam:
            columns = np.where(columns < self.seam / 2, columns + self.seam, columns)
        return np.column_stack([columns, d * x + e * y + f])

    def points(self, pixels: Floats) -> Floats:
        """Return the points of the habitat at some columns and rows. It undoes `pixels`."""
        if self.seam:
            pixels = pixels - (pixels[..., :1] > self.seam) * [self.seam, 0]
        affine = np.reshape(self.inverse, (2, 3))
        points = (pixels - affine[:, 2]) @ np.linalg.inv(affine[:, :2]).T
        return self.plane.project(points, self.crs) if self.plane and self.crs else points

    def areas(self, corners: Floats) -> Floats:
        """Return the area on the habitat of the pixel that starts at each column and row."""
        along = np.arange(_EDGES_PER_SIDE) / _EDGES_PER_SIDE
        around = np.r_[along, 1 + 1j * along, 1 + 1j - along, 1j - 1j * along]
        if self.seam:
            corners = corners % [self.seam, np.inf]
        outlines = corners[..., None, :] + np.column_stack([around.real, around.imag])
        rings = replace(self, seam=None).points(outlines)
        with np.errstate(invalid="ignore"):  # a pixel may reach beyond a pole
            rings = (rings - rings[..., :1, :]) @ [1, 1j]
            return np.abs((rings.conj() * np.roll(rings, -1, axis=-1)).imag.sum(axis=-1)) / 2


@dataclass(frozen=True, eq=False)
class Footprint:
    """The rectangle of a raster's pixels that holds a habitat.

    Attributes:
        frame: How the raster lies on the habitat.
        low: The column and the row at which the rectangle starts.
        high: Those before which it ends.
        pixel: The side of a square that has a pixel's area on the habitat.
    """

    frame: Georeference
    low: Indices
    high: Indices
    pixel: float


def footprint(
    grid: PixelGrid, crs: str | None, plane: Plane | None, box: tuple[float, ...]
) -> Footprint:
    """Find the pixels of an open raster that lie under a habitat, or raise `Unusable`.

    Args:
        grid: The raster.
        crs: The coordinate system of a file that declares none.
        plane: The plane of the habitat, if that is a map.
        box: The left, bottom, right and top of the habitat.
    """
    frame, points = _georeference(grid, crs, plane), _grid_over(box)
    places = frame.pixels(points)
    size = width, height = grid.size
    columns = np.sort(places[:, 0])
    if plane and columns[0] > -1 and columns[-1] < width + 1 and np.diff(columns).max() > width / 2:
        frame = replace(frame, seam=width)
        places = frame.pixels(points)
        size = 2 * width, height
    if (places.max(axis=0) <= 0).any() or (places.min(axis=0) >= size).any():
        hint = "Check its `crs`." if plane else f"The habitat spans {_shown_box(box)}."
        spans = _shown_box(_bounds(grid).ravel())
        raise Unusable(f"lies outside the habitat: it spans {spans}. {hint}")
    margin = _MARGIN_PIXELS + np.ptp(places, axis=0) / _MARGIN_DIVISOR
    low = np.clip(places.min(axis=0) - margin, 0, size).astype(int)
    high = np.clip(places.max(axis=0) + margin, 0, size).astype(int)
    count = math.prod((high - low).tolist())
    if count > MAX_PIXELS:
        raise Unusable(f"has {count:.1e} pixels under the habitat. Make it coarser in a GIS.")
    return Footprint(frame, read_only(low), read_only(high), _pixel_size(places, box))


def _bounds(grid: PixelGrid) -> Floats:
    """Return the lowest and the highest corner of a raster, in its own coordinates."""
    width, height = grid.size
    corners = np.array([[0, 0, 1], [width, 0, 1], [0, height, 1], [width, height, 1]])
    places = corners @ grid.affine.T
    return np.array([places.min(axis=0), places.max(axis=0)])


def _georeference(grid: PixelGrid, requested: str | None, plane: Plane | None) -> Georeference:
    """Find how an open raster lies on the habitat. `requested` is the study's `crs`."""
    if np.linalg.det(grid.affine[:, :2]) == 0 or (plane and not grid.is_placed):
        raise Unusable("does not say where its pixels lie. Export it as a GeoTIFF from a GIS.")
    corners = _bounds(grid)
    crs = agreed_crs(grid.crs, requested, corners.mean(axis=0))
    if plane and crs is None:
        fix = '"EPSG:4326", for longitude and latitude' if fits_lon_lat(corners) else '"EPSG:…"'
        raise Unusable(f"declares no coordinate system. Add crs = {fix}.")
    west, affine = None, grid.affine
    if is_geographic(crs) and plane:  # the seam goes where the raster is not
        west = corners[:, 0].mean() - 180
    elif crs and plane and grid.metres:
        affine = affine * grid.metres / parse_crs(crs).axis_info[0].unit_conversion_factor
    # This is the inverse by Cramer's rule.
    (a, b, c), (d, e, f) = affine.tolist()
    linear = np.array([[e, -b], [-d, a]]) * (1 / (a * e - b * d))
    inverse = np.column_stack([linear, -c * linear[:, 0] - f * linear[:, 1]])
    return Georeference(tuple(inverse.ravel().tolist()), crs, plane, west)


def _grid_over(box: tuple[float, ...]) -> Floats:
    """Return the points of a regular grid over a box, row by row."""
    left, bottom, right, top = box
    count = _INTERVALS + 1
    x, y = np.meshgrid(np.linspace(left, right, count), np.linspace(bottom, top, count))
    return np.column_stack([x.ravel(), y.ravel()])


def _pixel_size(places: Floats, box: tuple[float, ...]) -> float:
    """Estimate a pixel's side on the habitat, from the places of the grid over its box."""
    grid = places.reshape(_INTERVALS + 1, _INTERVALS + 1, 2)
    k = _MEASURED_CELL
    pixels_in_cell = abs(np.linalg.det([grid[k, k + 1] - grid[k, k], grid[k + 1, k] - grid[k, k]]))
    left, bottom, right, top = box
    cell_area = (right - left) * (top - bottom) / _INTERVALS**2
    return math.sqrt(cell_area / (pixels_in_cell or 1.0))


def _shown_box(sides: Any) -> str:
    return "({:.7g}, {:.7g}) to ({:.7g}, {:.7g})".format(*sides)
