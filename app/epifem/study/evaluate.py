"""The value of an expression, in NumPy."""

import operator
from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np
from sympy import Expr

type Values = Mapping[Expr, Any]


def evaluate(expression: Expr, values: Values, overflow: Any = "ignore") -> Any:
    """Evaluate on numbers or arrays. What is undefined comes out as NaN.

    `values` holds every symbol, and may hold subexpressions too. `overflow` is as in np.errstate.
    """
    known = dict(values)

    def visit(node: Expr) -> Any:
        if node not in known:
            known[node] = _apply(node, [visit(arg) for arg in node.args])
        return known[node]

    with np.errstate(all="ignore", over=overflow):
        return visit(expression)


def _apply(node: Expr, args: list[Any]) -> Any:
    if not args:
        return np.float64(node)
    args = [np.float64(arg) if isinstance(arg, float) else arg for arg in args]
    if node.is_Add:
        return reduce(operator.add, args)
    if node.is_Mul:
        return reduce(operator.mul, args)
    if node.is_Pow:
        return args[0] ** args[1]
    return node.numeric(*args)
