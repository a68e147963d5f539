"""Which unknowns hold a population that the steps no longer get right."""

import numpy as np

from epifem.arrays import Floats, Mask
from epifem.fem.system import System
from epifem.solvers.time.follower import populated
from epifem.solvers.time.local_growth import LocalGrowth

# Digits are lost while the error may be this share of the quantity. Less also takes in shallower
# troughs, which the usual steps get nearly right for half the work.
LOST = 1e-3
# A step over which a small quantity grows by this many e-folds is too long for it. Shorter steps
# get it right, although they do not control its error.
UNRESOLVED_GROWTH = 0.4
# An unknown has fallen once it is below this share of the largest population that it has held.
# More would take the ripples of a coarse mesh for troughs.
_FALLEN = 1e-2


class Falls:
    """The history of each unknown of a `system`, from the state `initial`.

    `growth` tests that system's Jacobian.

    Attributes:
        held: The largest population that each unknown has held, by rows.
    """

    def __init__(self, system: System, growth: LocalGrowth, initial: Floats) -> None:
        self._system = system
        self._growth = growth
        self.held = np.abs(initial).reshape(system.shape)  # an initial value is never a ripple

    def lost(self, amounts: Floats, tolerances: Floats, size: float) -> Mask:
        """Take in the state after a step of some `size`, and return its lost unknowns. Collective.

        They are those that are drowned in the `tolerances`, and have either fallen there or grow
        too fast for the step. The leading edge of a front is neither.
        """
        magnitudes = np.abs(amounts).reshape(self._system.shape)
        np.maximum(self.held, magnitudes, out=self.held, where=populated(self._system, amounts))
        is_small = drowned(self._system, amounts, tolerances)
        has_fallen = is_small & (magnitudes < _FALLEN * self.held)
        return np.asarray(has_fallen | self._growth.exceeds(UNRESOLVED_GROWTH / size, is_small))


def drowned(system: System, amounts: Floats, errors: Floats) -> Mask:
    """Return the unknowns of a state of which some `errors` are a fair share. It is local.

    What is exactly zero has been emptied, and has not faded.
    """
    magnitudes = np.abs(amounts).reshape(system.shape)
    return np.asarray(
        system.is_population[:, None] & (magnitudes > 0) & (errors > LOST * magnitudes)
    )
