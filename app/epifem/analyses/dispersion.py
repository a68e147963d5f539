"""The growth rate s(k) of an outbreak that falls off as exp(−k x), and the least of s(k)/k."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from epifem.analyses.accuracy import Resolution
from epifem.analyses.disease_free import disease_free_state
from epifem.analyses.meshing import Meshes
from epifem.analyses.periodic_threshold import SmallOutbreak, periodic_threshold
from epifem.analyses.threshold import Threshold, invasion_of, steady_threshold
from epifem.arrays import Floats
from epifem.fem.faults import require_usable
from epifem.fem.system import System
from epifem.solvers.shooting import period_grid
from epifem.study.section import Section

_DOUBLINGS = 30


class Dispersion:
    """s(k) on one mesh of a section. k and the `diffusion` are those on the reference habitat."""

    def __init__(self, section: Section, meshes: Meshes, resolution: Resolution) -> None:
        self.section, self.regime, self._meshes = section, meshes.long_run, meshes
        self._tolerance = resolution.tolerance
        self._space = meshes.space(resolution.level, resolution.degree)
        self._known: dict[float, Threshold] = {}
        model, t = section.study.model, self.regime.t
        with System(model, self._space) as system:
            self.state = disease_free_state(system, meshes, self._tolerance)
            self._grid = self.regime.period and period_grid(system, self.regime, self._tolerance)
            rows = [row for row, c in enumerate(model.compartments) if c.infected]
            require_usable(system, t, system.amounts(t, self.state.at(t)), rows)
            spreads = system.own_formulas([section.along[name][0] for name in model.names])
            self.diffusion = max(
                float(system.peaks(spreads.values(s, self.state.at(s)))[rows].max())
                / system.rho(s) ** 2
                for s in self.regime.times
            )
        self.is_stepped = bool(self._grid or self.state.is_stepped)

    def everyone(self) -> Floats:
        """The disease-free densities, also of the compartments that an invasion does not need."""
        with System(self.section.study.model, self._space) as system:
            state = disease_free_state(system, self._meshes, self._tolerance, everyone=True)
            return state.at(self.regime.t)

    def at(self, k: float) -> Threshold:
        """The growth rate and the mode."""
        if k not in self._known:
            with (
                System(self.section.leaning(k), self._space) as system,
                invasion_of(system) as invasion,
            ):
                if self._grid:
                    outbreak = SmallOutbreak(invasion, self.state)
                    found = periodic_threshold(
                        outbreak,
                        self._grid,
                        self.regime,
                        self._tolerance,
                        self._meshes.carry,
                        False,
                    )
                else:
                    invasion.move_to(self.regime.t, self.state.at(self.regime.t))
                    found = steady_threshold(invasion, False)
            self._known[k] = found
        return self._known[k]


@dataclass(frozen=True)
class Least:
    """The least speed, and the decay rate that has it. There is none if nothing spreads."""

    speed: float
    decay_rate: float | None


def least_speed(rate: Callable[[float], float], guess: float, is_near: bool, noise: float) -> Least:
    """The minimum of s(k)/k over k > 0, for a convex s with s(0) > 0 and some relative noise."""
    from scipy.optimize import minimize_scalar  # slow to import

    def speed(z: float) -> float:
        return rate(math.exp(z)) / math.exp(z)

    z, step = math.log(guess), 0.03 if is_near else 0.7
    below, above = z - step, z + step
    for _ in range(_DOUBLINGS):
        step = min(2 * step, 1.0)
        if speed(below) <= speed(z):
            below, z, above = below - step, below, z
        elif speed(above) <= speed(z):
            below, z, above = z, above, above + step
        else:
            break
    else:
        return Least(0.0, None)
    width = 30 * math.sqrt(noise)
    z = minimize_scalar(speed, bounds=(below, above), options={"xatol": width / 10}).x
    # Near the minimum the values differ by less than their noise, so a parabola places it.
    low, middle, high = (speed(z + side * width) for side in (-1, 0, 1))
    vertex = z - width * (high - low) / max(2 * (high - 2 * middle + low), 1e-300)
    if abs(vertex - z) < width and speed(vertex) <= middle + noise * abs(middle):
        z = vertex
    return Least(speed(z), math.exp(z))
