"""The corrector of pseudo-arclength continuation, which finds a steady state on a hyperplane.

The steady states G(U, q) = 0 of a family of systems form curves. At a fold the Jacobian J is
singular, and the parameter q cannot be prescribed. So it becomes one more unknown, and the state is
required to lie on a hyperplane across the curve (Keller, in Applications of Bifurcation Theory,
1977). Newton's method then solves with J bordered by ∂G/∂q and by the hyperplane's normal, which is
regular at a fold. It does so by GMRES, preconditioned by block elimination with the LU factors of
the assembled part of J. Those are slightly shifted, since a conserved total makes J singular too.

A *position* is this rank's amounts, followed by q. The family runs from q = 0 to q = 1.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from epifem.arrays import Floats, Mask
from epifem.errors import NumericalError
from epifem.fem.system import System
from epifem.parallel import Comm, anywhere, largest, total
from epifem.solvers.equilibria.at_rest import SteadyEquations
from epifem.solvers.equilibria.invariants import Invariants
from epifem.solvers.linear.inverse import SplitMatrix, factorised, gmres

# This change in q is as long as a change of every compartment by its size. Less takes more steps
# across the range.
PARAMETER_UNIT = 0.5
# ∂G/∂q is a difference over this step. Its error only slows Newton's method, and moves no fold.
_DIFFERENCE = 1e-6
# Newton's method gives up after this many steps, or at one that is longer than the second number.
_MOST_STEPS = 8
_LONGEST_STEP = 1.0
# A step that is not below this share of the last has stagnated. It is then taken for rounding if it
# is shorter than the second number, and else for divergence.
_STAGNATION = 0.7
_ROUNDING_STEP = 1e-6
# An iterate may leave the range of q by this much through rounding alone.
_OVERSHOOT = 1e-12
# The relative residual of GMRES. One iteration meets it, unless J is nearly singular or dense.
_GMRES_TOLERANCE = 1e-7


@dataclass(frozen=True, eq=False)
class Member:
    """One `system` of a family, with its formulas held at the time `t`.

    Its steady states must have the conserved `sums` of the amounts `start`.
    """

    system: System
    t: float
    sums: Invariants
    start: Floats

    def with_sums(self, amounts: Floats) -> Floats:
        """Scale some `amounts` so that they have the right sums. Collective."""
        return self.sums.with_sums_of(self.system, amounts, self.start) if self.sums else amounts

    def rate(self, amounts: Floats) -> Floats:
        """Return G at some `amounts`. Collective."""
        return self.system.rate(self.t, amounts, baselines=self.system.baselines(self.t, amounts))


class Family(Protocol):
    """Systems on the same nodes, one for each q from 0 to 1.

    Attributes:
        comm: The ranks that share the nodes.
        shares: Each node's share of the region of each compartment (rows).
    """

    comm: Comm
    shares: Floats

    def at(self, q: float) -> AbstractContextManager[Member]:
        """Return a context with the member for some q. Only one may be open. Collective."""


@dataclass(frozen=True, eq=False)
class Metric:
    """Lengths among the positions of a `family`, with each compartment in units of its size.

    The square of a length is a mean over the habitat, and so is alike on every mesh. All that takes
    a position is collective.
    """

    family: Family
    sizes: Floats

    @cached_property
    def _weights(self) -> Floats:
        of_amounts = self.family.shares / (len(self.sizes) * self.sizes[:, None] ** 2)
        # Every rank holds q, so each counts its share.
        return np.append(of_amounts, 1 / (PARAMETER_UNIT**2 * self.family.comm.size))

    def normal(self, direction: Floats) -> Floats:
        """Return the weights whose sum with a change is its inner product with a `direction`."""
        return self._weights * direction

    def inner(self, first: Floats, second: Floats) -> float:
        """Return the inner product of two changes of position."""
        return float(total(self.family.comm, self.normal(first) @ second))

    def length(self, change: Floats) -> float:
        """Return the length of a `change` of position."""
        return float(np.sqrt(self.inner(change, change)))

    def unit(self, change: Floats) -> Floats:
        """Return the change of length 1 that has the direction of another."""
        return change / self.length(change)


@dataclass(frozen=True, eq=False)
class CurvePoint:
    """A steady state at a `position`, and the `tangent` of its curve, of length 1 in a `metric`."""

    position: Floats
    tangent: Floats
    metric: Metric

    @property
    def amounts(self) -> Floats:
        """This rank's part of the state."""
        return self.position[:-1]

    @property
    def q(self) -> float:
        """The parameter."""
        return float(self.position[-1])

    def measured_by(self, metric: Metric) -> "CurvePoint":
        """Return the same point with another `metric`. Collective."""
        return CurvePoint(self.position, metric.unit(self.tangent), metric)


def along_parameter(position: Floats) -> Floats:
    """Return the change of a `position` that only raises q. Its hyperplanes prescribe q."""
    return np.append(np.zeros(len(position) - 1), 1.0)


def compartment_peaks(family: Family, position: Floats) -> Floats:
    """Return each compartment's largest magnitude in a `position` of a `family`. Collective."""
    rows = np.abs(position[:-1]).reshape(family.shares.shape)
    return largest(family.comm, rows.max(axis=1, initial=0.0))


def corrected(
    metric: Metric, guess: Floats, direction: Floats, tolerance: float
) -> CurvePoint | None:
    """Find the steady state near a `guess`, by Newton's method. Collective.

    Args:
        metric: The family, and how its positions are measured.
        guess: A position near a curve.
        direction: A change of position. The state is sought at right angles to it from the guess,
            and its tangent is made to point the same way.
        tolerance: The length of the last step. The state errs by about its square, and the tangent
            by about that length.

    Returns:
        The point, or None if Newton's method does not converge within the range of q.
    """
    position, last_length = guess, np.inf
    normal = metric.normal(direction)
    try:
        for _ in range(_MOST_STEPS):
            with _linearised(metric, position, normal) as linear:
                change = linear.newton_step(guess)
                length = metric.length(change)
                has_stagnated = not length < _STAGNATION * last_length
                is_converged = length <= tolerance or (has_stagnated and length <= _ROUNDING_STEP)
                position = _within_range(position + change)
                if is_converged:
                    return CurvePoint(position, metric.unit(linear.tangent()), metric)
            if has_stagnated or length > _LONGEST_STEP:
                return None
            last_length = length
    except NumericalError:
        return None
    return None


def tangent_at(metric: Metric, position: Floats, direction: Floats) -> Floats:
    """Return the unit change that leaves G as it is at a `position`. Collective.

    It points the way of a `direction`. A `NumericalError` is raised if there is none.
    """
    with _linearised(metric, position, metric.normal(direction)) as linear:
        return metric.unit(linear.tangent())


def _within_range(position: Floats) -> Floats:
    """Undo the rounding that takes q out of its range. Beyond it the study may not be valid."""
    q = position[-1]
    if not -_OVERSHOOT <= q <= 1 + _OVERSHOOT:
        raise NumericalError("The curve has left its range.")
    return np.append(position[:-1], np.clip(q, 0, 1))


@dataclass(frozen=True, eq=False)
class _Bordered:
    """The equations at a position, linearised and bordered. Its methods are collective.

    A change is the sum of two: one that keeps the conserved sums, and a multiple of `carried`.

    Attributes:
        comm: The ranks.
        position: The position, once it has been given the right sums.
        restoring: The change that did so.
        rate: G there.
        carried: The change that raises q by 1, and keeps the sums right.
        normal: The weights of the hyperplane.
        solve: The map from f and g to the change that keeps the sums and the multiple of `carried`
            which together raise G by f, and the sum with the `normal` by g.
    """

    comm: Comm
    position: Floats
    restoring: Floats
    rate: Floats
    carried: Floats
    normal: Floats
    solve: Callable[[Floats, float], tuple[Floats, float]]

    def newton_step(self, guess: Floats) -> Floats:
        """Return the step towards the steady state on the hyperplane through a `guess`."""
        offset = float(total(self.comm, self.normal @ (guess - self.position)))
        return self.restoring + self._change(-self.rate, offset)

    def tangent(self) -> Floats:
        """Return a change that leaves G as it is."""
        return self._change(np.zeros_like(self.rate), 1.0)

    def _change(self, of_rate: Floats, across: float) -> Floats:
        keeping, multiple = self.solve(of_rate, across)
        change = np.append(keeping, 0.0) + multiple * self.carried
        if anywhere(self.comm, ~np.isfinite(change)):
            raise NumericalError("The bordered equations are singular.")
        return change


@contextmanager
def _linearised(metric: Metric, position: Floats, normal: Floats) -> Iterator[_Bordered]:
    """Yield the bordered equations at a `position`, or raise a `NumericalError`."""
    family, comm = metric.family, metric.family.comm
    position = _within_range(position)
    q = float(position[-1])
    difference = _DIFFERENCE if q < 0.5 else -_DIFFERENCE
    with family.at(q + difference) as neighbour:
        beside = neighbour.with_sums(position[:-1])
        rate_beside = neighbour.rate(beside)
    with family.at(q) as member:
        system, amounts = member.system, member.with_sums(position[:-1])
        rate = member.rate(amounts)
        slope = (rate_beside - rate) / difference
        if anywhere(comm, ~np.isfinite(slope)):
            raise NumericalError("A rate has no finite value.")
        carried = np.append((beside - amounts) / difference, 1.0)
        shift = SteadyEquations(system, member.t, amounts).newton_shift
        jacobian = system.linearise(member.t, amounts)
        keep = member.sums.projection(system, np.abs(amounts))
        units = np.repeat(metric.sizes, system.shape[1])
        matrix = SplitMatrix(jacobian.assemble())
        matrix.scale(-1.0)
        is_free = _is_free(system, [amounts, rate, slope])
        with factorised(matrix, shift, is_free, "branch_") as resolvent:
            response = keep(resolvent(keep(slope)))
            pivot = total(comm, normal @ carried + normal[:-1] @ response)

            def eliminated(of_rate: Floats, across: float) -> tuple[Floats, float]:
                direct = -keep(resolvent(keep(of_rate)))
                multiple = float((across - total(comm, normal[:-1] @ direct)) / pivot)
                return direct + multiple * response, multiple

            def left_out(change: Floats) -> tuple[Floats, float]:
                """Apply the preconditioner to what it lacks of J: the shift, and any dense part."""
                return eliminated(shift * change + jacobian.unassembled_product(change), 0.0)

            def preconditioned(scaled: Floats) -> Floats:
                return scaled + left_out(scaled * units)[0] / units

            def solve(of_rate: Floats, across: float) -> tuple[Floats, float]:
                first, multiple = eliminated(of_rate, across)
                scaled = gmres(preconditioned, first / units, comm, "bordered_", _GMRES_TOLERANCE)
                return scaled * units, multiple - left_out(scaled * units)[1]

            restored = np.append(amounts, q)
            yield _Bordered(comm, restored, restored - position, rate, carried, normal, solve)


def _is_free(system: System, arrays: list[Floats]) -> Mask:
    """Mark the unknowns that may change. The infected may not, if none of the `arrays` has any."""
    is_infected = np.array([c.infected for c in system.model.compartments])
    is_free = ~system.is_fixed
    if not any(system.peaks(values)[is_infected].any() for values in arrays):
        is_free[is_infected] = False
    return is_free.ravel()
