"""Implicit-explicit (IMEX) steps, which need no iteration.

The rate is split as G(t, U) = L (U − U₀) + the rest, where U₀ is the state at the step's start and
L is the stiff part of a recent Jacobian (linear/frozen_part.py). An additive Runge-Kutta method
takes the first part implicitly, and the rest explicitly. So a stage is one sweep of triangular
solves and one rate. The order holds for any L, and a poor one only shortens the steps. The new
state is U₀ plus a sum of rates, so it keeps every total that the rates keep.

The factors are for one length of step, and cost a few steps to make. So lengths are used again.
"""

import math
from dataclasses import dataclass

import numpy as np

from epifem.arrays import Floats
from epifem.fem.system import System
from epifem.solvers.linear.frozen_part import FrozenPart
from epifem.solvers.time.methods import ark_tableau as ark
from epifem.solvers.time.methods.integrator import (
    MOST_REJECTIONS,
    NEARLY_THERE,
    Integrator,
)
from epifem.solvers.time.methods.step_control import length_factor
from epifem.solvers.time.tolerances import Tolerances

# A length that has factors is used again if it is within these multiples of the proposed one. A
# wider range factorises less often, and takes more steps or has more of them rejected.
_REUSED = (0.65, 1.08)
# It need not divide the way to the next stop while that is more than this many steps off.
_FAR_STOP = 6
_SAME_LENGTH = 1e-6  # lengths that differ by less than this share can use the same factors
# Factors are made anew after this many steps, since the reactions in L drift from the true ones.
_STALE_AGE = 60
# The factors of up to this many lengths are kept, if they have so many unknowns in all.
_MOST_KEPT = 4
_KEPT_UNKNOWNS = 600_000

# The method estimates the error of a partner that is one order lower than itself, so that estimate
# may be this many times the tolerance. Fresh factors serve rougher solutions, and are allowed less.
_SLACK, _FRESH_SLACK = 50.0, 15.0

_IMPLICIT_LESS_EXPLICIT = ark.IMPLICIT - ark.EXPLICIT
_ERROR_WEIGHTS = ark.WEIGHTS - ark.EMBEDDED_WEIGHTS


@dataclass(eq=False)
class _KeptFactors:
    """A `part` that was factorised for steps of some `size`, when so many `steps` were done."""

    part: FrozenPart
    size: float = math.nan
    steps: int = 0


class ImexIntegrator(Integrator):
    """The method ARK5(4)8L[2]SA₂ with its own control of the error. See `Integrator`.

    If it `is_fresh`, each step has its own factors, which a stiff part that changes fast needs.
    """

    def __init__(
        self,
        system: System,
        amounts: Floats,
        tolerances: Tolerances,
        most_dilution: float,
        is_fresh: bool,
    ) -> None:
        super().__init__(system, amounts, tolerances, most_dilution)
        self._rates, self._implicit = np.zeros((2, len(ark.TIMES), system.size))
        self._kept: list[_KeptFactors] = []  # with the last to be used at the end
        unknowns = system.shape[0] * system.space.node_count
        self._most_kept = 1 if is_fresh else min(max(_KEPT_UNKNOWNS // unknowns, 1), _MOST_KEPT)
        self._is_fresh = is_fresh
        self.slack = _FRESH_SLACK if is_fresh else _SLACK
        self._steps = 0

    def fitted(self, size: float, remaining: float) -> float:
        """Return a length that has factors if one will do, or else one that divides `remaining`."""
        if self._is_fresh:
            return super().fitted(size, remaining)
        for length in sorted((factors.size for factors in self._kept), reverse=True):
            count = remaining / length
            is_whole = count > 0.5 and abs(count - round(count)) < _SAME_LENGTH * count
            if _REUSED[0] * size <= length <= _REUSED[1] * size and (is_whole or count > _FAR_STOP):
                return remaining / round(count) if is_whole else length
        return (
            remaining / math.ceil(NEARLY_THERE * remaining / size) if remaining < math.inf else size
        )

    def close(self) -> None:
        for factors in self._kept:
            factors.part.close()

    def _take(self, t: float, size: float, absolute: Floats) -> bool:
        with np.errstate(all="ignore"):
            self._rate(t, self.amounts, self._rates[0])
            for _ in range(MOST_REJECTIONS):
                self._take_stages(t, size)
                amounts = self.amounts + size * (ark.WEIGHTS @ self._rates)
                error = self._excess(size * (_ERROR_WEIGHTS @ self._rates), amounts, absolute)
                self.proposed = size * length_factor(error, ark.ERROR_ORDER)
                if error <= 1:
                    self.amounts[:], self.time = amounts, t + size
                    self._steps += 1
                    return True
                size /= math.ceil(size / self.proposed)
        return False

    def _take_stages(self, t: float, size: float) -> None:
        """Find the rate at each stage of a step, and its implicit part, given the first rate."""
        part, shift = self._factorised(t, size), 1 / (ark.GAMMA * size)
        rates, implicit = self._rates, self._implicit
        for i in range(1, len(ark.TIMES)):
            known = ark.EXPLICIT[i, :i] @ rates[:i] + _IMPLICIT_LESS_EXPLICIT[i, :i] @ implicit[:i]
            change = known / -ark.GAMMA
            part.solve(change)  # which gives change = size × (known + γ L change)
            implicit[i] = shift * change - known / ark.GAMMA
            self._rate(t + ark.TIMES[i] * size, self.amounts + change, rates[i])

    def _factorised(self, t: float, size: float) -> FrozenPart:
        """Return the factors for a step of some `size` from the present state."""
        kept = self._kept
        factors = next((f for f in kept if abs(f.size - size) < _SAME_LENGTH * size), None)
        is_usable = factors is not None and self._steps - factors.steps < _STALE_AGE
        if factors is None and len(kept) < self._most_kept:
            factors = _KeptFactors(FrozenPart(self.system))
        else:
            factors = factors or kept[0]
            kept.remove(factors)
        kept.append(factors)
        if self._is_fresh or not is_usable:
            self.system.linearise(self.clock(t), self.amounts)
            factors.part.factorise(1 / (ark.GAMMA * size))
            factors.size, factors.steps = size, self._steps
        return factors.part
