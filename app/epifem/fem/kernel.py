"""The reaction kernel: C for the rates, their exact Jacobian and their rounding errors.

No text of the user's reaches the C: each name becomes an index, and each number an argument.
"""

import ctypes
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import sympy
from sympy import Expr

from epifem.arrays import Floats
from epifem.fem.compiler import compile_c
from epifem.fem.nodal import NodalFormulas
from epifem.study import functions as f

type Symbols = tuple[tuple[Expr, ...], ...]  # the compartments, the scalars and the fields

_FUNCTION = """
void {name}(long n, double volume, const double *restrict scalars, const double *restrict fields,
            const double *restrict amounts, double *restrict out) {{
  const double dilution = 1 / volume;
  #pragma GCC ivdep
  for (long i = 0; i < n; i++) {{
    {statements}
  }}
}}
"""
_ARGUMENTS: list[Any] = [ctypes.c_long, ctypes.c_double, *[ctypes.c_void_p] * 4]


class Kernel:
    """Compiled nodal formulas, which work on amounts: densities times the habitat's `volume`."""

    def __init__(self, formulas: NodalFormulas) -> None:
        self.formulas = formulas
        inputs = (formulas.state, tuple(formulas.scalar_symbols), tuple(formulas.field_symbols))
        source = _source(formulas.bodies, tuple(formulas.slopes.values()), inputs)
        library = compile_c(source, formulas.space.comm)
        self._functions = {name: library[name] for name in ("rates", "slopes", "magnitudes")}
        for function in self._functions.values():
            function.argtypes, function.restype = _ARGUMENTS, None
        self._inputs = formulas.scalars.ctypes.data, formulas.fields.ctypes.data

    def __call__(self, name: str, t: float, volume: float, amounts: Floats, out: Floats) -> None:
        """Fill `out` with the "rates", "slopes" or "magnitudes". Collective."""
        self.formulas.move_to(t)
        amounts = np.ascontiguousarray(amounts)
        nodes = self.formulas.space.owned
        self._functions[name](nodes, volume, *self._inputs, amounts.ctypes.data, out.ctypes.data)


@lru_cache(maxsize=64)
def _source(rates: tuple[Expr, ...], slopes: tuple[Expr, ...], symbols: Symbols) -> str:
    functions = (
        _function("rates", symbols, rates, "volume * {0}"),
        # An infinite slope, as of sqrt(u) at 0, is of no use to Newton's method.
        _function("slopes", symbols, slopes, "fabs({0}) < INFINITY ? {0} : 0"),
        _function("magnitudes", symbols, [_magnitude(rate) for rate in rates], "volume * {0}"),
    )
    return "#include <math.h>\n" + "".join(functions)


def _function(name: str, symbols: Symbols, outputs: Sequence[Expr], wrap: str) -> str:
    state, scalars, fields = symbols
    inputs = {s: f"amounts[{k} * n + i] * dilution" for k, s in enumerate(state)}
    inputs |= {s: f"scalars[{k}]" for k, s in enumerate(scalars)}
    inputs |= {s: f"fields[{k} * n + i]" for k, s in enumerate(fields)}
    variables: dict[Expr, str] = {}
    statements = []

    def variable(node: Expr) -> str:
        if node not in variables:
            text = inputs.get(node) or _operation(node, [variable(arg) for arg in node.args])
            variables[node] = f"v{len(variables)}"
            statements.append(f"const double {variables[node]} = {text};")
        return variables[node]

    for row, output in enumerate(outputs):
        result = wrap.format(variable(output))
        statements.append(f"out[{row} * n + i] = {result};")
    return _FUNCTION.format(name=name, statements="\n    ".join(statements))


def _operation(node: Expr, args: list[str]) -> str:
    if not args:
        return repr(float(node)).replace("inf", "INFINITY")
    if node.is_Add or node.is_Mul:
        return (" + " if node.is_Add else " * ").join(args)
    if node.is_Pow:
        return (
            " * ".join(args[:1] * int(node.exp)) if 0 < node.exp <= 8 else f.Power.c.format(*args)
        )
    return str(node.c.format(*args))


def _magnitude(node: Expr) -> Expr:
    """The size that a formula would have if nothing in it cancelled, which sets its rounding."""
    if node.is_Add or node.is_Mul:
        return node.func(*map(_magnitude, node.args))
    if isinstance(node, f.Min | f.Max):
        return f.Where(f.Equal(node, node.args[0]), *map(_magnitude, node.args))
    if isinstance(node, f.Where):
        return f.Where(node.args[0], *map(_magnitude, node.args[1:]))
    if isinstance(node, f.Quotient):
        return f.Slope(_magnitude(node.args[0]), f.Abs(node.args[1]))
    return sympy.Abs(node) if node.is_Number else f.Abs(node)
