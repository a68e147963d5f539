"""The mesher of maps, which fits an outline and its roads to a size, and triangulates them."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import shapely
from scipy.spatial import KDTree

from epifem.arrays import Floats
from epifem.geometry.maps.coast import simplified
from epifem.geometry.maps.landfall import to_meshed_coast
from epifem.geometry.maps.network import joined
from epifem.geometry.maps.rings import Rings, piece_counts
from epifem.geometry.maps.sketch import Sketch, evened, road_owner
from epifem.geometry.maps.triangles import triangulated
from epifem.geometry.mesh.mesh import GRADING, Mesh, Plan, divisions_at, graded_size
from epifem.gis.attributes import of_dimension
from epifem.gis.selection import Land
from epifem.points import lengths
from epifem.study.model_readers.barrier_reader import Barrier
from epifem.study.roads import Road

# Cells are at most this share of a map's extent. Larger ones would not leave it its shape.
_COARSEST = 1 / 10
# On a built-in shape, roads are simplified as for cells of at most this share of its extent. It is
# smaller, since the refinements of a shape do not start anew from the true roads.
_COARSEST_ROAD = 1 / 100
# The edges at a road's free end and at a junction, as shares of those along the road. Shorter ones
# resolve the singularity there better, and cost cells.
_AT_END = 1 / 4
_AT_JUNCTION = 1 / 2
# Gaps that close and bends that are cut make most of the error on a road map, and cubic cells make
# little. So in a refinement the roads' detail shrinks faster than the cells, by this power of their
# scale. That is done only for roads whose points can all be afforded.
_DETAIL_POWER = 2
# It shrinks only to this share of the extent. Below that, a gap is a slip of whoever drew it.
_LEAST_DETAIL = 1e-4
# An edge below this share of the finest size is not halved for a point nearby. Less leaves fewer
# slivers, and costs cells.
_SHORTEST = 1 / 6
# The nearest spots that limit an edge's length. More miss fewer, and cost time.
_NEAREST_SPOTS = 16
# Roads are clipped this many km outside the land, so that rounding loses none along its border.
_BORDER = 0.002
# A point of a road that is within this share of the size of a straight line is dropped.
_STRAIGHT = 1e-9
# A road gets a note if over the first share of its length is outside the habitat, or if meshing
# changes its length by over the second. Less warns of more, and more often needlessly.
_NOTED_OUTSIDE = 1e-4
_NOTED_CHANGE = 0.02
# These three only shape the estimate in `growth_in_cells`. A cell this many times smaller in area
# than the largest counts as small for the sake of a line.
_SMALL_CELL_RATIO = 100
# In a mesh with no such cells, the largest has about this many times the mean area.
_LARGEST_TO_MEAN = 1.5
# The cells on the banks of barriers multiply by about this in each refinement.
_GROWTH_OF_BANKS = 1.4


@dataclass(frozen=True, eq=False)
class _EdgeSizes:
    """The lengths that the edges of a map's sketch should have, in one refinement.

    Attributes:
        coast: The simplified coast.
        size: The largest size of a cell.
        road_sizes: For each road, the owners of its edges in a sketch, and its size.
        finest: The smallest of `size` and the sizes of the roads that are drawn from lines.
        detail: The size for which the roads were simplified, which is at most that.
        spots: The plan's spots (rows), whose sizes are those before any refinement.
        scale: The factor by which this refinement shrinks those sizes.
    """

    coast: Rings
    size: float
    road_sizes: list[tuple[list[int], float]]
    finest: float
    detail: float
    spots: Floats
    scale: float

    def uniform(self, sketch: Sketch) -> Floats:
        """Return the size for each edge of a `sketch`, which is that of any road along it."""
        sizes = np.full(len(sketch.edges), self.size)
        for owners, road_size in self.road_sizes:
            is_on_road = np.isin(sketch.owners, owners)
            sizes[is_on_road] = np.minimum(sizes[is_on_road], road_size)
        return sizes

    def graded(self, sketch: Sketch) -> Floats:
        """Return the `uniform` sizes, made smaller at free ends, at junctions and near spots."""
        degrees = np.where(sketch.on_coast, 2, sketch.degrees)  # no point of the coast is either
        shares = np.select([degrees == 1, degrees > 2], [_AT_END, _AT_JUNCTION], 1.0)
        sizes = self.uniform(sketch) * shares[sketch.edges].min(axis=1)
        if not len(self.spots):
            return np.asarray(sizes)
        neighbours = range(1, min(len(self.spots), _NEAREST_SPOTS) + 1)
        distances, near = KDTree(self.spots[:, :2]).query(sketch.ends.mean(axis=1), neighbours)
        allowed = (self.spots[near, 2] + GRADING * distances).min(axis=1)
        return np.minimum(sizes, self.scale * allowed)

    def shortest(self, sketch: Sketch) -> Floats:
        """Return the `shortest` lengths for `evened`, which are less around a narrow island."""
        ring_widths = 2 * np.abs(self.coast.areas) / shapely.length(self.coast.lines)
        widths = ring_widths[sketch.owners.clip(0)]  # those of the roads' edges are not used
        return _SHORTEST * np.where(sketch.is_road, self.detail, np.minimum(self.finest, widths))

    def at(self, point: Floats) -> float:
        """Return the largest size of cell that the spots allow at a `point`."""
        return self.scale * graded_size(self.spots, point)


def mesh_map(land: Land, name: str, plan: Plan) -> Mesh:
    """Triangulate some `land` by a `plan`. `name` is that of its file, for the notes.

    Each refinement starts anew from the true coast and the true roads. So an error estimate,
    which compares refinements, also sees what simplifying them costs.

    The mesh has the groups "outer" and "holes", and one for each road that is drawn from lines.
    """
    extent = np.ptp(land.bounds, axis=0).max()
    scale = 1 / divisions_at(plan.refinements)
    size = scale * min(plan.size, _COARSEST * extent)
    road_sizes = [min(size, scale * (road.size or np.inf)) for road in plan.roads]
    lines = {k: _lines(road) for k, road in enumerate(plan.roads) if road.lines}
    finest = min([size, *(road_sizes[k] for k in lines)])

    coast, coast_notes = simplified(land.outline, size, name)
    clipped = {k: _clipped(road_lines, _with_border(land)) for k, road_lines in lines.items()}
    barriers = {
        k: to_meshed_coast(road_lines, land.outline, coast.shape)
        for k, road_lines in lines.items()
        if isinstance(plan.roads[k], Barrier)
    }
    detail = finest
    if sum(shapely.get_num_coordinates(own).sum() for own in clipped.values()) <= plan.few_points:
        detail = min(finest, max(finest * scale**_DETAIL_POWER, _LEAST_DETAIL * extent))
    sketch = joined(Sketch.of(coast), coast.shape, clipped | barriers, finest, detail)

    owners = _owners_by_group(coast, plan.roads)
    road_owners = [owners.get(road.group, []) for road in plan.roads]
    spots = np.reshape(plan.spots, (-1, 3))
    by_road = list(zip(road_owners, road_sizes, strict=True))
    sizes = _EdgeSizes(coast, size, by_road, finest, detail, spots, scale)
    sketch = sketch.divided(piece_counts(lengths(sketch.ends), sizes.uniform(sketch)))
    sketch = evened(sketch, sizes.graded, sizes.shortest)
    sketch = _without_lone_edges(sketch, plan.roads)
    mesh = triangulated(sketch, coast, size, sizes.at if len(spots) else None)

    groups = {
        group: sketch.edges[np.isin(sketch.owners, members)]
        for group, members in owners.items()
        if members and group != "all"  # that one is every mesh's outline
    }
    notes = [*land.notes, *coast_notes]
    for k, road_lines in lines.items():
        meshed_length = lengths(sketch.ends[sketch.owners == road_owner(k)]).sum()
        notes += _road_notes(plan.roads[k], road_lines, clipped[k], meshed_length, finest)
    return replace(mesh, groups=groups, notes=tuple(notes))


def _without_lone_edges(sketch: Sketch, roads: tuple[Road, ...]) -> Sketch:
    """Halve each edge of a barrier that joins no other, since a slit opens only at a vertex."""
    owners = [road_owner(k) for k, road in enumerate(roads) if isinstance(road, Barrier)]
    is_barrier = np.isin(sketch.owners, owners)
    is_lone = is_barrier & (sketch.keeping(is_barrier).degrees[sketch.edges] == 1).all(axis=1)
    return sketch.divided(np.where(is_lone, 2, 1)) if is_lone.any() else sketch


def growth_in_cells(mesh: Mesh, refinements: int) -> float:
    """Estimate by what factor the cells of a map's `mesh` multiply in so many `refinements`.

    In each, the cells that are small for the sake of the coast or the roads double, and the others
    quadruple. The share of those others is estimated in two ways, and the greater is taken.
    The cells on the banks of barriers are mostly there for their corners, and multiply less.
    """
    cells = np.delete(mesh.cells, mesh.banks, axis=0)
    if not len(cells):
        return float(2**refinements)
    a, b, c = (mesh.points @ [1, 1j])[cells.T]
    areas = np.abs(((b - a) * (c - a).conj()).imag)  # doubled, but only their ratios matter
    lines = np.concatenate([mesh.outline, *mesh.roads.values(), *mesh.barriers.values()])
    is_inland = ~np.isin(cells, lines).any(axis=1) & (areas > areas.max() / _SMALL_CELL_RATIO)
    share = min(max(is_inland.mean(), _LARGEST_TO_MEAN * areas.mean() / areas.max()), 1)
    grown = len(cells) * (share * 4**refinements + (1 - share) * 2**refinements)
    return float(grown + len(mesh.banks) * _GROWTH_OF_BANKS**refinements) / len(mesh.cells)


def tidied_roads(plan: Plan, bounds: Floats) -> tuple[Plan, tuple[str, ...]]:
    """Simplify and join those roads of a built-in shape's `plan` that come from files.

    `bounds` holds the corners of the box around the shape. Return the plan with the new lines,
    and a note on each road whose length has changed much.
    """
    from_files = {k: road for k, road in enumerate(plan.roads) if road.key == "file"}
    if not from_files:
        return plan, ()
    extent = np.ptp(bounds, axis=0).max()
    fine_size = min(plan.size, *(road.size or np.inf for road in from_files.values())) / plan.parts
    size = min(_COARSEST_ROAD * extent, fine_size)
    # The shape's own mesher clips the roads exactly. This only drops what is far away.
    surroundings = shapely.box(*(bounds[0] - extent), *(bounds[1] + extent))
    shapely.prepare(surroundings)
    lines = {k: _clipped(_lines(road), surroundings) for k, road in from_files.items()}
    sketch = joined(Sketch.of(None), None, lines, size, size)
    roads = list(plan.roads)
    notes = []
    for k, road in from_files.items():
        edges = shapely.multilinestrings(sketch.ends[sketch.owners == road_owner(k)])
        tidy = of_dimension(shapely.simplify(shapely.line_merge(edges), _STRAIGHT * size), 1)
        roads[k] = replace(road, lines=tuple(tuple(line.coords) for line in tidy))
        notes += _length_notes(
            road, shapely.length(lines[k]).sum(), shapely.length(tidy).sum(), size
        )
    return replace(plan, roads=tuple(roads)), tuple(notes)


def _lines(road: Road) -> Any:
    """Return a road's lines as an array of Shapely lines."""
    points = [point for line in road.lines for point in line]
    line_of_point = np.repeat(np.arange(len(road.lines)), [len(line) for line in road.lines])
    return shapely.linestrings(points, indices=line_of_point)


@lru_cache(maxsize=2)
def _with_border(land: Land) -> Any:
    """Return the land's outline, a little widened and prepared. A Shapely shape is immutable."""
    outline = land.outline.buffer(_BORDER, join_style="mitre")
    shapely.prepare(outline)
    return outline


def _clipped(lines: Any, outline: Any) -> Any:
    """Return the parts of some Shapely lines that lie within a prepared outline."""
    lines = lines[shapely.intersects(outline, lines)]
    is_within = shapely.covers(outline, lines)
    cut = shapely.intersection(shapely.multilinestrings(lines[~is_within]), outline)
    return np.r_[lines[is_within], of_dimension(cut, 1)]


def _owners_by_group(coast: Rings, roads: tuple[Road, ...]) -> dict[str, list[int]]:
    """Return, for each group of a map, the owners of its edges in a sketch."""
    of_coast = {
        "all": list(range(len(coast.part))),
        "outer": np.flatnonzero(~coast.is_hole).tolist(),
        "holes": np.flatnonzero(coast.is_hole).tolist(),
    }
    return of_coast | {road.group: [road_owner(k)] for k, road in enumerate(roads) if road.lines}


def _road_notes(
    road: Road, lines: Any, clipped: Any, meshed_length: float, size: float
) -> list[str]:
    """Return notes on the length that a map's road has lost to clipping and to meshing."""
    whole = shapely.length(lines).sum()
    inside = shapely.length(clipped).sum()
    notes = []
    # A barrier should overshoot, to be sure to reach the coast.
    if whole - inside > _NOTED_OUTSIDE * whole and not isinstance(road, Barrier):
        notes.append(
            f"roads.{road.name} has {whole - inside:.4g} km outside the habitat, left out."
        )
    return notes + _length_notes(road, inside, meshed_length, size, " km")


def _length_notes(road: Road, true: float, meshed: float, size: float, unit: str = "") -> list[str]:
    """Return a note if a road's meshed length differs much from its true one, and else none.

    Its advice takes the loss to be in proportion to the present `size`, and halves it.
    """
    if abs(meshed - true) <= _NOTED_CHANGE * true:
        return []
    return [
        f"{road.table}.{road.name} has {true:.5g}{unit} in the habitat, but {meshed:.5g}{unit} in "
        "the mesh, which closes the gaps and cuts the bends that are narrower than the cells. "
        f"Lower its `size` to {size * _NOTED_CHANGE * true / abs(meshed - true) / 2:.2g} to keep "
        "more."
    ]
