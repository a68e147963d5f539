"""Where formulas jump: the places and times that meshes and time steps must respect."""

from collections.abc import Callable, Iterable

import numpy as np
import sympy
from sympy import Expr

from epifem.arrays import Floats
from epifem.study import functions as f

_SCAN = 4097
_BISECTIONS = 64


def switches(expressions: Iterable[Expr]) -> list[Expr]:
    """Expressions that are piecewise constant, and change wherever the given ones jump."""
    found = []
    for node in _inside_out(expressions):
        if isinstance(node, f.Less | f.LessEqual | f.Floor):
            found.append(node)
        elif isinstance(node, f.Mod):
            found.append(f.Floor(f.Quotient(*node.args)))
    return list(dict.fromkeys(found))


def kinks(expressions: Iterable[Expr]) -> list[Expr]:
    """Switches that change wherever the slopes of the given expressions jump."""
    found = []
    for node in _inside_out(expressions):
        if isinstance(node, f.Min | f.Max):
            found.append(f.Less(*node.args))
        elif isinstance(node, f.Abs):
            found.append(f.Less(node.args[0], 0))
    return list(dict.fromkeys(found))


def _inside_out(expressions: Iterable[Expr]) -> Iterable[Expr]:
    return (node for expression in expressions for node in sympy.postorder_traversal(expression))


def level(switch: Expr) -> Expr:
    """The quantity whose sign, or whole part, a switch follows."""
    return switch.args[0] if isinstance(switch, f.Floor) else switch.args[1] - switch.args[0]


def bisect(value: Callable[[Floats], Floats], start: Floats, end: Floats) -> tuple[Floats, Floats]:
    """Narrow pairs of points, between which a switch changes, until they are neighbours."""
    first = value(start)
    for _ in range(_BISECTIONS):
        middle = start + (end - start) / 2
        same = (value(middle) == first).reshape((-1,) + (1,) * (start.ndim - 1))
        start, end = np.where(same, middle, start), np.where(same, end, middle)
    return start, end


def changes(
    candidates: Iterable[Expr],
    along: Callable[[Expr], Callable[[Floats], Floats]],
    variable: Expr,
    start: float,
    end: float,
) -> Floats:
    """The values of one variable at which any of some switches changes, in order.

    `along(e)` evaluates e at values of the variable. The switches are taken from the inside out,
    and the turning points of each are scanned too, so that no window is too brief to be found.
    """
    grid, found = np.linspace(start, end, _SCAN), [np.empty(0)]
    for switch in candidates:
        slope = level(switch).diff(variable)
        for part in (*kinks([switch]), f.Less(slope, 0), switch):
            if variable in part.free_symbols:
                grid, after = _scan(along(part), grid)
                found += [after] * (part == switch)
    points = np.unique(np.concatenate(found))
    apart = np.diff(points, prepend=-np.inf) > 1e-11 * np.abs(points) + 1e-15 * (end - start)
    return points[apart]


def _scan(value: Callable[[Floats], Floats], grid: Floats) -> tuple[Floats, Floats]:
    """The grid with both sides of every change added to it, and the changes."""
    for _ in range(_BISECTIONS):
        values = np.nan_to_num(value(grid))
        changed = np.flatnonzero(values[1:] != values[:-1])
        before, after = grid[changed], grid[changed + 1]
        wide = after - before > 4 * np.spacing(np.abs(after)) + 1e-18 * (grid[-1] - grid[0])
        if not wide.any() or len(grid) > 1e6:
            break
        sides = bisect(lambda s: np.nan_to_num(value(s)), before[wide], after[wide])
        # Halving as well finds the many steps that floor(t) takes within one gap.
        grid = np.unique(np.concatenate([grid, *sides, (before + after)[wide] / 2]))
    return grid, after
