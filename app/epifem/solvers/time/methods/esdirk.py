"""One step of a linear system x' = A(t) x, by an L-stable Runge-Kutta method of order 4.

The method is an ESDIRK: singly diagonally implicit, with an explicit first stage. It is the
implicit half of the pair ARK4(3)6L[2]SA of Kennedy and Carpenter (Appl. Numer. Math. 44, 2003).
It is stiffly accurate, so its last stage is the new state.

An eigenvalue solver needs a map that is exactly linear, so it cannot use adaptive steps or
Newton's method. It also needs an L-stable one, or stiff modes pass for slow ones.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

# The Butcher tableau: its diagonal γ, the rows below that, and the weights of the embedded method.
GAMMA = 1 / 4
BELOW_DIAGONAL = [
    [1 / 4],
    [8611 / 62500, -1743 / 31250],
    [5012029 / 34652500, -654441 / 2922500, 174375 / 388108],
    [15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768, 2285395 / 8070912],
    [82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211],
]
_THIRD_ORDER = [
    4586570599 / 29645900160,
    0,
    178811875 / 945068544,
    814220225 / 1159782912,
    -3700637 / 11593932,
    61727 / 225920,
]
ERROR_WEIGHTS = np.array([*BELOW_DIAGONAL[-1], GAMMA]) - _THIRD_ORDER
# The share of a step at which each stage lies. The last may round to over 1.
SHARES = (0.0, *(min(sum(row) + GAMMA, 1.0) for row in BELOW_DIAGONAL))
# The estimate of a step's error is proportional to this power of its length.
ERROR_ORDER = 4

# The fixed-point iterations of `exponent_of`. Each is one scalar step, so there are plenty.
_EXPONENT_ITERATIONS = 50


def step(
    x: Any, slope: Any, size: float, solve: Callable[[float, Any, Any], Any]
) -> tuple[Any, Any, Any]:
    """Take one step.

    Args:
        x: The state at the start, which is an array or a number.
        slope: A x at the start.
        size: The length of the step.
        solve: `solve(share, right, guess)` must return the y with (1 − γ size A) y = right, where
            A is taken at that share of the step. `guess` is the stage before.

    Returns:
        The new state, its slope, and its difference from the embedded method of order 3.
    """
    slopes = [slope]
    stage = x
    for row, share in zip(BELOW_DIAGONAL, SHARES[1:], strict=True):
        right = x + size * np.dot(row, slopes)
        stage = solve(share, right, stage)
        slopes.append((stage - right) / (GAMMA * size))
    return stage, slopes[-1], size * np.dot(ERROR_WEIGHTS, slopes)


def exponent_of(factor: complex) -> complex:
    """Return the z near log(factor) for which a unit step of x' = z x multiplies x by `factor`.

    This inverts the stability function, by fixed-point iteration. It turns an eigenvalue of a step
    into one of size × A, free of the step's truncation error.
    """
    z = complex(np.log(factor + 0j))
    for _ in range(_EXPONENT_ITERATIONS):
        z += np.log(factor / stability_function(z))
    return z


def stability_function(z: Any) -> Any:
    """Return the factor by which a unit step of x' = z x multiplies x, for one z or an array."""
    x, _, _ = step(1 + 0 * z, z, 1.0, lambda share, right, guess: right / (1 - GAMMA * z))
    return x
