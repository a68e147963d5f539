"""A range: the part of the land that some compartments occupy, and the law that moves its edge."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from sympy import Expr

from epifem.formulas.functions import Where
from epifem.keys import Key
from epifem.model.compartment import Compartment


@dataclass(frozen=True)
class Range:
    """A free boundary on land that stays still.

    Attributes:
        initial: The condition on position that holds in the range at t = 0, if the study gives it.
        mu: The Stefan coefficient of each compartment that pushes the edge, by name. The edge moves
            outwards at the speed V = −Σ μ ∂u/∂n.
        speed: In place of that law, V as a formula in time.
        confined: The names of the compartments that are zero on the edge and beyond it.
    """

    initial: Expr | None
    mu: Mapping[str, Expr]
    speed: Expr | None
    confined: tuple[str, ...]

    @property
    def key(self) -> Key:
        """Where the law of its edge stands in the study file."""
        return ("range", "mu" if self.speed is None else "speed")

    def starting_inside(self, compartment: Compartment) -> Compartment:
        """Return a `compartment` that, if it is confined, starts at zero outside the range."""
        if self.initial is None or compartment.name not in self.confined:
            return compartment
        return replace(compartment, initial=Where(self.initial, compartment.initial, 0))
