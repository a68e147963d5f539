"""`mesh`: the mesh of a study, and what it measures."""

from dataclasses import dataclass, field

import numpy as np

from epifem.analyses.check import check_initial_state
from epifem.analyses.products import Fields
from epifem.analyses.result import Result
from epifem.arrays import Floats, Indices
from epifem.fem.coefficients.sampling import at_nodes
from epifem.fem.space.space import Space
from epifem.model.timeline import Timeline
from epifem.parallel import total
from epifem.refinement.ladder import Ladder
from epifem.refinement.problem import Problem
from epifem.refinement.scouting.scout import scout


@dataclass(frozen=True, kw_only=True, eq=False)
class MeshResult(Result):
    """The counts and measures of the reference habitat's mesh.

    Its products are the "mesh" itself, and as "fields" the parameters that vary in space.

    Attributes:
        dimension: It is 1 for an interval, and 2 for an area.
        vertices: The number of the cells' corners.
        cells: The number of segments or triangles.
        nodes: The number of places at which a density has a value.
        measure: The habitat's length or area.
        boundaries: The length of each named boundary. The end of an interval counts as 1.
        roads: The length of each road.
        barriers: The length of any barriers, by name. A place on an interval counts as 1.
        means: The mean over the habitat, at t = 0, of each parameter that varies in space.
    """

    dimension: int
    vertices: int
    cells: int
    nodes: int
    measure: float
    boundaries: dict[str, float]
    roads: dict[str, float]
    means: dict[str, float]
    barriers: dict[str, float] | None = field(default=None, metadata={"optional": True})


def mesh(problem: Problem) -> MeshResult:
    """Make the mesh of a `problem`, and return it with its measures. Collective.

    It is the mesh that the study gives, or else the first chosen one with its cells halved twice.
    Whatever a run would refuse before its first step is refused here too.
    """
    meshes = problem.meshes
    if problem.study.time.end and not problem.is_long_run:
        scout(problem)
    level = 0 if meshes.is_given else Ladder(meshes, may_be_short=False).level
    space = meshes.space(level)
    if problem.study.model.compartments:
        Timeline(problem.study.model).check_growth(problem.study.time.end or 0.0)
        check_initial_state(problem)
    else:
        problem.model.require_boundaries(space.boundaries)
    values, means = _varying_parameters(problem, space)
    vertices, _, cells = space.mesh.counts()
    return MeshResult(
        dimension=space.dimension,
        vertices=vertices,
        cells=cells,
        nodes=space.node_count,
        measure=space.measure,
        boundaries={
            name: float(total(space.comm, space.boundary_weights(facets).sum()))
            for name, facets in space.boundaries.items()
        },
        roads={name: region.measure for name, region in space.regions.items() if name},
        barriers={name: _length(space, edges) for name, edges in space.mesh.barriers.items()}
        or None,
        means=means,
        warnings=problem.notes(level),
        products={"mesh": space.mesh, "fields": Fields(space, 0.0, values, space.all_points)},
    )


def _length(space: Space, edges: Indices) -> float:
    """Return the length of some inland `edges` of the coarse mesh. Collective."""
    return float(total(space.comm, space.boundary_weights(space.facets_beside(edges)).sum())) / 2


def _varying_parameters(
    problem: Problem, space: Space
) -> tuple[dict[str, Floats], dict[str, float]]:
    """Return the nodal values and the means, at t = 0, of the parameters that vary in space."""
    model = problem.model_on(space)
    values, means = {}, {}
    for symbol in model.definitions:
        coefficient = model.coefficient(symbol)
        if not coefficient.varies_in_space:
            continue
        name = str(symbol)
        values[name] = at_nodes(space, coefficient, 0.0)
        means[name] = float(space.integral(values[name])) / space.measure
        if not np.isfinite(means[name]):
            raise problem.study.document.error(
                ("parameters", name), "has no finite value in some places. Correct it."
            )
    return values, means
