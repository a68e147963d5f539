"""The equations of a semi-wave: the front that a free boundary settles into.

In the frame of an edge at x = 0 that advances at the speed c, a density u with diffusion D and
drift b has the flux J = (b − c) u − D u', and obeys J' = rate. The confined compartments live on
x < 0 and are zero at the edge, where c = −Σ μ u'. The others live on the whole line, and come to
the edge from the disease-free state. Far behind, all are level.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from sympy import Expr

from epifem.arrays import Floats, Mask
from epifem.fem.coefficients.nodal import tolerant
from epifem.model.model import Model
from epifem.model.terms import Flux


@dataclass(frozen=True, eq=False)
class SemiWaveEquations:
    """A `model` with a range on a uniform line, whose formulas are held as at the time `t`.

    Attributes:
        fluxes: The flux of each compartment in the direction in which the edge advances.
        ahead: Each compartment's density far ahead of the edge.
    """

    model: Model
    t: float
    fluxes: Sequence[Flux]
    ahead: Floats

    @cached_property
    def is_confined(self) -> Mask:
        """Which compartments live behind the edge alone."""
        assert self.model.range
        return np.isin(self.model.names, self.model.range.confined)

    @cached_property
    def mu(self) -> Floats:
        """Each compartment's Stefan coefficient, which is zero unless it pushes the edge."""
        assert self.model.range
        given = self.model.range.mu
        values = {name: self.model.coefficient(mu).value(0.0) for name, mu in given.items()}
        return np.array([values.get(name, 0.0) for name in self.model.names])

    @cached_property
    def diffuses(self) -> Mask:
        """Which compartments diffuse at the edge."""
        return self.diffusions(self.ahead[:, None])[:, 0] > 0

    def rates(self, densities: Floats) -> Floats:
        """Return each compartment's rate at each column of some `densities`."""
        return self._evaluate([c.rate for c in self.model.compartments], densities)

    def diffusions(self, densities: Floats) -> Floats:
        """Return each compartment's D at each column of some `densities`."""
        return self._evaluate([flux.diffusion for flux in self.fluxes], densities)

    def velocities(self, densities: Floats) -> Floats:
        """Return each compartment's b at each column of some `densities`."""
        return self._evaluate([flux.velocity for flux in self.fluxes], densities)

    def _evaluate(self, formulas: Sequence[Expr], densities: Floats) -> Floats:
        model = self.model
        state = dict(zip(model.state, densities, strict=True))
        points = np.zeros((densities.shape[1], 1))  # the line is the same everywhere
        guarded = (tolerant(model.explicit(formula), model.state) for formula in formulas)
        return np.array([model.coefficient(g).at(self.t, points, state) for g in guarded])
