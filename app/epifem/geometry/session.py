"""Meshing the current Gmsh model, and reading the result as arrays."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gmsh
import numpy as np

from epifem.arrays import Floats, Indices
from epifem.geometry.grading import grade
from epifem.geometry.mesh import Mesh, Plan, graded_size

# Gmsh's element types by dimension, straight and curved, with their nodes in the order of `Mesh`.
ELEMENTS = {
    0: {15: [0]},
    1: {1: [0, 1], 8: [0, 1]},
    2: {2: [0, 1, 2], 9: [0, 1, 2, 4, 5, 3]},
}


class MeshingError(Exception):
    """Why no mesh came out, as a sentence."""


@contextmanager
def session() -> Iterator[None]:
    """A fresh, silent Gmsh. After a failed open it gives empty meshes until it is restarted."""
    borrowed = gmsh.isInitialized()
    if not borrowed:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.model.add("epifem")
    try:
        yield
    except Exception as error:
        if type(error) is not Exception:  # Gmsh raises only the bare class
            raise
        raise MeshingError(f"Gmsh says: {str(error).rstrip('.')}.") from None
    finally:
        gmsh.model.remove() if borrowed else gmsh.finalize()


def generate(plan: Plan, fields: tuple[int, ...] = (), largest: float | None = None) -> None:
    """Mesh the current model by a plan, following its curves to second order.

    Some `fields` of sizes may let the cells grow past the plan's size, up to the `largest`.
    """
    gmsh.option.setNumber("Mesh.MeshSizeMax", largest or plan.size)
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 12)
    gmsh.option.setNumber("Mesh.ElementOrder", 1)
    gmsh.option.setNumber("Mesh.RecombineAll", 0)
    gmsh.option.setNumber("Mesh.LcIntegrationPrecision", 1e-4)
    points = gmsh.model.getEntities(0)  # without a size of their own, they get a tenth of the whole
    unsized = [
        p for p, own in zip(points, gmsh.model.mesh.getSizes(points), strict=True) if not own
    ]
    gmsh.model.mesh.setSize(unsized, largest or plan.size)
    grade(plan, fields)
    if plan.spots:
        spots = np.array(plan.spots)

        def size(dim: int, tag: int, x: float, y: float, z: float, usual: float) -> float:
            return min(usual, graded_size(spots, np.array([x, y][: spots.shape[1] - 1])))

        gmsh.model.mesh.setSizeCallback(size)
    gmsh.model.mesh.clear()
    gmsh.model.mesh.generate(2)
    for _ in range(plan.refinements):
        gmsh.model.mesh.refine()
    if any(gmsh.model.getType(*curve) != "Line" for curve in gmsh.model.getEntities(1)):
        gmsh.model.mesh.setOrder(2)


def is_tangled() -> bool:
    """Whether a curved cell folds over itself."""
    curved, _ = gmsh.model.mesh.getElementsByType(9)
    return len(curved) > 0 and gmsh.model.mesh.getElementQualities(curved, "minSJ").min() < 0.05


def extract() -> Mesh:
    """The mesh of the current model. If it has physical regions, only those are kept."""
    dimension = max((d for d in range(4) if len(gmsh.model.mesh.getElementTypes(d))), default=0)
    if dimension not in (1, 2):
        raise MeshingError("It must hold a 1D or 2D habitat: a curve or a plane surface.")
    regions = {tag for _, tags in _groups(dimension) for tag in tags} or {-1}
    cells = _elements(dimension, sorted(regions))
    used, numbered = np.unique(cells, return_inverse=True)
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    order = np.argsort(tags)
    points: Floats = coordinates.reshape(-1, 3)[order[np.searchsorted(tags[order], used)]]
    if np.ptp(points[:, dimension:], axis=0).max() > 1e-9 * np.ptp(points, axis=0).max():
        flat = "along the x axis" if dimension == 1 else "in the x-y plane"
        raise MeshingError(f"The habitat must lie {flat}. Flatten it.")
    groups = {}
    for name, entities in _groups(dimension - 1):
        facets = _elements(dimension - 1, entities)
        groups[name] = np.searchsorted(used, facets[np.isin(facets, used).all(axis=1)])
    return Mesh(np.ascontiguousarray(points[:, :dimension]), numbered.reshape(cells.shape), groups)


def _groups(dimension: int) -> Iterator[tuple[str, list[int]]]:
    for _, tag in gmsh.model.getPhysicalGroups(dimension):
        name = gmsh.model.getPhysicalName(dimension, tag) or str(tag)
        yield name, list(gmsh.model.getEntitiesForPhysicalGroup(dimension, tag))


def _elements(dimension: int, entities: list[int]) -> Indices:
    blocks: list[Any] = []
    for entity in entities:
        for kind, tags, nodes in zip(*gmsh.model.mesh.getElements(dimension, entity), strict=True):
            if kind not in ELEMENTS[dimension]:
                name = gmsh.model.mesh.getElementProperties(kind)[0]
                raise MeshingError(f'It has cells of the kind "{name}". Mesh it with triangles.')
            blocks.append(nodes.reshape(len(tags), -1)[:, ELEMENTS[dimension][kind]])
    if len({block.shape[1] for block in blocks}) > 1:
        raise MeshingError("It mixes straight and curved cells. Mesh it with one order.")
    return np.concatenate(blocks) if blocks else np.empty((0, dimension + 1), np.uint64)
