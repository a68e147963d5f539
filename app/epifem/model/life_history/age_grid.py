"""Differentiation by age, or by time gone by, on a grid from 0 to 1.

The interval is cut into equal *panels*, and each has the points of Radau IIA collocation (Hairer
and Wanner, Solving Ordinary Differential Equations II, section IV.5). A function is a polynomial on
each panel, through its points and the end of the panel before. With N points, passing through a
panel multiplies exp(st) by the Padé approximant (N − 1, N) of the true delay. That is L-stable, and
of order 2N − 1. One point in each of n panels gives exactly the Erlang distribution of shape n.

The unknowns are values at the points, and not the coefficients of polynomials. So they have the
sign and the size of the density that they stand for, as the solvers' tolerances expect.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import Legendre

from epifem.arrays import Floats

# The points in each panel of an exact delay. More give a higher order, and cost their square.
POINTS_PER_PANEL = 8


@dataclass(frozen=True, eq=False)
class AgeGrid:
    """A grid of some `ages`, which rise to 1, with the matrix that gives the `slopes` at them.

    That matrix has a column for the value at 0, and then one for each of the ages.
    """

    ages: Floats
    slopes: Floats


@cache
def age_grid(panels: int, points: int = POINTS_PER_PANEL) -> AgeGrid:
    """Return the grid of a number of `panels`, with so many `points` in each."""
    radau = (Legendre.basis(points) - Legendre.basis(points - 1)).roots().real
    nodes = np.r_[0.0, (np.sort(radau)[:-1] + 1) / 2, 1.0]
    within = _differentiation_matrix(nodes)[1:] * panels
    slopes = np.zeros((panels * points, panels * points + 1))
    for start in range(0, panels * points, points):
        slopes[start : start + points, start : start + points + 1] = within
    return AgeGrid((np.arange(panels)[:, None] + nodes[1:]).ravel() / panels, slopes)


def _differentiation_matrix(nodes: Floats) -> Floats:
    """Return the matrix from a polynomial's values at some `nodes` to its slopes at them.

    This is the barycentric formula (Berrut and Trefethen, SIAM Review 46, 2004, section 9.3).
    """
    gaps = nodes[:, None] - nodes + np.eye(len(nodes))
    weights = 1 / gaps.prod(axis=1)
    matrix = weights / weights[:, None] / gaps
    return np.asarray(matrix - np.diag(matrix.sum(axis=1)))
