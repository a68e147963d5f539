"""The value of a SymPy expression, computed by NumPy.

Every time step evaluates some formulas, and SymPy's trees are slow to walk. So an expression is
turned once into a straight-line program, in which each distinct subexpression is one instruction.
"""

import operator
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import lru_cache, partial, reduce
from typing import Any

import numpy as np
from sympy import Expr

from epifem.formulas.functions import symbols_in

_REMEMBERED_PROGRAMS = 4096  # more save walking the trees of large models, and cost memory

type Values = Mapping[Expr, Any]  # a number or an array for each of some expressions
# An operation, and the places of its arguments in the list of inputs and earlier results.
type Instruction = tuple[Callable[..., Any], tuple[int, ...]]
type Program = tuple[tuple[Expr, ...], tuple[Instruction, ...]]  # its inputs, and its instructions


def evaluate(expression: Expr, values: Values, overflow: Any = "ignore") -> Any:
    """Return the value of an `expression`, as a number or an array, with NaN where it has none.

    `values` holds every symbol, and may hold subexpressions too, which are then not computed.
    `overflow` says what to do about one, as in `np.errstate`.
    """
    return _run(_program(expression, frozenset(values)), values, overflow)


def evaluate_each(expressions: Iterable[Expr], values: Values) -> Iterator[Any]:
    """Yield the value of each of some `expressions`, as `evaluate` would. Only symbols have values.

    The cost of each does not grow with the number of `values`, which for many classes is large.
    """
    for expression in expressions:
        yield _run(_program(expression, symbols_in(expression)), values, "ignore")


def _run(program: Program, values: Values, overflow: Any) -> Any:
    inputs, instructions = program
    results = [values[node] for node in inputs]
    with np.errstate(all="ignore", over=overflow):
        for operation, places in instructions:
            args = [results[place] for place in places]
            # Python's own floats would raise on a division by zero.
            results.append(operation(*[np.float64(a) if type(a) is float else a for a in args]))
    return results[-1]


@lru_cache(maxsize=_REMEMBERED_PROGRAMS)
def _program(expression: Expr, supplied: frozenset[Expr]) -> Program:
    """Return the `supplied` parts that an expression needs, and the instructions for the rest."""
    nodes: dict[Expr, None] = {}  # an ordered set, with each node after its arguments

    def visit(node: Expr) -> None:
        if node in nodes:
            return
        if node not in supplied:
            for arg in node.args:
                visit(arg)
        nodes[node] = None

    visit(expression)
    inputs = tuple(node for node in nodes if node in supplied)
    computed = tuple(node for node in nodes if node not in supplied)
    places = {node: place for place, node in enumerate(inputs + computed)}
    return inputs, tuple(
        (_operation(node), tuple(places[arg] for arg in node.args)) for node in computed
    )


def _operation(node: Expr) -> Callable[..., Any]:
    """Return the function that gives a node's value from those of its arguments."""
    if not node.args:
        return partial(np.float64, float(node))
    if node.is_Add or node.is_Mul:
        combine = operator.add if node.is_Add else operator.mul
        return lambda *args: reduce(combine, args)
    return operator.pow if node.is_Pow else node.numeric
