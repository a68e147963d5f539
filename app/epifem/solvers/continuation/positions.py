"""A family of systems, and the points of its curves of steady states.

A *position* is this rank's amounts, followed by the parameter q. A family runs from q = 0 to q = 1.
"""

from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from epifem.arrays import Floats
from epifem.fem.system import System
from epifem.parallel import Comm, largest, total
from epifem.solvers.equilibria.invariants import Invariants

# This change in q is as long as a change of every compartment by its size. Less takes more steps
# across the range.
PARAMETER_UNIT = 0.5


@dataclass(frozen=True, eq=False)
class Member:
    """One `system` of a family, with its formulas held at the time `t`.

    Its steady states must have the conserved `sums` of the amounts `start`.
    """

    system: System
    t: float
    sums: Invariants
    start: Floats

    def with_sums(self, amounts: Floats) -> Floats:
        """Scale some `amounts` so that they have the right sums. Collective."""
        return self.sums.with_sums_of(self.system, amounts, self.start) if self.sums else amounts

    def rate(self, amounts: Floats) -> Floats:
        """Return G at some `amounts`. Collective."""
        return self.system.rate(self.t, amounts, baselines=self.system.baselines(self.t, amounts))


class Family(Protocol):
    """Systems on the same nodes, one for each q from 0 to 1.

    Attributes:
        comm: The ranks that share the nodes.
        shares: Each node's share of the region of each compartment (rows).
    """

    comm: Comm
    shares: Floats

    def at(self, q: float) -> AbstractContextManager[Member]:
        """Return a context with the member for some q. Only one may be open. Collective."""


@dataclass(frozen=True, eq=False)
class Metric:
    """Lengths among the positions of a `family`, with each compartment in units of its size.

    The square of a length is a mean over the habitat, and so is alike on every mesh. All that takes
    a position is collective.
    """

    family: Family
    sizes: Floats

    @cached_property
    def _weights(self) -> Floats:
        of_amounts = self.family.shares / (len(self.sizes) * self.sizes[:, None] ** 2)
        # Every rank holds q, so each counts its share.
        return np.append(of_amounts, 1 / (PARAMETER_UNIT**2 * self.family.comm.size))

    def normal(self, direction: Floats) -> Floats:
        """Return the weights whose sum with a change is its inner product with a `direction`."""
        return self._weights * direction

    def inner(self, first: Floats, second: Floats) -> float:
        """Return the inner product of two changes of position."""
        return float(total(self.family.comm, self.normal(first) @ second))

    def length(self, change: Floats) -> float:
        """Return the length of a `change` of position."""
        return float(np.sqrt(self.inner(change, change)))

    def unit(self, change: Floats) -> Floats:
        """Return the change of length 1 that has the direction of another."""
        return change / self.length(change)


@dataclass(frozen=True, eq=False)
class CurvePoint:
    """A steady state at a `position`, and the `tangent` of its curve, of length 1 in a `metric`."""

    position: Floats
    tangent: Floats
    metric: Metric

    @property
    def amounts(self) -> Floats:
        """This rank's part of the state."""
        return self.position[:-1]

    @property
    def q(self) -> float:
        """The parameter."""
        return float(self.position[-1])

    def measured_by(self, metric: Metric) -> "CurvePoint":
        """Return the same point with another `metric`. Collective."""
        return CurvePoint(self.position, metric.unit(self.tangent), metric)


def along_parameter(position: Floats) -> Floats:
    """Return the change of a `position` that only raises q. Its hyperplanes prescribe q."""
    return np.append(np.zeros(len(position) - 1), 1.0)


def compartment_peaks(family: Family, position: Floats) -> Floats:
    """Return each compartment's largest magnitude in a `position` of a `family`. Collective."""
    rows = np.abs(position[:-1]).reshape(family.shares.shape)
    return largest(family.comm, rows.max(axis=1, initial=0.0))
