"""The preconditioner of Davidson's method: the inverse of a shift less the mean Jacobian.

The shift starts far above the mean system's growth rate, and comes down to a margin above it as the
projection shows where that is. The inverse then damps what the true equations damp.
"""

import math
from contextlib import ExitStack
from typing import Self

import numpy as np

from epifem.arrays import Floats
from epifem.parallel import anywhere
from epifem.solvers.linear.inverse import SplitMatrix, factorised
from epifem.solvers.spectra.projection.galerkin import GalerkinPeriod
from epifem.solvers.spectra.projection.small_period import Unsuited

# The margin is this share of the scale of rates, but its product with the period is between these.
# A smaller one separates close modes better, and suits what changes with the seasons worse.
_MARGIN_SHARE = 0.1
_MARGIN_LIMITS = (1e-3, 2 * math.pi)
# The first shift is above the bound by this share of the scale. More gives a more level seed, and a
# worse first basis.
_FIRST_SHARE = 0.25
# It is factorised again once its shift is too near or too far by this factor.
_STALE = 3


class MeanInverse:
    """The inverse for a `period`. It is a context manager, and every method is collective.

    Args:
        period: The system, whose projection tells its mean growth rate.
        weight: The weight at first.
        bound: About the most that the growth rate can be at that weight.
        scale: The size of the system's rates, without those of movement.

    Attributes:
        margin: How far above a growth rate a shift should be.
        scale: That size of the rates, but no less than the margin.
    """

    def __init__(self, period: GalerkinPeriod, weight: float, bound: float, scale: float) -> None:
        self._period = period
        margin_in_periods = np.clip(_MARGIN_SHARE * scale * period.period, *_MARGIN_LIMITS)
        self.margin = float(margin_in_periods) / period.period
        self.scale = max(scale, self.margin)
        self._last_weight, self._last_growth = weight, bound
        self._factors = ExitStack()
        self._factorise(weight, bound + _FIRST_SHARE * self.scale + self.margin)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._factors.close()

    def __call__(self, vectors: Floats) -> Floats:
        """Return its product with each of some `vectors` (rows)."""
        products = np.array([self._solve(vector) for vector in vectors])
        if anywhere(self._period.system.jacobian.space.comm, ~np.isfinite(products)):
            raise Unsuited("The shifted mean Jacobian is singular.")
        return products

    def follow(self, weight: float, slope: float) -> None:
        """Factorise again if need be, for a `weight` by which the growth rate has a `slope`."""
        growth = self._period.mean_growth(weight)
        # A projection understates the growth rate, by less than it has last changed.
        doubt = abs(growth - self._last_growth) if weight == self._last_weight else 0.0
        self._last_weight, self._last_growth = weight, growth
        wanted = self.margin + doubt
        moved = (weight - self._weight) * slope
        gap = self._shift + moved - growth
        if not (self.margin / _STALE < gap < _STALE * wanted and abs(moved) < gap):
            self._factorise(weight, growth + wanted)

    def _factorise(self, weight: float, shift: float) -> None:
        self._factors.close()
        matrix = SplitMatrix(self._period.mean_matrix(weight))
        matrix.scale(-1.0)
        is_free = ~self._period.system.jacobian.is_fixed.ravel()
        factors = factorised(matrix, np.where(is_free, shift, 1.0), is_free, "projection_")
        self._solve = self._factors.enter_context(factors)
        self._weight, self._shift = weight, shift
