"""Nodal values carried to another mesh, and a mesh whose points are moved for a while."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from dolfinx import fem

from epifem.arrays import Floats
from epifem.fem.space import Space


def transfer(source: Space, values: Floats, target: Space) -> Floats:
    """Rows of nodal values, interpolated on another mesh of the same habitat. Collective."""
    if source is target:
        return values.copy()
    cells = np.arange(len(target.cell_nodes), dtype=np.int32)
    # The padding finds the nodes on a curved edge, which lie just outside a coarser mesh.
    padding = 1e-3 * np.ptp(source.mesh.points, axis=0).max()
    places = fem.create_interpolation_data(target.functions, source.functions, cells, padding)
    result, function = np.empty((len(values), target.owned)), fem.Function(target.functions)
    for row, nodal in enumerate(values):
        function.interpolate_nonmatching(source.function("", nodal), cells, places)
        result[row] = function.x.array[: target.owned]
    return result


@contextmanager
def moved(space: Space, motion: Callable[[Floats], Floats] | None) -> Iterator[None]:
    """Move a space's points, keeping its cells and the numbering of its nodes. Collective."""
    if motion is None:
        yield
        return
    points = space.domain.geometry.x[:, : space.dimension]
    before = points.copy()
    try:
        points[:] = motion(before)
        space.measure_again()
        yield
    finally:
        points[:] = before
        space.measure_again()
