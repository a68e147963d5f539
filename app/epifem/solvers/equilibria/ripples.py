"""Ripples on an equilibrium, by its dispersion relation with frozen coefficients.

Take the habitat to be everywhere as it is at one node. A ripple exp(i k x) then obeys a small
system of its own, with the matrix B − k² D − i k A. B holds the slopes of the nodal rates, D the
diffusivities, and A the slopes of the fluxes of drift. This is Turing's analysis. It is exact for
a uniform state, and good for ripples that are short beside the features of any other. It needs no
mesh, so it sees ripples that no mesh of the study would.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray
from sympy import Expr

from epifem.arrays import Floats, Mask
from epifem.fem.coefficients.nodal import NodalFormulas
from epifem.fem.movement_matrix import MovementMatrix
from epifem.fem.system import System
from epifem.parallel import largest

type Matrices = NDArray[np.inexact]  # a stack of small square matrices, in the last two axes

# A state that varies is sampled at up to this many nodes on each rank. Fewer might miss a patch.
_SAMPLED_NODES = 40
# Values are uniform if their range is within this share of their size.
_UNIFORM = 1e-7
# The wavenumbers run from that which the fastest diffusion damps at the first multiple of the
# steepest slope, to that which the slowest damps at the second.
_LEAST_DAMPING = 1e-5
_MOST_DAMPING = 1e3
# There are this many to a decade. Fewer might miss the narrow band of a state near its threshold.
_WAVES_PER_DECADE = 30


class Ripples:
    """The equations of ripples at some nodes of a system. Every method is collective.

    Args:
        system: The equations.
        densities_at: The densities of their equilibrium at a time.
        times: Some times at which to judge how its coefficients vary.
        is_held: The unknowns that cannot change.
        diffusion: The matrix of their diffusion and cross-diffusion.
        fluxes: Each compartment's flux by drift, in the direction of the ripples.

    Attributes:
        is_uniform: Whether the densities and the coefficients are the same at all nodes.
    """

    def __init__(
        self,
        system: System,
        densities_at: Callable[[float], Floats],
        times: Sequence[float],
        is_held: Mask,
        diffusion: MovementMatrix,
        fluxes: Sequence[Expr],
    ) -> None:
        self._system = system
        self._densities_at = densities_at
        self._is_held = is_held
        self._diffusion = diffusion
        self._fluxes = system.own_formulas(fluxes)
        self._times = times
        self.is_uniform = all(self._is_uniform_at(t) for t in times)
        nodes = np.flatnonzero(~(system.is_fixed & ~system.is_away).any(axis=0))
        self._nodes = nodes[:1] if self.is_uniform else nodes[:: len(nodes) // _SAMPLED_NODES + 1]

    def wavenumbers(self, least: float) -> Floats:
        """Return 0, and then a sample of those physical wavenumbers from `least` up that matter."""
        steepest = fastest = 0.0
        slowest = math.inf
        for t in self._times:
            densities = self._densities_at(t)
            slopes = self._slopes(self._system.reactions, t, densities)
            diffusion = np.abs(self._diffusion.entries(t, densities)[:, self._nodes])
            steepest = max(steepest, np.abs(slopes).max(initial=0.0))
            fastest = max(fastest, diffusion.max(initial=0.0))
            slowest = min(slowest, diffusion[diffusion > 0].min(initial=math.inf))
        steepest, fastest, inverse = largest(self._system.comm, [steepest, fastest, 1 / slowest])
        if not 0 < steepest * fastest * inverse < math.inf:
            return np.zeros(1)
        first = max(math.sqrt(_LEAST_DAMPING * steepest / fastest), least)
        last = max(math.sqrt(_MOST_DAMPING * steepest * inverse), first)
        count = math.ceil(_WAVES_PER_DECADE * math.log10(last / first)) + 1
        return np.append(0.0, np.geomspace(first, last, count))

    def rates(self, wavenumbers: Floats, t: float) -> Matrices:
        """Return the matrix of a ripple at the time t, for each wavenumber and then each node.

        The `wavenumbers` are physical ones at the first of the times, and stretch with the habitat.
        """
        system, densities = self._system, self._densities_at(t)
        first = self._times[0]
        shrinking = system.stretches(first, self._densities_at(first)) / system.stretches(
            t, densities
        )
        k = wavenumbers[:, None, None, None] * shrinking[self._nodes, None, None]
        diffusion = self._diffusion.matrices(self._diffusion.entries(t, densities)[:, self._nodes])
        matrices = self._slopes(system.reactions, t, densities) - k**2 * diffusion
        if self._fluxes.slopes:
            return np.asarray(matrices - 1j * k * self._slopes(self._fluxes, t, densities))
        return matrices

    def events(self, t: float) -> Matrices:
        """Return, for each node, the matrix by which the events at the time t multiply a ripple."""
        densities = self._densities_at(t)
        product = np.eye(self._system.shape[0])
        for number in self._system.timeline.events_at(t):
            event = self._system.events[number]
            product = self._slopes(event, t, densities) @ product
            densities = event.values(t, densities)
        return product

    def _slopes(self, formulas: NodalFormulas, t: float, densities: Floats) -> Floats:
        """Return the Jacobian of some formulas at each sampled node, without the held unknowns."""
        count, entries = self._system.shape[0], list(formulas.slopes)
        matrices = np.zeros((len(self._nodes), count, count))
        slopes = formulas.slope_values(entries, t, densities)
        for (row, column), slope in zip(entries, slopes, strict=True):
            counts = np.isfinite(slope) & ~self._is_held[row] & ~self._is_held[column]
            matrices[:, row, column] = np.where(counts, slope, 0.0)[self._nodes]
        return matrices

    def _is_uniform_at(self, t: float) -> bool:
        system, densities = self._system, self._densities_at(t)
        formulas = [system.reactions, self._fluxes]
        formulas += [system.events[number] for number in system.timeline.events_at(t)]
        slopes = [some.slope_values(list(some.slopes), t, densities) for some in formulas]
        rows = np.vstack([densities, self._diffusion.entries(t, densities), *slopes])
        local = [rows.max(axis=1, initial=-np.inf), -rows.min(axis=1, initial=np.inf)]
        highest, minus_lowest = extremes = largest(system.comm, local)
        if not np.isfinite(extremes).all():
            return False
        return bool((highest + minus_lowest <= _UNIFORM * np.abs(highest)).all())
