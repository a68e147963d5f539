"""A range: the part of the land that some compartments occupy, and the law that moves its edge."""

from collections.abc import Mapping
from dataclasses import dataclass

from sympy import Expr

from epifem.keys import Key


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
