"""The cleaning of lines from a GIS into a network of roads that a mesh can hold.

The lines are simplified, and then snapped and noded: points that are close become one, an edge
that passes close to a point is led through it, and edges that cross get a point there. Each of
those steps can make work for the others, so they are repeated until nothing changes. The coast
may gain points, but it never moves.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from epifem.arrays import Floats, Indices
from epifem.geometry.maps.rings import among, as_pairs, cyclic_successors, edges_between, spaced
from epifem.geometry.maps.sketch import Sketch, road_owner
from epifem.geometry.mesh.mesh import MeshingError
from epifem.gis.attributes import of_dimension
from epifem.points import foot, lengths

# Three distances, as shares of the `detail`. Greater ones save small cells, and change the roads
# more. Each must exceed the one before: an end that touched a line must still be near it once the
# line is simplified, and leading an edge through a point must give two shorter edges.
_SIMPLIFIED = 1 / 16  # how far simplifying may move a line
_PASSING = 1 / 10  # an edge that passes this close to a point is led through it
_JOINED = 1 / 7  # points that are this close become one
# Edges are first divided into pieces of at most this many mesh sizes, since the points that an edge
# passes are looked for around its middle.
_LONGEST_EDGE = 1.2
# The points nearest to an edge's middle that are examined. More miss fewer, and cost time.
_NEIGHBOURS = 8
# A point that lands on the coast joins one that is there within this many times `_PASSING`. More
# leaves fewer short edges in the coast, and moves the roads further.
_JOINED_ASHORE = 1.5
# An edge is led through a point only if both new edges are shorter by this share, beyond rounding.
_LEAST_SHORTENING = 1e-9

# A fork that is sharper than this is opened. More gives better shaped cells, and shortens roads.
_SHARPEST = np.radians(16)
# It is opened to this angle, whose margin keeps the next round from opening it again.
_OPENED = 1.3 * _SHARPEST
# Two edges at less than this angle lie on one line, and are no fork.
_COLLINEAR = 1e-12
# A fork moves along an edge by a share between these two, so that neither piece is very short.
_LEAST_SLIDE = 0.25
_MOST_SLIDE = 0.75

# The roads must come to rest within this many rounds.
_ROUNDS = 60
# Forks are opened in only this many, since that makes new points, which may need more rounds.
_OPENING_ROUNDS = 10
# The few tangles that go on making new points come apart when less is asked of them. So after this
# round, the distances shrink in each by a factor. A smaller one ends sooner, with shorter edges.
_LAST_FULL_ROUND = 15
_SHRINKING = 0.7
# An edge over water is replaced by a path along the coast of at most this many mesh sizes. If there
# is no such path, the edge is dropped, which leaves a gap in the road.
_LONGEST_DETOUR = 4


def joined(coast: Sketch, land: Any, roads: dict[int, Any], size: float, detail: float) -> Sketch:
    """Add roads to a sketch, so that edges meet only at their ends and no two are very close.

    Args:
        coast: The sketch of the coast, which may be empty.
        land: The Shapely shape inside that coast, on which the roads must stay, or None.
        roads: An array of Shapely lines for each road, by the road's number in the plan.
        size: The size of the cells along the roads.
        detail: The length of which the distances are shares, which is at most that size.
    """
    sketch = coast
    for number, lines in roads.items():
        sketch = _with_road(sketch, lines, road_owner(number), size, detail)
    if not sketch.is_road.any():
        return sketch
    sketch = sketch.tidied()
    sketch = sketch.divided(np.ceil(lengths(sketch.ends) / (_LONGEST_EDGE * size)).astype(int))
    for round_number in range(_ROUNDS):
        before = sketch
        scale = detail * _SHRINKING ** max(round_number - _LAST_FULL_ROUND, 0)
        sketch = _with_points_merged(sketch, _JOINED * scale)
        if land:
            sketch = _snapped_to_coast(sketch, land, _PASSING * scale)
        sketch = _with_points_merged(sketch, _JOINED * scale)
        sketch = _led_through_points(sketch, _PASSING * scale)
        if round_number < _OPENING_ROUNDS:
            sketch = _with_forks_opened(sketch)
        sketch, crossings = _noded(sketch)
        if not crossings and np.array_equal(sketch.ends, before.ends):
            return _led_around_bays(sketch, land, size) if land else sketch
    raise MeshingError("Its roads cannot be untangled at this size. Try another `size`.")


def _with_road(sketch: Sketch, lines: Any, owner: int, size: float, detail: float) -> Sketch:
    """Add a road's lines to a sketch, simplified from each junction to the next."""
    stretches = shapely.line_merge(shapely.union_all(of_dimension(lines, 1)))
    ends = _simplified(of_dimension(stretches, 1), size, detail)
    points, numbers = np.unique(ends.reshape(-1, 2), axis=0, return_inverse=True)
    edges = len(sketch.points) + numbers.reshape(-1, 2)
    return sketch.adding(points, edges, np.full(len(edges), owner))


def _simplified(lines: Any, size: float, detail: float) -> Floats:
    """Thin out some lines by the Douglas-Peucker algorithm, and return the ends of their edges."""
    points, line = shapely.get_coordinates(lines, return_index=True)
    if not len(points):
        return np.empty((0, 2, 2))
    thinned = shapely.simplify(lines, _SIMPLIFIED * detail, preserve_topology=False)
    is_kept = spaced(points, line, among(points, shapely.get_coordinates(thinned)), size)
    return np.asarray(points[edges_between(line, is_kept)])


def _with_points_merged(sketch: Sketch, reach: float) -> Sketch:
    """Move each point of a road onto one within reach whose rank is at least as high.

    The coast ranks highest, and other points rank by their degree, so junctions stay in place. A
    point that has received another does not move, so that none travels further than the reach.
    """
    on_coast, degrees = sketch.on_coast, sketch.degrees
    # A loose end moves to another line, but must not retreat along its own. So the end of a short
    # edge ranks above the points along a line (2), and below a junction (3).
    short_edges = sketch.edges[lengths(sketch.ends) < reach]
    is_tip = (degrees == 1) & np.isin(np.arange(len(degrees)), short_edges)
    ranks = np.select([on_coast, is_tip], [np.inf, 2.5], degrees)
    # In each pair the second point is to move. The highest ranks go first, and then the closest.
    pairs = KDTree(sketch.points).query_pairs(reach, output_type="ndarray")
    pairs = np.where((ranks[pairs[:, 0]] < ranks[pairs[:, 1]])[:, None], pairs[:, ::-1], pairs)
    pairs = pairs[~on_coast[pairs[:, 1]]]
    pairs = pairs[np.lexsort((lengths(sketch.points[pairs]), -ranks[pairs[:, 0]]))]
    target = np.arange(len(ranks))
    anchors = set()
    for anchor, mover in pairs.tolist():
        if target[anchor] == anchor and target[mover] == mover and mover not in anchors:
            target[mover] = anchor
            anchors.add(anchor)
    return replace(sketch, edges=target[sketch.edges]).tidied()


def _snapped_to_coast(sketch: Sketch, land: Any, reach: float) -> Sketch:
    """Put on the coast those points of roads that are within reach of it, or in the water."""
    coast_edges = np.flatnonzero(~sketch.is_road)
    candidates = np.flatnonzero(~sketch.on_coast)
    tree = shapely.STRtree(shapely.linestrings(sketch.ends[coast_edges]))
    places = shapely.points(sketch.points[candidates])
    is_moved = ~shapely.contains_xy(land, sketch.points[candidates])
    is_moved[tree.query(places, "dwithin", distance=reach)[0]] = True
    moved = candidates[is_moved]
    edges = coast_edges[tree.nearest(places[is_moved])]
    points = sketch.points.copy()
    points[moved] = foot(points[moved], sketch.ends[edges])
    # A point that lands near one that its edge already has is replaced by that one.
    target = np.arange(len(points))
    on_edge = {edge: sketch.edges[edge].tolist() for edge in edges.tolist()}
    for point, edge in zip(moved.tolist(), edges.tolist(), strict=True):
        gaps = np.linalg.norm(points[on_edge[edge]] - points[point], axis=1)
        if gaps.min() < _JOINED_ASHORE * reach:
            target[point] = on_edge[edge][gaps.argmin()]
        else:
            on_edge[edge].append(point)
    is_new = target[moved] == moved
    sketch = Sketch(points, target[sketch.edges], sketch.owners)
    return sketch.through(edges[is_new], moved[is_new]).tidied()


def _led_through_points(sketch: Sketch, reach: float) -> Sketch:
    """Lead each inland edge through the nearest point that it passes within reach."""
    inland = np.flatnonzero(~sketch.along_coast)
    ends = sketch.ends[inland]
    count = min(_NEIGHBOURS, len(sketch.points))
    near = KDTree(sketch.points).query(ends.mean(axis=1), count)[1].reshape(-1, count)
    places = sketch.points[near]
    gaps = np.linalg.norm(places - foot(places, ends[:, None]), axis=2)
    longer_piece = np.linalg.norm(places[:, :, None] - ends[:, None], axis=3).max(axis=2)
    gaps[longer_piece > (1 - _LEAST_SHORTENING) * lengths(ends)[:, None]] = np.inf
    passing = np.flatnonzero(gaps.min(axis=1) < reach)
    return sketch.through(inland[passing], near[passing, gaps[passing].argmin(axis=1)]).tidied()


def _with_forks_opened(sketch: Sketch) -> Sketch:
    """Where two edges fork at a sliver's angle, let one of them follow the other for a while.

    One edge is the leader, and the other is the follower. The point at which they part slides along
    the leader until the angle there is wide enough, or else to the leader's end. An edge takes part
    in only one such change at a time.
    """
    keys = sketch.keys
    arms, arm_keys, headings = _arms(sketch)
    followers, leaders = _sharp_forks(arms, headings, np.isin(arm_keys, keys[~sketch.is_road]))
    # This is the follower's far end, in coordinates in which the leader runs from 0 to 1.
    far_ends = headings[followers] / headings[leaders]
    # From this point of the leader, the far end is seen at the angle `_OPENED`.
    slides = far_ends.real - np.abs(far_ends.imag) / np.tan(_OPENED)
    slides_to_end = (slides > _MOST_SLIDE) & (abs(far_ends - 1) < abs(far_ends))
    slides = np.clip(slides, _LEAST_SLIDE, _MOST_SLIDE)

    changed_keys: set[int] = set()
    edges: list[int] = []
    points: list[int] = []
    new: list[Floats] = []
    for fork, (follower, leader) in enumerate(zip(followers, leaders, strict=True)):
        pair = {arm_keys[follower], arm_keys[leader]}
        if pair & changed_keys:
            continue
        changed_keys |= pair
        start, end = arms[leader]
        if slides_to_end[fork]:
            is_led = keys == arm_keys[follower]
            point = end
        else:
            is_led = np.isin(keys, list(pair))
            point = len(sketch.points) + len(new)
            slide = slides[fork]
            new.append((1 - slide) * sketch.points[start] + slide * sketch.points[end])
        for edge in np.flatnonzero(is_led).tolist():
            edges.append(edge)
            points.append(point)
    if not edges:
        return sketch
    return sketch.through(np.array(edges), np.array(points), np.reshape(new, (-1, 2))).tidied()


def _arms(sketch: Sketch) -> tuple[Indices, Indices, Any]:
    """List each distinct edge in both directions, by its start and then anticlockwise around that.

    Return the two points of each such arm, its key, and its vector as a complex number.
    """
    keys, first = np.unique(sketch.keys, return_index=True)
    arms = np.concatenate([sketch.edges[first], sketch.edges[first, ::-1]])
    headings = (sketch.points[arms[:, 1]] - sketch.points[arms[:, 0]]) @ [1, 1j]
    order = np.lexsort((np.angle(headings), arms[:, 0]))
    return arms[order], np.tile(keys, 2)[order], headings[order]


def _sharp_forks(arms: Indices, headings: Any, is_coast: Any) -> tuple[Indices, Indices]:
    """Find the neighbouring arms at too sharp an angle, and return the followers and the leaders.

    The coast always leads, and otherwise the shorter arm does. Two arms of the coast are no fork.
    """
    successors = cyclic_successors(arms[:, 0])
    angles = np.angle(headings[successors] / headings)
    one = np.flatnonzero((angles > _COLLINEAR) & (angles < _SHARPEST))
    other = successors[one]
    is_longer = abs(headings[one]) > abs(headings[other])
    longer, shorter = np.where(is_longer, [one, other], [other, one])
    followers, leaders = np.where(is_coast[longer], [shorter, longer], [longer, shorter])
    can_follow = ~is_coast[followers]
    return followers[can_follow], leaders[can_follow]


def _noded(sketch: Sketch) -> tuple[Sketch, int]:
    """Put a point wherever two edges cross. Return the sketch, and the number of such points."""
    # Edges that coincide form one segment.
    _, first, segment_of_edge = np.unique(sketch.keys, return_index=True, return_inverse=True)
    segments, ends = sketch.edges[first], sketch.ends[first]
    lines = shapely.linestrings(ends)
    one, other = shapely.STRtree(lines).query(lines)  # the pairs whose boxes overlap
    share_point = (segments[one, :, None] == segments[other, None]).any(axis=(1, 2))
    are_apart = (one < other) & ~share_point
    one, other = one[are_apart], other[are_apart]
    # Solve a + along (b − a) = c + across (d − c), with the points as complex numbers.
    a, b = (ends[one] @ [1, 1j]).T
    c, d = (ends[other] @ [1, 1j]).T
    with np.errstate(all="ignore"):
        along = ((c - a) / (d - c)).imag / ((b - a) / (d - c)).imag
        across = ((a - c) / (b - a)).imag / ((d - c) / (b - a)).imag
    cross = (along > 0) & (along < 1) & (across > 0) & (across < 1)
    if not cross.any():
        return sketch, 0
    new = as_pairs((a + along * (b - a))[cross])
    # This says which segments (rows) pass through which of the new points (columns).
    rows, columns = np.r_[one[cross], other[cross]], np.tile(np.arange(len(new)), 2)
    incidence = coo_array((np.ones(len(rows)), (rows, columns)), (len(segments), len(new)))
    edges, points = incidence.tocsr()[segment_of_edge].nonzero()
    return sketch.through(edges, len(sketch.points) + points, new).tidied(), len(new)


def _led_around_bays(sketch: Sketch, land: Any, size: float) -> Sketch:
    """Replace each edge that has come to cross a bay by the shortest path along the coast."""
    shore = sketch.keeping(~sketch.is_road)
    is_wet = ~sketch.along_coast & ~shapely.contains_xy(land, sketch.ends.mean(axis=1))
    count = len(sketch.points)
    graph = coo_array((lengths(shore.ends), shore.edges.T), (count, count)).tocsr()
    limit = _LONGEST_DETOUR * size
    edges, owners = [], []
    for (start, end), owner in zip(sketch.edges[is_wet], sketch.owners[is_wet], strict=True):
        _, predecessors = dijkstra(
            graph, directed=False, indices=start, return_predecessors=True, limit=limit
        )
        point = end
        while predecessors[point] >= 0:
            edges.append((predecessors[point], point))
            owners.append(owner)
            point = predecessors[point]
    dry = sketch.keeping(~is_wet)
    detours = np.array(edges, int).reshape(-1, 2)
    return dry.adding(np.empty((0, 2)), detours, np.array(owners, int)).tidied()
