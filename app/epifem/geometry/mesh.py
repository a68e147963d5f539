"""A mesh as plain arrays, and the plan from which one is made."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from epifem.arrays import Floats, Indices

# How fast cells may grow with the distance from a spot.
_GRADING = 0.6


@dataclass(frozen=True, eq=False)
class Mesh:
    """Segments or triangles on the reference habitat.

    A row of `cells` holds the vertices and then, in a curved mesh, the middle of the edge that
    faces each. `groups` holds the vertices of the facets in each named group.
    """

    points: Floats
    cells: Indices
    groups: Mapping[str, Indices]

    @property
    def dimension(self) -> int:
        return self.points.shape[1]

    @property
    def curved(self) -> bool:
        return self.cells.shape[1] > self.dimension + 1

    @property
    def corners(self) -> Indices:
        """The vertices of each cell."""
        return self.cells[:, : self.dimension + 1]


@dataclass(frozen=True)
class Line:
    """The points p with normal · p = offset. On an interval, that is one point."""

    normal: tuple[float, ...]
    offset: float


@dataclass(frozen=True)
class Circle:
    center: tuple[float, ...]
    radius: float


type Cut = Line | Circle


@dataclass(frozen=True)
class Plan:
    """How to mesh a habitat.

    `spots` are places that need smaller cells, each as its coordinates and then its size.
    Cell edges follow the `cuts`. Every cell is then halved `refinements` times.
    """

    size: float
    spots: tuple[tuple[float, ...], ...] = ()
    cuts: tuple[Cut, ...] = ()
    refinements: int = 0


def graded_size(spots: Floats, point: Floats) -> float:
    """The largest cell that some spots allow at a point."""
    distances = np.linalg.norm(spots[:, :-1] - point, axis=1)
    return float(np.min(spots[:, -1] + _GRADING * distances, initial=np.inf))
