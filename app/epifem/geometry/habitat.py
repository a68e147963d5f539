"""The reference habitat of a study, which chooses the mesher or the reader for its [domain]."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from epifem.arrays import Floats
from epifem.ceilings import MAX_CELLS
from epifem.errors import suggestion
from epifem.geometry.mesh.mesh import GRADING, Circle, Mesh, MeshingError, Plan, divisions_at
from epifem.geometry.mesh.seams import with_images
from epifem.geometry.meshers.interval import mesh_interval
from epifem.geometry.readers.mesh_file import SUFFIXES, read_mesh
from epifem.geometry.road_edges import with_roads
from epifem.gis.local import VECTOR_SUFFIXES
from epifem.parallel import Comm, on_root
from epifem.points import box_around
from epifem.study.domain import Disc, DomainFile, Interval, Map, Polygon, periodic_axes
from epifem.study.model_readers.barrier_reader import Barrier
from epifem.study.study import Study, check_dimension

_SCRIPT = ".geo"
# Gmsh makes at most about this many cells, and more come from dividing them. Gmsh runs on one rank
# and is slow, but a divided cell follows a curve or a coast no better than its parent does.
_MOST_STRAIGHT = 8_000
_MOST_CURVED = 30_000
_MOST_ON_MAP = 300_000
# Two rough figures for refusing a plan before it is meshed. Higher ones refuse it sooner. They are
# the triangles in a square whose side is the size, and the cells for each size along a road.
_CELLS_PER_SQUARE = 1.5
_CELLS_ALONG_ROAD = 10
# A re-entrant corner that turns by more than this is a notch. Less spends small cells on milder
# singularities.
_NOTCH_TURN = np.radians(20)
# A period along x has at least this many cells, so that the shorter way between two nodes of a cell
# is through that cell. The speed of a front relies on that.
_CELLS_PER_PERIOD = 4

_SIZE_OF_FINISHED_MESH = "does not apply to a finished mesh. Remove it, or set an accuracy."


@dataclass(frozen=True, eq=False)
class Habitat:
    """A study's habitat at t = 0, which can be meshed by any plan.

    Attributes:
        study: The study whose [domain] this is.
        bounds: The lowest and the highest corner (rows) of the box around it.
        make: The function that meshes it by a plan, on the rank that calls it.
        notches: Its re-entrant corners, where solutions are singular. Each is given by its
            coordinates, and then the length of its shorter edge.
        is_meshed: Whether it is a finished mesh, which ignores a plan and can only be divided.
    """

    study: Study
    bounds: Floats
    make: Callable[[Plan], Mesh]
    notches: tuple[tuple[float, ...], ...] = ()
    is_meshed: bool = False

    @property
    def dimension(self) -> int:
        """Return 1 for a line, and 2 for a region of the plane."""
        return self.bounds.shape[1]

    @property
    def extent(self) -> float:
        """Return the length of the longest side of the box around the habitat."""
        return float(np.ptp(self.bounds, axis=0).max())

    def mesh(self, plan: Plan, comm: Comm) -> Mesh:
        """Make a mesh by a `plan` on rank 0, and return it on all of `comm`. This is collective.

        If the plan asks for many cells, the mesh is a coarser one that is to be divided.
        """
        self._check_road_sizes(plan)
        plan = self._across_seams(plan)
        cells = self._estimated_cells(plan)
        if cells > MAX_CELLS:
            raise self.study.document.error(
                ("domain", "size"),
                f"gives about {cells:.0e} cells, over the limit of {MAX_CELLS:.0e}. Raise it.",
            )
        parts = 1
        if isinstance(self.study.domain, Polygon | Disc | Map):
            excess = cells * divisions_at(plan.refinements) ** 2 / self._most_from_gmsh(plan)
            parts = math.ceil(math.sqrt(excess))
        coarse = plan.coarsened(parts)
        document = self.study.document
        mesh = on_root(comm, lambda: with_roads(self.make(coarse), coarse.roads, document))
        return replace(mesh, parts=parts)

    def halved(self, first: Mesh, plan: Plan, times: float, comm: Comm) -> Mesh:
        """Refine the mesh `first`, made by a `plan`, by halving its edges a number of `times`.

        A map is meshed anew, from its true coast. Gmsh halves curved cells while they are few, to
        follow the true edge. All other halving is even division. The level ½ is meshed anew, and
        later half levels need `divides_in_thirds`. This is collective over `comm`.
        """
        if isinstance(self.study.domain, Map) or times < 1:
            return self.mesh(replace(plan, refinements=times), comm)
        if not self.divides_in_thirds(first):
            # Each halving makes four times as many cells. These stay within half of the limit.
            affordable = math.floor(math.log(_MOST_CURVED / first.counts()[2], 4) - 0.5)
            by_gmsh = min(times, affordable)
            if by_gmsh > 0:
                first = self.mesh(replace(plan, refinements=by_gmsh), comm)
                times -= by_gmsh
        return replace(first, parts=round(first.parts * divisions_at(times)))

    def divides_in_thirds(self, first: Mesh) -> bool:
        """Tell whether the mesh `first` can be refined by any factor, and not only by halving."""
        return self.is_meshed or not first.curved

    def _across_seams(self, plan: Plan) -> Plan:
        """Fit a plan to any seams of the habitat, across which its spots must reach."""
        axes = periodic_axes(self.study.domain)
        if 0 in axes:
            period = float(np.ptp(self.bounds[:, 0]))
            plan = replace(plan, size=min(plan.size, period / _CELLS_PER_PERIOD))
        if not (axes and plan.spots):
            return plan
        spots = with_images(np.array(plan.spots), self.bounds, axes, reach=plan.size / GRADING)
        return replace(plan, spots=tuple(map(tuple, spots.tolist())))

    def _check_road_sizes(self, plan: Plan) -> None:
        """Refuse a road's `size` if it cannot be applied, or would give too many cells."""
        for road in plan.roads:
            if not road.size:
                continue
            key = (road.table, road.name, "size")
            if self.is_meshed:
                raise self.study.document.error(key, _SIZE_OF_FINISHED_MESH)
            if _CELLS_ALONG_ROAD * self.extent / road.size > MAX_CELLS:
                raise self.study.document.error(
                    key, f"gives more cells than the limit of {MAX_CELLS:.0e}. Raise it."
                )

    def _estimated_cells(self, plan: Plan) -> float:
        """Estimate how many cells of the plan's size fill the box around the habitat."""
        sides = np.ptp(self.bounds, axis=0).tolist()
        # The factor for triangles is left once in 2D, and not at all in 1D.
        counts = (max(side / plan.size, 1) * _CELLS_PER_SQUARE for side in sides)
        return float(math.prod(counts) / _CELLS_PER_SQUARE)

    def _most_from_gmsh(self, plan: Plan) -> int:
        """Return how many cells Gmsh may make. It takes more to follow what is not straight."""
        if isinstance(self.study.domain, Map):
            return _MOST_ON_MAP
        has_circles = any(isinstance(cut, Circle) for cut in plan.cuts)
        if isinstance(self.study.domain, Disc) or has_circles or _has_roads_from_files(plan):
            return _MOST_CURVED
        return _MOST_STRAIGHT


def open_habitat(study: Study, comm: Comm) -> Habitat:
    """Return the habitat that a `study`'s [domain] describes. This is collective over `comm`."""
    domain = study.domain
    if domain is None:
        raise study.document.error(
            ("domain",), 'is missing. Add a [domain] such as shape = "interval" with x = [0, 1].'
        )
    if isinstance(domain, Interval):
        return Habitat(study, np.array(domain.x)[:, None], partial(mesh_interval, domain))
    if isinstance(domain, DomainFile):
        return _open_file(study, domain, comm)
    if isinstance(domain, Map):
        return Habitat(study, domain.land.bounds, partial(_through_gmsh, study, domain.land.bounds))
    if isinstance(domain, Disc):
        bounds = domain.center + np.array([[-domain.radius], [domain.radius]])
        return Habitat(study, bounds, partial(_through_gmsh, study, bounds))
    bounds = box_around(np.array(domain.outline))
    return Habitat(study, bounds, partial(_through_gmsh, study, bounds), _notches(domain))


def _open_file(study: Study, domain: DomainFile, comm: Comm) -> Habitat:
    """Open a script or a finished mesh, as the file's suffix says. This is collective."""
    suffix = domain.path.suffix.lower()
    if suffix == _SCRIPT:
        habitat = _open_script(study, domain, comm)
    elif suffix in SUFFIXES:
        habitat = _open_mesh(study, domain, comm)
    else:
        hint = suggestion(suffix, [_SCRIPT, *SUFFIXES, *VECTOR_SUFFIXES], "kinds that it reads")
        raise study.document.error(
            ("domain", "file"), f"names {domain.path.name}, which epifem cannot read. {hint}"
        )
    check_dimension(study, habitat.dimension)
    return habitat


def _open_script(study: Study, domain: DomainFile, comm: Comm) -> Habitat:
    """Run a Gmsh script on rank 0, to find the box around its habitat. This is collective."""

    def measure() -> Floats:
        from epifem.geometry.meshers.gmsh_files import script_points  # imports Gmsh

        with _blaming_domain(study, "meshed"):
            return box_around(script_points(domain.path))

    bounds = on_root(comm, measure)
    return Habitat(study, bounds, partial(_through_gmsh, study, bounds))


def _open_mesh(study: Study, domain: DomainFile, comm: Comm) -> Habitat:
    """Read a finished mesh on rank 0, and give it to all the ranks. This is collective."""
    if study.solver.size is not None:
        raise study.document.error(("domain", "size"), _SIZE_OF_FINISHED_MESH)

    def read() -> Mesh:
        with _blaming_domain(study, "used"):
            return read_mesh(domain.path)

    mesh = on_root(comm, read)
    return Habitat(study, box_around(mesh.points), lambda plan: mesh, is_meshed=True)


def _through_gmsh(study: Study, bounds: Floats, plan: Plan) -> Mesh:
    """Mesh a script, a map or a built-in 2D shape."""
    # These imports are late, so that an interval loads no Gmsh, and a plain shape no Shapely.
    from epifem.geometry.meshers.gmsh_files import mesh_script
    from epifem.geometry.meshers.shapes import mesh_shape

    domain = study.domain
    with _blaming_domain(study, "meshed"):
        if isinstance(domain, DomainFile):
            return mesh_script(domain.path, plan, is_size_given=study.solver.size is not None)
        if isinstance(domain, Map):
            from epifem.geometry.maps.map_mesh import mesh_map

            return mesh_map(domain.land, domain.path.name, plan)
        assert isinstance(domain, Polygon | Disc)
        notes: tuple[str, ...] = ()
        if _has_roads_from_files(plan):
            from epifem.geometry.maps.map_mesh import tidied_roads

            plan, notes = tidied_roads(plan, bounds)
        mesh = mesh_shape(domain, bounds, plan)
        return replace(mesh, notes=(*mesh.notes, *notes))


def _has_roads_from_files(plan: Plan) -> bool:
    return any(road.key == "file" for road in plan.roads)


@contextmanager
def _blaming_domain(study: Study, participle: str) -> Iterator[None]:
    """Turn a failure in the block into the study's error that its domain "cannot be" so treated."""
    try:
        yield
    except (MeshingError, OSError) as problem:
        failure = f"cannot be {participle}. {problem}"
        if isinstance(study.domain, DomainFile | Map):
            name = study.domain.path.name
            raise study.document.error(
                ("domain", "file"), f"names {name}, which {failure}"
            ) from None
        raise study.document.error(("domain", "shape"), failure) from None


def bends(barriers: tuple[Barrier, ...]) -> Iterator[tuple[float, ...]]:
    """Yield the sharp bends of typed `barriers`. Each is a notch to the land on its outer side."""
    typed = (line for barrier in barriers if barrier.key == "lines" for line in barrier.lines)
    for line in (line for line in typed if len(line) > 2):
        points = np.array([*line, line[1]] if line[0] == line[-1] else line)
        steps = np.diff(points @ [1, 1j])
        is_sharp = np.abs(np.angle(steps[1:] / steps[:-1])) > _NOTCH_TURN
        shorter = np.minimum(abs(steps[1:]), abs(steps[:-1]))
        yield from map(tuple, np.column_stack([points[1:-1], shorter])[is_sharp].tolist())


def _notches(polygon: Polygon) -> tuple[tuple[float, ...], ...]:
    """Find a polygon's re-entrant corners, as `Habitat.notches` holds them."""
    notches = []
    for number, ring in enumerate((polygon.outline, *polygon.holes)):
        corners = np.array(ring) @ [1, 1j]  # as complex numbers
        leaving = np.roll(corners, -1) - corners
        arriving = np.roll(leaving, 1)
        turns = np.angle(leaving / arriving)
        convexity = turns * np.sign(turns.sum())  # whichever way round the ring runs
        # A hole's convex corners point into the habitat, and so do the outline's concave ones.
        is_hole = number > 0
        is_notch = (convexity if is_hole else -convexity) > _NOTCH_TURN
        shorter = np.minimum(abs(leaving), abs(arriving))
        notches += np.column_stack([ring, shorter])[is_notch].tolist()
    return tuple(map(tuple, notches))
