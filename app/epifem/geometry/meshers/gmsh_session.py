"""A session of Gmsh, in which its current model is meshed and the result is read as arrays.

In Gmsh's terms, an entity is a point, a curve or a surface of the geometry, and is known by its
dimension and its tag. A physical group is a named set of entities. A field gives sizes to cells.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import gmsh
import numpy as np

from epifem.arrays import Floats, Indices
from epifem.decoding import decoded
from epifem.geometry.mesh.cells import Block, assemble, is_usable, unusable
from epifem.geometry.mesh.mesh import Mesh, MeshingError, Plan, divisions_at, graded_size
from epifem.geometry.meshers.grading import grade

type _Names = dict[int, tuple[str, ...]]  # of the groups that each entity is in, by its tag

# Gmsh's numbers for its triangle of 6 nodes, and for that of 9, which is no quadrilateral of 9.
CURVED_TRIANGLE = 9
_CUBIC_TRIANGLE = 20

# A curve gets at least this many edges for a full turn. More follow it better, and cost cells.
_EDGES_PER_CIRCLE = 12
# The tolerance with which Gmsh integrates sizes along a curve. Less spaces the nodes more exactly,
# and costs time.
_SIZE_PRECISION = 1e-4
# A curved cell is tangled if its least scaled Jacobian is below this. At 0 it would fold, so more
# keeps a wider margin, and shrinks or refuses more cells.
_LEAST_JACOBIAN = 0.05
# The size that is asked for at a tangled cell, as a share of its shortest side. Less untangles it
# more surely, and costs cells.
_UNTANGLING_SIZE = 0.7

_LEFT_OUT = (
    "Parts of the geometry are in no physical group, so they are not in the habitat. "
    "To keep them, put them in one."
)


@contextmanager
def session() -> Iterator[None]:
    """Give a `with` block a silent Gmsh with an empty model, and make its errors `MeshingError`s.

    Gmsh is started anew each time, since after a failed open it gives empty meshes until it is
    restarted. If the caller's own program already runs Gmsh, only a model is added and removed.
    """
    is_borrowed = gmsh.isInitialized()
    if not is_borrowed:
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
        if is_borrowed:
            gmsh.model.remove()
        else:
            gmsh.finalize()


def generate(plan: Plan, fields: tuple[int, ...] = (), largest: float | None = None) -> None:
    """Mesh the current model by a `plan`, with cells of second order if it has any curved edge.

    `fields` are the tags of size fields that the caller has made. If a `largest` size is given,
    they may let the cells grow past the plan's size, up to that.
    """
    largest = largest or plan.size
    gmsh.option.setNumber("Mesh.MeshSizeMax", largest)
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", _EDGES_PER_CIRCLE)
    gmsh.option.setNumber("Mesh.ElementOrder", 1)
    gmsh.option.setNumber("Mesh.RecombineAll", 0)
    gmsh.option.setNumber("Mesh.LcIntegrationPrecision", _SIZE_PRECISION)
    # Gmsh would give a tenth of the whole to a point that has no size of its own.
    points = gmsh.model.getEntities(0)
    sizes = gmsh.model.mesh.getSizes(points)
    unsized = [point for point, size in zip(points, sizes, strict=True) if not size]
    gmsh.model.mesh.setSize(unsized, largest)
    grade(plan, fields)
    if plan.spots:
        _shrink_near_spots(plan)
    halvings, half = divmod(plan.refinements, 1)
    factor = gmsh.option.getNumber("Mesh.MeshSizeFactor")  # which a script may have set
    gmsh.option.setNumber("Mesh.MeshSizeFactor", factor / divisions_at(half))
    gmsh.model.mesh.clear()
    gmsh.model.mesh.generate(2)
    gmsh.option.setNumber("Mesh.MeshSizeFactor", factor)
    for _ in range(int(halvings)):
        gmsh.model.mesh.refine()
    if any(gmsh.model.getType(*curve) != "Line" for curve in gmsh.model.getEntities(1)):
        gmsh.model.mesh.setOrder(2)


def require_untangled() -> None:
    """Raise a `MeshingError` if a curved cell of the current mesh folds over itself."""
    if tangles():
        raise MeshingError("Its curved cells are tangled. Give a smaller `size`.")


def tangles() -> tuple[tuple[float, ...], ...]:
    """Return a spot, as in `Plan`, at each tangled cell, with a size that should untangle it."""
    cells, nodes = gmsh.model.mesh.getElementsByType(CURVED_TRIANGLE)
    if not len(cells):
        return ()
    is_tangled = gmsh.model.mesh.getElementQualities(cells, "minSJ") < _LEAST_JACOBIAN
    spots = []
    for cell in nodes.reshape(-1, 6)[is_tangled]:
        corners = np.array([gmsh.model.mesh.getNode(node)[0][:2] for node in cell[:3]])
        sides = np.linalg.norm(corners - np.roll(corners, 1, axis=0), axis=1)
        spots.append((*corners[np.argmin(sides)].tolist(), _UNTANGLING_SIZE * float(sides.min())))
    return tuple(spots)


def extract() -> Mesh:
    """Return the mesh of the current model. If it has named regions, only those are kept."""
    points, cells, facets = _content(_group_names)
    named_cells = [block for block in cells if block.names]
    if not named_cells:
        return assemble(points, cells + facets)
    mesh = assemble(points, named_cells + facets)
    if len(named_cells) < len(cells):
        return replace(mesh, notes=(*mesh.notes, _LEFT_OUT))
    return mesh


def extract_by_entity() -> Mesh:
    """Return the mesh of a model whose entities stand for physical groups, and 0 for none."""

    def names(dimension: int) -> _Names:
        entities = gmsh.model.getEntities(dimension)
        return {tag: (_group_name(dimension, tag),) for _, tag in entities if tag}

    points, cells, facets = _content(names)
    return assemble(points, cells + facets, may_repeat=True)


def _content(names: Callable[[int], _Names]) -> tuple[Floats, list[Block], list[Block]]:
    """Return the current mesh's points, cells and named facets, given the names by dimension."""
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    order = np.argsort(tags)
    dimension = max((d for d in range(4) if len(gmsh.model.mesh.getElementTypes(d))), default=0)
    unnamed: _Names = {tag: () for _, tag in gmsh.model.getEntities(dimension)}
    cells = _blocks(dimension, tags[order], unnamed | names(dimension))
    facets = _blocks(dimension - 1, tags[order], names(dimension - 1)) if dimension else []
    return coordinates.reshape(-1, 3)[order], cells, facets


def _shrink_near_spots(plan: Plan) -> None:
    """Have Gmsh limit the size of each cell to what the plan's spots allow there."""
    spots = np.array(plan.spots)
    dimension = spots.shape[1] - 1

    def size_at(_dimension: int, _tag: int, x: float, y: float, _z: float, size: float) -> float:
        return min(size, graded_size(spots, np.array([x, y][:dimension])))

    gmsh.model.mesh.setSizeCallback(size_at)


def _blocks(dimension: int, node_tags: Indices, entities: _Names) -> list[Block]:
    """Read the cells of some entities, with each node numbered by its place in the sorted tags."""
    blocks = []
    for entity, names in entities.items():
        elements = gmsh.model.mesh.getElements(dimension, entity)
        for kind, cells, tags in zip(*elements, strict=True):
            nodes = np.searchsorted(node_tags, tags).reshape(len(cells), -1)
            if not is_usable(dimension, nodes.shape[1]) or kind == _CUBIC_TRIANGLE:
                raise unusable(gmsh.model.mesh.getElementProperties(kind)[0])
            blocks.append(Block(dimension, nodes, names))
    return blocks


def _group_names(dimension: int) -> _Names:
    """Return the names of the physical groups that each entity of a dimension is in, by its tag."""
    names: _Names = {}
    for _, group in gmsh.model.getPhysicalGroups(dimension):
        name = _group_name(dimension, group)
        for signed_tag in gmsh.model.getEntitiesForPhysicalGroup(dimension, group):
            entity = abs(signed_tag)
            names[entity] = (*names.get(entity, ()), name)
    return names


def _group_name(dimension: int, group: int) -> str:
    """Return the name of a physical group. One that has none goes by its tag."""
    try:
        return gmsh.model.getPhysicalName(dimension, group) or str(group)
    except UnicodeDecodeError as error:  # Gmsh's binding takes the bytes of any file for UTF-8
        return decoded(error.object)
