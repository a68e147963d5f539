"""The probability of an outbreak when the coefficients repeat, by shooting backwards in time.

The backward equation of survival.py takes the probabilities at the end of a period to those at its
start. That map Φ has the fixed point that is wanted, which Newton's method finds from p = 1 for the
same reason as at rest. It is Newton-Krylov: the derivative of Φ is the monodromy operator of the
equation linearised along the last period, and GMRES needs only its products.
"""

import bisect
import copy
import itertools
from contextlib import closing

import numpy as np

from epifem.analyses.introductions.survival import SurvivalEquation, no_probability, peak
from epifem.analyses.long_run.thresholds.outbreak import DensitiesAt
from epifem.analyses.long_run.thresholds.weighted_outbreak import WeightedOutbreak
from epifem.arrays import TINY, Floats
from epifem.fem.invaders.invasion import Invasion
from epifem.model.regime import Regime
from epifem.solvers.linear.inverse import gmres
from epifem.solvers.linear.step_solver import Preconditioning, StepSolver
from epifem.solvers.spectra.floquet import PeriodMap
from epifem.solvers.spectra.time_grid import TimeGrid, period_grid
from epifem.solvers.time.methods import esdirk
from epifem.solvers.time.stepper import just_inside

# The first period starts from p = 1, which is rough. Its steps only need this tolerance.
_FIRST_TOLERANCE = 1e-3
# Newton's method on the period gives up after this many steps. It ends at one below this many
# tolerances, since each is far shorter than the last.
_MOST_PERIODS = 60
_LAST_STEP = 10
# The relative residual of GMRES, and the tolerance of its periods. They only affect how fast
# Newton's method converges.
_GMRES_TOLERANCE = 1e-2
_MONODROMY_TOLERANCE = 1e-3
# A time step's estimated error may be this many tolerances, since it is that of a lower order.
_OVERSTATEMENT = 30
# A step is halved up to this many times in one period.
_MOST_HALVINGS = 30
# Newton's method on a stage has this many steps. It converges quadratically, so it ends at a step
# whose square is below this share of the tolerance.
_STAGE_STEPS = 8
_STAGE_SHARE = 1e-2
# Its linear solves go to this relative residual, and fail after so many iterations.
_LINEAR_SOLVES = {"ksp_rtol": 1e-7, "ksp_max_it": 1000}


class _BackwardPeriod:
    """The map Φ, and the `PeriodicSystem` of small changes along its last period. It is collective.

    Args:
        lineages: The adjoint invasion, with the births as its part.
        hosts: The disease-free densities at any time.
    """

    backward = True

    def __init__(self, lineages: Invasion, hosts: DensitiesAt) -> None:
        self._coefficients = WeightedOutbreak(lineages, hosts)
        self._equation = SurvivalEquation(lineages)
        self._comm = lineages.system.comm
        self.jacobian = self._equation.jacobian
        self._solver = StepSolver(self.jacobian, _LINEAR_SOLVES, "outbreak_")
        self._course: dict[float, Floats] = {}  # the probabilities at the ends of the steps
        self._times: list[float] = []

    def close(self) -> None:
        """Free its PETSc objects."""
        self._solver.close()

    def __call__(self, p: Floats, grid: TimeGrid, tolerance: float) -> Floats:
        """Return the probabilities one period before p. The `grid` is refined to a `tolerance`."""
        self._course = {}
        for number, times in reversed(list(enumerate(grid.stretches()))):
            start, end = float(times[0]), float(times[-1])
            # Formulas are evaluated just inside a stretch, so on one side of each jump.
            inside = np.clip(times, *just_inside(start, end)).tolist()
            p, taken = self._cross(inside, self.events(end, p), tolerance)
            if len(taken) > len(times):
                shares = (np.array(taken[-2:0:-1]) - start) / (end - start)
                grid.shares[number] = np.concatenate([[0.0], shares, [1.0]])
        self._times = sorted(self._course)
        return p

    def move_to(self, t: float) -> None:
        """Bring `jacobian` to the time t, interpolating the last period between its steps."""
        after = min(max(bisect.bisect_left(self._times, t), 1), len(self._times) - 1)
        start, end = self._times[after - 1], self._times[after]
        share = (t - start) / (end - start)
        self._coefficients.move_to(t)
        self._equation.linearise((1 - share) * self._course[start] + share * self._course[end])

    def events(self, t: float, x: Floats) -> Floats:
        """Return the probabilities before the events at the time t, from those after them."""
        return self._coefficients.events(t, x)

    def _cross(self, times: list[float], p: Floats, tolerance: float) -> tuple[Floats, list[float]]:
        """Step from the last of some `times` to the first, halving any step that errs too much.

        Return the probabilities there, and the times that were passed, in that order.
        """
        pending = list(times)
        taken = [pending.pop()]
        self._coefficients.move_to(taken[0])
        slope = self._equation.rate(p)
        self._course[taken[0]] = p
        shortest = min(b - a for a, b in itertools.pairwise(times)) / 2**_MOST_HALVINGS
        while pending:
            start, end = taken[-1], pending[-1]
            after, next_slope, error = self._step(p, slope, start, end, tolerance)
            if (
                peak(self._comm, error)
                <= _OVERSTATEMENT * tolerance * peak(self._comm, after)
                < np.inf
            ):
                p, slope = after, next_slope
                taken.append(pending.pop())
                self._course[end] = p
            elif start - end > shortest:
                pending.append((start + end) / 2)
            else:
                raise no_probability(self._equation.lineages)
        return p, taken

    def _step(
        self, p: Floats, slope: Floats, start: float, end: float, tolerance: float
    ) -> tuple[Floats, Floats, Floats]:
        """Take one ESDIRK step back in time, as `esdirk.step` does. A failure gives NaN."""
        shift = 1 / (esdirk.GAMMA * (start - end))

        def solve_stage(share: float, right: Floats, guess: Floats) -> Floats:
            self._coefficients.move_to(start + min(share, 1.0) * (end - start))
            stage = guess
            for _ in range(_STAGE_STEPS):
                residual = self._equation.rate(stage) - shift * (stage - right)
                if not peak(self._comm, residual) < np.inf:
                    break
                self._equation.linearise(stage)
                change = self._solve(shift, residual)
                stage = stage + change
                step = peak(self._comm, change) / max(peak(self._comm, stage), TINY)
                if step**2 <= _STAGE_SHARE * tolerance:
                    return stage
            return np.full_like(right, np.nan)

        return esdirk.step(p, slope, start - end, solve_stage)

    def _solve(self, shift: float, right: Floats) -> Floats:
        """Return the x with (shift − J) x = right, or NaN if no preconditioner finds it."""
        size = peak(self._comm, right) or 1.0
        solution, weights = np.empty_like(right), np.ones_like(right)
        for _ in Preconditioning:  # a solve that has failed leads to a stronger kind
            self._solver.update(shift, weights)
            if self._solver.solve(right / size, solution):
                return size * solution
        return np.full_like(right, np.nan)


def periodic_survival(
    lineages: Invasion, hosts: DensitiesAt, regime: Regime, tolerance: float
) -> tuple[Floats, float]:
    """Solve for the probabilities at the start of a period, after its events. Collective.

    Args:
        lineages: The adjoint invasion, with the births as its part. Its numbers must grow.
        hosts: The disease-free densities at any time.
        regime: The start and the length of the period.
        tolerance: The relative error of a time step.

    Returns:
        The probabilities, and the relative error that Newton's method has left in them.
    """
    comm = lineages.system.comm
    grid = period_grid(lineages.system, regime, tolerance)
    with closing(_BackwardPeriod(lineages, hosts)) as period:
        p = period(
            (~lineages.is_fixed).ravel().astype(float), copy.deepcopy(grid), _FIRST_TOLERANCE
        )
        with PeriodMap(period, grid, _MONODROMY_TOLERANCE) as monodromy:
            last_step = 1.0
            for _ in range(_MOST_PERIODS):
                # While p is far from its goal, the steps should not be fitted to it closely.
                allowed = max(tolerance, min(_FIRST_TOLERANCE, last_step**2 / _OVERSTATEMENT))
                before = period(p, grid, allowed)
                size = peak(comm, before - p) or 1.0
                change = size * gmres(
                    lambda x: x - monodromy(x),
                    (before - p) / size,
                    comm,
                    "outbreak_period_",
                    _GMRES_TOLERANCE,
                )
                p = p + change
                step = peak(comm, change) / peak(comm, p)
                if allowed == tolerance and step <= _LAST_STEP * tolerance:
                    return p, step * min(step / last_step, 1.0)
                last_step = max(step, TINY)
    raise no_probability(lineages)
