"""Sharing cells among ranks. The graph partitioners fail, on some ranks only, on tiny meshes."""

from typing import Any

import dolfinx
import numpy as np

from epifem.arrays import Floats, Indices


def by_bisection(centres: Floats, ranks: int) -> Indices:
    """An order of the cells with these centres, in which equal stretches are compact."""
    if ranks == 1 or len(centres) < 2:
        return np.arange(len(centres))
    order = np.argsort(centres[:, np.ptp(centres, axis=0).argmax()], kind="stable")
    first, rest = np.split(order, [len(order) * (ranks // 2) // ranks])
    halves = (first, ranks // 2), (rest, ranks - ranks // 2)
    return np.concatenate([part[by_bisection(centres[part], count)] for part, count in halves])


def share(count: int, rank: int, ranks: int) -> tuple[int, int]:
    """The start and the end of a rank's equal stretch."""
    return -(-count * rank // ranks), -(-count * (rank + 1) // ranks)


def staying(count: int, rank: int) -> Any:
    """A DOLFINx partitioner that leaves a rank the cells that it gives."""
    return lambda *_: dolfinx.graph.adjacencylist(np.full((count, 1), rank, np.int32))._cpp_object
