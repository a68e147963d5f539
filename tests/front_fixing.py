"""An independent solver of a Stefan problem on [0, h(t)], or on a disc of radius h(t).

It maps the range to [0, 1] and collocates at Chebyshev points, so it shares nothing with the layer.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev
from scipy.integrate import solve_ivp

DEGREE = 64


@dataclass
class Stefan:
    """Densities with some `rates(t, x, u)`, `diffusions` and Stefan coefficients `mu`.

    They are even about 0, and zero at the edge. `speed(t)` may replace the Stefan condition.
    """

    rates: object
    diffusions: list
    mu: list
    dimension: int = 1
    speed: object = None

    def __post_init__(self):
        points = np.cos(np.pi * np.arange(DEGREE + 2) / (DEGREE + 1))  # none is 0
        inverse = np.linalg.inv(chebyshev.chebvander(points, DEGREE + 1))
        slopes = chebyshev.chebvander(points, DEGREE) @ chebyshev.chebder(inverse)
        half = len(points) // 2

        def even(matrix):
            return matrix[:half, :half] + matrix[:half, : half - 1 : -1]

        self.y, self.first, self.second = points[:half], even(slopes), even(slopes @ slopes)
        nodes, weights = np.polynomial.legendre.leggauss(DEGREE)
        radii = (nodes + 1) / 2
        ring = weights / 2 * (2 * np.pi * radii if self.dimension == 2 else 1)
        whole = ring @ chebyshev.chebvander(radii, DEGREE + 1) @ inverse
        self.weights = whole[:half] + whole[: half - 1 : -1]

    def run(self, u, h, start, end):
        """Return the densities at the points `y` and the edge at the `end`."""

        def rate(t, state):
            u, h = state[:-1].reshape(len(self.mu), -1), state[-1]
            slopes = u @ self.first.T / h
            speed = self.speed(t) if self.speed else -np.dot(self.mu, slopes[:, 0])
            laplacian = u @ self.second.T / h**2 + (self.dimension - 1) * slopes / (h * self.y)
            change = np.array(self.diffusions)[:, None] * laplacian + speed * self.y * slopes
            change += self.rates(t, h * self.y, u)
            change[:, 0] = 0
            return np.append(change, speed)

        run = solve_ivp(rate, (start, end), np.append(u, h), "LSODA", rtol=1e-9, atol=1e-12)
        assert run.success
        return run.y[:-1, -1].reshape(len(self.mu), -1), run.y[-1, -1]

    def totals(self, u, h):
        return h**self.dimension * u @ self.weights
