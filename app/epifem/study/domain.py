"""Reading [domain]: the reference habitat, as a description that has no mesh yet."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from epifem.errors import suggestion
from epifem.keys import Key
from epifem.study.schema.data_keys import FeaturesSection
from epifem.study.schema.habitat_keys import DomainSection
from epifem.study.schema.kinds_of_value import LonLat, Written
from epifem.study.scope import Scope

if TYPE_CHECKING:
    from epifem.gis.selection import Land

type Point = tuple[float, ...]
type Ring = tuple[Point, ...]  # the corners of a polygon or of a line, in order

SIDES = ("left", "right", "bottom", "top")  # the names of the sides of a habitat's box


@dataclass(frozen=True)
class Interval:
    """An interval is a habitat of one dimension, between the two ends in `x`.

    If `periodic` holds the axis 0, those ends are joined, so that it is a ring.
    """

    x: Point
    periodic: tuple[int, ...] = field(default=(), kw_only=True)


@dataclass(frozen=True)
class SemiInfinite(Interval):
    """Ever larger cells continue this interval to a `tail`, which stands for infinity."""

    tail: float


@dataclass(frozen=True)
class Polygon:
    """A polygon has an `outline` and perhaps `holes`. A rectangle is a polygon too.

    `periodic` holds the axes along which the opposite sides of a rectangle are joined.
    """

    outline: Ring
    holes: tuple[Ring, ...] = ()
    periodic: tuple[int, ...] = field(default=(), kw_only=True)


@dataclass(frozen=True)
class HalfPlane(Polygon):
    """This rectangle stands in for y > 0. All its sides but the bottom are artificial."""


@dataclass(frozen=True)
class Disc:
    """A disc holds the points within a `radius` of its `center`."""

    radius: float
    center: Point


@dataclass(frozen=True)
class DomainFile:
    """This habitat is given by the finished mesh or the Gmsh script at `path`."""

    path: Path


@dataclass(frozen=True)
class Map:
    """A map is the outline in the GIS file at `path`, as `land` on a plane in kilometres."""

    path: Path
    land: "Land"


type Domain = Interval | Polygon | Disc | DomainFile | Map


def periodic_axes(domain: Domain | None) -> tuple[int, ...]:
    """Return the axes along which a `domain` repeats."""
    return domain.periodic if isinstance(domain, Interval | Polygon) else ()


def read_domain(section: DomainSection, scope: Scope) -> Domain:
    """Return the habitat that the `section` [domain] describes, whose formulas `scope` reads."""
    keys = section.model_fields_set - {"size"}  # which any habitat may have
    if section.file is not None:
        return _from_file(section.file, keys, scope)
    return _from_shape(section, keys, scope)


def _from_file(written: str, keys: set[str], scope: Scope) -> Domain:
    """Read a habitat that is given as a file, and refuse those of its `keys` that do not apply."""
    error = scope.document.error
    if of_shapes := keys - FeaturesSection.model_fields.keys():
        raise error(("domain", min(of_shapes)), "cannot be used together with `file`. Remove one.")
    path = scope.inputs.path(("domain", "file"), written)
    if not path.is_file():
        raise error(("domain", "file"), f"names {path}, which does not exist. Check the path.")
    if scope.inputs.land:
        return Map(path, scope.inputs.land)
    if of_maps := keys - {"file"}:
        raise error(
            ("domain", min(of_maps)), f"applies to a GIS outline, but {path.name} is not one."
        )
    return DomainFile(path)


def _from_shape(section: DomainSection, keys: set[str], scope: Scope) -> Domain:
    """Read a built-in shape, once its `keys` are seen to be those that it takes."""
    error = scope.document.error
    if section.shape is None:
        raise error(("domain",), f"needs a `file`, or a `shape`: {', '.join(_SHAPES)}.")
    if section.shape not in _SHAPES:
        hint = suggestion(section.shape, _SHAPES, "shapes")
        raise error(("domain", "shape"), f'is "{section.shape}", which is not a shape. {hint}')
    read, required, optional = _SHAPES[section.shape]
    takes = f'Shape "{section.shape}" takes {", ".join((*required, *optional))} and size.'
    if extra := keys - {"shape", *required, *optional}:
        raise error(("domain", min(extra)), f"does not apply here. {takes}")
    if missing := set(required) - keys:
        raise error(("domain",), f"has no `{min(missing)}`. {takes}")
    return read(section, scope)


def _span(name: str, written: list[Written] | None, scope: Scope) -> Point:
    """Read the two ends of the habitat along the axis of this `name`."""
    ends = scope.numbers(("domain", name), written or [])
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise scope.document.error(
            ("domain", name), "must be two numbers, the smaller first, as in [0, 1]."
        )
    return ends


def read_point(key: Key, written: list[Written] | LonLat, scope: Scope) -> Point:
    """Return the point of the plane that is `written` under a `key`, as `scope` reads it."""
    if isinstance(written, list) and len(written) != 2:
        raise scope.document.error(key, "needs two coordinates for each point, as in [0, 1].")
    return scope.inputs.point(key, written)


def _periodic(section: DomainSection, names: str, scope: Scope) -> tuple[int, ...]:
    """Read the axes along which a shape repeats. Each letter of `names` is an axis that it has."""
    for name in section.periodic:
        if name not in list(names):
            choices = " or ".join(f'"{axis}"' for axis in names)
            raise scope.document.error(
                ("domain", "periodic"), f'has "{name}", which is no axis here. Give {choices}.'
            )
    return tuple(axis for axis, name in enumerate(names) if name in section.periodic)


def _interval(section: DomainSection, scope: Scope) -> Domain:
    return Interval(_span("x", section.x, scope), periodic=_periodic(section, "x", scope))


def _rectangle(section: DomainSection, scope: Scope) -> Domain:
    (left, right), (bottom, top) = _span("x", section.x, scope), _span("y", section.y, scope)
    corners = (left, bottom), (right, bottom), (right, top), (left, top)
    return Polygon(corners, periodic=_periodic(section, "xy", scope))


def _half_plane(section: DomainSection, scope: Scope) -> Domain:
    left, right = _span("x", section.x, scope)
    depth = scope.positive(("domain", "depth"), section.depth or 0.0)
    return HalfPlane(((left, 0.0), (right, 0.0), (right, depth), (left, depth)))


def _disc(section: DomainSection, scope: Scope) -> Domain:
    center = read_point(("domain", "center"), section.center or [0.0, 0.0], scope)
    return Disc(scope.positive(("domain", "radius"), section.radius or 0.0), center)


def _polygon(section: DomainSection, scope: Scope) -> Domain:
    """Read a polygon, and refuse one whose edges cross or whose holes are misplaced."""
    import shapely  # slow to import, and only polygons need it

    from epifem.gis.attributes import flaw

    def ring(key: Key, written: list[list[Written]]) -> Ring:
        points = [read_point(key, point, scope) for point in written]
        distinct = tuple(p for i, p in enumerate(points) if p != points[(i + 1) % len(points)])
        if len(distinct) < 3:
            raise scope.document.error(key, "needs at least three different points.")
        return distinct

    def check(key: Key, outline: Ring, holes: tuple[Ring, ...], fix: str) -> None:
        if fault := flaw(shapely.Polygon(outline, holes)):
            raise scope.document.error(key, f"is not a valid polygon: {fault}. {fix}")

    outline = ring(("domain", "points"), section.points or [])
    holes = tuple(ring(("domain", "holes"), hole) for hole in section.holes or [])
    check(("domain", "points"), outline, (), "List the points in order around the outline.")
    check(("domain", "holes"), outline, holes, "Holes must lie inside the outline, and apart.")
    return Polygon(outline, holes)


# Each shape's reader, its required keys and its optional keys.
_SHAPES: dict[str, tuple[Callable[[DomainSection, Scope], Domain], list[str], list[str]]] = {
    "interval": (_interval, ["x"], ["periodic"]),
    "rectangle": (_rectangle, ["x", "y"], ["periodic"]),
    "disc": (_disc, ["radius"], ["center"]),
    "polygon": (_polygon, ["points"], ["holes"]),
    "half_plane": (_half_plane, ["x", "depth"], []),
}
