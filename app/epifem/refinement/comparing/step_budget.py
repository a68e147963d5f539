"""The tolerance of a refinement's time steps, which is tightened until their error is small."""

import math
from dataclasses import replace

from epifem.refinement.comparing.estimates import (
    estimate_time_error,
    is_resolved,
    least_space_error,
)
from epifem.refinement.comparing.quantities import Outcome, QuantitiesOfInterest
from epifem.refinement.comparing.solves import COARSER_MESHES, ByLevel, Solves
from epifem.refinement.meshes import Resolution
from epifem.study.settings import TIGHTEST_TOLERANCE

# The time steps may use this share of the accuracy. Less means more steps, and more a finer mesh.
_TIME_SHARE = 0.25
# The first tolerance is at most this share of the accuracy, since the steps' errors add up.
_FIRST_TOLERANCE_SHARE = 1e-3
# The tolerance falls by this many decades for each by which the time error is too large. More than
# 1 costs steps, but saves rounds where the error falls more slowly than the tolerance.
_DECADES_PER_DECADE = 1.2
# It falls by at most this many decades at once, in case the error was overstated.
_MOST_DECADES = 3
# It is tightened again only if the last tightening cut the time error by this factor.
_LEAST_IMPROVEMENT = 1.5
# Two solves count as stepped alike if the shares of their time under rivals of BDF are this close.
_SAME_SHARE = 0.05


class StepBudget:
    """The tolerance of the time steps, which starts at the `first`, for some `accuracy`.

    The mesh may be refined up to the level `finest`.

    Attributes:
        budget: The error that the steps may have.
        tolerance: Their present tolerance.
        error: Their error, as it was last estimated. Until then it is 1.
        kind: What kind of steps they are, as in `QuantitiesOfInterest`.
    """

    def __init__(self, first: float, accuracy: float, finest: int) -> None:
        self._accuracy, self._finest = accuracy, finest
        self.budget = _TIME_SHARE * accuracy
        self.tolerance = max(min(first, _FIRST_TOLERANCE_SHARE * accuracy), TIGHTEST_TOLERANCE)
        self.error, self.kind = 1.0, "adaptive"
        self._is_settled = self._shuns_rivals = False
        self._rival_share = 0.0  # of the solve that has that error
        self._error_to_beat = math.inf  # the last one that was over the budget
        self._least_level: float = 0  # below which the meshes are known to miss something

    def tighten[T: Outcome](self, solves: Solves[T], at: Resolution, coarser: ByLevel) -> bool:
        """Estimate the error `at` a resolution, and say whether that has changed the tolerance."""
        if not self._is_settled:
            at = replace(at, shuns_rivals=self._shuns_rivals)
            self.error, measured = estimate_time_error(
                solves, at, coarser, self._least_level, self.budget
            )
            self.kind, self._rival_share = measured.steps, measured.rival_share
            # A finer mesh has about the time error of one that resolves the solution.
            self._is_settled = self.error <= self.budget and is_resolved(coarser)
        if self._can_wait(at, coarser):
            return False
        is_improving = self.error < self._error_to_beat / _LEAST_IMPROVEMENT
        self._error_to_beat = math.inf if self.error <= self.budget else self.error
        if not (self.kind == "adaptive" and self.error > self.budget and is_improving):
            return False
        self.tolerance = _tightened(self.tolerance, excess=self.error / self.budget)
        return True

    def tighten_for[T: Outcome](
        self, candidate: QuantitiesOfInterest, solves: Solves[T], at: Resolution, coarser: ByLevel
    ) -> bool:
        """Do as `tighten` does, but by BDF, if a `candidate` has used that more than was measured.

        A fine mesh may be too stiff for the explicit steps of a coarse one, which err less.
        """
        if candidate.rival_share >= self._rival_share - _SAME_SHARE:
            return False
        self._shuns_rivals, self._is_settled = True, False
        return self.tighten(solves, at, coarser)

    def _can_wait(self, at: Resolution, coarser: ByLevel) -> bool:
        """Tell whether the solve `at` a resolution is too coarse to be the last, with any steps.

        The error of the steps is erratic on such meshes, and is better judged on later ones.
        """
        if len(coarser) < COARSER_MESHES or at.level == self._finest:
            return False
        return least_space_error(coarser, at.degree) > max(self._accuracy, self.error)

    def forget_below(self, level: float) -> None:
        """Measure the error anew, on no mesh that is coarser than some `level`."""
        self._least_level, self._is_settled = level, False


def _tightened(tolerance: float, excess: float) -> float:
    """Lower a tolerance by whole decades, to cure a time error of `excess` times its budget."""
    decades = min(math.ceil(_DECADES_PER_DECADE * math.log10(excess)), _MOST_DECADES)
    return float(max(tolerance / 10**decades, TIGHTEST_TOLERANCE))
