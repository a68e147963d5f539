"""How a periodic R0 responds to a small change in its study, by first-order perturbation theory.

The mode and its adjoint give the change in the Floquet multiplier from one period of the changed
study. That spares each parameter a new search for R0.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from epifem.analyses.long_run.thresholds.outbreak import (
    DensitiesAt,
    FirstOrder,
    invasion_of,
    new_cases,
)
from epifem.analyses.long_run.thresholds.weighted_outbreak import WeightedOutbreak
from epifem.arrays import Floats
from epifem.fem.system import System
from epifem.model.regime import Regime
from epifem.solvers.spectra.banded_period import period_map_of
from epifem.solvers.spectra.floquet import PeriodMap
from epifem.solvers.spectra.time_grid import TimeGrid, period_grid

# The slope in the weight is a central difference over this relative step. A shorter one has less
# truncation error, and magnifies that of the linear solves more.
_WEIGHT_STEP = 1e-4


@dataclass(frozen=True, eq=False)
class CriticalOutbreak:
    """An outbreak whose F is divided by R0, so that its mode just repeats. All is collective.

    Attributes:
        system: The system that is invaded.
        hosts: Its disease-free densities.
        regime: The start and the length of its period.
        grid: The time steps with which R0 was found.
        tolerance: The relative error of those steps.
        r0: Its R0, which must be above zero.
        mode: The mode of R0 at the start of the period.
    """

    system: System
    hosts: DensitiesAt
    regime: Regime
    grid: TimeGrid
    tolerance: float
    r0: float
    mode: Floats

    def first_order(self) -> FirstOrder:
        """Prepare to estimate R0 from the two-sided Rayleigh quotient of the monodromy operator.

        With the mode φ and the adjoint mode ψ, which is the reproductive value, ⟨ψ, M φ⟩ / ⟨ψ, φ⟩
        is the Floquet multiplier of a slightly changed study, with an error of second order. It
        costs one period. R0 changes by as much as brings that multiplier back to 1.
        """
        weight = 1 / self.r0
        adjoint_mode, adjoint_course = self._adjoint_mode(weight)
        leverage = self._leverage(weight, adjoint_course)

        def log_multiplier_at(other_weight: float) -> float:
            return self._log_multiplier(
                self.system, self.hosts, self.regime, other_weight, adjoint_mode
            )

        above = log_multiplier_at(weight * (1 + _WEIGHT_STEP))
        below = log_multiplier_at(weight * (1 - _WEIGHT_STEP))
        # This is the change in R0 = 1/κ for each unit of change in the log of the multiplier.
        r0_per_log = self.r0 * 2 * _WEIGHT_STEP / (above - below)

        def estimate(system: System, hosts: DensitiesAt, regime: Regime) -> float:
            return r0_per_log * self._log_multiplier(system, hosts, regime, weight, adjoint_mode)

        return FirstOrder(estimate, leverage)

    def _adjoint_mode(self, weight: float) -> tuple[Floats, list[Floats]]:
        """Return the adjoint mode, and its values at both ends of each step, latest first."""
        course: list[Floats] = []
        context = self._period_map(self.system, self.hosts, self.grid, weight, adjoint=True)
        with context as (outbreak, backward):
            survey = outbreak.survey(self.grid, self.regime)
            pairs = outbreak.projected_pairs(self.grid, self.regime, self.tolerance, survey, False)
            pair = pairs[0] if pairs else outbreak.principal_pair(backward, self.regime, 0.0, None)
            adjoint_mode = pair.mode
            backward(adjoint_mode, lambda step, x: course.append(x))
        return adjoint_mode, course

    def _leverage(self, weight: float, adjoint_course: list[Floats]) -> Floats:
        """Integrate ψ · F φ over the period by the trapezoidal rule, up to a constant factor.

        The values of ψ are popped from `adjoint_course`, which is left empty.
        """
        leverage = np.zeros(self.system.space.owned)
        with self._period_map(self.system, self.hosts, self.grid, weight) as (outbreak, forward):

            def add_end_of_step(step: float, x: Floats) -> None:
                cases = new_cases(outbreak.invasion, x)
                leverage[:] += step * outbreak.invasion.pairing(adjoint_course.pop(), cases)

            forward(self.mode, add_end_of_step)
        return leverage

    def _log_multiplier(
        self, system: System, hosts: DensitiesAt, regime: Regime, weight: float, adjoint: Floats
    ) -> float:
        """Return log(⟨ψ, M φ⟩ / ⟨ψ, φ⟩) for the monodromy operator M of any system and weight."""
        # The steps of R0 are used again, so that their errors cancel in a difference. If the period
        # now has another number of breaks, they do not fit, and a new grid is refined instead.
        grid = period_grid(system, regime, self.tolerance)
        has_same_breaks = len(grid.breaks) == len(self.grid.breaks)
        if has_same_breaks:
            grid.shares = list(self.grid.shares)
        with self._period_map(system, hosts, grid, weight) as (outbreak, forward):
            after = forward(self.mode)
            while not has_same_breaks and forward.refine():
                after = forward(self.mode)
            pairings = [outbreak.invasion.pairing(adjoint, x) for x in (after, self.mode)]
        value_after, value_before = system.space.integral(np.array(pairings))
        return math.log(value_after / value_before)

    @contextmanager
    def _period_map(
        self,
        system: System,
        hosts: DensitiesAt,
        grid: TimeGrid,
        weight: float,
        adjoint: bool = False,
    ) -> Iterator[tuple[WeightedOutbreak, PeriodMap]]:
        """Yield an outbreak in a system, or its adjoint, with its monodromy operator on a grid."""
        with invasion_of(system, adjoint) as invasion:
            outbreak = WeightedOutbreak(invasion, hosts, weight)
            with period_map_of(outbreak, grid, self.tolerance) as period_map:
                if not adjoint:
                    period_map.fit_units(self.mode)
                yield outbreak, period_map
