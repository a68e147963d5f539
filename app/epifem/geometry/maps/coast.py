"""The simplification of an outline, to no more detail than a mesh can hold, at its true area.

Specks of land and water are dropped, and the Douglas-Peucker algorithm thins out the points of
the rest. That alone would leave short edges, sharp tips and narrow necks, which force slivers on
a mesh, and it would change the area. So those are mended in turn, and at last the points move
along their normals until each ring has its true area again. No step may make two edges cross.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import shapely

from epifem.arrays import TINY, Floats, Mask
from epifem.geometry.maps.rings import Rings, among, as_pairs, spaced
from epifem.geometry.mesh.mesh import MeshingError
from epifem.points import foot
from epifem.remarks import weighed

# The tolerance is about how far the coast may move, as a share of the mesh size. More saves cells
# along the coast, and loses more of its shape.
_TOLERANCE = 1 / 5
# A ring's tolerance is at most the root of its area over this, so that it stays more than a line.
_TOLERANCES_ACROSS_RING = 5
# These shares of the tolerance are tried in turn, until the result is valid and has the right area.
_ATTEMPTS = (1, 0.5, 0.25, 0.1, 0.01, 0)
# The errors in the rings' areas may add up to this share of the whole. Less takes more attempts.
_AREA_ERROR = 1e-6
# These are the steps of Newton's method that restore the areas.
_AREA_STEPS = 4

# Dropping small islands and holes saves the small cells around them, and changes the habitat.
# Those that are narrower than this many tolerances go, the smallest first,
_NARROW_RING = 1.25
# while their areas add up to less than this share of the whole.
_MOST_DROPPED = 2e-4
# Those that are smaller than a square with a side of this many tolerances always go.
_SPECK = 0.05
# A loss below this share of the area is the rounding of a projection, and gets no note.
_UNNOTED_LOSS = 1e-12
# Rings that touch, or all but do, are parted by shrinking the land. These numbers of tolerances are
# tried in turn. Nothing passes through a point, so that cuts no way that was open.
_PARTINGS = (0, 1e-3, 1e-5)
# No point may be within this many tolerances of another edge. At a distance that is lost in
# rounding, Gmsh fails or never ends.
_LEAST_CLEARANCE = 1e-7

# Raising any of the next five gives better shaped cells, and moves the coast further.
# An edge should be at least this many tolerances long.
_SHORTEST_EDGE = 0.8
# A neck of land should be at least this many tolerances wide.
_NARROWEST_NECK = 0.6
# The land should have at least this angle at a corner.
_SHARPEST_TIP = np.radians(22)
# Removing a corner may change the area by at most this many squared tolerances.
_LARGEST_PRUNED = 4
# Each side of a sharp tip that stays is moved out by this many tolerances.
_BLUNTING = 0.5

# A tip's copy starts this share of the way along the next edge, so that the two are never equal.
_TIP_OFFSET = 1e-3
# A round of pruning removes no two neighbours. More rounds clear longer runs of short edges.
_PRUNING_ROUNDS = 8


def simplified(outline: Any, size: float, name: str) -> tuple[Rings, tuple[str, ...]]:
    """Simplify a Shapely `outline` for a mesh of some `size`, to within about a fifth of that.

    Each island and each hole that stays keeps its area. No neck is cut, and no strait is bridged.
    Return the rings, and notes on what was dropped, which start with the `name` of the map's file.
    """
    tolerance = _TOLERANCE * size
    land, notes = _without_specks(outline, tolerance, name)
    for parting in _PARTINGS:
        if parting == 0 and not land.boundary.is_simple:
            continue
        parted = land.buffer(-parting * tolerance, join_style="mitre") if parting else land
        # A ring that is hemmed in on all sides cannot win back what the last parting took.
        forgiven = 2 * (land.area - parted.area) if parting == _PARTINGS[-1] else 0.0
        if rings := _fitted(Rings.of(parted), land.area, size, forgiven):
            return rings, notes
    raise MeshingError("Its outline cannot be simplified. Repair it in a GIS.")


def _fitted(true: Rings, area: float, size: float, forgiven: float) -> Rings | None:
    """Return rings that Gmsh can mesh, with an area but for what is forgiven, or None."""
    tolerance = _TOLERANCE * size
    areas = true.areas * area / true.areas.sum()
    ring_tolerances = np.minimum(tolerance, np.sqrt(np.abs(areas)) / _TOLERANCES_ACROSS_RING)
    for share in _ATTEMPTS:
        rings = _reshaped(true, share * ring_tolerances, size)
        rings = rings.moved(partial(_with_areas, rings, areas))
        has_areas = np.abs(rings.areas - areas).sum() < _AREA_ERROR * area + forgiven
        is_clear = rings.shape.minimum_clearance > _LEAST_CLEARANCE * tolerance
        if rings.shape.is_valid and has_areas and is_clear:
            return rings
    return None


def _reshaped(true: Rings, tolerances: Floats, size: float) -> Rings:
    """Take the true rings through every step but the last, given the tolerance of each ring."""
    rings = _douglas_peucker(true, tolerances)
    rings = _with_long_edges_filled(rings, true, size)
    rings = _pruned(rings, tolerances)
    rings = _balanced(rings, true, tolerances)
    rings = _with_blunt_tips(rings, tolerances)
    rings = _pruned(rings, tolerances)
    return _with_wide_necks(rings, tolerances)


def _without_specks(outline: Any, tolerance: float, name: str) -> tuple[Any, tuple[str, ...]]:
    """Drop the islands and fill the holes that are too small, and return notes on them too."""
    parts = shapely.get_parts(outline)
    rings, part = shapely.get_rings(parts, return_index=True)
    areas = shapely.area(shapely.polygons(rings))
    order = np.argsort(areas, kind="stable")
    widths = 4 * areas / shapely.length(rings)  # for a circle, its diameter
    is_narrow = widths[order] < _NARROW_RING * tolerance
    dropped_so_far = np.cumsum(np.where(is_narrow, areas[order], 0.0))
    is_speck = areas < (_SPECK * tolerance) ** 2
    is_speck[order] |= is_narrow & (dropped_so_far < _MOST_DROPPED * outline.area)
    is_speck[order[-1]] = False  # the largest ring always stays
    if not is_speck.any():
        return outline, ()

    is_shell = np.diff(part, prepend=-1) > 0
    is_sunk = is_speck[is_shell]  # for each part, which takes its holes with it
    is_filled = is_speck & ~is_sunk[part]
    stays = ~is_speck & ~is_sunk[part]
    polygons = shapely.polygons(
        rings[stays], indices=np.unique(part[stays], return_inverse=True)[1]
    )
    losses = [
        ("island(s)", "dropped", shapely.area(parts[is_sunk]), is_speck & is_shell),
        ("hole(s)", "filled", areas[is_filled], is_filled),
    ]
    notes = tuple(
        weighed(
            f"{name}: {len(sizes)} {kind} of {sizes.sum():.3g} km² in all were {fate}, being "
            "narrower than the cells.",
            sizes.sum() / outline.area,
            f"Cells of size {_keeping_size(widths[is_lost].max()):.2g} would keep the widest. "
            "Lower domain.size to keep more.",
        )
        for kind, fate, sizes, is_lost in losses
        if sizes.sum() > _UNNOTED_LOSS * outline.area
    )
    return shapely.union_all(polygons), notes


def _keeping_size(width: float) -> float:
    """Return a size of cells at which a ring of some width is not narrow, with room to round it."""
    return 0.9 * width / (_NARROW_RING * _TOLERANCE)


def _douglas_peucker(true: Rings, tolerances: Floats) -> Rings:
    """Thin out the points of each ring to its own tolerance, unless it would then meet another.

    Shapely keeps rings apart only if it simplifies them together, to one tolerance. A ring whose
    separate simplification meets another ring, in either form, takes that joint result.
    """
    joint = Rings.of(shapely.simplify(true.shape, tolerances.max(), preserve_topology=True))
    if not np.array_equal(joint.part, true.part) or not joint.shape.is_valid:
        return true
    joint_lines = joint.lines
    separate_lines = shapely.simplify(true.lines, tolerances)
    count = len(separate_lines)
    tree = shapely.STRtree(np.r_[joint_lines, separate_lines])
    one, other = tree.query(separate_lines, "intersects")
    meets_another = np.isin(np.arange(count), one[one != other % count])
    lines = np.where(meets_another, joint_lines, separate_lines)
    mixed = Rings.of(shapely.multipolygons(shapely.polygons(lines, indices=true.part)))
    return mixed if mixed.shape.is_valid else joint


def _with_long_edges_filled(rings: Rings, true: Rings, size: float) -> Rings:
    """Put true points back along the long edges, except where they would make edges cross."""
    is_needed = among(true.points, rings.points)
    is_kept = spaced(true.points, true.ring, is_needed, size)
    while True:
        fuller = true.taking(is_kept)
        edges = fuller.colliding()
        blamed = np.flatnonzero(is_kept)[np.r_[edges, fuller.after[edges]]]
        if is_needed[blamed].all():
            return fuller if fuller.shape.is_valid else rings
        is_kept[blamed] = is_needed[blamed]


def _pruned(rings: Rings, tolerances: Floats) -> Rings:
    """Remove the corners at very short edges, and small sharp tips.

    As in the Visvalingam-Whyatt algorithm, a corner costs the area of its triangle with its two
    neighbours. Each round removes the corners that are cheaper than both of their neighbours.
    """
    for _ in range(_PRUNING_ROUNDS):
        tolerance = tolerances[rings.ring]
        leaving, arriving, angles = _corners(rings)
        is_short = np.minimum(abs(leaving), abs(arriving)) < _SHORTEST_EDGE * tolerance
        areas = np.abs((leaving * arriving.conj()).imag) / 2
        cost = np.where(is_short | (angles < _SHARPEST_TIP), areas, np.inf)
        cost[areas > _LARGEST_PRUNED * tolerance**2] = np.inf
        ranks = np.argsort(np.argsort(cost, kind="stable"))  # the costs in order, with no ties
        unwanted = np.isfinite(cost) & (ranks < ranks[rings.before]) & (ranks < ranks[rings.after])
        stays_more_than_triangle = np.bincount(rings.ring, ~unwanted) > 3
        fewer = rings.without(unwanted & stays_more_than_triangle[rings.ring])
        if fewer is rings:
            break
        rings = fewer
    return rings


def _balanced(rings: Rings, true: Rings, tolerances: Floats) -> Rings:
    """Move each point along its normal, to win back half of the land that its two edges cut off.

    That keeps the area right locally. All the points of `rings` must be points of `true`.
    """
    true_points = true.points @ [1, 1j]
    points = rings.points @ [1, 1j]
    # Each edge replaces the stretch of true coast from the point `starts` to the point `ends`.
    order = np.argsort(true_points)
    starts = order[np.searchsorted(true_points[order], points)]
    ends = starts[rings.after]
    # The shoelace formula gives the area between the stretch and the edge.
    true_terms = (true_points.conj() * true_points[true.after]).imag / 2
    swept = np.cumsum(true_terms) - true_terms
    wrapped = np.where(ends <= starts, true.areas[true.ring[starts]], 0.0)
    lost = swept[ends] - swept[starts] + wrapped - (points.conj() * points[rings.after]).imag / 2
    # A point that moves out by d gains d / 2 times the distance between its neighbours.
    leaving, arriving, _ = _corners(rings)
    chords = leaving + arriving
    distances = (lost + lost[rings.before]) / (abs(chords) + TINY)
    normals = -1j * chords / (abs(chords) + TINY)
    tolerance = tolerances[rings.ring]
    return _shifted(rings, np.clip(distances, -tolerance, tolerance) * normals)


def _with_blunt_tips(rings: Rings, tolerances: Floats) -> Rings:
    """Put a short edge across each sharp tip, which is often all that is left of a spit."""
    leaving, arriving, angles = _corners(rings)
    tips = np.flatnonzero(angles < _SHARPEST_TIP)
    if not len(tips):
        return rings
    points = rings.points @ [1, 1j]
    points = np.insert(points, tips + 1, points[tips] + _TIP_OFFSET * leaving[tips])
    ring = np.insert(rings.ring, tips + 1, rings.ring[tips])
    originals = tips + np.arange(len(tips))
    # The tip moves out from the edge that arrives, and its copy from the edge that leaves.
    shifts = np.zeros(len(points), complex)
    for numbers, edges in ((originals, arriving[tips]), (originals + 1, leaving[tips])):
        shifts[numbers] = -1j * _BLUNTING * tolerances[ring[numbers]] * edges / abs(edges)
    return _shifted(replace(rings, points=as_pairs(points), ring=ring), shifts)


def _with_wide_necks(rings: Rings, tolerances: Floats) -> Rings:
    """Move each point that nearly touches an edge across the land away from that edge."""
    least_width = _NARROWEST_NECK * tolerances[rings.ring]
    tree = shapely.STRtree(shapely.linestrings(rings.ends))
    point, edge = tree.query(shapely.points(rings.points), "dwithin", distance=least_width)
    away = (rings.points[point] - foot(rings.points[point], rings.ends[edge])) @ [1, 1j]
    leaving, _, _ = _corners(rings)
    is_apart = (edge != point) & (edge != rings.before[point]) & (away != 0)
    is_same_part = rings.part[rings.ring[point]] == rings.part[rings.ring[edge]]
    is_on_land_side = (away * leaving[edge].conj()).imag > 0
    necks = np.flatnonzero(is_apart & is_same_part & is_on_land_side)
    # Of several edges near one point, the nearest comes last, and so it counts.
    necks = necks[np.argsort(-abs(away[necks]), kind="stable")]
    shifts = np.zeros(len(rings.points), complex)
    shifts[point[necks]] = away[necks] * (least_width[point[necks]] / abs(away[necks]) - 1)
    return _shifted(rings, shifts)


def _with_areas(rings: Rings, areas: Floats, is_free: Mask) -> Floats:
    """Return the points, with the free ones moved so that the rings have the given areas.

    The free points of a ring all move by the same distance along their normals, and Newton's
    method finds that distance.
    """
    for _ in range(_AREA_STEPS):
        chords = rings.points[rings.after] - rings.points[rings.before]
        gradients = chords[:, ::-1] * [0.5, -0.5]  # of the ring's area, by each point's place
        norms = np.linalg.norm(gradients, axis=1) + TINY
        slopes = np.bincount(rings.ring, np.where(is_free, norms, 0.0))
        steps = np.divide(areas - rings.areas, slopes, out=np.zeros(len(slopes)), where=slopes > 0)
        distances = np.where(is_free, steps[rings.ring], 0.0)
        rings = replace(rings, points=rings.points + gradients * (distances / norms)[:, None])
    return rings.points


def _corners(rings: Rings) -> tuple[Any, Any, Floats]:
    """Return the edges that leave and reach each point, and the angle of the land between them.

    The edges are complex numbers.
    """
    leaving = (rings.points[rings.after] - rings.points) @ [1, 1j]
    arriving = leaving[rings.before]
    return leaving, arriving, np.pi - np.angle(leaving / arriving)


def _shifted(rings: Rings, shifts: Any) -> Rings:
    """Shift each point by a complex number, unless its edges would then collide with others."""
    return rings.moved(lambda is_free: rings.points + as_pairs(np.where(is_free, shifts, 0)))
