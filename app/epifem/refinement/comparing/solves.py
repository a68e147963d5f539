"""The solves of one refinement: those to reuse, and the failures that no finer mesh will cure."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from epifem.errors import MeshTooCoarse, NumericalError
from epifem.refinement.comparing.quantities import Outcome, QuantitiesOfInterest
from epifem.refinement.meshes import Resolution

# Richardson extrapolation compares a mesh with this many coarser ones.
COARSER_MESHES = 2
# Refinement gives up once the solve has failed on this many meshes.
_MOST_FAILURES = 4
# It also gives up if the solve fails on two successive meshes at times within this share.
_SAME_FAILURE = 0.01

type ByLevel = dict[float, QuantitiesOfInterest]  # with the coarsest first


class Solves[T: Outcome]:
    """The solves of one refinement, whose quantities of interest are remembered for reuse.

    Args:
        solve: The analysis at one resolution.
        finest: The last level of the mesh that may be used.
    """

    def __init__(self, solve: Callable[[Resolution], T], finest: int) -> None:
        self._solve = solve
        self._finest = finest
        self._quantities: dict[Resolution, QuantitiesOfInterest] = {}
        self._failures: dict[float, NumericalError] = {}  # by level

    def attempt(self, resolution: Resolution) -> T | None:
        """Solve, or return None if that fails in a way that a finer mesh may cure."""
        try:
            outcome = self._solve(resolution)
        except NumericalError as failure:
            self._failures[resolution.level] = failure
            if failure.is_incurable or self._is_hopeless(resolution.level):
                raise
            return None
        # A candidate that is not accurate enough serves as a coarser solve in the next round.
        self._quantities[replace(resolution, is_candidate=False)] = outcome.quantities
        return outcome

    def require(self, resolution: Resolution) -> QuantitiesOfInterest:
        """Return the quantities of a solve for which no other can stand in. A failure is raised."""
        if resolution not in self._quantities:
            self._quantities[resolution] = self._solve(resolution).quantities
        return self._quantities[resolution]

    def on_levels(self, resolution: Resolution, levels: Sequence[float]) -> ByLevel:
        """Return the quantities of solves like that of a `resolution`, but on some other `levels`.

        The meshes must follow each other, so one on which the solve fails ends the use of those
        below it.
        """
        sequence: ByLevel = {}
        for level in levels:
            coarse = replace(resolution, level=level)
            if coarse not in self._quantities and level not in self._failures:
                self.attempt(coarse)
            if coarse in self._quantities:
                sequence[level] = self._quantities[coarse]
            else:
                sequence.clear()
        return sequence

    def made_below(self, resolution: Resolution) -> ByLevel:
        """Return the solves so far that differ from a `resolution` only by a lower level."""
        return {
            made.level: quantities
            for made, quantities in self._quantities.items()
            if made.level < resolution.level and replace(made, level=resolution.level) == resolution
        }

    def _is_hopeless(self, level: float) -> bool:
        """Say whether the failure on a level is one that no finer mesh will cure."""
        if level == self._finest:
            return True
        unexplained = {k: f for k, f in self._failures.items() if not isinstance(f, MeshTooCoarse)}
        if level not in unexplained:
            return False
        if len(unexplained) >= _MOST_FAILURES:
            return True
        failure, earlier = unexplained[level], unexplained.get(math.ceil(level) - 1)
        if earlier is None:
            return False
        # A failure at the same time on two meshes belongs to the model, as a blow-up does.
        # So do two failures that have no time, such as those of an eigenvalue solver.
        return math.isclose(earlier.time or 0, failure.time or 0, rel_tol=_SAME_FAILURE)
