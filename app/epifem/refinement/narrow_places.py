"""Warnings about places that are narrower than a mesh's cells, and that it therefore gets wrong.

One kind is a zone such as `distance(river) < 0.1` in a rate or an initial value. The solver finds
its edge from the nodes alone, so its area as the solver sees it is compared with the true one. The
other is a strip of low diffusion that the cells are not cut along, since it moves, has no sharp
banks or has too many corners.
"""

from collections.abc import Iterator

import numpy as np
from sympy import Expr, Mul

from epifem.arrays import Floats, Indices
from epifem.fem.coefficients.piece_quadrature import pattern
from epifem.fem.coefficients.sampling import at_nodes, nudged_inward
from epifem.fem.coefficients.zones import zone_rule
from epifem.fem.space.space import Space
from epifem.formulas import functions as f
from epifem.formulas.lookups import Distance, Patchy
from epifem.formulas.symbols import varies_in_space
from epifem.geometry.mesh.mesh import written_point
from epifem.geometry.obstacles.diffusivity import STRONG, Diffusivity
from epifem.keys import Key, dotted
from epifem.model.compartment import Role
from epifem.model.model import Model
from epifem.parallel import largest, total
from epifem.refinement.meshes import Meshes

_TOLERATED = 0.1  # the relative error in an area that earns no warning
_ROUNDING = 1e-12  # an error below this share of the whole habitat is none
_ROUGH = 3e-2  # the tolerance of `split_at_zero`, which measures an area to about 1%
# A diffusion is read at about this many points, and at no fewer than this along a cell. More are
# slower, and see thinner strips.
_SAMPLES = 100_000
_FEWEST_ALONG_CELL = 3
# A vertex is read this share of the way to its cell's centre, to be on that cell's side of a jump.
_OFF_VERTEX = 1e-3
# A place of low diffusion is a strip if it runs through this many cells, by dimension.
_CELLS_ALONG_STRIP = {1: 1, 2: 3}


def narrow_notes(meshes: Meshes, level: float, model: Model) -> tuple[str, ...]:
    """Warn of what is too narrow for one `level` of some `meshes`. It is collective.

    The `model` must be bound to the mesh of that level.
    """
    space, study = meshes.space(level), meshes.study

    def remedy(width: float) -> str:
        if meshes.habitat.is_meshed:
            return f"Give the mesh cells of size {width:.2g} there."
        return f"It needs cells of size {width:.2g}, as with domain.size = {width:.2g}."

    obstacles = meshes.obstacles.found(space.mesh, meshes.plan)
    notes = list(obstacles.notes) if obstacles else []
    for condition, key in _zones(model).items():
        mesh_area, area, width = _measured(space, model, condition)
        if abs(mesh_area - area) > _TOLERATED * area + _ROUNDING * space.measure and width:
            kind = "a length" if space.dimension == 1 else "an area"
            notes.append(
                f"{dotted(key)} marks out {kind} of about {area:.3g} at t = 0, but this mesh makes "
                f"it {mesh_area:.3g}, since the place is narrower than the cells. {remedy(width)}"
            )
    for key, width, place in _thin_strips(meshes, space):
        notes.append(
            f"{dotted(key)} is low in a strip near {written_point(place)} that is thinner than the "
            f"cells, which cannot follow it, so too much may cross. {remedy(width / 2)}"
        )
    for name, integrand in study.output.integrals.items():
        for condition in _conditions(model.explicit(integrand), model):
            weight = model.coefficient(condition)
            if (
                weight.body.has(Distance)
                and not zone_rule(space, weight, 0, None, _ROUGH).is_resolved
            ):
                notes.append(
                    f"output.integrals.{name} covers a zone so long, and so much narrower than the "
                    "cells, that parts of it may be missed at any domain.size. Draw it as polygons "
                    "in a layer, and use `inside`."
                )
    return tuple(notes)


def _zones(model: Model) -> dict[Expr, Key]:
    """Find the conditions on position in all but the diffusions, each with its first key."""
    diffusions = {t.key for c in model.compartments for t in c.movement if t.diffusivity != 0}
    first_keys: dict[Expr, Key] = {}
    for key, formula in model.formulas(Role.INITIAL | Role.DYNAMICS):
        if key not in diffusions:
            for condition in _conditions(model.explicit(formula), model):
                first_keys.setdefault(condition, key)
    return first_keys


def _conditions(node: Expr, model: Model) -> Iterator[Expr]:
    """Yield the largest conditions in an expression that vary in space, and read no patches."""

    def is_zone(part: Expr) -> bool:
        return f.is_condition(part) and varies_in_space(part) and not part.has(Patchy, *model.state)

    if is_zone(node):
        if node.has(f.Less, f.LessEqual):
            yield node
        return
    factors = [arg for arg in node.args if node.is_Mul and is_zone(arg)]
    if len(factors) > 1:
        yield Mul(*factors)
    for arg in node.args:
        if len(factors) < 2 or arg not in factors:
            yield from _conditions(arg, model)


def _measured(space: Space, model: Model, condition: Expr) -> tuple[float, float, float]:
    """Return a zone's area as the mesh sees it, its true area, and its width where it cuts cells.

    If the condition holds in most of the habitat, the zone is where it fails.
    """
    indicator = model.coefficient(condition)
    rule = zone_rule(space, indicator, 0.0, None, _ROUGH)
    holds = indicator.at(0.0, rule.points)
    cell_areas = space.cell_weights.sum(axis=1)
    centres = space.all_points[space.cell_nodes[~rule.is_cut]].mean(axis=1)
    in_whole_cells = cell_areas[~rule.is_cut] @ indicator.at(0.0, centres)
    area = float(total(space.comm, in_whole_cells + (rule.weights * holds).sum()))
    mesh_area = float(space.integral(at_nodes(space, indicator, 0.0)))
    if area > space.measure / 2:
        area, mesh_area = max(space.measure - area, 0.0), max(space.measure - mesh_area, 0.0)
        holds = 1 - holds
    cells = np.broadcast_to(rule.cells[:, None], holds.shape)[holds > 0]
    return mesh_area, area, _width(space, cells, rule.points[holds > 0], rule.weights[holds > 0])


def _width(space: Space, cells: Indices, points: Floats, areas: Floats) -> float:
    """Estimate a place's width from some `points` in it, with their `cells` and `areas`.

    It is the area over the length, which is added up cell by cell. It is 0 if there are no points.
    """
    distinct, rows = np.unique(cells, return_inverse=True)
    lengths = np.ones(len(distinct))
    if space.dimension == 2:
        low, high = np.full((len(distinct), 2), np.inf), np.full((len(distinct), 2), -np.inf)
        np.minimum.at(low, rows, points)
        np.maximum.at(high, rows, points)
        lengths = np.maximum(np.linalg.norm(high - low, axis=1), np.sqrt(np.bincount(rows, areas)))
    area, length = total(space.comm, [areas.sum(), lengths.sum()])
    return float(area / length) if length else 0.0


def _thin_strips(meshes: Meshes, space: Space) -> Iterator[tuple[Key, float, Floats]]:
    """Yield the key, the width and a place of a thin strip in each diffusion that has one."""
    for diffusivity in meshes.obstacles.diffusivities(space.mesh):
        if not any(lookup.source.pixel for lookup in diffusivity.coefficient.body.atoms(Patchy)):
            yield from _valleys(space, diffusivity)
    obstacles = meshes.obstacles.found(space.mesh, meshes.plan)
    if obstacles is None or not obstacles.missed:
        return
    size = float(largest(space.comm, np.ptp(space.cell_geometry, axis=1).max(initial=0.0)))
    thin = [m for m in obstacles.missed if m.width < size and m.span > 2 * size]
    for key in dict.fromkeys(missed.key for missed in thin):
        longest = max((m for m in thin if m.key == key), key=lambda missed: missed.span)
        yield key, longest.width, longest.place


def _valleys(space: Space, diffusivity: Diffusivity) -> Iterator[tuple[Key, float, Floats]]:
    """Yield a strip, if a diffusion is far lower inside several cells than at their vertices."""
    dimension, comm = space.dimension, space.comm
    count = max(round((_SAMPLES / space.mesh.counts()[2]) ** (1 / dimension)), _FEWEST_ALONG_CELL)
    reference = (
        pattern(count)[:, :2] if dimension == 2 else (np.arange(count)[:, None] + 0.5) / count
    )
    cells = np.flatnonzero(~np.isin(space.parents, space.mesh.banks))
    points = space.place(reference)[cells]
    vertices = space.cell_geometry[cells, : dimension + 1]
    floor = diffusivity.at(nudged_inward(vertices, _OFF_VERTEX)).min(axis=2, keepdims=True)
    areas = space.cell_weights[cells].sum(axis=1) / len(reference)
    fewest = min(_CELLS_ALONG_STRIP[dimension], max(space.mesh.counts()[2] // 2, 1))
    for is_low in diffusivity.at(points) < STRONG * floor:  # at each of its times
        if total(comm, is_low.any(axis=1).sum()) >= fewest:
            rows = np.nonzero(is_low)[0]
            first = min(map(tuple, points[is_low].tolist()), default=(np.inf,))
            width = _width(space, rows, points[is_low], areas[rows])
            yield diffusivity.key, width, np.array(min(comm.allgather(first)))
            return
