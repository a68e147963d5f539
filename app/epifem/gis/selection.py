"""The features that a study asks for, on its plane, repaired where they need it.

Features are read, filtered by `where` and split into single parts. Invalid polygons are repaired in
the file's own coordinates, and then all are projected. Whatever changes the user's data leaves a
note, which becomes a warning. What cannot be used raises `Unusable`.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import shapely

from epifem.arrays import Floats, Mask
from epifem.gis.attributes import FeatureTable, Shapes, Where, of_dimension
from epifem.gis.geodesics import densified, holds_far_side, near_side, unwrapped
from epifem.gis.local import TABLE_SUFFIXES, LocalFile, Unusable
from epifem.gis.plane import (
    LON_LAT,
    Plane,
    agreed_crs,
    convert,
    distortion,
    fits_lon_lat,
    is_geographic,
    parse_crs,
)
from epifem.gis.tables.places import read_places
from epifem.gis.vector import read_table
from epifem.remarks import weighed

# An edge is projected in pieces of at most so many metres. Shorter ones follow its image better,
# with more vertices.
_LONGEST_PIECE = 10_000.0
# A point this far off the land, as a share of the land's extent, counts as on it. More forgives
# coarser outlines, and also more mistaken points.
_OFFSHORE = 2e-3
# Gaps between neighbouring features up to this share of the extent are closed as flaws. More mends
# sloppier files, and may close a true strait.
_CRACK = 2e-5
# Closing counts only if it changes the number of parts, or shortens the boundary by this share.
# Less would find shorter cracks, and would alter sound outlines more often.
_CRACK_LENGTH = 1e-3
# These keep notes on trifles from the user. Lower values give more notes.
_NOTABLE_GAIN = 1e-7  # of the area, that closing cracks adds
_NOTABLE_DISTORTION = 0.01  # of lengths on the plane
# More entries in the caches save reading, and cost memory.
_REMEMBERED_LANDS = 8
_REMEMBERED_SELECTIONS = 32


@dataclass(frozen=True)
class Selection:
    """A selection says which features of a `file` a study asks for.

    `crs` is the coordinate system of a file that declares none. `where` lists columns with the
    values to keep, and `layer` names one of several layers or maps in the file.
    """

    file: LocalFile
    crs: str | None = None
    where: Where = ()
    layer: str | None = None


@dataclass(frozen=True, eq=False)
class Features:
    """A `table` of single points, lines and polygons comes with `notes` on what was changed."""

    table: FeatureTable
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Land:
    """The land is a habitat as its file has it, in all its detail.

    `outline` is a Shapely polygon or multipolygon, in km on the `plane` that fits it. `notes` say
    what was changed.
    """

    outline: Any
    plane: Plane
    notes: tuple[str, ...]

    @property
    def bounds(self) -> Floats:
        """The lowest and the highest corner of the box around the outline."""
        return np.reshape(self.outline.bounds, (2, 2))

    def distance_offshore(self, point: tuple[float, ...]) -> float:
        """Return how far a `point` is off the land, or 0 if a coarse outline would explain that."""
        gap = float(self.outline.distance(shapely.Point(point)))
        return gap if gap > _OFFSHORE * np.ptp(self.bounds, axis=0).max() else 0.0


@lru_cache(maxsize=_REMEMBERED_LANDS)
def read_land(selection: Selection) -> Land:
    """Return the union of the polygons in a `selection`, on a plane about their middle."""
    name = selection.file.path.name
    table = _selected(read_table(selection.file, selection.layer), selection)
    crs, notes = _crs_of(table, selection)
    areas = _areas(table.shapes)
    places = convert(shapely.get_coordinates(areas), crs, LON_LAT)
    _require_placed(places)
    plane = Plane.around(places)
    features = _repaired(FeatureTable.of(areas, [{}] * len(areas)), crs, plane, name)
    notes += features.notes
    polygons = of_dimension(features.table.shapes, 2)
    if not len(polygons):
        raise Unusable("has only polygons of no area. Check their coordinates.")
    if is_geographic(crs) and holds_far_side(polygons, plane.lon, plane.lat).any():
        raise Unusable("reaches around the world, so no plane can hold it. Choose with `where`.")
    # Neighbours are joined where their edges still coincide, and again if the date line parts them.
    parts = _projected(of_dimension(shapely.union_all(polygons), 2), crs, plane)
    outline = shapely.union_all(parts)
    if len(polygons) > 1:
        outline, closing_notes = _without_cracks(outline, name)
        notes += closing_notes
    shapely.prepare(outline)
    error = distortion(np.linalg.norm(shapely.get_coordinates(outline), axis=1).max())
    if error > _NOTABLE_DISTORTION:
        notes += (f"{name} is so large that lengths on its plane are off by up to {error:.0%}.",)
    return Land(outline, plane, notes)


@lru_cache(maxsize=_REMEMBERED_SELECTIONS)
def read_features(selection: Selection, plane: Plane | None) -> Features:
    """Return the features in a `selection`, on a `plane` or else in the file's own coordinates."""
    name = selection.file.path.name
    notes: tuple[str, ...] = ()
    if selection.file.suffix in TABLE_SUFFIXES:
        table, notes = read_places(selection.file, selection.crs, plane)
    else:
        table = read_table(selection.file, selection.layer)
    table = _selected(table, selection)
    if plane is None:
        features = _repaired(table, None, None, name)
        return Features(features.table, notes + features.notes)
    crs, crs_notes = _crs_of(table, selection)
    notes += crs_notes
    features = _repaired(table, crs, plane, name)
    table = features.table
    if is_geographic(crs):
        table = table.split(near_side(table.shapes, plane.lon, plane.lat))
    return Features(table.split(_projected(table.shapes, crs, plane)), notes + features.notes)


@lru_cache(maxsize=_REMEMBERED_SELECTIONS)
def read_lines(selection: Selection, plane: Plane | None) -> tuple[Any, tuple[str, ...]]:
    """Return the lines in a `selection`, each as a tuple of points, and any notes on them.

    The points are on the `plane`, or with none in the file's own coordinates.
    """
    features = read_features(selection, plane)
    lines = shapely.remove_repeated_points(of_dimension(features.table.shapes, 1))
    lines = lines[shapely.length(lines) > 0]
    if not len(lines):
        raise Unusable("holds no lines. Give the roads' centre lines.")
    notes = features.notes
    if polygons := (shapely.get_dimensions(features.table.shapes) == 2).sum():
        name = selection.file.path.name
        notes += (f"{name} has {polygons} polygon(s) too, which are not taken as roads.",)
    vertices = (shapely.get_coordinates(line).tolist() for line in lines)
    return tuple(tuple(map(tuple, points)) for points in vertices), notes


def _selected(table: FeatureTable, selection: Selection) -> FeatureTable:
    """Keep the selected features, each split into its single points, lines and polygons."""
    table = table.matching(selection.where)
    table = table.split(table.shapes)
    if not len(table.shapes):
        raise Unusable("holds no points, lines or polygons. Check the file.")
    return table


def _areas(shapes: Shapes) -> Shapes:
    """Return the polygons, or else what closed lines surround, as in a traced outline."""
    polygons = of_dimension(shapes, 2)
    if len(polygons):
        return polygons
    enclosed = shapely.build_area(shapely.union_all(of_dimension(shapes, 1)))
    if enclosed.is_empty:
        raise Unusable("holds points or lines, but no polygon. Give the habitat's outline.")
    return of_dimension(enclosed, 2)


def _crs_of(table: FeatureTable, selection: Selection) -> tuple[str, tuple[str, ...]]:
    """Return the coordinate system of some features, and a note if their points belie it."""
    points = shapely.get_coordinates(table.shapes)
    crs = agreed_crs(table.crs, selection.crs, points[0])
    is_geojson = selection.file.suffix in (".geojson", ".json")
    if crs is None and not is_geojson:
        guess = "longitude and latitude" if fits_lon_lat(points) else "the code of its projection"
        code = "4326" if fits_lon_lat(points) else "…"
        raise Unusable(f'declares no coordinate system. Add crs = "EPSG:{code}", for {guess}.')
    crs = crs or LON_LAT  # GeoJSON's default
    if is_geographic(crs) and not fits_lon_lat(points):
        x, y = points[np.abs(points[:, 1]).argmax()]
        fix = 'Name its system, as in crs = "EPSG:32618".'
        if fits_lon_lat(points[:, ::-1]):
            fix = "Its latitudes seem to come first: swap them."
        raise Unusable(f"has the point ({x:g}, {y:g}), not a longitude and a latitude. {fix}")
    if is_geojson and not table.crs and not is_geographic(crs) and fits_lon_lat(points):
        return crs, (
            f"{selection.file.path.name} seems to hold longitudes and latitudes, but `crs` says "
            "otherwise. If it does, remove `crs`.",
        )
    return crs, ()


def _require_placed(points: Floats) -> None:
    if not np.isfinite(points).all():
        raise Unusable("has points that its coordinate system does not cover. Check `crs`.")


def _repaired(table: FeatureTable, crs: str | None, plane: Plane | None, name: str) -> Features:
    """Make all polygons valid, in the file's own coordinates, with a note if any was not.

    The plane serves only to give their area in the note, and `name` is that of the file.
    """
    shapes = unwrapped(table.shapes) if is_geographic(crs) else table.shapes.copy()
    faulty = _is_invalid_polygon(shapes)
    reasons = shapely.is_valid_reason(shapes[faulty])
    drawn_areas = shapely.area(shapes)
    shapes[faulty] = _made_valid(shapes[faulty])
    repaired_areas = shapely.area(shapes)
    table = table.split(shapes)
    if not len(reasons):
        return Features(table)
    # A reason reads like "Self-intersection[8.1 47.2]".
    fault, _, place = reasons[0].rstrip("]").partition("[")
    where = ", ".join(f"{float(x):.8g}" for x in place.split())
    area = shapely.area(_projected(of_dimension(shapes[faulty], 2), crs, plane)).sum()
    unit = " km²" if plane else ""
    note = (
        f"{name}: {len(reasons)} invalid polygon(s) were repaired, the first with "
        f"{fault.lower()} at ({where}). They now cover {area:.6g}{unit}."
    )
    change = np.abs(repaired_areas - drawn_areas).sum()
    share = change / repaired_areas.sum() if repaired_areas[faulty].all() else 1.0
    return Features(table, (weighed(note, share),))


def _projected(shapes: Shapes, crs: str | None, plane: Plane | None) -> Shapes:
    """Project single shapes to a plane, if there is one, with their long edges cut short."""
    if not (plane and crs):
        return shapes
    if is_geographic(crs):
        shapes = densified(shapes)
    else:
        longest = _LONGEST_PIECE / parse_crs(crs).axis_info[0].unit_conversion_factor
        shapes = shapes.copy()
        is_long = shapely.length(shapes) > longest
        shapes[is_long] = shapely.segmentize(shapes[is_long], longest)
    shapes = shapely.transform(shapes, lambda points: plane.project(points, crs))
    _require_placed(shapely.get_coordinates(shapes))
    grazing = _is_invalid_polygon(shapes)  # edges that all but touched may now cross
    shapes[grazing] = _made_valid(shapes[grazing])
    return shapes


def _is_invalid_polygon(shapes: Shapes) -> Mask:
    return np.asarray(~shapely.is_valid(shapes) & (shapely.get_dimensions(shapes) == 2))


def _made_valid(polygons: Shapes) -> Shapes:
    return shapely.make_valid(polygons, method="structure", keep_collapsed=False)


def _without_cracks(outline: Any, name: str) -> tuple[Any, tuple[str, ...]]:
    """Close the hairline gaps between neighbouring features, which would stop all movement.

    This is a morphological closing: the outline is grown and then shrunk by the same distance,
    which fills every gap narrower than twice that. A note gives the area that was gained.
    """
    distance = _CRACK * math.dist(outline.bounds[:2], outline.bounds[2:]) / 2
    closed = outline.buffer(distance, join_style="mitre").buffer(-distance, join_style="mitre")
    has_same_parts = shapely.get_num_geometries(outline) == shapely.get_num_geometries(closed)
    if has_same_parts and outline.length - closed.length < _CRACK_LENGTH * outline.length:
        return outline, ()
    gained = closed.area - outline.area
    if gained <= _NOTABLE_GAIN * outline.area:
        return closed, ()
    metres = 2000 * distance  # twice the distance, which is in km
    return closed, (
        f"{name}: gaps under {metres:.2g} m wide were closed, which adds {gained:.3g} km².",
    )
