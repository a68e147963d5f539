"""The watch for Turing patterns that are too fine for the cells.

Such a pattern grows out of a smooth state, so no cell need be rough. On a mesh that cannot hold its
waves it simply never forms. They are found in the dispersion relation instead, as waves that
outgrow both the longest and the shortest ones.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from epifem.arrays import Floats
from epifem.fem.system import System
from epifem.parallel import largest
from epifem.refinement.watching.length_scales import freeze
from epifem.refinement.watching.rough import Cells

# The dispersion relation is read at about this many nodes. More would notice a smaller patch.
_SAMPLE_NODES = 24
# The wave numbers that are tried, times the size of the largest cell.
_WAVE_NUMBERS = 2 ** np.arange(0.5, 16, 0.5)
# Waves this many times shorter than any that the reactions could drive stand for the shortest.
_FAR_SHORTER = 1000
# A pattern can form once a wave has gained this many e-foldings on the longest and the shortest.
_LEAST_GAIN = 2.0
# A state that varies by less than this share is uniform. Only rounding could start a pattern in it.
_UNIFORM = 1e-12


class Patterns:
    """The gains of waves in the compartments `rows` of a `system`, which live in the field."""

    def __init__(self, system: System, rows: Sequence[int]) -> None:
        self._system, self._rows = system, list(rows)
        compartments = [system.model.compartments[row] for row in rows]
        follows_signal = any(c.follows_signal for c in compartments)
        # Equal diffusion, with nothing else, only ever damps a wave.
        self._can_form = follows_signal or len({c.diffusivity for c in compartments}) > 1
        self._gains = np.zeros(len(_WAVE_NUMBERS))

    def see(self, t: float, densities: Floats, duration: float) -> tuple[int, float] | None:
        """Add what waves gain in a `duration`, at the `densities` of a time `t`. Collective.

        Once a pattern can form, return the compartment that diffuses least, and the wave number.
        """
        system = self._system
        if not self._can_form:
            return None
        lowest, highest = system.ranges(densities)[:, self._rows]
        if (highest - lowest <= _UNIFORM * np.abs(highest)).all():
            return None
        nodes = slice(None, None, system.space.node_count // _SAMPLE_NODES + 1)
        frozen = freeze(
            system.model, self._rows, t, system.space.points[nodes], densities[:, nodes]
        ).without_past(system.is_memory[self._rows])
        diffusivities = largest(system.comm, frozen.diffusivities.max(axis=0, initial=0.0))
        if not diffusivities.any():
            return None
        slowest = int(np.where(diffusivities > 0, diffusivities, np.inf).argmin())
        # No wave is driven whose damping exceeds the norm of the Jacobian, times the factor by
        # which cross-diffusion may outweigh diffusion.
        norm = largest(system.comm, np.abs(frozen.jacobians).sum(axis=-1).max(initial=0.0))
        crossed = largest(system.comm, np.abs(frozen.crossed).max(initial=0.0))
        norm *= 1 + crossed / diffusivities[slowest]
        highest_driven = np.sqrt(norm / diffusivities[slowest])
        tried = self._wave_numbers[self._wave_numbers < highest_driven]
        if not len(tried):
            return None
        longest, shortest, *growth = frozen.wave_growth(
            np.r_[0, _FAR_SHORTER * highest_driven, tried]
        )
        excess = growth - np.maximum(np.maximum(longest, shortest), 0)
        self._gains[: len(tried)] += duration * largest(system.comm, excess.max(axis=1, initial=0))
        if self._gains.max() < _LEAST_GAIN:
            return None
        return self._rows[slowest], float(self._wave_numbers[self._gains.argmax()])

    @cached_property
    def _wave_numbers(self) -> Floats:
        space = self._system.space
        return _WAVE_NUMBERS / largest(space.comm, Cells(space).sizes.max(initial=0.0))
