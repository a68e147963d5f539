"""The operations of formulas that integrate over the habitat, and so couple all its places.

No single point can evaluate one, so `fem/terms/nonlocal_rates.py` takes them out of a formula
first. Checks that only try a formula at sample states take the habitat to be uniform and of unit
size, where each of these operations leaves its argument as it is.
"""

from typing import Any

from sympy import Expr, S

from epifem.formulas.functions import Operation


class Nonlocal(Operation):
    """An integral of its first argument over the physical habitat, or over that argument's road."""

    @classmethod
    def eval(cls, *args: Expr) -> None:
        """Never fold an integral to a number, since the habitat's size is not known yet."""

    @staticmethod
    def numeric(integrand: Any, *others: Any) -> Any:
        return integrand

    def slopes(self) -> tuple[Expr, ...]:
        return S.One, *(S.Zero for _ in self.args[1:])


class Total(Nonlocal):
    """Total(f) is the integral of f."""


class Mean(Nonlocal):
    """Mean(f) is the integral of f, over the length or the area."""


class Running(Nonlocal):
    """Running(f, c) integrates f along a line, from the piece of land that started at c."""
