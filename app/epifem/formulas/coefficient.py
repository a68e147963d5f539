"""A coefficient of the equations: a function of position and time that is ready to evaluate."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from sympy import Expr, Symbol, postorder_traversal

from epifem.arrays import Floats
from epifem.formulas.evaluate import Values, evaluate
from epifem.formulas.functions import Floor, Less, LessEqual, Mod
from epifem.formulas.late_times import value_at
from epifem.formulas.lookups import Stored, patches
from epifem.formulas.separate import separated
from epifem.formulas.symbols import REFERENCE, T, varies_in_space, varies_in_time


def coordinates(points: Floats) -> dict[Expr, Any]:
    """Return the values of x_ref and y_ref at `points`, whose last axis is the coordinate.

    A habitat of one dimension lies at y = 0, where the regions of its mesh are looked up.
    """
    along_axes = [points[..., axis] for axis in range(points.shape[-1])]
    return dict(zip(REFERENCE, [*along_axes, 0.0], strict=False))


@dataclass(frozen=True)
class Coefficient:
    """A coefficient is an explicit `expression` with the values of its `constants`.

    Explicit (see `Model.explicit`) means that it is written in the reference position, time,
    constant parameters and perhaps compartments. Its parts that are uniform in space are evaluated
    apart, as single numbers, which works even at times when floats would overflow. What is left
    is its `body`, which is evaluated on arrays.
    """

    expression: Expr
    constants: Values

    @cached_property
    def varies_in_time(self) -> bool:
        """Whether the coefficient depends on time."""
        return varies_in_time(self.expression)

    @cached_property
    def varies_in_space(self) -> bool:
        """Whether the coefficient depends on the reference position."""
        return varies_in_space(self.expression)

    @cached_property
    def _separated(self) -> tuple[Expr, Mapping[Expr, Symbol]]:
        varying = frozenset(self.expression.free_symbols - {T, *self.constants})
        (body,), uniform = separated((self.expression,), varying, "uniform")
        return body, uniform

    @property
    def body(self) -> Expr:
        """The expression, with a symbol for each part that depends on time and constants alone."""
        return self._separated[0]

    @property
    def _uniform_parts(self) -> Mapping[Expr, Symbol]:
        """The symbol in `body` of each part that depends on time and constants alone."""
        return self._separated[1]

    @property
    def timed_symbols(self) -> set[Symbol]:
        """The symbols of `body` whose values change in time."""
        return {symbol for part, symbol in self._uniform_parts.items() if varies_in_time(part)}

    def is_steady(self, part: Expr) -> bool:
        """Return whether a `part` of `body` depends on the position and on constants alone."""
        return part.free_symbols <= {*REFERENCE, *self._uniform_parts.values()} - self.timed_symbols

    @cached_property
    def patches(self) -> tuple[Expr, ...]:
        """The parts of `body` that read rasters or polygons, and are averaged over the cells."""
        return tuple(dict.fromkeys(patches(self.body, self.is_steady)))

    @cached_property
    def outside_patches(self) -> frozenset[Expr]:
        """The parts of `body` that can be reached without entering one of its `patches`."""
        reached = set()
        pending = [self.body]
        while pending:
            node = pending.pop()
            if node not in reached and node not in self.patches:
                reached.add(node)
                pending += node.args
        return frozenset(reached)

    @cached_property
    def jumps(self) -> tuple[Expr, ...]:
        """The parts of `body` that jump at places which no compartment moves, innermost first."""
        stateless = {*REFERENCE, *self._uniform_parts.values()}
        jumping = (
            node
            for node in postorder_traversal(self.body)
            if isinstance(node, Less | LessEqual | Floor | Mod) and node.free_symbols <= stateless
        )
        return tuple(node for node in dict.fromkeys(jumping) if node in self.outside_patches)

    @cached_property
    def has_jumping_field(self) -> bool:
        """Whether it reads a stored field that has two values in places."""
        return any(field.source.jumps for field in self.expression.atoms(Stored))

    @property
    def jumps_in_space(self) -> bool:
        """Whether it jumps from place to place, whatever the densities are."""
        return bool(self.jumps or self.patches)

    def arguments(self, t: float, points: Floats) -> dict[Expr, Any]:
        """Return the values of the symbols of `body`, other than compartments, at a time `t`.

        `points` lie on the reference habitat, and their last axis is the coordinate.
        """
        uniform = self._uniform_parts
        values = {symbol: value_at(part, self.constants, t) for part, symbol in uniform.items()}
        return values | coordinates(points)

    def value(self, t: float) -> float:
        """Return the value at time `t` of a coefficient uniform in space, or at inf its limit."""
        return value_at(self.expression, self.constants, t)

    def at(self, t: float, points: Floats, known: Values | None = None) -> Floats:
        """Return the values at a time `t` and at reference `points`, as a read-only array.

        `known` holds the values there of any compartments that it uses, and of any parts of `body`
        that are not to be computed.
        """
        values = evaluate(self.body, {**self.arguments(t, points), **(known or {})})
        return np.broadcast_to(values, points.shape[:-1])
