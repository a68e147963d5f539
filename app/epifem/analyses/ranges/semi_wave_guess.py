"""A first guess of a semi-wave, from letting an outbreak run in the frame of its own edge.

That is front fixing, by finite volumes with upwind fluxes on cells that grow away from the edge.
It is only of first order, but keeps the densities positive, and finds the wake without being told
which state that is.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.sparse import diags_array, kron, lil_array

from epifem.analyses.ranges.semi_wave_equations import SemiWaveEquations
from epifem.arrays import TINY, Floats

_CELLS = 60  # on each side of the edge
_STRETCHING = 5.0  # the logarithm of about how many times as long the last cell is as the first
_SEED = 0.1  # the confined start at this share of the hosts' density, or of 1 if there are none
_TOLERANCE = 1e-4  # of the time steps
# The first wait is this many e-foldings of a small outbreak, and there are up to so many waits,
# each twice the last. The run ends once one changes the speed by less than this share.
_FIRST_WAIT = 20
_MOST_WAITS = 8
_SETTLED = 1e-3
_DIED_OUT = 1e-9  # of the seed
_VAST = 1e30  # times the seed, which is growth without bound


@dataclass(frozen=True, eq=False)
class RoughSemiWave:
    """A semi-wave of some `speed`, as `densities` (rows) at the places `x`, which rise."""

    speed: float
    x: Floats
    densities: Floats


def rough_semi_wave(
    equations: SemiWaveEquations, length: float, growth_rate: float
) -> RoughSemiWave | None:
    """Run the `equations` within a `length` of the edge. Return None if that fails.

    `growth_rate` is that of a small outbreak. The speed is zero if the outbreak dies out.
    """
    beyond = length * np.sinh(np.linspace(0, _STRETCHING, _CELLS + 1)) / np.sinh(_STRETCHING)
    faces = np.concatenate([-beyond[:0:-1], beyond])
    x, widths = (faces[1:] + faces[:-1]) / 2, np.diff(faces)
    is_absent = equations.is_confined[:, None] & (x > 0)
    seed = _SEED * (np.abs(equations.ahead).max() or 1.0)
    start = np.where(equations.is_confined[:, None], seed * (x < 0), equations.ahead[:, None])

    def speed_of(densities: Floats) -> float:
        return float(equations.mu @ densities[:, _CELLS - 1] / -x[_CELLS - 1])

    def rate(t: float, state: Floats) -> Floats:
        densities = state.reshape(start.shape)
        padded = np.column_stack([densities[:, 0], densities, equations.ahead])
        left, right = padded[:, :-1], padded[:, 1:]
        gaps = np.tile(np.r_[np.inf, np.diff(x), np.inf], (len(densities), 1))
        gaps[equations.is_confined, _CELLS] = -x[_CELLS - 1]  # they are zero on the edge itself
        drift = equations.velocities((left + right) / 2) - speed_of(densities)
        carried = drift * np.where(drift > 0, left, right)
        carried[equations.is_confined, _CELLS] = 0
        fluxes = carried - equations.diffusions((left + right) / 2) * (right - left) / gaps
        return np.where(
            is_absent, 0.0, equations.rates(densities) - np.diff(fluxes) / widths
        ).ravel()

    neighbours = diags_array([1.0, 1.0, 1.0], offsets=(-1, 0, 1), shape=(len(x), len(x)))
    pattern = lil_array(kron(np.ones((len(start), len(start))), neighbours))
    pattern[:, np.flatnonzero(equations.mu) * len(x) + _CELLS - 1] = 1
    state, wait, speed = start.ravel(), _FIRST_WAIT / growth_rate, np.inf
    for _ in range(_MOST_WAITS):
        run = solve_ivp(
            rate,
            (0, wait),
            state,
            "BDF",
            events=_passing(_VAST * seed),
            rtol=_TOLERANCE,
            atol=_TOLERANCE * _DIED_OUT * seed,
            jac_sparsity=pattern,
        )
        state, wait = run.y[:, -1], 2 * wait
        densities = state.reshape(start.shape)
        if run.status != 0:
            return None
        if densities[equations.mu > 0].max() < _DIED_OUT * seed:
            return RoughSemiWave(0.0, x, densities)
        speed, last_speed = speed_of(densities), speed
        if abs(speed - last_speed) < _SETTLED * speed + TINY:
            break
    return RoughSemiWave(speed, x, densities)


def _passing(size: float) -> Any:
    """Return the event with which `solve_ivp` stops once an unknown has some `size`."""

    def excess(t: float, state: Floats) -> float:
        return float(np.abs(state).max() - size)

    excess.terminal = True  # type: ignore[attr-defined]
    return excess
