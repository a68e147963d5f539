"""A small outbreak x' = (κ F(t) − V(t)) x whose coefficients repeat, and its principal mode.

There are two ways to that mode. Projection is many times faster on a map, and declines what it
cannot do surely. Shooting, which steps whole periods on the mesh, takes the rest.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from epifem.analyses.long_run.thresholds.drift import blaming_cells, peclet_numbers, too_coarse
from epifem.analyses.long_run.thresholds.next_generation import mean_eigenpair
from epifem.analyses.long_run.thresholds.outbreak import (
    DensitiesAt,
    has_new_infections,
    upper_bounds,
)
from epifem.arrays import Floats
from epifem.errors import NumericalError
from epifem.fem.invaders.invasion import Invasion, NodalSlopes
from epifem.fem.jacobian import Jacobian
from epifem.model.regime import Regime
from epifem.solvers.spectra.balancing import is_sawtooth
from epifem.solvers.spectra.banded_period import has_narrow_band
from epifem.solvers.spectra.floquet import PeriodMap, principal_rate
from epifem.solvers.spectra.periodic_system import product_in_turn
from epifem.solvers.spectra.principal import Eigenpair, positive_guess
from epifem.solvers.spectra.projection.galerkin import GalerkinPeriod
from epifem.solvers.spectra.projection.mean_inverse import MeanInverse
from epifem.solvers.spectra.projection.periodic_davidson import (
    PeriodicDavidson,
    is_worth_projecting,
)
from epifem.solvers.spectra.projection.small_period import Unsuited
from epifem.solvers.spectra.time_grid import TimeGrid

# Each rank stores up to this many bytes of blocks, to save evaluating them in every period.
_STORED_BYTES = 300e6


@dataclass(frozen=True)
class PeriodSurvey:
    """What a few times of a period tell of an outbreak.

    Attributes:
        growth: A guess of its growth rate: the mean of the upper bounds at those times.
        decay: The same, without new infections.
        has_new_infections: Whether there are any at any time.
    """

    growth: float
    decay: float
    has_new_infections: bool


class WeightedOutbreak:
    """The `WeightedSystem` x' = (κ F − V) x of an `invasion` among the disease-free `hosts`.

    Every method is collective.

    Attributes:
        weight: The factor κ, which may be changed between periods.
    """

    def __init__(self, invasion: Invasion, hosts: DensitiesAt, weight: float = 1.0) -> None:
        self.invasion = invasion
        self.jacobian = invasion.whole
        self.part = invasion.part
        self.backward = invasion.adjoint
        self.regions = [invasion.system.regions[row] for row in invasion.rows]
        self.weight = weight
        self._hosts = hosts
        # The coefficients of F − V and of F at each time. Every period visits the same times.
        self._kept: dict[float, NodalSlopes] = {}

    def move_to(self, t: float) -> None:
        """Bring `jacobian` to κ F − V at the time t."""
        invasion, space = self.invasion, self.invasion.system.space
        if t in self._kept:
            invasion.return_to(t, self._kept[t], lambda: self._hosts(t))
        else:
            invasion.move_to(t, self._hosts(t))
            slopes = invasion.coefficients()
            # All ranks must decide alike, so the size comes from their mean share of the nodes.
            size = slopes.whole.itemsize * slopes.per_node * space.node_count / space.comm.size
            if len(self._kept) * size >= _STORED_BYTES:
                self._kept.clear()
            self._kept[t] = slopes
        invasion.weigh_part(self.weight)

    def survey(self, grid: TimeGrid, regime: Regime) -> PeriodSurvey:
        """Look at some times of a period of the `regime`, and at each stretch of its `grid`."""
        bounds = []
        has_new = False
        for t in regime.times:
            self.move_to(t)
            bounds.append(upper_bounds(self.invasion))
            has_new = has_new or has_new_infections(self.invasion)
        for t in grid.middles:  # a brief season may fall between the even samples
            if not has_new:
                self.move_to(t)
                has_new = has_new_infections(self.invasion)
        growth, decay = np.mean(bounds, axis=0).tolist()
        return PeriodSurvey(growth, decay, has_new)

    def principal_pair(
        self, period_map: PeriodMap, regime: Regime, rate: float, mode: Floats | None
    ) -> Eigenpair:
        """Find the growth rate and its mode by its `period_map`, from guesses of both.

        Under a strong drift, many periods would pass before a guess had the long tail of the mode.
        The mean coefficients of the `regime` then give both guesses instead.
        """
        invasion, is_free = self.invasion, ~self.invasion.is_fixed.ravel()
        peclet = peclet_numbers(invasion.system, regime.times, self._hosts, invasion.rows)
        if not peclet.is_strong:
            return principal_rate(period_map, positive_guess(mode, is_free, period_map.comm), rate)
        with blaming_cells(lambda: peclet):
            mean = mean_eigenpair(invasion, self.move_to, regime.times)
            if peclet.is_unresolved and is_sawtooth(self.jacobian, mean.mode):
                raise too_coarse(peclet)
            return principal_rate(period_map, mean.mode, mean.value, is_uneven=True)

    def projected_pairs(
        self,
        grid: TimeGrid,
        regime: Regime,
        tolerance: float,
        survey: PeriodSurvey,
        seeks_root: bool,
    ) -> list[Eigenpair]:
        """Find by projection the growth rate and, if it `seeks_root`, the weight that makes it 0.

        Return as many of those two, with their modes, as it can find cheaply and surely. The `grid`
        covers a period of the `regime`, and is refined for them to the relative `tolerance`.
        """
        invasion, weight = self.invasion, self.weight
        if has_narrow_band(self.jacobian) or not is_worth_projecting(self):
            return []
        if peclet_numbers(invasion.system, regime.times, self._hosts, invasion.rows).is_strong:
            return []  # since no basis would hold the long tail of the mode
        pairs = []
        trial = TimeGrid(grid.breaks, list(grid.shares))  # a failure may leave it far too fine
        scale = max(abs(survey.growth), abs(survey.decay))
        with suppress(Unsuited, NumericalError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            period = GalerkinPeriod(self, trial, tolerance)
            with MeanInverse(period, weight, survey.growth, scale) as inverse:
                davidson = PeriodicDavidson(period, inverse)
                pairs.append(davidson.principal_rate(weight))
                grid.shares = list(trial.shares)
                if seeks_root:
                    pairs.append(davidson.critical_weight())
                    grid.shares = trial.shares
        self.weight = weight
        return pairs

    def events(self, t: float, x: Floats) -> Floats:
        """Return the infected amounts x after any events at the time t, by the Jacobian of each."""
        return product_in_turn(self.event_jacobians(t), x)

    def event_jacobians(self, t: float) -> list[Jacobian]:
        """List the Jacobians of the events at the time t, in the order in which they act."""
        system = self.invasion.system
        numbers = system.timeline.events_at(t)
        if not numbers:
            return []
        densities = self._hosts(t)
        jacobians = []
        for number in numbers:
            jacobians.append(self.invasion.event(number, t, densities)[0])
            densities = system.events[number].values(t, densities)
        return jacobians[::-1] if self.backward else jacobians
