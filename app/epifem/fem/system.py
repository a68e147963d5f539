"""The discrete system U' = G(t, U), on which every analysis works.

This is the method of lines: finite elements turn the model into ordinary differential equations
for the values at the nodes. The nodes are a quadrature rule, so the mass matrix is diagonal, and
is already divided out. G is the sum of the operators of the model's terms.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from sympy import Expr

from epifem.arrays import Floats, finite_or_zero
from epifem.errors import NumericalError
from epifem.fem.blocks import Blocks
from epifem.fem.coefficients.nodal import NodalFormulas, on_road
from epifem.fem.coefficients.sampling import at_nodes, sampled
from epifem.fem.coefficients.sides import Sides
from epifem.fem.dilution import Dilution
from epifem.fem.jacobian import Jacobian
from epifem.fem.layout import Layout
from epifem.fem.operator import Linear, Operator, joined
from epifem.fem.space.space import Region, Space
from epifem.fem.terms.boundary import FixedValues
from epifem.fem.terms.discretisation import Discretisation
from epifem.fem.terms.kinds import discretise
from epifem.fem.terms.nonlocal_rates import NonlocalSlopes
from epifem.fem.terms.reaction import NodalKernel
from epifem.formulas.integrals import Nonlocal
from epifem.keys import Key
from epifem.model.model import Model
from epifem.model.timeline import Timeline
from epifem.parallel import largest, together, total
from epifem.points import box_around

NOT_FINITE_FIX = "Look for a division by zero, or a root or logarithm of a negative number."
# Movement is taken to round as a term of this share of its diagonal would. A larger share would
# loosen the steps' tolerance on fine meshes, and a smaller one would let them chase noise.
_MOVEMENT_ROUNDING_SHARE = 0.1


class System(Layout):
    """A model on a space. Every method is collective, unless it says that it is local.

    The unknowns are the amounts U = J u of the densities u, where J is the volume by which the
    motion has stretched the field or the road. Stepping these absorbs the dilution by growth, and
    conserves totals exactly. Both amounts and densities hold any hidden rows as they are, and so
    tell the state of the land.

    An unknown that cannot change is held at zero: that of a road's compartment away from its road,
    and that at a fixed boundary value, whose true value is put in wherever it is needed. A time of
    infinity stands for the limit.

    Attributes:
        stretch: The motion of the land.
        fixed: The positions in a state of the unknowns that a boundary condition fixes.
        is_fixed: Which unknowns cannot change, for either of those reasons.
        fixed_nodes: The terms that fix boundary values.
        nodal_rates: The terms that act node by node.
        reactions: Their sum for each compartment, ready to evaluate and differentiate.
        operators: The kernel of all those terms, and then the operators of the others.
    """

    def __init__(self, model: Model, space: Space) -> None:
        super().__init__(model, space)
        model.require_boundaries(space.boundaries)
        self._discretisation = Discretisation(space, model)
        self.stretch = self._discretisation.stretch
        terms = (term for compartment in model.compartments for term in compartment.terms)
        discrete = discretise(terms, self._discretisation)
        self._fixed_values = FixedValues(space, discrete.fixed)
        self.fixed = self._fixed_values.positions
        self.is_fixed = self.is_away.copy()
        self.is_fixed.ravel()[self.fixed] = True
        self.fixed_nodes, self.nodal_rates = discrete.fixed, discrete.rates
        self._kernel = NodalKernel(discrete.rates, self._discretisation)
        self.reactions = self._kernel.formulas
        self.operators: list[Operator] = [self._kernel, *discrete.operators]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        for operator in self.operators:
            operator.close()
        if self._dilution:
            self._dilution.close()
        self._discretisation.close()

    # The equations.

    def rate(
        self, t: float, amounts: Floats, out: Floats | None = None, baselines: Floats | None = None
    ) -> Floats:
        """Return G(t, U), in `out` if that is given.

        With the levels that the method `baselines` gives, diffusion acts only on what exceeds them.
        That is the same rate, but rounds much better for a density that is nearly uniform.
        """
        if out is None:
            out = np.zeros(self.size)
        else:
            out.fill(0.0)
        self.add_rate(t, amounts, out, baselines)
        return out

    def add_rate(self, t: float, amounts: Floats, out: Floats, baselines: Floats | None) -> None:
        """Add the `rate` to `out`, which is left zero at the fixed unknowns."""
        state, rows = self._state(t, amounts, baselines), out.reshape(self.shape)
        for operator in self.operators:
            operator.add_rate(state, rows)
        out[self.fixed] = 0

    @cached_property
    def jacobian(self) -> Jacobian:
        """The Jacobian at the state that was last given to `linearise`."""
        linear = joined([operator.linear for operator in self.operators])
        if self._dilution:
            linear = joined([linear, self._dilution.linear])
        return Jacobian(linear, self.fixed, self.is_fixed)

    @cached_property
    def _dilution(self) -> Dilution | None:
        if self.stretch.size_row is None:
            return None
        linear = joined([operator.linear for operator in self.operators])
        return Dilution(linear, self.stretch, self.shape)

    def linearise(self, t: float, amounts: Floats) -> Jacobian:
        """Bring `jacobian` to a time and a state, and return it."""
        state = self._state(t, amounts)
        for operator in self.operators:
            operator.linearise(state)
        if self._dilution:
            self._dilution.linearise(self.rows(amounts))
        return self.jacobian

    def slopes_if_uniform(self) -> Floats:
        """Return the values of the Jacobian's blocks, plus what integrals add to an even change.

        They tell whether small changes can grow, which the blocks alone do not. It is local.
        """
        blocks, distant = self.jacobian.blocks, self._kernel.distant
        if not distant.chain:
            return blocks.values
        values = blocks.values.copy()
        for entry, slopes in distant.if_uniform():
            values[blocks.entries.index(entry)] += slopes
        return values

    def event_jacobian(self, number: int, t: float, amounts: Floats) -> Linear:
        """Return the derivative of the amounts after an event by those before, with any ρ held."""
        formulas, densities = self.events[number], self.densities(t, amounts)
        blocks = Blocks(self.space, self.shape[0], formulas.slopes)
        rows, columns = np.array(blocks.entries, int).reshape(-1, 2).T
        volumes = self.volumes(t, amounts)  # since an event sets densities
        slopes = formulas.slope_values(blocks.entries, t, densities)
        blocks.values[:] = finite_or_zero(slopes * volumes[rows] / volumes[columns])
        distant = NonlocalSlopes(formulas, range(self.shape[0]))
        if not distant:
            return Linear(blocks)
        distant.linearise_at(t, densities, volumes)
        return Linear(blocks, matrix_free=[distant])

    def initial(self, averaged: bool = True) -> Floats:
        """Return the state at t = 0, after the events of that time.

        A jump in an initial value is `averaged` around each node, or else sampled at it.
        """
        densities = np.empty(self.shape)
        for row, compartment in enumerate(self.model.compartments):
            formula = self.model.coefficient(compartment.initial)
            if compartment.initial in self.model.nodal:
                densities[row] = self.model.nodal[compartment.initial]
            elif formula.expression.has(Nonlocal):  # as the past of an integral does
                undiluted = np.ones(self.shape)
                densities[row] = self.formulas([compartment.initial]).values(0.0, undiluted)[0]
            elif averaged:
                densities[row] = at_nodes(self.space, formula, 0.0, compartment.road)
            else:
                densities[row] = sampled(self.space, formula, 0.0)
        amounts = self.amounts(0.0, densities)
        self.require_finite(0.0, amounts, [("initial", name) for name in self.model.names])
        return self.after_events(0.0, amounts)

    @cached_property
    def timeline(self) -> Timeline:
        """The times of the model's events and jumps."""
        return Timeline(self.model, box_around(self.space.mesh.points))

    @cached_property
    def events(self) -> list[NodalFormulas]:
        """For each event, the formulas of the densities just after it."""
        numbers = range(len(self.model.schedules))
        return [self.own_formulas([c.after(n) for c in self.model.compartments]) for n in numbers]

    def after_events(self, t: float, amounts: Floats) -> Floats:
        """Return a state once all the events at the time t have happened."""
        for number in self.timeline.events_at(t):
            amounts = self.after_event(number, t, amounts)
        return amounts

    def after_event(self, number: int, t: float, amounts: Floats) -> Floats:
        """Return a state once the event of some number has happened at the time t."""
        after = self.amounts(t, self.events[number].values(t, self.densities(t, amounts)))
        self.require_finite(t, after, [("events", number, "set", n) for n in self.model.names])
        return after

    # The motion of the land.

    def volumes(self, t: float, state: Floats | None = None) -> Floats:
        """Return the volume J of each row at a time, as a column if it is the same at all nodes.

        `state` holds amounts or densities, and is needed if the population drives the motion.
        """
        return self.stretch.volumes(t, None if state is None else self.rows(state))

    def measures(self, t: float, densities: Floats) -> Floats:
        """Return the physical area or length of each row's region, in a state."""
        return self.integrals(t, densities, np.ones(self.shape), self.regions)

    def stretches(self, t: float, densities: Floats) -> Floats:
        """Return the most by which any direction is stretched at each node, in a state."""
        known = dict(zip(self.model.state, densities, strict=True))
        stretch = self.model.coefficient(self.model.motion.greatest_stretch)
        return stretch.at(t, self.space.points, known)

    def place(self, t: float, reference: Floats) -> str:
        """Say where a reference point is at a time, for a message. It is local."""
        return self.stretch.place(t, reference)

    def amounts(self, t: float, densities: Floats) -> Floats:
        """Return the state that has some densities at a time."""
        amounts = self.volumes(t, densities) * self.rows(densities)
        return np.where(self.is_fixed, 0.0, amounts).ravel()

    def densities(self, t: float, amounts: Floats) -> Floats:
        """Return the densities of a state, with a row for each compartment."""
        densities = (self.rows(amounts) / self.volumes(t, amounts)).ravel()
        densities[self.fixed] = self._fixed_values.at(t)
        return self.rows(densities)

    def with_fixed_values(self, t: float, amounts: Floats) -> Floats:
        """Return the rows of a state, with the true amounts at the fixed boundary values."""
        volumes = self.volumes(t, amounts)
        if len(self.fixed):
            amounts = amounts.copy()
            at_fixed = np.broadcast_to(volumes, self.shape).flat[self.fixed]
            amounts[self.fixed] = at_fixed * self._fixed_values.at(t)
        return self.rows(amounts)

    # Measurements of a state.

    def totals(self, t: float, densities: Floats) -> Floats:
        """Integrate each row of some densities over its physical region."""
        return self.integrals(t, densities, densities, self.regions)

    def integrals(
        self, t: float, densities: Floats, values: Floats, regions: Sequence[Region]
    ) -> Floats:
        """Integrate each row of `values` over one of `regions`, as the `densities` stretch it."""
        local = [
            (self.stretch.volume(region.road, t, densities) * row) @ region.weights
            for row, region in zip(values, regions, strict=True)
        ]
        return total(self.comm, local)

    def baselines(self, t: float, amounts: Floats) -> Floats:
        """Return the least amount of each compartment, or zero if that is negative."""
        lowest = self.with_fixed_values(t, amounts).min(axis=1, initial=np.inf)
        return np.maximum(-largest(self.comm, -lowest), 0)

    def rounding(self, t: float, amounts: Floats, baselines: Floats | None = None) -> Floats:
        """Return the largest `nodal_rounding` of each compartment."""
        return self.peaks(self.nodal_rounding(t, amounts, baselines))

    def nodal_rounding(self, t: float, amounts: Floats, baselines: Floats | None = None) -> Floats:
        """Estimate the rounding error in each unknown's rate, by rows, given a recent `linearise`.

        It is the machine's epsilon times the size that the rate would have if nothing cancelled.
        `baselines` are those that `rate` is given.
        """
        sizes = self._kernel.magnitudes(self._state(t, amounts))
        moved = amounts.reshape(self.shape)
        if baselines is not None:
            moved = moved - baselines[:, None]
        by_movement = np.abs(self.jacobian.sparse_diagonal() * moved).ravel()
        sizes += _MOVEMENT_ROUNDING_SHARE * by_movement
        sizes[self.fixed] = 0
        return np.finfo(float).eps * np.where(np.isfinite(sizes), sizes, 0.0).reshape(self.shape)

    def fastest_rate(self, t: float, amounts: Floats) -> float:
        """Return the largest rate at which a compartment changes itself by its reaction."""
        blocks = self.linearise(t, amounts).blocks
        # Integrals add to the slope for an even change, and not to that for a short ripple.
        diagonal = np.maximum(
            *np.abs([blocks.diagonal(), blocks.diagonal(self.slopes_if_uniform())])
        )
        if self.stretch.size_row is not None:  # whose own slope is only its rate, and 0 at rest
            diagonal[self.stretch.size_row] = 0
        return float(self.peaks(np.where(self.is_fixed, 0.0, diagonal))[~self.is_tally].max())

    def typical_rates(self, t: float, amounts: Floats) -> list[float]:
        """List the rates of reaction and of movement across the habitat, or else just 1."""
        rates = (self.fastest_rate(t, amounts), self.jacobian.rate_across())
        return [rate for rate in rates if 0 < rate < np.inf] or [1.0]

    @cached_property
    def sides(self) -> Sides:
        """The sides of the nodes at which a density jumps."""
        return Sides(self.space, self.model)

    def formulas(self, formulas: Sequence[Expr]) -> NodalFormulas:
        """Prepare other formulas on the nodes. One that uses a road's densities is zero off it."""
        placed = [on_road(formula, self.model.road_of(formula)) for formula in formulas]
        return NodalFormulas(self.space, self.model, placed)

    def own_formulas(self, formulas: Sequence[Expr]) -> NodalFormulas:
        """Prepare a formula for each compartment, which is zero where that does not live."""
        pairs = zip(formulas, self.model.compartments, strict=True)
        return NodalFormulas(self.space, self.model, [on_road(f, c.road) for f, c in pairs])

    def nodal_rate_values(self, t: float, densities: Floats) -> Floats:
        """Evaluate each of the `nodal_rates` (rows) apart from the others, to find a fault."""
        formulas = [rate.formula for rate in self.nodal_rates]
        return self._discretisation.nodal_formulas(formulas).values(t, densities)

    def require_finite(self, t: float, values: Floats, keys: Sequence[Key]) -> None:
        """Refuse nodal values that are not all finite, naming which of `keys` gave that row.

        At the start or in the limit the study is at fault, and at any other time the solve.
        """
        with together(self.comm):
            is_finite = np.isfinite(values)
            if not is_finite.all():
                row, node = divmod(int(is_finite.argmin()), self.space.owned)
                raise self._not_finite(keys[row], t, self.place(t, self.space.points[node]))

    def _not_finite(self, key: Key, t: float, place: str) -> Exception:
        error = self.model.origin.error
        if not 0 < t < np.inf:
            return error(key, f"has no finite value at {place}. {NOT_FINITE_FIX}")
        fault = error(key, f"has no finite value at t = {t:.6g}, {place}. {NOT_FINITE_FIX}")
        return NumericalError(str(fault), t)

    def _state(
        self, t: float, amounts: Floats, baselines: Floats | None = None
    ) -> "_StateOfAmounts":
        rows = self.with_fixed_values(t, amounts)
        return _StateOfAmounts(self, t, rows, self.volumes(t, amounts), baselines)


@dataclass(eq=False)
class _StateOfAmounts:
    """A `State` that works out its densities only when an operator needs them."""

    system: System
    t: float
    amounts: Floats
    volumes: Floats
    baselines: Floats | None

    @cached_property
    def densities(self) -> Floats:
        return self.system.densities(self.t, self.amounts)
