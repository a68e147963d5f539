"""A motion of the land, evaluated on a space: how much it stretches areas, roads and edges."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from sympy import Expr

from epifem.arrays import Floats, Indices
from epifem.fem.coefficients.sampling import at_nodes, nudged_inward
from epifem.fem.space.space import Space
from epifem.formulas.coefficient import Coefficient
from epifem.formulas.evaluate import Values
from epifem.formulas.symbols import PHYSICAL, REFERENCE, RHO
from epifem.model.folds import fold_error
from epifem.model.model import Model
from epifem.model.motion import SIZE
from epifem.parallel import together

type Volume = float | Floats  # one factor for a whole region, or one for each of this rank's nodes


class Stretch:
    """The motion of a `model` on a `space`. Every method is collective unless it says otherwise.

    A region's *volume* is the factor by which the motion has multiplied its length or area. It is
    J = det F in the field, and |F τ| on a road whose tangent is τ. Methods take a time and a
    `state`, which has a row for each compartment. Only its hidden rows are read, so it may hold
    amounts or densities, and may be None unless the population drives the motion.

    Attributes:
        size_row: The row that holds ρ if the population drives it, or else None.
    """

    def __init__(self, space: Space, model: Model) -> None:
        self._space, self._model, self._motion = space, model, model.motion
        self.size_row = model.state.index(SIZE) if model.motion.unknowns else None
        self._dimension = space.dimension + model.hidden_dimensions
        self._moves = model.motion.moves
        self._time: float | None = None
        self._of_regions: dict[str | None, Volume] = {}
        self._of_rows = np.ones((len(model.compartments), 1))
        self._roads = dict.fromkeys(c.road for c in model.compartments)

    def is_even(self, road: str | None) -> bool:
        """Tell whether the volume of a region is one number that time alone decides. Local."""
        is_known = self._motion.is_uniform and self.size_row is None
        return is_known and (road is None or self._motion.is_isotropic)

    def dimension_of(self, row: int) -> int:
        """Return the power of ρ that is a row's volume under isotropic growth. It is local."""
        compartment = self._model.compartments[row]
        return self._dimension - (compartment.road is not None) if compartment.is_density else 0

    def volume(self, road: str | None, t: float, state: Floats | None) -> Volume:
        """Return the volume of a road, or of the field if that is None."""
        self._move_to(t, state)
        if road not in self._of_regions:
            self._of_regions[road] = self._volume(road, t, state)
        return self._of_regions[road]

    def volumes(self, t: float, state: Floats | None) -> Floats:
        """Return the volume of each row, as a column if all are even. A hidden row's is 1."""
        self._move_to(t, state)
        return self._of_rows

    def dilution(self, amounts: Floats) -> Floats:
        """Return −n U/ρ for some `amounts` U by rows, under driven growth. It is local.

        A change δρ thins the densities as a change of that times δρ in the amounts would.
        """
        dimensions = np.array([self.dimension_of(row) for row in range(len(amounts))])
        return np.asarray(-dimensions[:, None] * amounts / amounts[self.size_row])

    def positions(self, t: float, points: Floats, known: Values | None = None) -> Floats:
        """Return where some reference points are, given any unknowns there. It is local."""
        if not self._moves:
            return points
        coordinates = map(self._model.coefficient, PHYSICAL[: self._space.dimension])
        return np.stack([x.at(t, points, known) for x in coordinates], axis=-1)

    def unknowns(self, state: Floats | None) -> dict[Expr, Floats]:
        """Return the values of the motion's unknowns at all of this rank's nodes and ghosts."""
        rows = {c.symbol: self._model.state.index(c.symbol) for c in self._motion.unknowns}
        if not rows:
            return {}
        assert state is not None
        return {symbol: self._space.with_ghosts(state[row]) for symbol, row in rows.items()}

    def place(self, t: float, reference: Floats) -> str:
        """Say where a reference point is at a time, for a message. It is local."""
        if self.size_row is None:
            axes, point = PHYSICAL, self.positions(t, reference[None])[0]
        else:
            axes, point = REFERENCE, reference
        return ", ".join(f"{x} = {value:.4g}" for x, value in zip(axes, point, strict=False))

    def gradient(self, t: float, points: Floats, known: Values | None = None) -> Floats:
        """Return F at some reference points, on two further axes. It is local."""
        rows = [[entry.at(t, points, known) for entry in row] for row in self._gradient]
        return np.moveaxis(np.array(rows), (0, 1), (-2, -1))

    def along(self, facets: Indices) -> Callable[[float], Floats]:
        """Return the function of time that gives |F τ| at the nodes of some edges, and else 1.

        Where edges meet, their stretches are averaged by their weights at that node. The motion
        must be prescribed. The function is collective too.
        """
        space, (points, tangents) = self._space, self._tangents(facets)
        nodes = space.facet_nodes(facets)
        at_rest = space.sum_at_nodes(np.linalg.norm(tangents, axis=-1), nodes)

        def stretches(t: float) -> Floats:
            lengths = space.sum_at_nodes(self._stretched(t, points, tangents), nodes)
            return np.divide(lengths, at_rest, out=np.ones(space.owned), where=at_rest > 0)

        return stretches

    def facet_weights(self, facets: Indices) -> Callable[[float], Floats]:
        """Return the function of time that gives the weights of the nodes of `facets` (rows).

        They include |F τ| only if that depends on the direction. It is local.
        """
        if self._space.dimension == 1:  # a facet is a point
            return lambda t: np.ones((len(facets), 1))
        points, tangents = self._tangents(facets)
        if self._motion.is_isotropic:
            return lambda t: np.linalg.norm(tangents, axis=-1)
        return lambda t: self._stretched(t, points, tangents)

    def _tangents(self, facets: Indices) -> tuple[Floats, Floats]:
        """Return the nodes of some edges, and tangents there as long as their weights."""
        space = self._space
        cells, sides = space.sides(facets)
        own = space.element.side_nodes[sides]
        # F is read just inside each edge's cell, since it may jump at the edge.
        inside = nudged_inward(space.all_points[space.cell_nodes[cells]])
        points = np.take_along_axis(inside, own[..., None], axis=1)
        ends = space.element.nodes[own[:, [0, -1]]]
        slopes = space.geometry_element.tabulate(1, space.element.nodes)[1:, :, :, 0]
        along_side = np.einsum("fd,dfng->fng", ends[:, 1] - ends[:, 0], slopes[:, own])
        return points, along_side @ space.cell_geometry[cells] * space.element.side_weights[:, None]

    def _stretched(self, t: float, points: Floats, tangents: Floats) -> Floats:
        """Return the lengths that some `tangents` at reference `points` have at a time."""
        stretched = np.einsum("fnij,fnj->fni", self.gradient(t, points), tangents)
        return np.asarray(np.linalg.norm(stretched, axis=-1))

    @cached_property
    def _gradient(self) -> list[list[Coefficient]]:
        rows = self._motion.gradient(self._space.dimension)
        return [[self._model.coefficient(entry) for entry in row] for row in rows]

    @cached_property
    def _along_roads(self) -> dict[str, Callable[[float], Floats]]:
        regions = self._space.regions.items()
        return {road: self.along(region.facets) for road, region in regions if road}

    def _move_to(self, t: float, state: Floats | None) -> None:
        """Work out the volumes of the rows, unless they are those of the last call."""
        is_current = t == self._time or not self._moves
        if self.size_row is None and is_current:
            return
        self._time = None  # until the volumes have proved usable
        self._of_regions = {road: self._volume(road, t, state) for road in self._roads}
        is_even = all(map(self.is_even, self._roads))
        self._of_rows = np.ones((len(self._of_rows), 1 if is_even else self._space.owned))
        for row, compartment in enumerate(self._model.compartments):
            if compartment.is_density:
                self._of_rows[row] = self._of_regions[compartment.road]
        self._time = t

    def _volume(self, road: str | None, t: float, state: Floats | None) -> Volume:
        if self._motion.is_isotropic:
            if self.size_row is None:
                rho = self._at_nodes(RHO, t)
            else:
                assert state is not None
                rho = state[self.size_row]
            return rho ** (self._dimension - (road is not None))
        if road:
            return self._along_roads[road](t)
        return self._at_nodes(self._motion.volume(self._space.dimension), t)

    def _at_nodes(self, volume: Expr, t: float) -> Volume:
        """Evaluate a prescribed volume. One that is not positive has escaped `check_folds`."""
        coefficient = self._model.coefficient(volume)
        if not coefficient.varies_in_space:
            return coefficient.value(t)
        values = at_nodes(self._space, coefficient, t)
        with together(self._space.comm):
            if not (values > 0).all():
                raise fold_error(self._model, self._space.points[~(values > 0)], 0.0, t)
        return values
