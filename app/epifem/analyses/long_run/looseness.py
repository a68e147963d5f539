"""Reporting the errors that no mesh removes.

An eigensolver in a cluster, or Newton's method among noise, may have to accept a looser residual.
Very fast diffusion brings rounding, or the error of its ceiling. A finer mesh is no cure for these,
and a comparison of meshes need not show them. So they take no part in the refinement, and are
added to the estimate afterwards.
"""

from dataclasses import replace

import numpy as np

from epifem.arrays import Floats
from epifem.fem.system import System
from epifem.refinement.accuracy import Refined
from epifem.refinement.problem import Problem

# Where there is no estimate to add it to, an error above this share of the accuracy is a warning.
_NOTICEABLE_SHARE = 0.01
# The relative distance from the well-mixed limit is about this many times rate × length² / D. It
# is 1/12 for a rate that is all on one half of an interval, and more in a habitat with narrows.
_UNMIXED = 0.1


def with_looseness[T](refined: Refined[T], looseness: float, accuracy: float) -> Refined[T]:
    """Add a solver's relative error, its `looseness`, to that of a `refined` solve.

    There is a warning if that is what spoils the `accuracy`, or if the error is not estimated.
    """
    if refined.error is None:
        error = None
        needs_warning = looseness > _NOTICEABLE_SHARE * accuracy
    else:
        error = refined.error + looseness
        needs_warning = error > accuracy and looseness > _NOTICEABLE_SHARE * accuracy
    if not needs_warning:
        return replace(refined, error=error)
    warning = (
        "A solver had to accept a looser residual than its tolerance, or the rounding of very fast "
        f"diffusion. That may add a relative error of {looseness:.1e}."
    )
    return replace(refined, error=error, shortfall=(*refined.shortfall, warning))


def ceiling_error(problem: Problem, system: System, amounts: Floats) -> float:
    """Estimate the relative error of a `problem`'s ceiling on diffusion, if it has one. Collective.

    The ceiling was chosen for the rates at the start. Those that count are the rates of the
    `system` at its equilibrium `amounts`.
    """
    if not problem.diffusion_ceiling:
        return 0.0
    slopes = system.linearise(problem.regime.t, amounts).blocks.diagonal()
    slopes = np.where(system.is_fixed | ~np.isfinite(slopes), 0.0, np.abs(slopes))
    rate = (system.sums(slopes) / [region.measure for region in system.regions]).max()
    return float(_UNMIXED * rate * problem.habitat.extent**2 / problem.diffusion_ceiling)
