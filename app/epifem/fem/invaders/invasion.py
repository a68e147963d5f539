"""A system linearised in some compartments, about a state from which they are absent."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from sympy import Expr

from epifem.arrays import Floats
from epifem.fem.adjoint import Adjoint
from epifem.fem.blocks import Blocks, Entry
from epifem.fem.coefficients.nodal import NodalFormulas
from epifem.fem.invaders.invasion_integrals import DistantPart
from epifem.fem.invaders.tilt import Tilt, tilted_chain
from epifem.fem.jacobian import Jacobian, spatial_part_among
from epifem.fem.operator import Linear, MatrixFree, joined
from epifem.fem.system import System
from epifem.fem.terms.discretisation import Discretisation
from epifem.fem.terms.kinds import discretise
from epifem.fem.terms.nonlocal_rates import ChainLink
from epifem.parallel import anywhere, largest, together

# Slopes are taken at a trace of the invaders and not at zero, so that max(I, 0) and
# where(I > 0, …) have their slopes from above. Its square is still within the range of floats.
_TRACE = 1e-150
# A slope has a limit at zero if it is the same at this larger trace, to these two tolerances.
_LARGER_TRACE = 1e-75
_SAME_SLOPE = 1e-6
_SAME_SLOPE_ABSOLUTE = 1e-30
# A slope below this is a power of the trace, as that of I² is, and counts as zero.
_VANISHING_SLOPE = 1e-60


class Invasion:
    """The linear equations of a few invaders. Every method is collective.

    Args:
        system: The system that they invade.
        rows: The compartments of the invaders.
        part: A formula for each compartment that is a part of its rate, such as new infections.
        adjoint: Whether to make the adjoints of both Jacobians, in the inner product `pairing`.
        decay_rate: On a periodic habitat, a k for which the invaders are exp(−k x) times a periodic
            function. The Jacobians then act on that function.

    Attributes:
        whole: The Jacobian of the invaders, which are numbered afresh. For R0 it is F − V.
        part: The Jacobian of the part alone, with the same pattern of blocks. For R0 it is F.
        rest: `whole` without what the part does through integrals, which is known only by products.
        is_fixed: Which of the invaders' unknowns cannot change.
    """

    def __init__(
        self,
        system: System,
        rows: Sequence[int],
        part: Sequence[Expr],
        adjoint: bool = False,
        decay_rate: float = 0.0,
    ) -> None:
        self.system, self.rows, self.adjoint = system, list(rows), adjoint
        self._decay_rate = decay_rate
        self._formulas = (system.reactions, system.own_formulas(part))
        rates = [c.rate for c in system.model.compartments]
        others = [rate - own for rate, own in zip(rates, part, strict=True)]
        self._distant = [DistantPart(system, some, self.rows, adjoint) for some in (others, part)]
        self._distant_events: dict[int, DistantPart] = {}
        self._entries = self._entries_among_invaders(self._formulas, self._distant)
        self.is_fixed = system.is_fixed[self.rows]
        self._fixed = np.flatnonzero(self.is_fixed & ~system.is_away[self.rows])

        # It has operators of its own, so that the system can be evaluated elsewhere meanwhile.
        model = system.model
        self._discretisation = Discretisation(system.space, model, absent=self.rows)
        movement = (term for row in self.rows for term in model.compartments[row].movement)
        self._operators = discretise(movement, self._discretisation).operators
        spatial = joined([operator.linear for operator in self._operators])
        spatial = spatial_part_among(spatial, self.rows, system.shape)
        self._transforms: list[Tilt | Adjoint] = []  # each is made from the one before
        if decay_rate:
            self._transforms.append(Tilt(spatial, system.space, decay_rate))
            spatial = self._transforms[-1].linear
        if adjoint:
            self._transforms.append(Adjoint(spatial, [system.regions[row] for row in self.rows]))
            spatial = self._transforms[-1].linear
        terms = (term for row in self.rows for term in model.compartments[row].movement)
        self._may_gain = bool(decay_rate) or not all(term.conserves for term in terms)
        of_rest, of_part = (distant.linear for distant in self._distant)
        self._weighted = [_Multiple(dense) for dense in of_part.matrix_free]
        rest = joined([spatial, of_rest], self._blocks(self._entries))
        self.rest = self._jacobian(rest)
        self.whole = self._jacobian(joined([rest, Linear(matrix_free=self._weighted)]))
        self.part = self._jacobian(replace(of_part, blocks=self._blocks(self._entries)))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        for transform in self._transforms:
            transform.close()
        for operator in self._operators:
            operator.close()
        self._discretisation.close()

    @property
    def may_lean(self) -> bool:
        """Whether anything but a drift may carry the invaders one way, as taxis or a kernel can."""
        compartments = self.system.model.compartments
        follows_signal = any(compartments[row].follows_signal for row in self.rows)
        return follows_signal or bool(self._decay_rate) or not self.whole.is_assembled

    def move_to(self, t: float, densities: Floats) -> None:
        """Linearise at the time t, about the densities of all compartments, with no invaders."""
        for jacobian, formulas in zip((self.whole, self.part), self._formulas, strict=True):
            jacobian.blocks.values[:] = self._slopes(formulas, self._entries, t, densities)
        for distant in self._distant:
            self._linearise_distant(distant, t, densities)
        self._linearise_movement(t, lambda: densities)

    def coefficients(self) -> "NodalSlopes":
        """Return all that the last `move_to` has worked out at the nodes. It is local."""
        blocks = self.whole.blocks.values.copy(), self.part.blocks.values.copy()
        return NodalSlopes(*blocks, [distant.slopes.chain for distant in self._distant])

    def return_to(self, t: float, kept: "NodalSlopes", densities: Callable[[], Floats]) -> None:
        """Do as `move_to` does from the `kept` coefficients, calling `densities` if need be."""
        self.whole.blocks.values[:], self.part.blocks.values[:] = kept.whole, kept.part
        for distant, chain in zip(self._distant, kept.chains, strict=True):
            distant.slopes.chain = chain
        self._linearise_movement(t, densities)

    def weigh_part(self, weight: float) -> None:
        """Let the part count `weight` times in `whole`, just after a move. It is local."""
        self.whole.blocks.values += (weight - 1) * self.part.blocks.values
        for dense in self._weighted:
            dense.factor = weight

    def lumped(self, absolute: bool = False) -> tuple[Floats, Floats]:
        """Return the values of the blocks of `whole` and of `part`, with their integrals lumped.

        All that an individual brings about at a distance is then counted at its own node, by its
        magnitude if that is `absolute`.
        """
        whole, part = self.whole.blocks.values, self.part.blocks.values
        if not any(distant.entries for distant in self._distant):
            return whole, part
        of_rest, of_part = (distant.lumped(self._entries, absolute) for distant in self._distant)
        weight = self._weighted[0].factor if self._weighted else 1.0
        return whole + of_rest + weight * of_part, part + of_part

    def _linearise_movement(self, t: float, densities: Callable[[], Floats]) -> None:
        for dense in self._weighted:
            dense.factor = 1.0
        state = _StateOfDensities(self.system, t, densities)
        for operator in self._operators:
            operator.linearise(state)
        for transform in self._transforms:
            transform.update()

    def gain_by_movement(self) -> float:
        """Return the most that movement adds to the total, per head of those at any one node.

        That is zero, except in the frame of a front.
        """
        if not self._may_gain:
            return 0.0
        regions = [self.system.regions[row] for row in self.rows]
        weights = np.array([region.weights for region in regions])
        sums = np.zeros_like(weights)
        for coupling in self.whole.sparse:
            coupling.add_product(weights, sums, transposed=True)
        gains = [region.per_weight(row) for region, row in zip(regions, sums, strict=True)]
        return float(largest(self.system.comm, np.max(gains, where=~self.is_fixed, initial=0.0)))

    def event(self, number: int, t: float, densities: Floats) -> tuple[Jacobian, Blocks]:
        """Return what the event of some number does to a few invaders, at some densities.

        It comes as a map, and as blocks in which any integrals are `lumped`.
        """
        formulas = self.system.events[number]
        if number not in self._distant_events:
            values = [c.after(number) for c in self.system.model.compartments]
            self._distant_events[number] = DistantPart(self.system, values, self.rows, self.adjoint)
        distant = self._distant_events[number]
        self._linearise_distant(distant, t, densities)
        entries = self._entries_among_invaders([formulas], [distant])
        blocks, lumped = self._blocks(entries), self._blocks(entries)
        blocks.values[:] = self._slopes(formulas, entries, t, densities)
        lumped.values[:] = blocks.values + distant.lumped(entries, absolute=False)
        return self._jacobian(replace(distant.linear, blocks=blocks)), lumped

    def pairing(self, left: Floats, right: Floats) -> Floats:
        """Return nodal values whose integral over the field is the inner product of two vectors."""
        products = (left * right).reshape(self.is_fixed.shape)
        for position, row in enumerate(self.rows):
            products[position] *= self.system.regions[row].weights / self.system.space.weights
        return np.asarray(products.sum(axis=0))

    def _entries_among_invaders(
        self, formulas: Sequence[NodalFormulas], distant: Sequence[DistantPart]
    ) -> list[Entry]:
        """List the slopes of an invader's formula by an invader that are not zero."""
        local = {e for some in formulas for e in some.slopes_among(self.rows, self.rows)}
        return sorted(local.union(*(part.entries for part in distant)))

    def _jacobian(self, linear: Linear) -> Jacobian:
        return Jacobian(linear, self._fixed, self.is_fixed)

    def _linearise_distant(self, distant: DistantPart, t: float, densities: Floats) -> None:
        def slopes_of(formulas: NodalFormulas, entries: list[Entry]) -> Floats:
            slopes = self._slopes_from_above(formulas, entries, t, densities)
            row, column = distant.entries[0]
            with together(self.system.comm):
                self._require_finite(slopes.sum(axis=0), row, column, t)
            return slopes

        if distant.entries:
            distant.slopes.linearise(t, self.system.volumes(t, densities), slopes_of)
            if self._decay_rate:
                distant.slopes.chain = tilted_chain(distant.slopes.chain, self._decay_rate)

    def _blocks(self, entries: list[Entry]) -> Blocks:
        renumbered = [(self.rows.index(i), self.rows.index(j)) for i, j in entries]
        if self.adjoint:
            renumbered = [(j, i) for i, j in renumbered]
        return Blocks(self.system.space, len(self.rows), renumbered)

    def _slopes(
        self, formulas: NodalFormulas, entries: list[Entry], t: float, densities: Floats
    ) -> Floats:
        """Return some entries of the blocks. They act on amounts, where formulas use densities."""
        system = self.system
        slopes = self._slopes_from_above(formulas, entries, t, densities)
        regions, volumes = system.regions, system.volumes(t, densities)
        dimension_of = system.stretch.dimension_of
        with together(system.comm):
            for (row, column), values in zip(entries, slopes, strict=True):
                values[system.is_fixed[row] | system.is_fixed[column]] = 0
                if dimension_of(row) != dimension_of(column) or regions[row] is not regions[column]:
                    # On a road, in the field and in a history, amounts are scaled differently.
                    values *= volumes[row] / volumes[column]
                    if self.adjoint:  # which is W⁻¹ Aᵀ W, and the two regions' weights differ
                        values *= regions[column].per_weight(regions[row].weights)
                self._require_finite(values, row, column, t)
        return slopes

    def _slopes_from_above(
        self, formulas: NodalFormulas, entries: list[Entry], t: float, densities: Floats
    ) -> Floats:
        """Return the limits of some slopes as the invaders' densities fall to zero."""

        def at(trace: float) -> Floats:
            state = densities.copy()
            state[self.rows] = trace
            return formulas.slope_values(entries, t, state)

        slopes, above = at(_TRACE), at(_LARGER_TRACE)
        with np.errstate(invalid="ignore"):
            has_limit = np.abs(slopes - above) <= _SAME_SLOPE * np.abs(above) + _SAME_SLOPE_ABSOLUTE
            slopes[np.abs(slopes) < _VANISHING_SLOPE] = 0
        if not anywhere(self.system.comm, ~has_limit):
            return slopes
        # Where the traces disagree, as for S I / N with no hosts, take the slope at zero itself, in
        # which 0/0 is 0.
        return np.where(has_limit, slopes, at(0.0))

    def _require_finite(self, slopes: Floats, row: int, column: int, t: float) -> None:
        is_finite = np.isfinite(slopes)
        if is_finite.all():
            return
        model, name = self.system.model, self.system.model.labels[column]
        place = self.system.place(t, self.system.space.points[is_finite.argmin()])
        raise model.origin.error(
            model.compartments[row].rate_key,
            f"has no finite slope at {name} = 0 ({place}), so a small outbreak has no growth "
            f"rate. Make it proportional to {name} when {name} is small.",
        )


@dataclass(frozen=True, eq=False)
class NodalSlopes:
    """The values of the blocks of an invasion's `whole` and `part`, and its `chains` of slopes."""

    whole: Floats
    part: Floats
    chains: list[tuple[ChainLink, ...]]

    @property
    def per_node(self) -> int:
        """How many numbers it holds for each node, with two for a place on a kernel's grid."""
        links = (link for chain in self.chains for link in chain)
        return 2 * len(self.whole) + sum(len(link.entries) + 2 * len(link.maps) for link in links)


@dataclass(eq=False)
class _Multiple:
    """A `source` map times a `factor`."""

    source: MatrixFree
    factor: float = 1.0

    @property
    def rows(self) -> Sequence[int]:
        return self.source.rows

    def add_product(self, x: Floats, y: Floats, transposed: bool = False) -> None:
        self.source.add_product(self.factor * x, y, transposed)


@dataclass(eq=False)
class _StateOfDensities:
    """A `State` that asks for its densities only when an operator needs them."""

    system: System
    t: float
    find_densities: Callable[[], Floats]
    baselines = None

    @cached_property
    def densities(self) -> Floats:
        return self.find_densities()

    @property
    def amounts(self) -> Floats:
        return self.volumes * self.densities

    @property
    def volumes(self) -> Floats:
        is_driven = self.system.stretch.size_row is not None
        return self.system.volumes(self.t, self.densities if is_driven else None)
