"""The features of a study's formulas that are narrower than the cells of its last mesh."""

import numpy as np

from epifem.fem.space.probes import least_around
from epifem.fem.space.space import Space
from epifem.keys import dotted
from epifem.refinement.meshes import Resolution
from epifem.refinement.problem import Problem
from epifem.refinement.watching.needs import LINEAR_CELLS_PER_CUBIC, Cause, Need
from epifem.refinement.watching.rough import Cells

# A feature is lost in a cell of this many times the size that a first mesh would give it. Less
# warns also of features that the nodes see, if coarsely.
_LOST = 2.0


def formula_needs(
    problem: Problem, resolution: Resolution, space: Space | None = None
) -> tuple[Need, ...]:
    """Return the need of the feature that is most lost at a `resolution`, if any. Collective.

    The cells are those of the problem's own meshes, unless a `space` is given.
    """
    features = [feature for feature in problem.features.steep if len(feature.spots)]
    if not features:
        return ()
    space = space or problem.meshes.space(resolution.level, resolution.degree)
    spots = np.concatenate([feature.spots for feature in features])
    cell_sizes = least_around(space, Cells(space).sizes, spots[:, :-1])
    sizes = spots[:, -1] / (LINEAR_CELLS_PER_CUBIC if space.degree == 1 else 1)
    excesses = np.where(np.isfinite(cell_sizes), cell_sizes / sizes, 0.0)  # or outside the habitat
    worst = int(excesses.argmax())
    if excesses[worst] <= _LOST:
        return ()
    keys = [feature.key for feature in features for _ in feature.spots]
    place = spots[worst, :-1]
    return (Need(Cause.FORMULA, dotted(keys[worst]), place, cell_sizes[worst], sizes[worst]),)
