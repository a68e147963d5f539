"""The linear equations of pseudo-arclength continuation: J, bordered by ∂G/∂q and by a normal.

They are regular at a fold, where J is singular, so GMRES is applied to all of them. Its
preconditioner is block elimination with the LU factors of the assembled part of J. Those are
slightly shifted, since a conserved total makes J singular too, and may be of a nearby state.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Self

import numpy as np

from epifem.arrays import Floats
from epifem.errors import NumericalError
from epifem.parallel import anywhere, total
from epifem.solvers.continuation.positions import Member, Metric
from epifem.solvers.equilibria.at_rest import SteadyEquations
from epifem.solvers.linear.inverse import SplitMatrix, factorised, gmres
from epifem.solvers.linear.shells import LinearMap

# ∂G/∂q is a difference over this step. Its error only slows Newton's method, and moves no fold.
_DIFFERENCE = 1e-6
# The relative residuals of GMRES. That of a Newton step only affects how fast they converge.
_STEP_TOLERANCE = 1e-4
_TANGENT_TOLERANCE = 1e-8
# Factors are made afresh once a solve has used them this many times. Fewer factorises more often.
_MOST_USES = 10


class Factors:
    """The LU factors of σ − J, which serve nearby states too. Use it as a context manager.

    `uses` counts how often the last solve applied them.
    """

    def __init__(self) -> None:
        self._resources = ExitStack()
        self._resolvent: LinearMap | None = None
        self.uses = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._resources.close()

    def resolvent(self, member: Member, amounts: Floats) -> LinearMap:
        """Return a map that is near (σ − J)⁻¹, for a `member` at some `amounts`. Collective."""
        if self._resolvent is None or self.uses > _MOST_USES:
            self._resources.close()
            system = member.system
            shift = SteadyEquations(system, member.t, amounts).newton_shift
            matrix = SplitMatrix(system.linearise(member.t, amounts).assemble())
            matrix.scale(-1.0)
            factors = factorised(matrix, shift, ~system.is_fixed.ravel(), "branch_")
            self._resolvent, self.uses = self._resources.enter_context(factors), 0
        return self._resolvent


class Bordered:
    """The equations at a position, linearised and bordered. Every method is collective.

    A change is the sum of two: one that keeps the conserved sums, and a multiple of the change that
    raises q by 1 and carries the sums along. `linearised` makes it, and explains the arguments.
    """

    def __init__(
        self,
        member: Member,
        position: Floats,
        beside: tuple[float, Floats, Floats],
        normal: Floats,
        units: Floats,
        factors: Factors,
    ) -> None:
        system, amounts = member.system, member.with_sums(position[:-1])
        difference, amounts_beside, rate_beside = beside
        self._comm, self._normal, self._units, self._factors = system.comm, normal, units, factors
        self._position = np.append(amounts, position[-1])
        self._restoring = self._position - position
        self._rate = member.rate(amounts)
        slope = (rate_beside - self._rate) / difference
        if anywhere(self._comm, ~np.isfinite(slope)):
            raise NumericalError("A rate has no finite value.")
        self._carried = np.append((amounts_beside - amounts) / difference, 1.0)

        # The infected stay at exactly zero, if there are none and nothing makes any.
        is_infected = np.array([c.infected for c in system.model.compartments])
        is_absent = not any(
            system.peaks(v)[is_infected].any() for v in (amounts, self._rate, slope)
        )
        self._is_free = np.repeat(~(is_infected & is_absent), system.shape[1])
        self._keep = member.sums.projection(system, np.abs(amounts))
        self._resolvent = factors.resolvent(member, amounts)
        self._jacobian = system.linearise(member.t, amounts)
        self._response = self._resolved(slope)
        self._pivot = total(self._comm, normal @ self._carried + normal[:-1] @ self._response)

    def newton_step(self, guess: Floats) -> Floats:
        """Return the step towards the steady state on the hyperplane through a `guess`."""
        offset = float(total(self._comm, self._normal @ (guess - self._position)))
        return self._restoring + self._solve(self._resolved(self._rate), offset, _STEP_TOLERANCE)

    def tangent(self) -> Floats:
        """Return a change that leaves G as it is."""
        return self._solve(np.zeros_like(self._rate), 1.0, _TANGENT_TOLERANCE)

    def _solve(self, direct: Floats, across: float, tolerance: float) -> Floats:
        """Return the solution whose first approximation `_eliminated` gives."""
        units = self._units
        first, multiple = self._eliminated(direct, across)
        self._factors.uses = 0
        scaled = gmres(
            lambda z: z + self._defect(z * units)[0] / units,
            first / units,
            self._comm,
            "bordered_",
            tolerance,
        )
        multiple -= self._defect(scaled * units)[1]
        change = np.append(scaled * units, 0.0) + multiple * self._carried
        if anywhere(self._comm, ~np.isfinite(change)):
            raise NumericalError("The bordered equations are singular.")
        return change

    def _eliminated(self, direct: Floats, across: float) -> tuple[Floats, float]:
        """Add to a `direct` change at fixed q the response to q that takes it so far `across`."""
        multiple = float((across - total(self._comm, self._normal[:-1] @ direct)) / self._pivot)
        return direct + multiple * self._response, multiple

    def _defect(self, change: Floats) -> tuple[Floats, float]:
        """Apply the preconditioner to the difference between J and what was factorised."""
        product = np.zeros_like(change)
        self._jacobian.add_product(change, product)
        return self._eliminated(-self._resolved(product) - change, 0.0)

    def _resolved(self, rate: Floats) -> Floats:
        """Return about the change that cancels a `rate`, and keeps the conserved sums."""
        self._factors.uses += 1
        return self._keep(self._is_free * self._resolvent(self._keep(rate)))


@contextmanager
def linearised(
    metric: Metric, position: Floats, direction: Floats, factors: Factors
) -> Iterator[Bordered]:
    """Yield the bordered equations, or raise a `NumericalError`. Collective.

    Args:
        metric: The family, and how its positions are measured.
        position: Where to linearise, within the range of q.
        direction: The change of position to which the hyperplane is at right angles.
        factors: The factors to use, or to replace.
    """
    family, q = metric.family, float(position[-1])
    difference = _DIFFERENCE if q < 0.5 else -_DIFFERENCE
    with family.at(q + difference) as neighbour:
        amounts = neighbour.with_sums(position[:-1])
        beside = difference, amounts, neighbour.rate(amounts)
    with family.at(q) as member:
        units = np.repeat(metric.sizes, member.system.shape[1])
        yield Bordered(member, position, beside, metric.normal(direction), units, factors)
