"""The meshes on which a study is solved: a first one that sees its features, and its halvings.

Level 0 is the mesh that the study gives, or else one that is chosen for it. Each later level halves
the cells of the one before. A chosen mesh is as coarse as the features of the formulas allow.
It is graded anew for whatever a solve finds too thin for it, and accuracy.py then refines it as far
as the answer needs.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from epifem.arrays import Floats
from epifem.fem.space.space import Space
from epifem.geometry.habitat import Habitat, bends
from epifem.geometry.mesh.mesh import Cut, Mesh, Plan, divisions_at
from epifem.geometry.spots import affordable, between_cuts, thinned
from epifem.geometry.survey import distinct_cuts
from epifem.model.regime import Regime
from epifem.parallel import Comm
from epifem.refinement.planning.edge_layer import widths_per_cell
from epifem.refinement.planning.features import FormulaFeatures
from epifem.refinement.planning.kernel_scales import (
    UNREFINED_HALVINGS,
    USUAL_HALVINGS,
    KernelScales,
)
from epifem.refinement.planning.obstacle_cuts import ObstacleCuts
from epifem.refinement.planning.regrading import regraded
from epifem.refinement.warm_starts import WarmStarts
from epifem.refinement.watching.needs import LINEAR_CELLS_PER_CUBIC, Cause, Need
from epifem.refinement.watching.rough import mean_edges
from epifem.study.study import Study, courses

# The most nodes that refinement may use, by dimension. More would cost time and memory.
DEFAULT_MAX_NODES = {1: 100_000, 2: 500_000}
# The nodes of a large mesh for each of its cells, by dimension and degree.
_NODES_PER_CELL = {(1, 1): 1, (1, 3): 3, (2, 1): 0.5, (2, 3): 6.5}
# The number of cells of unit size in a unit of length or area. In 2D it is about 4/sqrt(3), as for
# equilateral triangles.
_CELLS_PER_UNIT = {1: 1, 2: 2.3}

# A chosen mesh has at least this many cells across the habitat, by degree. With fewer, the first
# solves are cheaper but say less about the error.
_FEWEST_CELLS_ACROSS = {1: 16, 3: 4}
# Roads and boundaries are traced with this many cells across. More follow a curve more closely.
_CELLS_ACROSS_FOR_EDGES = 32
# Meeting the needs may take this share of the allowed nodes, by dimension. That leaves room for
# three halvings.
_NEEDS_SHARE_OF_NODES = {1: 1 / 8, 2: 1 / 64}
# A front or a pattern that is unresolved spoils a whole solve, so it may leave room for only two.
_FRONTS_SHARE_OF_NODES = {1: 1 / 5, 2: 1 / 20}
# Cells grow only gradually around a need, so its plan may prove too fine. These parts of its share
# are then tried in turn.
_PARTS_OF_SHARE = (1, 0.6, 0.3)
# The first mesh is graded anew at most this many times. Halving must then meet what is left.
_MOST_REGRADINGS = 12
# At a re-entrant corner, where solutions are singular, cells are this share of the usual size.
_NOTCH_GRADING = 1 / 16
# No cell is asked to be more than this many times smaller than those of the finest uniform mesh.
_STEEPEST_GRADING = 1000
# An estimate of the error needs three levels, so the first mesh must leave room for two halvings.
_HALVINGS_FOR_ESTIMATE = 2
# Until it does, it is made again with its usual size and the sizes at its spots (the places that
# need small cells) grown by these factors. Larger ones would mesh fewer times, and overshoot more.
_SIZE_GROWTH = 1.5
_SPOT_GROWTH = 2

# The nodes of a map's finer meshes are predicted from this level. Its coarser meshes are mostly
# coast, and so predict them badly.
_FIRST_INLAND_LEVEL = 2
# A map's roads keep all their detail if each of their points has this many of the allowed nodes.
# A point then costs about a fifth of that.
_NODES_PER_ROAD_POINT = 160
_SAMPLE_POINTS = 2000  # the most that `Meshes.points` holds


@dataclass(frozen=True)
class Resolution:
    """How finely one solve is made.

    Attributes:
        level: The number of times that the cells of the first mesh are halved. It may end in a
            half (ladder.py). The level −1 has the first mesh too, with a range's layer of twice the
            width.
        degree: The degree of the elements, 1 or 3.
        tolerance: The tolerance of adaptive time steps.
        parts: The number of equal parts in which a fixed time step is taken.
        is_candidate: Whether the solve may be the answer, and is not only for an error estimate.
        follows_troughs: Whether the steps of a run follow small populations however far they fall.
        panels: The `Problem.panels` of the solve, which tells its checkpoints from others.
        shuns_rivals: Whether a run keeps to BDF, to show the error that this has on finer meshes.
    """

    level: float
    degree: int
    tolerance: float
    parts: int = 1
    is_candidate: bool = False
    follows_troughs: bool = False
    panels: int = 1
    shuns_rivals: bool = False


class Meshes:
    """The sequence of a study's meshes, each made on first use. Whatever makes one is collective.

    Attributes:
        study: The study, with its formulas bound to its data.
        habitat: The reference habitat that is meshed.
        comm: The ranks that share each mesh.
        is_given: Whether the study gives the first mesh, as a size or as a file.
        is_refined: Whether it is solved on several meshes, to reach an accuracy.
        averages_initial: Whether the initial values are averaged around the nodes.
        max_nodes: The most nodes that refinement may use.
        obstacles: The obstacles in the study's diffusion, along which every mesh is cut.
        features: The jumps and the steep places of the formulas.
        kernels: What the kernels ask of the meshes.
    """

    def __init__(
        self,
        study: Study,
        habitat: Habitat,
        regime: Regime | None,
        comm: Comm,
        starts: WarmStarts,
        stored: Mapping[float, Mesh],
    ) -> None:
        """Prepare the meshes for the long run in a `regime`, or for a run if that is None.

        Related problems share their meshes through `starts`. The levels that a checkpoint has
        `stored` are not made again.
        """
        self.study = study
        self.habitat = habitat
        self.comm = comm
        self._starts = starts
        self._stored = stored
        solver = study.solver
        self.is_given = solver.size is not None or habitat.is_meshed
        self.is_refined = solver.accuracy is not None or not self.is_given
        # Linear elements on a given mesh take their initial values as they are at the nodes.
        self.averages_initial = self.is_refined or solver.degree != 1
        self.max_nodes = solver.max_nodes or DEFAULT_MAX_NODES[habitat.dimension]
        self.obstacles = ObstacleCuts(study, habitat, regime, self.max_nodes, comm, starts)
        # An output must not change a solution whose error is not controlled.
        self.features = FormulaFeatures(
            study,
            habitat.bounds,
            self._edges,
            regime,
            self.averages_initial,
            with_output_jumps=self.is_refined,
        )
        self.kernels = KernelScales(study, habitat.bounds, regime)
        self._regradings = 0
        self._cells_at_first = 0  # before any regrading

    @cached_property
    def cuts(self) -> tuple[Cut, ...]:
        """The points, lines and circles at which formulas jump, and which cells should follow."""
        return distinct_cuts(self.features.still_jumps, self.habitat.extent)

    @property
    def first(self) -> Mesh:
        """The mesh of level 0."""
        return self._stored.get(0) or self._starts.reuse(
            "cut mesh",
            self._layout,
            lambda: self.obstacles.cut(self._mesh(self.plan), self.plan, 0),
        )

    @property
    def points(self) -> Floats:
        """Some points of the reference habitat, the same on every rank."""
        points = self.first.points
        return points[:: len(points) // _SAMPLE_POINTS + 1]

    @property
    def finest(self) -> int:
        """The last level that `max_nodes` allows, or 0 if it allows none."""
        # The nodes of the finer levels are predicted from the mesh of one level.
        base, mesh = 0, self.first
        is_cut_anew = mesh.curved and len(mesh.banks) > 0
        is_irregular = self.study.inputs.land is not None or is_cut_anew
        if is_irregular and self.nodes(mesh, _FIRST_INLAND_LEVEL) <= self.max_nodes:
            base = _FIRST_INLAND_LEVEL
            mesh = self.space(base).mesh
            if self.nodes(mesh, 0) > self.max_nodes:  # since its roads have more detail
                return base - 1
        halvings = 0
        while self.nodes(mesh, halvings + 1) <= self.max_nodes:
            if not self.kernels.is_affordable(base + halvings + 1, self.max_nodes):
                break
            halvings += 1
        return base + halvings

    @property
    def has_half_levels(self) -> bool:
        """Whether there are levels between the whole ones, which gain too little on a line.

        A range's layer, the grids of kernels and the linings of obstacles go only by whole levels.
        """
        if self.habitat.dimension == 1 or self.study.model.range or self.kernels.kernels:
            return False
        *_, obstacles = self._layout
        return obstacles is None

    def space(self, level: float, degree: int | None = None) -> Space:
        """Return the elements of a `degree`, by default the study's, on the mesh of a `level`."""
        degree, level = degree or self.study.solver.degree, max(level, 0)
        spaces: dict[tuple[float, ...], Space] = self._starts.reuse("spaces", self._layout, dict)
        grid_halvings = self._grid_halvings(int(level), degree)
        key = level, degree, grid_halvings
        if key not in spaces:
            spaces[key] = Space(self._mesh_of_level(level), degree, self.comm, grid_halvings)
        return spaces[key]

    def _grid_halvings(self, level: int, degree: int) -> int:
        """Return how often the grids of kernels are halved, for a `level` and a `degree`.

        Each solve that refinement compares has another grid, so that `error` covers theirs too.
        The grids start finer if the mesh has no room to be halved as often as they need.
        """
        if not self.kernels.kernels:
            return 0
        if not self.is_refined:
            return UNREFINED_HALVINGS[self.habitat.dimension]
        lacking = sum(self.nodes(self.first, k + 1) > self.max_nodes for k in range(USUAL_HALVINGS))
        return level + lacking - (degree != self.study.solver.degree)

    def edge_width(self, level: float) -> float | None:
        """Return the width of the layer of any range, at a `level`."""
        if self.study.model.range is None:
            return None
        size = self.plan.size
        if self.habitat.is_meshed:  # the size that half of the habitat's cells reach, by measure
            sizes = np.sort(mean_edges(self.first.points[self.first.corners]))
            measures = np.cumsum(sizes**self.habitat.dimension)
            size = float(sizes[np.searchsorted(measures, measures[-1] / 2)])
        per_cell = widths_per_cell(self.habitat.dimension, self.study.solver.degree, True)
        return min(self.plan.edge_width or np.inf, size / per_cell) / divisions_at(level)

    def regrade(self, needs: Sequence[Need]) -> bool:
        """Change the plan of a chosen mesh to meet some `needs`, and tell whether it has changed.

        Every level is then a new mesh. A need is met only as far as `max_nodes` leaves room.
        """
        if self.is_given or not needs or self._regradings == _MOST_REGRADINGS:
            return False
        first, measure = self.first, self.space(0).measure
        self._cells_at_first = self._cells_at_first or len(first.cells)
        spent = len(first.cells) - self._cells_at_first
        for part in _PARTS_OF_SHARE:
            plan = self.plan
            for need in needs:
                plan = regraded(plan, need, measure, part * max(self._most_cells(need) - spent, 0))
            if plan == self.plan:
                break
            if self.has_room(plan):
                self.plan = plan
                self._regradings += 1
                return True
        return False

    def take_sizes(self, plan: Plan) -> None:
        """Take the sizes of the cells from another study's `plan`, but keep the cuts and lines."""
        self.plan = replace(plan, cuts=self.cuts, roads=courses(self.study))

    def add_spots(self, spots: Floats) -> None:
        """Grade a chosen mesh for more `spots`, as in a `Plan`, if `max_nodes` leaves room."""
        if not self.is_given:
            smaller = thinned(spots[spots[:, -1] < self.plan.size]).tolist()
            plan = replace(self.plan, spots=(*self.plan.spots, *map(tuple, smaller)))
            if self.has_room(plan):
                self.plan = plan

    @property
    def remedy(self) -> str:
        """A sentence that tells the user how to get smaller cells."""
        if self.is_refined:
            return "Raise solver.max_nodes."
        if self.habitat.is_meshed:
            return "Use a finer mesh, or set an accuracy."
        return "Lower domain.size, or remove it."

    def notes(self, level: float) -> tuple[str, ...]:
        """Say what was changed in the study's habitat to mesh it at a `level`."""
        return self.space(level).mesh.notes

    def nodes(self, mesh: Mesh, refinements: int) -> int:
        """Count the nodes that a `mesh` would have after some `refinements`, without making them.

        A map is meshed anew at each level, so its count is an estimate.
        """
        if refinements and self.study.inputs.land:
            from epifem.geometry.maps.map_mesh import growth_in_cells  # imports Gmsh

            return round(self.nodes(mesh, 0) * growth_in_cells(mesh, refinements))
        vertices, edges, cells = mesh.counts(2**refinements)
        if self.study.solver.degree != 3:
            return vertices
        # A cubic element has two more nodes on each edge. The triangle is enriched with bubble
        # functions, so it has three nodes inside and not one.
        triangles = cells if mesh.dimension == 2 else 0
        return vertices + 2 * edges + 3 * triangles

    def _mesh_of_level(self, level: float) -> Mesh:
        """Return the mesh of a level, which is the stored one if there is one."""
        if level == 0:
            return self.first
        if level in self._stored:
            return self._stored[level]
        halved = self.habitat.halved(self.first, self.plan, level, self.comm)
        is_divided = halved.cells is self.first.cells
        return halved if is_divided else self.obstacles.cut(halved, self.plan, int(level))

    @property
    def _layout(self) -> tuple[object, ...]:
        """All that decides the meshes, so that related problems can tell if they share them."""
        plan, obstacles = self.plan, self.obstacles
        signature = self._starts.reuse(
            "signature",
            (obstacles, plan),
            lambda: obstacles.signature(self._stored.get(0) or self._mesh(plan), plan),
        )
        return self.study.domain, plan, signature

    def _mesh(self, plan: Plan) -> Mesh:
        """Mesh the habitat by a plan, unless that was the last mesh to be made."""
        return self._starts.reuse(
            "mesh", (self.study.domain, plan), lambda: self.habitat.mesh(plan, self.comm)
        )

    @cached_property
    def plan(self) -> Plan:
        """The plan of the first mesh. A chosen one is coarsened until it leaves room to refine."""
        extent = self.habitat.extent
        plan = Plan(self.study.solver.size or extent, cuts=self.cuts, roads=courses(self.study))
        plan = replace(plan, few_points=self.max_nodes // _NODES_PER_ROAD_POINT)
        if self.is_given:
            return plan
        size = extent / _FEWEST_CELLS_ACROSS[self.study.solver.degree]
        per_cubic = LINEAR_CELLS_PER_CUBIC if self.study.solver.degree == 1 else 1
        affordable_size = self._uniform_size(self.max_nodes) * 2**_HALVINGS_FOR_ESTIMATE
        size = min(size, max(self.kernels.cell_size / per_cubic, affordable_size))
        spots = self._spots(size)
        while True:
            smaller = tuple(map(tuple, spots[spots[:, -1] < size].tolist()))
            plan = replace(plan, size=size, spots=smaller)
            is_coarsest = size > extent and not smaller
            if self.has_room(plan) or is_coarsest:
                return plan
            size *= _SIZE_GROWTH
            spots[:, -1] *= _SPOT_GROWTH

    def _edges(self) -> Floats:
        """Return the ends of each segment of the roads and the boundary, on an ungraded mesh."""
        plan = Plan(self.habitat.extent / _CELLS_ACROSS_FOR_EDGES, roads=courses(self.study))
        mesh = self.habitat.mesh(plan, self.comm)
        edges = [mesh.outline, *mesh.roads.values(), *mesh.barriers.values()]
        return mesh.points[np.concatenate(edges)]

    def _most_cells(self, need: Need) -> float:
        """Return the number of cells that regrading may add in all, if it is to meet a `need`."""
        dimension, degree = self.habitat.dimension, self.study.solver.degree
        is_vital = need.cause in (Cause.FRONT, Cause.PATTERN)
        shares = _FRONTS_SHARE_OF_NODES if is_vital else _NEEDS_SHARE_OF_NODES
        return shares[dimension] * self.max_nodes / _NODES_PER_CELL[dimension, degree]

    def has_room(self, plan: Plan) -> bool:
        """Tell whether the mesh of a plan can be halved often enough to estimate its error."""
        return self.nodes(self._mesh(plan), _HALVINGS_FOR_ESTIMATE) <= self.max_nodes

    def _spots(self, usual_size: float) -> Floats:
        """Return a row for each place that needs small cells: its coordinates, then their size."""
        notches = [
            (*corner, _NOTCH_GRADING * min(usual_size, edge))
            for *corner, edge in (*self.habitat.notches, *bends(self.study.barriers))
        ]
        features = self.features
        spots = np.concatenate(
            [
                np.reshape(notches, (-1, self.habitat.dimension + 1)),
                between_cuts(self.cuts, self.habitat.bounds),
                *(survey.spots() for survey in features.still_jumps + features.moving_jumps),
                *(affordable(feature.spots) for feature in features.steep),
            ]
        )
        if self.study.solver.degree == 1:
            spots[:, -1] /= LINEAR_CELLS_PER_CUBIC
        smallest = self._uniform_size(self.max_nodes) / _STEEPEST_GRADING
        spots[:, -1] = np.maximum(spots[:, -1], smallest)
        return spots

    def _uniform_size(self, nodes: float) -> float:
        """Return the size of the cells of a uniform mesh of the box with about so many `nodes`."""
        dimension, degree = self.habitat.dimension, self.study.solver.degree
        nodes_per_unit = _NODES_PER_CELL[dimension, degree] * _CELLS_PER_UNIT[dimension]
        box_measure = np.ptp(self.habitat.bounds, axis=0).prod()
        return float(float(box_measure * nodes_per_unit / nodes) ** (1 / dimension))
