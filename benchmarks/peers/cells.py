"""The square cells on which py-pde and SciPy solve, with the usual five-point Laplacian."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from problems import Problem


@dataclass(frozen=True)
class Cells:
    """`land` is the share of each cell that lies in the habitat."""

    h: float
    state: Any
    beta: Any
    land: Any

    def total(self, problem: Problem, state: Any) -> float:
        area = self.h**2 * problem.scales(problem.end)[0]
        return float(area * (state[problem.counted] * self.land).sum())

    def exchange(self, problem: Problem) -> tuple[float, float]:
        """The road's rates against the first cell's value, which is half a cell away."""
        assert problem.road
        damping = 1 + problem.road.joining * self.h / (2 * problem.diffusion[-1])
        return problem.road.joining / damping, problem.road.leaving / damping


def cells(problem: Problem, n: int) -> Cells:
    """A grid of `n` cells along x."""
    if problem.box is None:
        return _on_park(problem, n)
    h = problem.box[0] / n
    middles = (h * (np.arange(round(side / h)) + 0.5) for side in problem.box)
    x, y = np.meshgrid(*middles, indexing="ij")
    beta = problem.beta(x, y) if problem.beta else 0 * x
    return Cells(h, np.array(problem.initial(x, y)), beta, np.ones_like(x))


def _on_park(problem: Problem, n: int) -> Cells:
    """Each cell takes its exact share of every pixel, which is far better than sampling."""
    from park import read_park

    park = read_park()
    h = np.ptp(park.x) / n
    edges = [side[0] + h * np.arange(np.ceil(np.ptp(side) / h) + 1) for side in (park.x, park.y)]
    across, along = (
        np.diff(np.clip(pixels, cuts[:-1, None], cuts[1:, None])) / h
        for pixels, cuts in zip((park.x, park.y), edges, strict=True)
    )
    land = across @ park.is_inside @ along.T
    beta = across @ (park.beta * park.is_inside) @ along.T / np.maximum(land, 1e-12)
    x, y = np.meshgrid(*(cuts[1:] - h / 2 for cuts in edges), indexing="ij")
    return Cells(h, np.array(problem.initial(x, y)), beta, land)
