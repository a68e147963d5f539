"""The constrained triangulation of a sketch by Gmsh, which fills the land between its edges."""

from collections.abc import Callable
from typing import Any

import gmsh
import numpy as np
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import depth_first_order

from epifem.arrays import Floats, Indices
from epifem.geometry.maps.rings import Rings, as_pairs
from epifem.geometry.maps.sketch import Sketch
from epifem.geometry.mesh.mesh import GRADING, Mesh, MeshingError
from epifem.geometry.meshers.gmsh_session import extract, session

# A cell with an angle below this is a sliver. More asks for better cells, and takes more tries.
_SLIVER = np.radians(10)
# The most meshes that are made in trying to be rid of slivers.
_TRIES = 4
# The point that mends a sliver is this far from its shortest side, in lengths of that side. Less
# makes a smaller cell on that side, and more makes a sharper one.
_STEINER_HEIGHT = 1.2
# Such a point must be this far from all else, in the same lengths. Less mends more slivers, and may
# make worse ones.
_ROOM = 0.01

type SizeAt = Callable[[Floats], float] | None


def triangulated(sketch: Sketch, coast: Rings, size: float, size_at: SizeAt) -> Mesh:
    """Make a mesh that starts with a sketch's points, and has every one of its edges undivided.

    Beside a very short edge Gmsh may leave a sliver. It then tries again with a Steiner point
    there, which is an added vertex. The attempt whose smallest angle is largest is returned.

    Args:
        sketch: The edges of the coast and the roads.
        coast: The rings from which the sketch was made, which say where the land is.
        size: The largest size of a cell.
        size_at: A function that limits the size at a point further, or None.
    """
    steiner_points = np.empty((0, 2))
    attempts = []
    for _ in range(_TRIES):
        mesh = _generated(sketch, coast, steiner_points, size, size_at)
        corners = (mesh.points @ [1, 1j])[mesh.cells]
        sides = np.roll(corners, -1, axis=1) - corners
        area = np.abs((sides[:, 0] * sides[:, 1].conj()).imag).sum() / 2
        _require_fit(mesh, sketch, coast, area)
        angles = np.abs(np.angle(-np.roll(sides, 1, axis=1) / sides))
        attempts.append((angles.min(), mesh))
        is_sliver = angles.min(axis=1) < _SLIVER
        if not is_sliver.any():
            break
        wanted, spans = _steiner_points(corners[is_sliver], angles[is_sliver])
        is_ashore = shapely.contains_xy(coast.shape, wanted)
        added = _with_room(wanted[is_ashore], _ROOM * spans[is_ashore], sketch, steiner_points)
        if not len(added):
            break
        steiner_points = np.concatenate([steiner_points, added])
    return max(attempts, key=lambda attempt: attempt[0])[1]


def _steiner_points(corners: Any, angles: Floats) -> tuple[Floats, Floats]:
    """Return a point for each sliver that makes a good cell with its shortest side, and its length.

    Each row holds a sliver's corners as complex numbers, or its angles at those.
    """
    slivers = np.arange(len(corners))
    sharpest = angles.argmin(axis=1)
    apex, one, other = (corners[slivers, (sharpest + k) % 3] for k in range(3))
    midpoint = (one + other) / 2
    normal = 1j * (other - one)
    towards_apex = np.sign(((apex - midpoint) / normal).real)
    return as_pairs(midpoint + _STEINER_HEIGHT * normal * towards_apex), np.abs(normal)


def _with_room(points: Floats, radii: Floats, sketch: Sketch, earlier: Floats) -> Floats:
    """Keep the points that have no edge, no earlier point and no kept one within their radii.

    Gmsh may never end if it is given one point twice, or a point on an edge.
    """
    tree = shapely.STRtree(np.r_[shapely.linestrings(sketch.ends), shapely.points(earlier)])
    places = shapely.points(points)
    crowded, _ = tree.query(places, "dwithin", distance=radii)
    one, other = shapely.STRtree(places).query(places, "dwithin", distance=radii)
    return np.delete(points, np.r_[crowded, np.maximum(one, other)[one != other]], axis=0)


def _require_fit(mesh: Mesh, sketch: Sketch, coast: Rings, area: float) -> None:
    """Refuse a mesh that lacks a point or an edge of the sketch, or has the wrong area."""
    if not (
        np.array_equal(mesh.points[: len(sketch.points)], sketch.points)
        and np.isclose(area, coast.areas.sum(), atol=0)
        and np.isin(mesh.keys(sketch.edges), mesh.keys(mesh.facets)).all()
    ):
        raise MeshingError("Gmsh's cells do not follow its coast and roads. Try another `size`.")


def _generated(
    sketch: Sketch, coast: Rings, steiner_points: Floats, size: float, size_at: SizeAt
) -> Mesh:
    """Run Gmsh once, with cells that grow from the lengths of the sketch's edges up to a size."""
    with session():
        _draw(sketch, coast, steiner_points)
        # By default the sizes at the coast would reach across the whole land.
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        field = gmsh.model.mesh.field
        sizes = field.add("Extend")
        field.setNumbers(sizes, "CurvesList", [tag for _, tag in gmsh.model.getEntities(1)])
        field.setNumber(sizes, "SizeMax", size)
        field.setNumber(sizes, "DistMax", size / GRADING)
        field.setAsBackgroundMesh(sizes)
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        gmsh.option.setNumber("Mesh.MeshSizeFromPoints", 0)
        # No line is divided, so the sizes along one need not be integrated with any care.
        gmsh.option.setNumber("Mesh.LcIntegrationPrecision", 1)
        if size_at:
            gmsh.model.mesh.setSizeCallback(
                lambda dimension, tag, x, y, z, usual: min(usual, size_at(np.array([x, y])))
            )
        gmsh.model.mesh.generate(2)
        return extract()


def _draw(sketch: Sketch, coast: Rings, steiner_points: Floats) -> None:
    """Give Gmsh a surface for each part of the land, with the roads and Steiner points in it.

    Gmsh's tags count from 1. The sketch's points come before the Steiner points, and the edges of
    the coast before those inland.
    """
    geo = gmsh.model.geo
    for tag, (x, y) in enumerate(np.concatenate([sketch.points, steiner_points]).tolist(), 1):
        geo.addPoint(x, y, 0, tag=tag)
    shore = sketch.keeping(~sketch.is_road)
    _, distinct = np.unique(sketch.keys, return_index=True)
    inland = sketch.edges[distinct[~sketch.along_coast[distinct]]]
    for tag, (start, end) in enumerate((np.concatenate([shore.edges, inland]) + 1).tolist(), 1):
        geo.addLine(start, end, tag)
        geo.mesh.setTransfiniteCurve(tag, 2)  # it gets no nodes but its two ends
    loops = [geo.addCurveLoop(edges + 1) for edges in _edges_around_rings(shore)]
    for shell_and_holes in np.split(loops, np.flatnonzero(~coast.is_hole)[1:]):
        geo.addPlaneSurface(shell_and_holes)
    geo.synchronize()
    _embed(coast, 1, sketch.points[inland].mean(axis=1), first_tag=len(shore.edges) + 1)
    _embed(coast, 0, steiner_points, first_tag=len(sketch.points) + 1)


def _embed(coast: Rings, dimension: int, places: Floats, first_tag: int) -> None:
    """Embed points or lines with consecutive tags, each in the surface that holds its place."""
    if not len(places):
        return
    for surface, polygon in enumerate(coast.shape.geoms, 1):
        shapely.prepare(polygon)
        inside = np.flatnonzero(shapely.contains_xy(polygon, places))
        if len(inside):
            gmsh.model.mesh.embed(dimension, first_tag + inside, 2, surface)


def _edges_around_rings(shore: Sketch) -> list[Indices]:
    """Return the numbers of each ring's edges in order, each starting where the last one ends."""
    count = len(shore.edges)
    edges = np.arange(count)
    leaving = np.empty(len(shore.points), int)  # the one edge that leaves each point of the coast
    leaving[shore.edges[:, 0]] = edges
    successors = leaving[shore.edges[:, 1]]
    graph = coo_array((np.ones(count), (edges, successors)), (count, count)).tocsr()
    _, first_edges = np.unique(shore.owners, return_index=True)
    return [depth_first_order(graph, first, return_predecessors=False) for first in first_edges]
