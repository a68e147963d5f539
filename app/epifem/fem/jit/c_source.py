"""The C source of the nodal kernel: the rates, their exact Jacobian and their sizes.

Each function is one loop over the nodes, in which every distinct subexpression is computed once.
No text of the user's reaches the C: each name becomes an index, and each number an argument.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

import sympy
from sympy import Expr

from epifem.formulas import functions as f

# Powers up to this are written as products, which are faster than pow().
_LONGEST_PRODUCT = 8

_FUNCTION = """
void {name}(long n, const double *restrict volumes, const double *restrict scalars,
            const double *restrict fields, const double *restrict amounts, double *restrict out) {{
  {before}
  #pragma GCC ivdep
  for (long i = 0; i < n; i++) {{
    {statements}
  }}
}}
"""


@dataclass(frozen=True)
class KernelInputs:
    """The symbols that a kernel's formulas use, in the order of the arrays that hold them.

    Attributes:
        state: The compartments' densities. The kernel is given amounts, and divides them by the
            volumes of their rows.
        scalars: The values that are the same at every node.
        fields: The values that differ from node to node.
        alike: For each row, the first row that always has the same volume.
        is_even: Whether the volumes have one column, and not one for each node.
    """

    state: tuple[Expr, ...]
    scalars: tuple[Expr, ...]
    fields: tuple[Expr, ...]
    alike: tuple[int, ...]
    is_even: bool


@lru_cache(maxsize=64)
def kernel_source(
    rates: tuple[Expr, ...], slopes: tuple[tuple[tuple[int, int], Expr], ...], inputs: KernelInputs
) -> str:
    """Write three C functions for the `rates` of the densities and their `slopes`.

    Each slope comes with its row and column. The function `add_rates` adds the rates of the
    amounts to its output, `slopes` gives their derivatives by the amounts, and `magnitudes` the
    sizes that they would have if nothing cancelled.
    """
    volumes = [f"volume{row}" for row in inputs.alike]

    def finite_slope(row: int, column: int) -> str:
        """An infinite slope, as of sqrt(u) at 0, is of no use to Newton's method, and becomes 0."""
        value = "{0}"
        if volumes[row] != volumes[column]:
            value += f" * {volumes[row]} * per_{volumes[column]}"
        return f"= fabs({{0}}) < INFINITY ? {value} : 0"

    added = [f"+= {stretch} * {{0}}" for stretch in volumes]
    assigned = [f"= {stretch} * {{0}}" for stretch in volumes]
    outputs = {
        "add_rates": zip(rates, added, strict=True),
        "slopes": ((slope, finite_slope(*entry)) for entry, slope in slopes),
        "magnitudes": zip(map(_magnitude, rates), assigned, strict=True),
    }
    functions = (_function(name, inputs, rows) for name, rows in outputs.items())
    return "#include <math.h>\n" + "".join(functions)


def _function(name: str, inputs: KernelInputs, outputs: Iterable[tuple[Expr, str]]) -> str:
    """Write a C function, from each output's formula and assignment, with {0} for its value."""
    reads = {
        u: f"amounts[{k} * n + i] * per_volume{inputs.alike[k]}" for k, u in enumerate(inputs.state)
    }
    reads |= {symbol: f"scalars[{k}]" for k, symbol in enumerate(inputs.scalars)}
    reads |= {symbol: f"fields[{k} * n + i]" for k, symbol in enumerate(inputs.fields)}
    variables: dict[Expr, str] = {}
    place = "{0}" if inputs.is_even else "{0} * n + i"
    volumes = [
        f"const double volume{row} = volumes[{place.format(row)}], "
        f"per_volume{row} = 1 / volume{row};"
        for row in sorted(set(inputs.alike))
    ]
    before, statements = (volumes, []) if inputs.is_even else ([], volumes)

    def variable(node: Expr) -> str:
        if node not in variables:
            text = reads.get(node) or _operation(node, [variable(arg) for arg in node.args])
            variables[node] = f"v{len(variables)}"
            statements.append(f"const double {variables[node]} = {text};")
        return variables[node]

    for row, (formula, assignment) in enumerate(outputs):
        value = variable(formula)
        statements.append(f"out[{row} * n + i] {assignment.format(value)};")
    return _FUNCTION.format(
        name=name, before="\n  ".join(before), statements="\n    ".join(statements)
    )


def _operation(node: Expr, arguments: list[str]) -> str:
    """Write the outermost operation of a formula, given the C variables of its arguments."""
    if not arguments:
        return repr(float(node)).replace("inf", "INFINITY")
    if node.is_Add:
        return " + ".join(arguments)
    if node.is_Mul:
        return " * ".join(arguments)
    if node.is_Pow and 0 < node.exp <= _LONGEST_PRODUCT:
        return " * ".join([arguments[0]] * int(node.exp))
    pattern = f.Power.c if node.is_Pow else node.c
    return str(pattern.format(*arguments))


def _magnitude(node: Expr) -> Expr:
    """Return the size that a formula would have if nothing cancelled, which sets its rounding."""
    if node.is_Add or node.is_Mul:
        return node.func(*map(_magnitude, node.args))
    if isinstance(node, f.Min | f.Max):
        return f.Where(f.Equal(node, node.args[0]), *map(_magnitude, node.args))
    if isinstance(node, f.Where):
        return f.Where(node.args[0], *map(_magnitude, node.args[1:]))
    if isinstance(node, f.Quotient):
        return f.Slope(_magnitude(node.args[0]), f.Abs(node.args[1]))
    return sympy.Abs(node) if node.is_Number else f.Abs(node)
