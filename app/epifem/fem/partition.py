"""Sharing cells among ranks. The graph partitioners fail, on some ranks only, on tiny meshes."""

from collections.abc import Callable
from typing import Any

import dolfinx
import numpy as np

from epifem.arrays import Floats, Indices


def by_bisection(centres: Floats) -> Callable[..., Any]:
    """A DOLFINx partitioner for the cells that have these centres."""

    def partition(comm: Any, ranks: int, *cells: Any) -> Any:
        owners = np.zeros((len(centres), 1), np.int32)
        _share(centres, np.arange(len(centres)), range(ranks), owners)
        return dolfinx.graph.adjacencylist(owners)._cpp_object

    return partition


def _share(centres: Floats, cells: Indices, ranks: range, owners: Indices) -> None:
    """Cut some cells across their longest extent, in proportion to the ranks on each side."""
    if len(ranks) == 1 or len(cells) == 0:
        owners[cells] = ranks[0]
        return
    axis = np.ptp(centres[cells], axis=0).argmax()
    ordered, half = cells[np.argsort(centres[cells, axis], kind="stable")], len(ranks) // 2
    first = len(cells) - len(cells) * (len(ranks) - half) // len(ranks)
    _share(centres, ordered[:first], ranks[:half], owners)
    _share(centres, ordered[first:], ranks[half:], owners)
