"""A system as a PETSc TS, which takes one implicit step at a time.

PETSc is given the equations W (U' − G(t, U)) = 0, where the diagonal W holds the reciprocal of
the error that each unknown may have. So the norms in Newton's method and in GMRES are weighted,
and a small compartment is solved for as well as a large one. The method is Newton-Krylov: each
linear system goes to a `StepSolver`, and the Jacobian is not assembled unless that chooses to.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from epifem.arrays import TINY, Floats
from epifem.fem.system import System
from epifem.solvers.linear.options import defaults, is_given
from epifem.solvers.linear.shells import shell_matrix
from epifem.solvers.linear.step_solver import StepSolver
from epifem.solvers.time.methods.conservation import ClosedTotals
from epifem.solvers.time.methods.integrator import LOOSEST_TOLERANCE, MOST_REJECTIONS, Integrator
from epifem.solvers.time.tolerances import Tolerances

# The backward differentiation formula (BDF) of order 5, which takes one solve a step. A step is
# 0.1 to 1.2 times the last: steps that keep doubling would amplify earlier errors 450 times for
# each tenfold growth.
BDF = {"ts_type": "bdf", "ts_bdf_order": 5, "ts_adapt_clip": "0.1,1.2"}
# A diagonally implicit Runge-Kutta method (DIRK), which has order 7 from its first step. It is
# L-stable, and all its ten stages are inside the step.
ONE_STEP = {"ts_type": "dirk", "ts_dirk_type": "7510sal"}

_NEWTON_KRYLOV = {"snes_linesearch_type": "none", "ksp_type": "gmres"}
# An adaptive step can be tried again shorter, so its solves give up early. A fixed one cannot.
_ADAPTIVE = {"snes_max_it": 6, "ksp_rtol": 1e-3, "ksp_max_it": 100, "ts_adapt_type": "basic"}
_FIXED = {"snes_max_it": 50, "ksp_rtol": 1e-4, "ksp_max_it": 1000, "ts_adapt_type": "none"}
# Newton's method stops at this share of the error that the step is allowed. More saves
# iterations, and leaves more noise in the estimate of the step's error.
_NEWTON_SHARE = 0.03
# The one-step method estimates the error of a partner that is two orders lower than itself, so
# that estimate may be this many times the tolerance.
_ONE_STEP_SLACK = 100.0
# The fastest rate of movement is measured after this many steps, since it costs a pass.
_STEPS_BETWEEN_STIFFNESSES = 8
# The caller ends the run and bounds the steps, so PETSc's own limits are put out of the way.
_NO_TIME_LIMIT = 1e300
_NO_FAILURE_LIMIT = -1
_EPSILON = float(np.finfo(float).eps)


@dataclass(frozen=True)
class _StepSolverContext:
    """The context of a Python KSP that leaves its solves to a function, which says if it could."""

    solve_step: Callable[[Floats, Floats], bool]

    def solve(self, ksp: Any, right: Any, x: Any) -> None:
        """Put the solution for `right` in x, and tell the KSP how it went. PETSc calls this."""
        reasons = PETSc.KSP.ConvergedReason
        is_solved = self.solve_step(right.array_r, x.array_w)
        ksp.setConvergedReason(reasons.CONVERGED_RTOL if is_solved else reasons.DIVERGED_BREAKDOWN)


class PetscIntegrator(Integrator):
    """The owner of a PETSc TS, whose `scheme` is `BDF` or `ONE_STEP`. See `Integrator`.

    If it `is_fixed_step`, steps are taken as they are given, with no control of their error.
    """

    def __init__(
        self,
        system: System,
        amounts: Floats,
        scheme: dict[str, Any],
        tolerances: Tolerances,
        is_fixed_step: bool,
        most_dilution: float,
    ) -> None:
        super().__init__(system, amounts, tolerances, most_dilution)
        self.is_one_step = scheme is ONE_STEP
        if not self.is_one_step:
            self.worth, self.interpolates_cheaply = 1, True
        self.slack = _ONE_STEP_SLACK if self.is_one_step else 1.0
        self.state = PETSc.Vec().createWithArray(self.amounts, comm=system.comm)
        self._absolute, self._residual, self._scratch = (self.state.duplicate() for _ in range(3))
        self._weights = np.ones(system.size)
        self._closed_totals = ClosedTotals(system)
        self._shift = 1.0
        self._stiffness = 0.0
        self._baselines_follow = False  # whether they are those of each iterate
        self._mean_count: float | None = None  # over which this step's errors are averaged

        options = _NEWTON_KRYLOV | (_FIXED if is_fixed_step else _ADAPTIVE)
        self._step_solver: StepSolver | None = None
        # PETSc multiplies by the first of these, and makes its preconditioner from the second.
        self._shell = self._matrix = shell_matrix(self, self.state)
        if is_given("pc_type"):  # a preconditioner of the user's own needs an assembled matrix
            self._matrix = system.linearise(0.0, amounts).assemble()
            if not is_given("ksp_type"):
                options |= {"ksp_pc_side": "right"}
        else:
            self._step_solver = StepSolver(system.jacobian, options)

        self.ts = self._create_ts(scheme | options, is_fixed_step)
        self._ksp = self.ts.getSNES().getKSP()
        if self._step_solver:
            self._ksp.getPC().setType("none")
            self._ksp.setType("python")
            self._ksp.setPythonContext(_StepSolverContext(self._solve_step))
        self.interpolates = (self.is_one_step or self.ts.getType() == "bdf") and not is_fixed_step

    def restart(self, window: tuple[float, float]) -> None:
        super().restart(window)
        self.ts.restartStep()

    def interpolate(self, t: float) -> Floats | None:
        if self.is_one_step:
            return super().interpolate(t)
        self.ts.interpolate(t, self._scratch)
        return np.array(self._scratch.array_r)

    def mult(self, matrix: Any, x: Any, y: Any) -> None:
        """Put W (shift − J) x in y. PETSc calls this, unless the step solver does the solves."""
        product = y.array_w
        np.multiply(x.array_r, -self._shift, out=product)
        self.system.jacobian.add_product(x.array_r, product)
        product *= -self._weights

    def close(self) -> None:
        if self._step_solver:
            self._step_solver.close()
        vectors = (self.state, self._absolute, self._residual, self._scratch)
        for resource in (self._ksp, self.ts, self._shell, self._matrix, *vectors):
            resource.destroy()

    def _solve_step(self, right: Floats, x: Floats) -> bool:
        """Solve W (shift − J) x = `right` by the step solver, and return whether it converged."""
        assert self._step_solver
        is_solved = self._step_solver.solve(right, x)
        if is_solved and self._closed_totals:
            self._closed_totals.restore(x, right / (self._shift * self._weights))
        return is_solved

    def _take(self, t: float, size: float, absolute: Floats) -> bool:
        self.state.stateIncrease()  # since its array may have been changed behind its back
        tolerances = self._absolute.array_w
        tolerances.reshape(self.system.shape)[:] = absolute
        np.reciprocal(tolerances + self.relative * np.abs(self.state.array_r), out=self._weights)
        tolerances *= self.slack
        self._mean_count = None
        ts = self.ts
        if ts.getStepNumber() % _STEPS_BETWEEN_STIFFNESSES == 0:
            self._stiffness = self.system.jacobian.stiffness()
        # Under huge diffusion, even the step's own change is too large to leave above the baseline.
        self._baselines_follow = _EPSILON * self._stiffness * size > self.relative
        ts.setTolerances(rtol=min(self.slack * self.relative, LOOSEST_TOLERANCE))
        ts.setTime(t)
        ts.setTimeStep(size)
        ts.monitor(ts.getStepNumber(), t, self.state)
        with np.errstate(all="ignore"):
            ts.step()
        self.time, self.proposed = ts.getTime(), ts.getTimeStep()
        return bool(ts.getConvergedReason() >= 0)

    def _undo_dilution(self, update: Floats) -> float:
        """Tighten this step's tolerances by how few unknowns err, and return the count to average.

        Newton's first `update` corrects the predictor, so it is spread as the step's error is.
        """
        _, count = self._sum_and_count(update * self._weights)
        factor = math.sqrt(count / self.state.getSize())
        if factor < 1:
            self._absolute.scale(factor)
            self.ts.setTolerances(rtol=factor * self.ts.getTolerances()[0])
        return count

    def _create_ts(self, options: dict[str, Any], is_fixed_step: bool) -> Any:
        """Return a TS that calls back to this object, with `options` as its defaults."""
        ts = PETSc.TS().create(self.system.comm)
        ts.setEquationType(PETSc.TS.EquationType.IMPLICIT)
        ts.setIFunction(self._form_residual, self._residual)
        ts.setIJacobian(self._form_jacobian, self._shell, self._matrix)
        ts.setSolution(self.state)
        ts.setTolerances(
            rtol=min(self.slack * self.relative, LOOSEST_TOLERANCE), atol=self._absolute
        )
        ts.setMaxTime(_NO_TIME_LIMIT)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
        ts.setStepLimits(TINY, _NO_TIME_LIMIT)
        ts.setErrorIfStepFails(False)
        ts.setMaxSNESFailures(1 if is_fixed_step else _NO_FAILURE_LIMIT)
        ts.setMaxStepRejections(MOST_REJECTIONS)
        if not is_given("snes_rtol", "snes_atol", "snes_stol"):
            ts.getSNES().setConvergenceTest(self._test_convergence)
        is_chosen = is_given("ts_type")
        with defaults(options):
            ts.setFromOptions()
            if is_chosen:
                ts.setUp()  # which refuses an explicit method
        return ts

    def _form_residual(self, ts: Any, t: float, state: Any, slope: Any, residual: Any) -> None:
        """Put W (U' − G) in `residual`. PETSc calls this."""
        if self._baselines_follow:
            self.baselines = self.system.baselines(self.clock(t), state.array_r)
        values = self._rate(t, state.array_r, residual.array_w)
        np.subtract(slope.array_r, values, out=values)
        values *= self._weights

    def _form_jacobian(
        self, ts: Any, t: float, state: Any, slope: Any, shift: float, shell: Any, matrix: Any
    ) -> None:
        """Bring the step solver, or else `matrix`, to W (shift − J). PETSc calls this."""
        self.system.linearise(self.clock(t), state.array_r)
        self._shift = shift
        if self._step_solver:
            self._step_solver.update(shift, self._weights)
            return
        self._scratch.array_w[:] = -self._weights
        self.system.jacobian.assemble(matrix).shift(-shift)
        matrix.diagonalScale(L=self._scratch)

    def _test_convergence(
        self, snes: Any, iteration: int, norms: tuple[float, float, float]
    ) -> int:
        """Stop Newton's method once its weighted error is small in the root mean square.

        That error is estimated by the residual divided by the shift, or else by the last update.
        PETSc calls this with the norms of the state, the update and the residual.
        """
        reasons = PETSc.SNES.ConvergedReason
        _, _, residual = norms
        if residual == 0:
            return int(reasons.CONVERGED_FNORM_ABS)
        if iteration == 0:
            return int(reasons.CONVERGED_ITERATING)
        if self._mean_count is None:
            self._mean_count = self._undo_dilution(snes.getSolutionUpdate().array_r)
        allowed = _NEWTON_SHARE * math.sqrt(self._mean_count)
        if residual < allowed * self._shift:
            return int(reasons.CONVERGED_FNORM_ABS)
        # Stiff terms leave rounding errors in the residual, but not in the update.
        np.multiply(snes.getSolutionUpdate().array_r, self._weights, out=self._scratch.array_w)
        if self._scratch.norm() < allowed:
            return int(reasons.CONVERGED_SNORM_RELATIVE)
        return int(reasons.CONVERGED_ITERATING)
