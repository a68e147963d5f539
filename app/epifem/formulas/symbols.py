"""The symbols that formulas reserve for time, position and growth."""

from functools import lru_cache

from sympy import Expr, Symbol

# Two times that differ by this share count as one. It must exceed rounding, and hides closer times.
SAME_TIME = 1e-12
_REMEMBERED_EXPRESSIONS = 16384  # more save walking the trees of large models, and cost memory

T = Symbol("t")
PHYSICAL = (Symbol("x"), Symbol("y"))  # the position on the habitat as it is at time t
REFERENCE = (Symbol("x_ref"), Symbol("y_ref"))  # where that piece of land was at t = 0
# The factor of growth. It is not Symbol("rho"), since a model without growth may have a parameter
# of that name.
RHO = Symbol("ρ(t)")
FACTORS = (Symbol("ρ_x(t)"), Symbol("ρ_y(t)"))  # likewise, those of the two directions


@lru_cache(maxsize=_REMEMBERED_EXPRESSIONS)
def varies_in_time(expression: Expr) -> bool:
    """Return whether an explicit `expression` (see `Model.explicit`) depends on t."""
    return T in expression.free_symbols


@lru_cache(maxsize=_REMEMBERED_EXPRESSIONS)
def varies_in_space(expression: Expr) -> bool:
    """Return whether an explicit `expression` depends on the reference position."""
    return not expression.free_symbols.isdisjoint(REFERENCE)
