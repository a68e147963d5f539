"""Formulas of the compartments, evaluated node by node."""

from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache

import numpy as np
from sympy import Expr, Symbol

from epifem.arrays import Floats
from epifem.fem.coefficients.integral_fields import taken_apart
from epifem.fem.coefficients.sampling import at_nodes
from epifem.fem.coefficients.sides import Given, Sides
from epifem.fem.coefficients.zones import Moments, moments
from epifem.fem.space.integration import Integration
from epifem.fem.space.space import Space
from epifem.formulas import functions as f
from epifem.formulas.coefficient import Coefficient
from epifem.formulas.evaluate import evaluate_each
from epifem.formulas.separate import separated
from epifem.formulas.symbols import varies_in_space
from epifem.model.model import Model
from epifem.parallel import anywhere

# The symbolic work on this many sets of formulas is kept, since sweeps and searches repeat it.
_REMEMBERED = 64


class NodalFormulas:
    """Some formulas of a model, split into what depends on the densities and what does not.

    Every largest part that is free of the densities is replaced by a symbol. It is a scalar if it
    is the same everywhere, and else a field, and it is evaluated once, or once for each time. What
    remains are the `bodies`. They are the same whatever values the parameters have, so a sweep
    differentiates and compiles them only once.

    An integral over the habitat becomes a field too, which follows the densities. The *variables*
    by which a body has slopes are the densities, and then those `integrals`.

    Args:
        space: The space at whose nodes the formulas are evaluated.
        model: The model whose names they use.
        formulas: The formulas, which may hold parts that `on_road` and `as_integrand` have made.
        given: The nodal values of any further symbols that they use, or functions of time that
            give those values.
        has_sides: Whether a formula of a density that jumps is averaged over the `Sides` of a node.

    Attributes:
        state: The symbols of the densities.
        scalars: The present values of the `scalar_symbols`.
        fields: The present values of the `field_symbols` (rows) at the nodes.
        integrals: The integrals in the formulas that lie within no other.
        integrands: Their integrands, or None if there are none.
    """

    def __init__(
        self,
        space: Space,
        model: Model,
        formulas: Sequence[Expr],
        given: Mapping[Symbol, Given] | None = None,
        has_sides: bool = True,
    ) -> None:
        self.space, self.state = space, model.state
        explicit = tuple(tolerant(model.explicit(formula), model.state) for formula in formulas)
        explicit, self.integrals = taken_apart(explicit, space, model)
        self.integrands: NodalFormulas | None = None
        if self.integrals:
            integrands = [on_road(z.integrand, z.road) for z in self.integrals]
            self.integrands = NodalFormulas(space, model, integrands)
        self._variables = (*model.state, *(z.symbol for z in self.integrals))
        # The map and the integrand's values with which each integral was last worked out.
        self._integrated: dict[Symbol, tuple[Integration, Floats]] = {}
        roads = [r for r in space.mesh.roads if any(e.has(_indicator(r)) for e in explicit)]
        indicators = {_indicator(road): space.regions[road].holds.astype(float) for road in roads}
        used = {s: values for s, values in model.nodal.items() if any(e.has(s) for e in explicit)}
        given = {**(given or {}), **used, **indicators}
        given |= {z.symbol: np.zeros(space.owned) for z in self.integrals}
        zones = _zones_in(explicit)
        weights = {zone: Symbol(f"zone {number}") for number, zone in enumerate(zones)}
        explicit = tuple(formula.xreplace(weights) for formula in explicit)
        inner = frozenset((*model.state, *given, *weights.values()))
        self.bodies, shared_parts, shared_roads = _split(explicit, inner, tuple(roads))
        parts, road_of = dict(shared_parts), dict(shared_roads)
        for zone, symbol in weights.items():
            parts[symbol], *along = zone.args
            if along:
                road_of[symbol] = along[0].name
        uniform = {s: model.coefficient(p) for s, p in parts.items() if not varies_in_space(p)}
        varying = {s: model.coefficient(p) for s, p in parts.items() if varies_in_space(p)}
        if has_sides and (sides := Sides(space, model)):
            in_field = {symbol: field for symbol, field in varying.items() if symbol not in road_of}
            self.bodies, on_sides = sides.averaged(self.bodies, in_field, list(weights.values()))
            given |= on_sides
        self.scalar_symbols, self.field_symbols = list(uniform), [*varying, *given]
        self.scalars = np.zeros(len(uniform))
        self.fields = np.zeros((len(self.field_symbols), space.owned))
        self._timed = {symbol: values for symbol, values in given.items() if callable(values)}
        for symbol, values in given.items():
            if not callable(values):
                self.give(symbol, values)
        # The coefficients that the next time must evaluate, each with its row in its own array.
        self._pending: list[tuple[int, Coefficient]] = [
            *enumerate(uniform.values()),
            *enumerate(varying.values()),
        ]
        self._road_of_field = [road_of.get(symbol) for symbol in varying]
        self._rule_of_field = [moments if s in weights.values() else at_nodes for s in varying]
        self._time: float | None = None

    @cached_property
    def slopes(self) -> dict[tuple[int, int], Expr]:
        """The derivative of each body (row) by each density (column), where it is not zero.

        Any integrals are held. `NonlocalSlopes` has the derivative through them.
        """
        return self.slopes_among(range(len(self.bodies)), range(len(self.state)))

    def slopes_among(
        self, rows: Sequence[int], columns: Sequence[int]
    ) -> dict[tuple[int, int], Expr]:
        """Return the slopes of some rows by the variables of some `columns`, and no others."""
        every = {
            (row, column): f.slope(self.bodies[row], self._variables[column])
            for row in rows
            for column in columns
            if self._variables[column] in f.symbols_in(self.bodies[row])
        }
        return {entry: slope for entry, slope in every.items() if slope != 0}

    def give(self, symbol: Symbol, values: Floats) -> None:
        """Replace the nodal values of a symbol that was `given`."""
        self.fields[self.field_symbols.index(symbol)] = values

    def move_to(self, t: float) -> None:
        """Bring the scalars and the fields to a time. Collective."""
        if t == self._time:
            return
        self._time = t
        for symbol, values_at in self._timed.items():
            self.give(symbol, values_at(t))
        for row, coefficient in self._pending:
            if coefficient.varies_in_space:
                rule, road = self._rule_of_field[row], self._road_of_field[row]
                self.fields[row] = rule(self.space, coefficient, t, road)
            else:
                self.scalars[row] = coefficient.value(t)
        self._pending = [(row, c) for row, c in self._pending if c.varies_in_time]

    def integrate(self, t: float, densities: Floats) -> None:
        """Bring the fields of any integrals to a time and some densities. Collective."""
        if self.integrands is None:
            return
        for z, values in zip(self.integrals, self.integrands.values(t, densities), strict=True):
            integrate, last = z.map_at(t), self._integrated.get(z.symbol)
            is_same = last and last[0] is integrate and np.array_equal(last[1], values)
            if anywhere(self.space.comm, not is_same):
                self.give(z.symbol, integrate(values))
                self._integrated[z.symbol] = integrate, values

    def values(self, t: float, densities: Floats) -> Floats:
        """Evaluate each formula (rows) at each node, for a time and densities. Collective."""
        return self._evaluate(self.bodies, t, densities)

    def slope_values(
        self, entries: Sequence[tuple[int, int]], t: float, densities: Floats
    ) -> Floats:
        """Evaluate some `entries` of `slopes` (rows) at each node, as `values` does. Collective."""
        slopes = [f.slope(self.bodies[row], self._variables[column]) for row, column in entries]
        return self._evaluate(slopes, t, densities)

    def _evaluate(self, bodies: Sequence[Expr], t: float, densities: Floats) -> Floats:
        self.move_to(t)
        self.integrate(t, densities)
        symbols = [*self.state, *self.scalar_symbols, *self.field_symbols]
        known = dict(zip(symbols, [*densities, *self.scalars, *self.fields], strict=True))
        result = np.empty((len(bodies), self.space.owned))
        for row, values in enumerate(evaluate_each(bodies, known)):
            result[row] = values
        return result


def on_road(formula: Expr, road: str | None) -> Expr:
    """Confine a formula to a road, away from which it is zero. With no road it holds everywhere."""
    return formula if road is None else f.Where(_indicator(road), formula, 0)


def _indicator(road: str) -> Symbol:
    """Return the symbol of the field that is 1 at a road's nodes, and 0 elsewhere."""
    return Symbol(f"on {road}")


@lru_cache(maxsize=_REMEMBERED)
def _zones_in(formulas: tuple[Expr, ...]) -> tuple[Expr, ...]:
    """List the zones of some formulas that are integrated by their moments, in a fixed order."""
    return tuple(sorted({zone for formula in formulas for zone in formula.atoms(Moments)}, key=str))


@lru_cache(maxsize=_REMEMBERED)
def _split(
    formulas: tuple[Expr, ...], inner: frozenset[Symbol], roads: tuple[str, ...]
) -> tuple[tuple[Expr, ...], Mapping[Symbol, Expr], Mapping[Symbol, str]]:
    """Replace the parts of some formulas that are free of the `inner` symbols by new symbols.

    Returns the bodies, the part that each new symbol stands for, and the road of each part that
    is confined to one. Those are kept apart, since their jumps are averaged along the road.
    """
    parts: dict[Symbol, Expr] = {}
    road_of: dict[Symbol, str] = {}
    for number, road in enumerate(roads):
        branches = {branch for formula in formulas for branch in formula.atoms(f.Where)}
        confined = tuple(sorted((b for b in branches if b.args[0] == _indicator(road)), key=str))
        bodies, symbols = separated(confined, inner, f"road {number} part")
        replacements = dict(zip(confined, bodies, strict=True))
        formulas = tuple(formula.xreplace(replacements) for formula in formulas)
        parts |= {symbol: part for part, symbol in symbols.items()}
        road_of |= dict.fromkeys(symbols.values(), road)
    bodies, symbols = separated(formulas, inner.union(parts), "part")
    return bodies, parts | {symbol: part for part, symbol in symbols.items()}, road_of


@lru_cache(maxsize=4096)
def tolerant(formula: Expr, state: tuple[Symbol, ...]) -> Expr:
    """Guard a formula's roots against a density of the `state` that undershoots zero a little."""

    def is_root(node: Expr) -> bool:
        if not isinstance(node, f.Power) or node.args[1].is_Integer:
            return False
        return not node.args[0].free_symbols.isdisjoint(state)

    def guarded(node: Expr) -> Expr:
        base, exponent = node.args
        is_whole = f.Equal(exponent, f.Floor(exponent))
        return f.Power(f.Where(is_whole, base, unless_undershoot(base, state)), exponent)

    return formula.replace(is_root, guarded)


def unless_undershoot(value: Expr, state: Sequence[Symbol]) -> Expr:
    """Guard a `value` that should not be negative: where it is, negative densities count as 0."""
    return f.Where(f.Less(value, 0), value.xreplace({u: f.Max(u, 0) for u in state}), value)
