"""The operation of formulas that looks back in time.

No single state can evaluate it, so `model/life_history` puts hidden rows in its place before any
solve. Until then it counts as its argument, which is its value in a steady state.
"""

from typing import Any

from sympy import Expr, S

from epifem.formulas.functions import Operation


class Delayed(Operation):
    """Delayed(f, τ) is f at the time t − τ, on the same piece of land."""

    @classmethod
    def eval(cls, *args: Expr) -> Expr | None:
        """A number has always been the same."""
        return args[0] if args[0].is_Number else None

    @staticmethod
    def numeric(value: Any, delay: Any) -> Any:
        return value

    def slopes(self) -> tuple[Expr, ...]:
        return S.One, S.Zero
