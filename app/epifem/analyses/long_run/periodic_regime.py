"""The long run of a model whose formulas and events repeat with a period."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epifem.analyses.long_run.conserved import conserved_sums
from epifem.analyses.long_run.marking import Samples
from epifem.analyses.long_run.stability import Stability, is_real, leading_value
from epifem.analyses.long_run.thresholds.drift import peclet_numbers
from epifem.analyses.long_run.thresholds.outbreak import DensitiesAt, FirstOrder, Settled, Threshold
from epifem.analyses.long_run.thresholds.periodic_r0 import periodic_threshold
from epifem.analyses.long_run.thresholds.periodic_sensitivity import CriticalOutbreak
from epifem.analyses.long_run.thresholds.weighted_outbreak import WeightedOutbreak
from epifem.arrays import TINY, Floats, Mask
from epifem.fem.invaders.invasion import Invasion
from epifem.fem.system import System
from epifem.model.model import Model
from epifem.refinement.problem import Problem
from epifem.solvers.equilibria.invariants import Invariants
from epifem.solvers.equilibria.ripples import Matrices
from epifem.solvers.equilibria.search import EquilibriumSearch
from epifem.solvers.equilibria.settle import run_between, without_remnants
from epifem.solvers.equilibria.shooting import Shooting
from epifem.solvers.spectra.time_grid import TimeGrid, period_grid

# The hosts are run for this many periods before an orbit is solved for. More costs time, and gives
# the search a closer start.
_SETTLING_PERIODS = 3
# They are on the orbit already if a period changes them by no more than this share.
_ON_ORBIT = 1e-14
# A compartment has died out if its orbit is below this share of its start.
_DIED_OUT = 1e-9
# A multiplier is neutral up to this many tolerances above 1. Less would call its error unstable.
_NEUTRAL_TOLERANCES = 10
# Below this multiplier an orbit is taken as stable even if the cells cannot follow its drift.
_SURELY_STABLE = 0.9
# Small systems take the steps of a first grid for this tolerance, which are about 40. They are
# only of order 2, so the logarithm of a multiplier is neutral up to the second number.
_LOCAL_TOLERANCE = 1e-10
_NEUTRAL_LOG = 1e-2


@dataclass(frozen=True, eq=False)
class PeriodicOrbit:
    """The `Equilibrium` of a periodic regime."""

    equations: Shooting

    def stability(
        self, sums: Invariants, amounts: Floats, is_held: Mask | None = None
    ) -> Stability:
        """Judge an orbit by the magnitude of its leading Floquet multiplier."""
        equations = self.equations
        system, times = equations.system, equations.regime.times
        peclet = peclet_numbers(system, times, lambda t: system.densities(t, amounts))
        multiplier, is_sure = leading_value(equations, sums, amounts, is_held, peclet, floor=1.0)
        noise = _NEUTRAL_TOLERANCES * equations.tolerance
        is_stable, is_neutral = abs(multiplier) < 1 + noise, abs(multiplier - 1) < noise
        is_saddle = is_real(multiplier) and multiplier.real > 0 and not is_stable
        # Nothing tells how much the cells miss, so they must follow a drift unless all dies fast.
        doubt = float(peclet.is_unresolved and abs(multiplier) > _SURELY_STABLE)
        verdict = Stability(multiplier, is_stable, is_saddle, is_neutral, doubt, is_sure=is_sure)
        return verdict.under_drift(peclet, system.space.node_count)

    def mean_totals(self) -> Floats | None:
        """Average each compartment's total over the last period that was run."""
        system, trajectory = self.equations.system, self.equations.trajectory
        mean_amounts = sum(
            weight * system.with_fixed_values(t, trajectory.at(t))
            for t, weight in trajectory.quadrature()
        )
        return system.sums(np.asarray(mean_amounts))


class PeriodicLongRun:
    """The `LongRun` of a periodic regime. That interface explains the arguments and the results."""

    equilibrium_name = "periodic orbit"
    leading_name = "multiplier"
    is_stepped = True

    def __init__(self, problem: Problem, system: System, tolerance: float) -> None:
        self._problem = problem
        self._system = system
        self._tolerance = tolerance
        self._regime = problem.regime

    def lead_in(self, model: Model) -> float:
        """Return the start of the first period that has all of its events."""
        return self._regime.t

    def recurring_events(self) -> list[int]:
        """List the events that repeat."""
        schedules = self._system.model.schedules
        return [number for number, schedule in enumerate(schedules) if schedule.every]

    def sample_times(self) -> list[float]:
        """List evenly spaced times of a period, and the middle of each smooth stretch."""
        return [*self._regime.times, *self._grid.middles]

    def event_times(self) -> list[float]:
        """List the breaks of a period at which an event happens."""
        return [t for t in self._grid.breaks[1:] if self._system.timeline.events_at(t)]

    def local_growth(
        self, rates: Callable[[float], Matrices], events: Callable[[float], Matrices]
    ) -> Floats:
        """Find each system's leading Floquet exponent, by the exponential midpoint rule."""
        from scipy.linalg import expm  # slow to import

        grid = period_grid(self._system, self._regime, _LOCAL_TOLERANCE)
        monodromy: Matrices = np.eye(self._system.shape[0])
        for times in grid.stretches():
            for start, end in itertools.pairwise(times.tolist()):
                monodromy = expm((end - start) * rates((start + end) / 2)) @ monodromy
            monodromy = events(float(times[-1])) @ monodromy
        multipliers = np.abs(np.linalg.eigvals(np.nan_to_num(monodromy))).max(axis=-1)
        logs = np.log(multipliers + TINY)
        period = grid.breaks[-1] - grid.breaks[0]
        return np.where(np.abs(logs) > _NEUTRAL_LOG, logs / period, 0.0)

    def settle(self, start: Floats, near: Floats | None) -> Settled:
        """Find the orbit by Newton's method from `near`, or else by following the dynamics."""
        system, regime = self._system, self._regime
        amounts = run_between(system, start, 0.0, regime.t, self._tolerance)
        sums = conserved_sums(Samples(system.model, self._problem.meshes.points, regime.times))
        with Shooting(system, regime, amounts, self._tolerance) as shooting:
            search = EquilibriumSearch(shooting, sums, living=[])
            orbit = None
            if near is not None:
                guess = system.amounts(regime.t, near)
                orbit = search.newton(sums.with_sums_of(system, guess, amounts))
            if orbit is None:
                _follow_to_orbit(shooting, search, amounts)
            trajectory = shooting.trajectory
        return Settled(lambda t: system.densities(t, trajectory.at(t)), True, shooting.looseness)

    @contextmanager
    def equilibrium(self, amounts: Floats) -> Iterator[PeriodicOrbit]:
        """Yield the equations P(U) − U = 0, where P runs the system for one period."""
        with Shooting(self._system, self._regime, amounts, self._tolerance) as shooting:
            yield PeriodicOrbit(shooting)

    def threshold(self, invasion: Invasion, hosts: DensitiesAt, with_r0: bool) -> Threshold:
        """Find the principal Floquet exponent, and the divisor of F that makes it zero."""
        outbreak = WeightedOutbreak(invasion, hosts)
        starts = self._problem.starts
        return periodic_threshold(
            outbreak, self._grid, self._regime, self._tolerance, starts, with_r0
        )

    def first_order(self, hosts: DensitiesAt, r0: float, mode: Floats) -> FirstOrder:
        """Prepare the Rayleigh quotient of the monodromy operator."""
        outbreak = CriticalOutbreak(
            self._system, hosts, self._regime, self._grid, self._tolerance, r0, mode
        )
        return outbreak.first_order()

    @cached_property
    def _grid(self) -> TimeGrid:
        """The time steps of small outbreaks. Each threshold refines them for those that follow."""
        return period_grid(self._system, self._regime, self._tolerance)


def _follow_to_orbit(shooting: Shooting, search: EquilibriumSearch, start: Floats) -> None:
    """Leave in `shooting.trajectory` the orbit that the amounts `start` lead to."""
    system = shooting.system
    amounts = start
    for _ in range(_SETTLING_PERIODS):
        change = shooting.residual(amounts)
        amounts = amounts + change
        if (system.peaks(change) <= _ON_ORBIT * system.peaks(amounts)).all():
            return
    orbit = search.pseudo_transient_continuation(amounts, accept_unstable=False)
    assert orbit is not None  # since no compartment has to stay alive
    is_gone = system.peaks(orbit) < _DIED_OUT * system.peaks(start)
    if is_gone.any():
        shooting.residual(without_remnants(system, orbit, is_gone))
