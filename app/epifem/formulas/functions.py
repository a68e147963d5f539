"""The operations of formulas, as SymPy functions.

SymPy's own functions simplify in ways that change a formula's meaning (S/S to 1, log(-1) to iπ),
so only its sums, products and small whole powers are used. Each class here gives an operation's
value in NumPy, its text in C, and its derivative.
"""

from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np
import sympy
from sympy import Expr, S

# Whole powers up to this are left to SymPy. More would let it simplify more, and swell expressions.
_LARGEST_WHOLE_POWER = 16
_LARGEST_EXACT_NUMBER = 1e15  # whole floats below this become integers; floats are exact to 9e15
_REMEMBERED_SLOPES = 16384  # more save time on large models, and cost memory


class Operation(sympy.Function):
    """An operation is a real function, which becomes a number when it is given plain numbers.

    A subclass sets `numeric`, which computes it on arrays, and `c`, its text in C with {0}, {1}, …
    for the arguments. For its derivative it overrides `slopes`, or SymPy's `_eval_derivative`.
    """

    numeric: ClassVar[Callable[..., Any]]
    c: ClassVar[str]

    @classmethod
    def eval(cls, *args: Expr) -> Expr | None:
        """Return what SymPy should put in place of a call with these `args`, or None to keep it."""
        if all(arg.is_Number for arg in args):
            with np.errstate(all="ignore"):
                value = float(cls.numeric(*(np.float64(arg) for arg in args)))
            return number(value) if np.isfinite(value) else None
        return cls.shortcut(*args)

    @classmethod
    def shortcut(cls, *args: Expr) -> Expr | None:
        """Return a simpler expression for a call with these `args`, or None if there is none."""
        return None

    @classmethod
    def _should_evalf(cls, arg: Expr) -> int:
        """Keep SymPy from evaluating a call on floats by its own rules."""
        return -1

    def slopes(self) -> tuple[Expr, ...]:
        """Return the partial derivative with respect to each argument, which by default is 0."""
        return (S.Zero,) * len(self.args)

    def fdiff(self, argindex: int = 1) -> Expr:
        """Return the partial derivative for the argument `argindex`, which counts from 1."""
        return self.slopes()[argindex - 1]

    def _eval_derivative(self, symbol: Expr) -> Expr:
        """Apply the chain rule."""
        inner = [slope(arg, symbol) for arg in self.args]
        return sympy.Add(*(self.fdiff(k + 1) * s for k, s in enumerate(inner) if s != 0))


def _unary(name: str, numeric: Callable[..., Any], derivative: Callable[[Expr], Expr]) -> Any:
    """Make the operation for a function of one argument that C knows by the same `name`."""
    members = {"numeric": staticmethod(numeric), "c": name + "({0})", "nargs": 1}
    members["slopes"] = lambda self: (derivative(self.args[0]),)
    return type(name.capitalize(), (Operation,), members | {"__module__": __name__})


def _bessel(order: int) -> Callable[[Any], Any]:
    """Return the Bessel function of the first kind of this order, on arrays."""

    def value(x: Any) -> Any:
        from scipy.special import jv  # slow to import, and rarely needed

        return jv(order, x)

    return value


Exp: Any = _unary("exp", np.exp, lambda a: Exp(a))
Log: Any = _unary("log", np.log, lambda a: Quotient(1, a))
Sin: Any = _unary("sin", np.sin, lambda a: Cos(a))
Cos: Any = _unary("cos", np.cos, lambda a: -Sin(a))
Tan: Any = _unary("tan", np.tan, lambda a: 1 + Tan(a) ** 2)
Sinh: Any = _unary("sinh", np.sinh, lambda a: Cosh(a))
Cosh: Any = _unary("cosh", np.cosh, lambda a: Sinh(a))
Tanh: Any = _unary("tanh", np.tanh, lambda a: 1 - Tanh(a) ** 2)
J0: Any = _unary("j0", _bessel(0), lambda a: -J1(a))
J1: Any = _unary("j1", _bessel(1), lambda a: Where(Equal(a, 0), S.Half, J0(a) - Quotient(J1(a), a)))
Floor: Any = _unary("floor", np.floor, lambda a: S.Zero)


class Abs(Operation):
    """Abs(a) is the absolute value, whose slope at 0 is taken as 1."""

    nargs = 1
    numeric = staticmethod(np.abs)
    c = "fabs({0})"

    def slopes(self) -> tuple[Expr, ...]:
        return (Where(Less(self.args[0], 0), -1, 1),)


class Mod(Operation):
    """Mod(a, b) is a − b floor(a/b), which has the sign of b."""

    nargs = 2
    numeric = staticmethod(np.mod)
    c = "({0} - {1} * floor({0} / {1}))"

    def slopes(self) -> tuple[Expr, ...]:
        return S.One, -Floor(Quotient(*self.args))


class Min(Operation):
    """Min(a, b) is the smaller of two values, or NaN if either is NaN."""

    numeric = staticmethod(np.minimum)
    c = "({0} < {1} || isnan({0}) ? {0} : {1})"

    def _eval_derivative(self, symbol: Expr) -> Expr:
        a, b = self.args
        return Where(Less(a, b), slope(a, symbol), slope(b, symbol))


class Max(Operation):
    """Max(a, b) is the larger of two values, or NaN if either is NaN."""

    numeric = staticmethod(np.maximum)
    c = "({0} > {1} || isnan({0}) ? {0} : {1})"

    def _eval_derivative(self, symbol: Expr) -> Expr:
        a, b = self.args
        return Where(Less(b, a), slope(a, symbol), slope(b, symbol))


class Power(Operation):
    """Power(a, b) is a to the power b, and NaN where that is not real."""

    numeric = staticmethod(np.power)
    c = "pow({0}, {1})"

    def slopes(self) -> tuple[Expr, ...]:
        base, exponent = self.args
        by_base = Where(Equal(exponent, 0), 0, exponent * Power(base, exponent - 1))
        return by_base, Where(Equal(base, 0), 0, self * Log(base))


class Quotient(Operation):
    """Quotient(a, b) is a/b with 0/0 = 0, so that S*I/N is zero in empty land."""

    c = "({0} == 0 && {1} == 0 ? 0 : {0} / {1})"

    @staticmethod
    def numeric(a: Any, b: Any) -> Any:
        return a / np.where((a == 0) & (b == 0), 1.0, b)

    @classmethod
    def shortcut(cls, *args: Expr) -> Expr | None:
        a, b = args
        if b.is_Number and not b.is_zero:
            return a / b
        return S.Zero if a == 0 else None

    def _eval_derivative(self, symbol: Expr) -> Expr:
        a, b = self.args
        return Slope(slope(a, symbol) - self * slope(b, symbol), b)


class Slope(Quotient):
    """Slope(a, b) is a quotient within a derivative. It is zero wherever b is, whatever a is."""

    c = "({1} == 0 ? 0 : {0} / {1})"

    @staticmethod
    def numeric(a: Any, b: Any) -> Any:
        return np.where(b == 0, 0.0, a / np.where(b == 0, 1.0, b))


class Comparison(Operation):
    """A comparison is 1 where it holds and 0 elsewhere, and its derivative is taken as 0."""


class Less(Comparison):
    """Less(a, b) says whether a < b."""

    numeric = staticmethod(lambda a, b: 1.0 * (a < b))
    c = "(double)({0} < {1})"


class LessEqual(Comparison):
    """LessEqual(a, b) says whether a ≤ b."""

    numeric = staticmethod(lambda a, b: 1.0 * (a <= b))
    c = "(double)({0} <= {1})"


class Equal(Comparison):
    """Equal(a, b) says whether a = b exactly."""

    numeric = staticmethod(lambda a, b: 1.0 * (a == b))
    c = "(double)({0} == {1})"


class Where(Operation):
    """Where(condition, a, b) is a where the condition is 1, and b where it is 0.

    A node that straddles a jump has a condition in between, and gets that mixture of the branches.
    If one of them is NaN there, it gets the other.
    """

    c = (
        "({0} >= 1 ? {1} : {0} <= 0 ? {2} : "
        "isnan({1}) ? {2} : isnan({2}) ? {1} : {0} * {1} + (1 - {0}) * {2})"
    )

    @staticmethod
    def numeric(share: Any, a: Any, b: Any) -> Any:
        mixed = np.where(np.isnan(a), b, np.where(np.isnan(b), a, share * a + (1 - share) * b))
        return np.where(share >= 1, a, np.where(share <= 0, b, mixed))

    @classmethod
    def shortcut(cls, *args: Expr) -> Expr | None:
        condition, a, b = args
        if condition == 1 or a == b:
            return a
        return b if condition == 0 else None

    def _eval_derivative(self, symbol: Expr) -> Expr:
        condition, a, b = self.args
        return Where(condition, slope(a, symbol), slope(b, symbol))


@lru_cache(maxsize=_REMEMBERED_SLOPES)
def slope(expression: Expr, symbol: Expr) -> Expr:
    """Return the derivative of an `expression` with respect to a `symbol`.

    It stands in for SymPy's `diff`, which spends most of its time asking whether terms are zero.
    """
    if not _holds(expression, symbol):
        return S.Zero
    args = expression.args
    if expression.is_Add:
        return sympy.Add(*(slope(arg, symbol) for arg in args if _holds(arg, symbol)))
    if expression.is_Mul:
        slopes = ((k, slope(arg, symbol)) for k, arg in enumerate(args) if _holds(arg, symbol))
        return sympy.Add(*(sympy.Mul(*args[:k], s, *args[k + 1 :]) for k, s in slopes if s != 0))
    if expression.is_Pow and args[1].is_Integer:
        return args[1] * args[0] ** (args[1] - 1) * slope(args[0], symbol)
    return expression._eval_derivative(symbol)  # noqa: SLF001, SymPy's hook for derivatives


def _holds(expression: Expr, part: Expr) -> bool:
    """Tell whether an expression has a `part`, without a walk over its tree for each symbol."""
    return part in symbols_in(expression) if part.is_Symbol else bool(expression.has(part))


@lru_cache(maxsize=_REMEMBERED_SLOPES)
def symbols_in(expression: Expr) -> frozenset[Expr]:
    """Return the symbols of an `expression`, which SymPy's `free_symbols` finds anew each time."""
    if expression.is_Symbol:
        return frozenset([expression])
    return frozenset().union(*map(symbols_in, expression.args))


def number(value: float) -> Expr:
    """Return a float `value` as a SymPy number, which is exact if the value is whole."""
    if abs(value) < _LARGEST_EXACT_NUMBER and value % 1 == 0:
        return sympy.Integer(int(value))
    return sympy.Float(value)


def truth(value: Expr) -> Expr:
    """Return an expression that is 1 where `value` is not zero, and 0 where it is."""
    return value if is_condition(value) else Where(Equal(value, 0), 0, 1)


def is_condition(value: Expr) -> bool:
    """Return whether an expression's form shows that it is always 0 or 1."""
    if isinstance(value, Where):
        return all(is_condition(branch) for branch in value.args[1:])
    return isinstance(value, Comparison) or value in (0, 1)


def product(above: Iterable[Expr], below: Iterable[Expr] = ()) -> Expr:
    """Return the product of the factors `above` over that of those `below`, as one quotient.

    Quotients among the former are merged into it, so that beta/N*S*I is zero in empty land just as
    beta*S*I/N is.
    """
    numerator = []
    denominator = list(below)
    for factor in (part for whole in above for part in sympy.Mul.make_args(whole)):
        if type(factor) is Quotient:
            numerator.append(factor.args[0])
            denominator.append(factor.args[1])
        else:
            numerator.append(factor)
    return Quotient(sympy.Mul(*numerator), sympy.Mul(*denominator))


def power(base: Expr, exponent: Expr) -> Expr:
    """Return `base` to the power `exponent`, as SymPy's own power only where that is safe."""
    if base.is_Number or not exponent.is_Integer or abs(exponent) > _LARGEST_WHOLE_POWER:
        return Power(base, exponent)
    if base.is_Pow or (base.is_Mul and base.args[0].is_Number):
        return Power(base, exponent)  # SymPy would multiply these out, to numbers of any size
    return base**exponent if exponent >= 0 else Quotient(1, base**-exponent)
