"""The state to which a system settles."""

import math

import numpy as np

from epifem.arrays import Floats
from epifem.errors import NumericalError
from epifem.fem.system import System
from epifem.solvers.stepping import Control, Stepper

_AT_REST = 1e-9  # the change over one wait, relative to each compartment's size
_WAITS = 30  # each is four times the last
_MOST_STEPS = 1500
_UNBOUNDED = 1e12


class NeverSettles(NumericalError):
    """The state keeps changing. The message says how."""


def settle(
    system: System, amounts: Floats, freeze: float, frozen_at: float, tolerance: float
) -> Floats:
    """Run to the time `freeze`, and then with the formulas as at `frozen_at` until all is at rest.

    It runs, and does not solve for a steady state, because where a total is conserved only the
    way there decides which state that is. Collective.
    """
    if freeze == 0 and not system.peaks(system.rate(frozen_at, amounts)).any():
        return amounts
    with Stepper(system, amounts, Control(tolerance, one_step=True)) as stepper:
        for _ in stepper.advance(freeze) if freeze else ():
            pass
        amounts, budget = stepper.amounts, stepper.steps + _MOST_STEPS * (1e-6 / tolerance) ** 0.2
        wait = max(_first_wait(system, frozen_at, amounts), 1e-6 * freeze)
        start = None
        for _ in range(_WAITS):
            for _ in stepper.advance_frozen(wait, frozen_at):
                if stepper.steps > budget:
                    break
            sizes = np.maximum(system.peaks(stepper.amounts), 1e-3 * stepper.tolerances.highest)
            change, amounts = system.peaks(stepper.amounts - amounts), stepper.amounts
            start = sizes if start is None else np.where(start > 0, start, sizes)
            for row in np.flatnonzero(sizes > _UNBOUNDED * start)[:1]:
                raise NeverSettles(f"{system.model.names[row]} grows without bound")
            moving = change > _AT_REST * sizes + 100 * wait * system.rounding(frozen_at, amounts)
            moving |= change > 1e-3 * sizes
            if not moving.any():
                return amounts
            if stepper.steps > budget:
                break
            wait *= 4
    raise NeverSettles(f"{system.model.names[np.argmax(moving)]} keeps changing")


def _first_wait(system: System, t: float, amounts: Floats) -> float:
    """The time that the slower of reaction and movement needs to show."""
    reaction = system.fastest_rate(t, amounts)
    space = system.space
    # Movement across the habitat is slower than between nodes by the square of their number.
    nodes_across = space.node_count ** (1 / space.dimension)
    movement = system.peaks(system.jacobian.transport_diagonal()).max() / nodes_across**2
    return 1 / min((rate for rate in (reaction, movement) if 0 < rate < math.inf), default=1.0)
