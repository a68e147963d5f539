"""A periodic system as it is seen in a subspace: its small matrices, and what they leave out."""

import math
from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from epifem.arrays import Floats
from epifem.fem.jacobian import Jacobian
from epifem.solvers.spectra.periodic_system import WeightedSystem, product_in_turn
from epifem.solvers.spectra.projection.key_times import KeyTimes, Sketches
from epifem.solvers.spectra.projection.small_period import DenseSteps, SmallMode
from epifem.solvers.spectra.projection.subspace import Subspace
from epifem.solvers.spectra.time_grid import TimeGrid, relative_error

# The key times match the coefficients to this share of the tolerance. Less needs more of them.
_KEY_SHARE = 0.1


class GalerkinPeriod:
    """One period of a `system` on a `grid`, which `refine` fits in place to the `tolerance`.

    A period is a sequence of moves, each a step or the events at one time, in the order in which
    the system takes them. Every method is collective.

    Attributes:
        period: Its length.
        is_step: Whether each move is a step.
        durations: How long each move takes.
    """

    def __init__(self, system: WeightedSystem, grid: TimeGrid, tolerance: float) -> None:
        self.system, self._grid, self.tolerance = system, grid, tolerance
        self.period = grid.breaks[-1] - grid.breaks[0]
        self._sketches = Sketches([system.jacobian, system.part], self._move_to, grid.middles[0])
        self._steps = DenseSteps(system.jacobian.space.comm)
        self._event_times = {t for t in grid.breaks[1:] if system.event_jacobians(t)}
        self._lay_out()

    def project(self, basis: Subspace) -> None:
        """Project the system on a `basis`. That must be done again whenever the basis changes."""
        system, wholes, parts = self.system, [], []
        for t in self._nodal.times:
            self._move_to(t)
            wholes.append(basis.projection_of_blocks(("nodal", t), system.jacobian.blocks))
            parts.append(basis.projection_of_blocks(("nodal part", t), system.part.blocks))
        for t in self._spatial.times:
            self._move_to(t)
            wholes.append(basis.projection(("spatial", t), partial(_spatial, system.jacobian)))
            if system.part.is_assembled:
                parts.append(np.zeros_like(wholes[-1]))
            else:
                parts.append(basis.projection(("spatial part", t), partial(_spatial, system.part)))
        self._basis, self._wholes, self._parts = basis, np.array(wholes), np.array(parts)
        self._event_matrices = [
            basis.projection(("event", t), partial(product_in_turn, system.event_jacobians(t)))
            for t in self._events.values()
        ]

    def moves(self, weight: float, rate: float) -> Floats:
        """Return the projected matrix of each move, at a `weight` and less a `rate` of growth."""
        matrices = self._wholes + (weight - 1) * self._parts
        # The factors of the nodal key times add up to 1.
        matrices[: len(self._nodal.times)] -= rate * np.eye(len(self._basis))
        steps, self._errors = self._steps(matrices, self._lengths[:, None, None] * self._factors)
        moves = np.empty((len(self.is_step), *steps.shape[1:]))
        moves[self.is_step] = steps
        for number, matrix in zip(self._events, self._event_matrices, strict=True):
            moves[number] = matrix
        return moves

    def refine(self, mode: SmallMode) -> bool:
        """Split the steps that err on the `mode` of the last `moves`, and tell whether any did."""
        before = (mode.states[:-1] / mode.gains[:, None])[self.is_step]
        errors = self._basis.sizes(np.einsum("sij,sj->si", self._errors, before))
        relative = relative_error(errors, self._basis.sizes(mode.states[1:][self.is_step]))
        if not self._grid.refine(relative, self.tolerance, self.system.backward):
            return False
        self._lay_out()
        self.project(self._basis)
        return True

    def slope(self, mode: SmallMode) -> float:
        """Estimate the derivative by the weight of the growth rate of a projected `mode`.

        That is the mean of ⟨ψ, part φ⟩, which is taken by the trapezoidal rule.
        """
        integral = 0.0
        for ends, stage in ((slice(-1), 0), (slice(1, None), -1)):
            adjoints, states = mode.adjoints[ends][self.is_step], mode.states[ends][self.is_step]
            by_key = ((adjoints @ self._parts) * states).sum(axis=2).T
            integral += self._lengths @ (by_key * self._factors[:, stage]).sum(axis=1) / 2
        return float(integral / self.period)

    def mean_growth(self, weight: float) -> float:
        """Return the spectral bound of the projected mean Jacobian, at a `weight`."""
        matrices = self._wholes + (weight - 1) * self._parts
        mean = np.tensordot(self._means(self._factors), matrices, axes=1)
        return float(np.linalg.eigvals(mean).real.max())

    def mean_matrix(self, weight: float) -> Any:
        """Assemble the mean of the whole Jacobian at a `weight`, for the caller to destroy."""
        jacobian = self.system.jacobian
        blocks = np.zeros_like(jacobian.blocks.values)
        for t, share in zip(self._nodal.times, self._means(self._nodal.factors), strict=True):
            self._move_to(t, weight)
            blocks += share * jacobian.blocks.values
        mean, term = None, None
        for t, share in zip(self._spatial.times, self._means(self._spatial.factors), strict=True):
            self._move_to(t, weight)
            jacobian.blocks.values[:] = blocks  # which count once, since the shares add up to 1
            term = jacobian.assemble(term)
            mean = mean or term.duplicate(copy=False)
            mean.axpy(share, term, PETSc.Mat.Structure.SAME)
        assert term
        term.destroy()
        return mean

    def residuals(self, weight: float, before: Floats, after: Floats, mixtures: Floats) -> Floats:
        """Return some `mixtures` (rows) over the moves of what a projected course leaves out.

        The course has the coordinates `before` and `after` each move. A residual is a rate, and is
        weighted so that the squares add up to a mean over the period.
        """
        basis, jacobian = self._basis, self.system.jacobian
        of_steps = mixtures[:, self.is_step] * np.sqrt(self._lengths / self.period)
        residuals = np.zeros((len(mixtures), math.prod(jacobian.shape)))

        def mixed(keys: KeyTimes, number: int) -> Floats:
            self._move_to(keys.times[number], weight)
            return basis.vectors((of_steps * keys.factors[:, -1, number]) @ after[self.is_step])

        for number in range(len(self._nodal.times)):
            for x, residual in zip(mixed(self._nodal, number), residuals, strict=True):
                jacobian.blocks.add_product(x, residual)
        for number in range(len(self._spatial.times)):
            for x, residual in zip(mixed(self._spatial, number), residuals, strict=True):
                jacobian.add_spatial_product(x, residual)
        for number in self._events:
            residuals += np.outer(mixtures[:, number] / self.period, self._jump(number, before))
        return basis.complement(residuals)

    def final_state(self, mode: SmallMode) -> Floats:
        """Return a projected `mode` at the end of the period, with any events there in full."""
        last = len(self.is_step) - 1
        if last in self._events:
            return self._jump(last, mode.states)
        return np.asarray(self._basis.vectors(mode.states[-1:])[0])

    def _jump(self, number: int, before: Floats) -> Floats:
        """Return the vector after the event of some `number`, from coordinates `before` moves."""
        return self.system.events(self._events[number], self._basis.vectors(before[[number]])[0])

    def _move_to(self, t: float, weight: float = 1.0) -> None:
        self.system.weight = weight
        self.system.move_to(t)

    def _means(self, factors: Floats) -> Floats:
        """Return the rough means over the period of some `factors` of key times."""
        return np.asarray(self._lengths @ factors.mean(axis=1) / self.period)

    def _lay_out(self) -> None:
        """List the moves of the present grid, and find the key times for all their stages."""
        itinerary = self._grid.itinerary(self.system.backward, self._event_times)
        stages, self._lengths = itinerary.stages, itinerary.lengths
        # This holds the time of each move that is an event, by the number of the move.
        self._events = {steps + k: t for k, (steps, t) in enumerate(itinerary.events)}
        count = len(stages) + len(self._events)
        self.is_step = ~np.isin(np.arange(count), list(self._events))
        self.durations = np.zeros(count)
        self.durations[self.is_step] = self._lengths
        self._nodal, self._spatial = self._sketches.key_times(stages, _KEY_SHARE * self.tolerance)
        self._factors = np.concatenate([self._nodal.factors, self._spatial.factors], axis=2)


def _spatial(jacobian: Jacobian, x: Floats, transposed: bool) -> Floats:
    """Return the product with x of the spatial part of a `jacobian`, or of its transpose."""
    product = np.zeros(jacobian.shape)
    jacobian.linear.add_spatial_product(x.reshape(jacobian.shape), product, transposed)
    return product.ravel()
