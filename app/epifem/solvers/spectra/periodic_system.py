"""What the methods of Floquet theory ask of a linear system whose coefficients repeat."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from epifem.arrays import Floats
from epifem.fem.jacobian import Jacobian
from epifem.fem.space.space import Region


class PeriodicSystem(Protocol):
    """The system x' = J(t) x, with linear events.

    `jacobian` holds J. An adjoint system sets `backward`, and supplies the transposes of J and of
    its events. It is stepped from the end of the period to the start.
    """

    jacobian: Jacobian
    backward: bool

    def move_to(self, t: float) -> None:
        """Bring `jacobian` to the time t."""

    def events(self, t: float, x: Floats) -> Floats:
        """Return x after any events at the time t."""


class WeightedSystem(PeriodicSystem, Protocol):
    """A `PeriodicSystem` in whose `jacobian` a `part` counts `weight` times."""

    weight: float

    @property
    def part(self) -> Jacobian:
        """The part, unweighted, which has the same pattern of blocks and nothing sparse."""

    @property
    def regions(self) -> Sequence[Region]:
        """The region in which each compartment lives."""

    def event_jacobians(self, t: float) -> list[Jacobian]:
        """List the Jacobians of the events at the time t, in the order in which they act."""


def product_in_turn(jacobians: Sequence[Jacobian], x: Floats, transposed: bool = False) -> Floats:
    """Apply some `jacobians` to x one after another, or the transpose of that. Collective."""
    for jacobian in reversed(jacobians) if transposed else jacobians:
        product = np.zeros_like(x)
        jacobian.add_product(x, product, transposed)
        x = product
    return x
