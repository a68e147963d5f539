"""Which level of the mesh a refinement tries next.

Halving the cells of a plane makes a solve about seven times dearer, so a whole halving often
overshoots. A *short* ladder has half levels too, whose cells are two thirds the size of those of
the level below. It tries the level 1 at once. If that agrees well with the level 0, the level ½ is
the third mesh that an estimate needs. Later, it takes a half level if that promises to be enough.
"""

import math

from epifem.geometry.mesh.mesh import divisions_at
from epifem.refinement.comparing.solves import COARSER_MESHES
from epifem.refinement.meshes import Meshes

# This level lies between the first two, and only serves to confirm them.
BETWEEN = 0.5
# It must have this many times the nodes of the first. Fewer would tell little that is new.
_LEAST_GROWTH = 1.2


class Ladder:
    """The levels of some `meshes` that one refinement climbs. Its methods are collective.

    It is short if it `may_be_short` and the meshes allow that.

    Attributes:
        finest: The last level that may be used.
    """

    def __init__(self, meshes: Meshes, may_be_short: bool) -> None:
        self._meshes = meshes
        self.finest = meshes.finest
        self._is_short = may_be_short and self.finest >= COARSER_MESHES and meshes.has_half_levels
        first_candidate = 1 if self._is_short else min(COARSER_MESHES, self.finest)
        self._levels: list[float] = [*range(first_candidate + 1)]

    @property
    def level(self) -> float:
        """The level of the present candidate."""
        return self._levels[-1]

    @property
    def below(self) -> list[float]:
        """The levels with which it is compared, coarsest first."""
        return self._levels[-1 - COARSER_MESHES : -1]

    @property
    def is_at_top(self) -> bool:
        """Whether no finer level may be used."""
        return self.level == self.finest

    @property
    def is_early(self) -> bool:
        """Whether the candidate has only one level below it, although finer ones are allowed."""
        return len(self.below) < COARSER_MESHES and not self.is_at_top

    @property
    def has_half_step(self) -> bool:
        """Whether the next level may be a half level."""
        is_whole = self.level == math.floor(self.level)
        return (
            self._is_short
            and is_whole
            and self._meshes.habitat.divides_in_thirds(self._meshes.first)
        )

    @property
    def hoped_order(self) -> int:
        """The order of convergence to expect, until one is observed. A coast holds it down."""
        study = self._meshes.study
        return 2 if study.inputs.land else 2 * study.solver.degree

    @property
    def room(self) -> float:
        """How many times smaller the cells may still become."""
        return divisions_at(self.finest) / divisions_at(self.level)

    def can_confirm(self) -> bool:
        """Tell whether there is a level ½, and it is really finer than the first mesh."""
        if self._meshes.habitat.is_meshed:
            return False
        first, between = (self._meshes.space(level).node_count for level in (0, BETWEEN))
        return between >= _LEAST_GROWTH * first

    def climb(self, by_half: bool = False) -> None:
        """Go on to the next whole level, or else `by_half` a level."""
        self._levels.append(self.level + 0.5 if by_half else math.floor(self.level) + 1)
