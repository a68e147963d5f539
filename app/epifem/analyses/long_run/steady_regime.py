"""The long run of a model whose formulas reach their limits, or are frozen at one time."""

import math
import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache

import numpy as np

from epifem.analyses.long_run.stability import Stability, is_real, leading_value
from epifem.analyses.long_run.thresholds.drift import blaming_cells, peclet_numbers
from epifem.analyses.long_run.thresholds.next_generation import rayleigh_quotient, steady_threshold
from epifem.analyses.long_run.thresholds.outbreak import DensitiesAt, FirstOrder, Settled, Threshold
from epifem.arrays import Floats, Mask
from epifem.fem.invaders.invasion import Invasion
from epifem.fem.system import System
from epifem.formulas.symbols import T
from epifem.model.compartment import Role
from epifem.model.model import Model
from epifem.model.regime import settling_time
from epifem.refinement.problem import Problem
from epifem.solvers.equilibria.at_rest import SteadyEquations
from epifem.solvers.equilibria.invariants import Invariants
from epifem.solvers.equilibria.ripples import Matrices
from epifem.solvers.equilibria.settle import settle

# Steps of this tolerance are enough to tell which state is reached. Tighter ones are slower.
_ROUGH_TOLERANCE = 1e-3
# A density is uniform if its range is within this share of its mean.
_UNIFORM = 2e-9
# A state is stable if its leading eigenvalue's real part is below this many times the small shift
# that Newton's method gives the Jacobian. Less would take rounding for instability.
_NEUTRAL_SHIFTS = 100
# That of a small matrix is neutral up to this share of the largest entry, for the state's error.
_NEUTRAL_SHARE = 1e-7
# Waves too short for the mesh may grow faster than the leading mode. That excess is measured
# against the eigenvalue's magnitude, or against this share of the natural rate if that is larger.
_SMALL_EIGENVALUE = 1e-2
# A relative excess below this is ignored, since the growth of those waves is only an estimate.
_LEAST_DOUBT = 0.02


@dataclass(eq=False)
class SteadyState:
    """The `Equilibrium` of a steady regime."""

    equations: SteadyEquations
    # The last verdict with its arguments, since the search for a state and its report both ask.
    _last: tuple[tuple[object, ...], Stability] | None = None

    def stability(
        self, sums: Invariants, amounts: Floats, is_held: Mask | None = None
    ) -> Stability:
        """Judge a state by the real part of the Jacobian's leading eigenvalue."""
        arguments = sums, amounts, is_held
        if self._last is None or not all(map(operator.is_, arguments, self._last[0])):
            self._last = arguments, self._judged(*arguments)
        return self._last[1]

    def _judged(self, sums: Invariants, amounts: Floats, is_held: Mask | None) -> Stability:
        equations = self.equations
        system = equations.system
        peclet = peclet_numbers(system, [equations.t], lambda t: system.densities(t, amounts))
        floor = _SMALL_EIGENVALUE * equations.rate
        eigenvalue, is_sure = leading_value(equations, sums, amounts, is_held, peclet, floor)
        noise = _NEUTRAL_SHIFTS * equations.newton_shift
        is_stable, is_neutral = eigenvalue.real < noise, abs(eigenvalue) < noise
        is_saddle = is_real(eigenvalue) and not is_stable
        unresolved = equations.unresolved_growth()
        excess = (unresolved - eigenvalue.real) / max(abs(eigenvalue), floor)
        doubt = excess if excess > _LEAST_DOUBT else 0.0
        may_grow = unresolved > 0
        verdict = Stability(eigenvalue, is_stable, is_saddle, is_neutral, doubt, may_grow, is_sure)
        return verdict.under_drift(peclet, system.space.node_count)

    def mean_totals(self) -> Floats | None:
        """Return None, since the totals of a steady state do not vary."""
        return None


class SteadyLongRun:
    """The `LongRun` of a steady regime. That interface explains the arguments and the results."""

    equilibrium_name = "steady state"
    leading_name = "eigenvalue"
    is_stepped = False

    def __init__(self, problem: Problem, system: System, tolerance: float) -> None:
        self._problem = problem
        self._system = system
        self._tolerance = tolerance
        self._t = problem.regime.t  # at which the formulas are held

    def lead_in(self, model: Model) -> float:
        """Return the time at which a model is frozen or has settled, or 0 if it never varies."""
        varies = any(
            key[0] == "events" or model.explicit(formula).has(T)
            for key, formula in model.formulas(Role.DYNAMICS)
        )
        if not varies:
            return 0.0
        if self._t == math.inf:
            return settling_time(model, self._problem.meshes.points)
        return self._t

    def recurring_events(self) -> list[int]:
        """List no events, since none happens once the formulas are held."""
        return []

    def sample_times(self) -> list[float]:
        """List the one time at which the formulas are held."""
        return [self._t]

    def event_times(self) -> list[float]:
        """List no times, since no event happens once the formulas are held."""
        return []

    def local_growth(
        self, rates: Callable[[float], Matrices], events: Callable[[float], Matrices]
    ) -> Floats:
        """Find the largest real part of each matrix's eigenvalues."""
        matrices = rates(self._t)
        growth = np.linalg.eigvals(matrices).real.max(axis=-1)
        noise = _NEUTRAL_SHARE * np.abs(matrices).max(axis=(-2, -1))
        return np.where(np.abs(growth) > noise, growth, 0.0)

    def settle(self, start: Floats, near: Floats | None) -> Settled:
        """Run the system until it comes to rest. This makes no use of `near`.

        If the steady states are isolated, the path only decides which of them is reached, so rough
        steps come first. If the state is one of a continuum, as with a conserved total, its value
        depends on the path, and the run is repeated to the tolerance.
        """
        system, t, problem = self._system, self._t, self._problem
        slot = "uniform", system.model.names

        # A uniform state that a coarser mesh found is most likely exact on this one too.
        study, levels = problem.starts.guesses.get(slot, (None, None))
        if study is problem.study:
            uniform = np.where(system.is_away, 0.0, levels[:, None])
            amounts = system.amounts(t, uniform)
            if SteadyEquations(system, t, amounts).is_solved_by(amounts):
                return Settled(lambda _: uniform, is_stepped=False)

        lead_in = self.lead_in(system.model)
        amounts = settle(system, start, lead_in, t, max(_ROUGH_TOLERANCE, self._tolerance))
        depends_on_path = False
        if system.peaks(amounts - start).any():
            with SteadyEquations(system, t, amounts) as equations:
                depends_on_path = not equations.is_isolated()
        if depends_on_path:
            amounts = settle(system, start, lead_in, t, self._tolerance)

        densities = system.densities(t, amounts)
        levels = system.totals(t, densities) / system.measures(t, densities)
        if not depends_on_path:
            ranges = np.ptp(system.ranges(densities), axis=0)
            if (ranges <= _UNIFORM * abs(levels)).all():
                problem.starts.guesses[slot] = problem.study, levels
        return Settled(lambda _: densities, is_stepped=depends_on_path)

    @contextmanager
    def equilibrium(self, amounts: Floats) -> Iterator[SteadyState]:
        """Yield the equations G(U) = 0."""
        with SteadyEquations(self._system, self._t, amounts) as equations:
            yield SteadyState(equations)

    def threshold(self, invasion: Invasion, hosts: DensitiesAt, with_r0: bool) -> Threshold:
        """Find the spectral bound of F − V, and the spectral radius of V⁻¹F."""
        invasion.move_to(self._t, hosts(self._t))
        peclet = cache(lambda: peclet_numbers(invasion.system, [self._t], hosts, invasion.rows))
        with blaming_cells(peclet):
            return steady_threshold(invasion, self._problem.starts, with_r0, peclet)

    def first_order(self, hosts: DensitiesAt, r0: float, mode: Floats) -> FirstOrder:
        """Prepare the Rayleigh quotient of the next-generation problem."""
        return rayleigh_quotient(self._system, self._t, hosts, mode)
