"""What `inside` and `distance` look at: a layer, or a road or a region of the mesh.

Nothing here changes once it is made, so studies can share it. A study names a `MeshPart`, and each
problem replaces that by the `MeshedPart` of the mesh on which it is solving.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from types import MappingProxyType

import numpy as np
import shapely

from epifem.arrays import Floats, Indices
from epifem.ceilings import MAX_MAPS
from epifem.gis.areas import Figure, ashore
from epifem.gis.attributes import Shapes
from epifem.gis.selection import Land, Selection, read_features

# This many layers stay in memory, since a sweep meets the same ones at every point.
_REMEMBERED = 64
# A point is on a region of a line if it is off by no more than this share of its coordinates.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Layer:
    """A named `figure` on the reference habitat.

    On a map, a point off the `land` counts as inside if the nearest land does. A layer with a
    `key` has `features`: the single points, lines and polygons under each name, on the habitat.
    """

    name: str
    figure: Figure
    land: Land | None = None
    features: Mapping[str, Shapes] | None = None

    pixel = None
    is_counts = False
    from_mesh = False

    @property
    def polygons(self) -> Shapes:
        """The parts of the figure that have an area."""
        return self.figure.polygons

    def at(self, points: Floats) -> Floats:
        """Return 1 at the reference points that are inside, and 0 at the others."""
        return self.figure.holds(ashore(self.land.outline, points) if self.land else points)

    def offsets(self, points: Floats) -> Floats:
        """Return the vector to each reference point from the nearest point of the figure."""
        return self.figure.offsets(points)


@lru_cache(maxsize=_REMEMBERED)
def file_layer(name: str, selection: Selection, land: Land | None, key: str | None) -> Layer:
    """Make a named layer of the features selected from a file, which a column `key` may name."""
    table = read_features(selection, land.plane if land else None).table
    features = None if key is None else MappingProxyType(table.grouped(key))
    return Layer(name, Figure(table.shapes), land, features)


@lru_cache(maxsize=_REMEMBERED)
def drawn_layer(name: str, points: tuple[tuple[float, ...], ...], land: Land | None) -> Layer:
    """Make a named layer of one point, of the line between two, or of the polygon of more."""
    make = {1: shapely.Point, 2: shapely.LineString}.get(len(points), shapely.Polygon)
    return Layer(name, Figure(np.array([make(points)])), land)


@dataclass(frozen=True)
class MeshPart:
    """A road or a region as a study names it. It has no place until there is a mesh."""

    name: str

    from_mesh = True


class MeshedPart(Layer):
    """A road or a region, where it lies on one mesh."""

    from_mesh = True

    def at(self, points: Floats) -> Floats:
        """Return 1 at the reference points that are in the region, and 0 at the others."""
        if len(self.polygons):
            return self.figure.holds(points)
        is_on_line = np.abs(self.offsets(points)) <= _ROUNDING * np.abs(points)
        return np.asarray(is_on_line.all(axis=1), float)


def meshed_part(name: str, shapes: Shapes) -> MeshedPart:
    """Make a named part of a mesh from its shapes.

    Meshes on which it has the same shapes get the same object, so that they share the symbolic
    work on the formulas that read it.
    """
    return _meshed_part(name, tuple(shapely.to_wkb(shapes)))


@lru_cache(maxsize=_REMEMBERED)
def _meshed_part(name: str, encoded: tuple[bytes, ...]) -> MeshedPart:
    return MeshedPart(name, Figure(shapely.from_wkb(np.array(encoded, object))))


@dataclass(frozen=True)
class StandIn:
    """What `check` reads in place of a raster or a road, in a study that has no habitat.

    Its value is 1 everywhere, and distances are from the origin.
    """

    name: str

    count = MAX_MAPS + 1

    def at(self, points: Floats) -> Floats:
        """Return 1 at each point."""
        return np.ones(len(points))

    def pixels_at(self, points: Floats) -> Indices:
        """Return the same pixel of a stack for each point."""
        return np.zeros(len(points), int)

    def read(self, number: int, pixels: Indices) -> Floats:
        """Return 1 for each pixel, in the map of any number."""
        return np.ones(len(pixels))

    def offsets(self, points: Floats) -> Floats:
        """Return the vector to each point from the origin."""
        return points
