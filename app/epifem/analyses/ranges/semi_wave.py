"""The speed and the shape of a semi-wave, by collocation with the speed as a further unknown.

The line is folded at the edge, so that both its halves are one boundary value problem in the
distance s = |x|, which SciPy's `solve_bvp` solves. The rows of the unknowns are the densities and
the fluxes J behind the edge, and then the same ahead of it for those who are not
confined. Each is scaled by its compartment's size. The error is estimated by solving again on a
line of twice the length, with a tighter residual.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.integrate import solve_bvp

from epifem.analyses.ranges.semi_wave_equations import SemiWaveEquations
from epifem.analyses.ranges.semi_wave_guess import RoughSemiWave, rough_semi_wave
from epifem.arrays import Floats, Mask

# The line first reaches this many decay lengths of the linear front to each side, and is then
# doubled up to this many times.
_FIRST_LENGTH = 15
_MOST_DOUBLINGS = 6
# The first residual is this, and the later ones are a share of the accuracy, up to a limit.
_FIRST_RESIDUAL = 1e-3
_RESIDUAL_SHARE = 0.1
_LOOSEST_RESIDUAL = 1e-5
_MOST_NODES = 30_000
_NEW_NODES = 20  # on the stretch that a doubling adds
_UNDERSHOOT = 1e-3  # a density further below zero, as a share of its size, makes no wave
_PROFILE_ROWS = 1000  # on each side of the edge


@dataclass(frozen=True, eq=False)
class SemiWave:
    """A semi-wave that moves to the right, with its edge at x = 0.

    Attributes:
        speed: The speed of its edge. It is zero if the outbreak behind the edge dies out.
        error: The estimated relative error of that.
        profile: The values of "x" and of each compartment, if the edge advances.
    """

    speed: float
    error: float
    profile: dict[str, Floats] | None


@np.errstate(all="ignore")  # an iterate may overflow, and the solvers check what they accept
def semi_wave(
    equations: SemiWaveEquations, decay_rate: float, growth_rate: float, accuracy: float
) -> SemiWave | None:
    """Solve the `equations` to some `accuracy`, or return None if no semi-wave is found.

    The `decay_rate` of the linear front and the `growth_rate` of a small outbreak set the scales.
    """
    length = _FIRST_LENGTH / decay_rate
    rough = rough_semi_wave(equations, length, growth_rate)
    if rough is None:
        return None
    if rough.speed == 0:
        return SemiWave(0.0, 0.0, None)
    problem = _Folded(equations, rough, 1 / decay_rate)
    solution = problem.solve(*problem.guess(rough), np.ones(1), _FIRST_RESIDUAL)
    residual, error = min(_RESIDUAL_SHARE * accuracy, _LOOSEST_RESIDUAL), np.inf
    for _ in range(_MOST_DOUBLINGS):
        if solution is None or error < _RESIDUAL_SHARE * accuracy:
            break
        added = solution.x[-1] * np.linspace(1, 2, _NEW_NODES + 1)[1:]
        guess = np.column_stack([solution.y, np.repeat(solution.y[:, -1:], len(added), axis=1)])
        earlier = solution.p
        solution = problem.solve(np.append(solution.x, added), guess, earlier, residual)
        if solution is not None:
            error = float(abs(solution.p[0] / earlier[0] - 1))
    if solution is None:
        return None
    return SemiWave(float(rough.speed * solution.p[0]), error + residual, problem.profile(solution))


class _Folded:
    """The boundary value problem of some `equations`, in units of a `rough` wave and a `length`."""

    def __init__(self, equations: SemiWaveEquations, rough: RoughSemiWave, length: float) -> None:
        self._equations, self._length, self._speed = equations, length, rough.speed
        sizes = np.abs(rough.densities).max(axis=1)
        self._sizes = np.where(sizes > 0, sizes, sizes.max())[:, None]
        self._ahead = equations.ahead[:, None]
        self._flux_units = equations.diffusions(self._ahead) * self._sizes / length
        self._flux_units = np.maximum(self._flux_units, rough.speed * self._sizes)
        diffuses, is_free = equations.diffuses, ~equations.is_confined
        # Which compartments have an unknown among the densities and the fluxes of each side.
        self._has_row: Mask = np.array(
            [np.ones_like(is_free), diffuses, is_free, is_free & diffuses]
        )
        self._units = np.array([self._sizes, self._flux_units] * 2)

    def guess(self, rough: RoughSemiWave) -> tuple[Floats, Floats]:
        """Return nodes and the unknowns there, from a `rough` wave."""
        equations = self._equations
        behind, ahead = np.split(rough.densities, 2, axis=1)
        at_edge = np.where(equations.is_confined, 0.0, (behind[:, -1] + ahead[:, 0]) / 2)
        distances = np.append(0.0, rough.x[rough.x > 0])
        blocks = []
        for side, cells in ((-1, behind[:, ::-1]), (1, ahead)):
            densities = np.column_stack([at_edge, cells])
            slopes = side * np.gradient(densities, distances, axis=1)
            drift = equations.velocities(densities) - rough.speed
            blocks += [densities, drift * densities - equations.diffusions(densities) * slopes]
        return distances / self._length, self._packed(np.array(blocks))

    def solve(self, nodes: Floats, guess: Floats, speed: Floats, residual: float) -> Any:
        """Return what `solve_bvp` finds from a guess, or None if that is no semi-wave."""
        solution = solve_bvp(
            self._slopes, self._misses, nodes, guess, speed, tol=residual, max_nodes=_MOST_NODES
        )
        if not (solution.success and solution.p[0] > 0):
            return None
        behind = self._unpacked(solution.y)[0] / self._sizes
        is_wave = behind[self._equations.mu > 0].max() > _UNDERSHOOT
        is_positive = behind[self._equations.is_confined].min() > -_UNDERSHOOT
        return solution if is_wave and is_positive else None

    def profile(self, solution: Any) -> dict[str, Floats]:
        """Sample a `solution` evenly. It goes on beyond the edge only if someone lives there."""
        distances = np.linspace(0, solution.x[-1], _PROFILE_ROWS + 1)
        behind, _, ahead, _ = self._unpacked(solution.sol(distances))
        behind[self._equations.is_confined, 0] = 0
        x, densities = 0.0 - distances[::-1], behind[:, ::-1]
        if not self._equations.is_confined.all():
            x, densities = np.append(x, distances[1:]), np.column_stack([densities, ahead[:, 1:]])
        return {
            "x": self._length * x,
            **dict(zip(self._equations.model.names, densities, strict=True)),
        }

    def _slopes(self, s: Floats, unknowns: Floats, speed: Floats) -> Floats:
        """Return the derivatives of the `unknowns` by the distance from the edge."""
        equations, c = self._equations, self._speed * speed[0]
        blocks = []
        sides = self._unpacked(unknowns).reshape(2, 2, len(self._sizes), -1)
        for side, (densities, fluxes) in zip((-1, 1), sides, strict=True):
            rates = equations.rates(densities)
            gradient_fluxes = (equations.velocities(densities) - c) * densities - fluxes
            by_diffusion = gradient_fluxes / equations.diffusions(densities)
            slopes = np.where(equations.diffuses[:, None], by_diffusion, -rates / c)
            blocks += [side * slopes, side * rates]
        return self._length * self._packed(np.array(blocks))

    def _misses(self, at_edge: Floats, far: Floats, speed: Floats) -> Floats:
        """Return by how much the unknowns at the two ends miss their conditions."""
        equations, c = self._equations, self._speed * speed[0]
        diffuses, is_free = equations.diffuses, ~equations.is_confined
        inner, inner_flux, outer, outer_flux = self._unpacked(at_edge[:, None])
        wake, wake_flux, inflow, inflow_flux = self._unpacked(far[:, None])

        def carried(densities: Floats) -> Floats:
            return np.asarray((equations.velocities(densities) - c) * densities)

        pushes = equations.mu[diffuses] @ (inner_flux / equations.diffusions(inner))[diffuses]
        misses = [
            (inner - outer) / self._sizes,  # which is zero outside for the confined
            ((inner_flux - outer_flux) / self._flux_units)[is_free & diffuses],
            ((wake_flux - carried(wake)) / self._flux_units)[diffuses],
            ((inflow_flux - carried(self._ahead)) / self._flux_units)[is_free & diffuses],
            ((inflow - self._ahead) / self._sizes)[is_free & ~diffuses],
            [(pushes - c) / self._speed],
        ]
        return np.concatenate(misses)[:, 0]

    def _packed(self, blocks: Floats) -> Floats:
        return np.asarray((blocks / self._units)[self._has_row])

    def _unpacked(self, unknowns: Floats) -> Floats:
        """Return the four blocks of some `unknowns` in their own units, with zeros for the rest."""
        blocks = np.zeros((*self._has_row.shape, unknowns.shape[1]))
        blocks[self._has_row] = unknowns
        return np.asarray(blocks * self._units)
