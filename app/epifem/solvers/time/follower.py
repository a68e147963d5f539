"""Tolerances for each unknown by itself, which follow a population into a deep trough.

The usual absolute tolerance is one number for each compartment, so what falls far below it has no
correct digits. Here an unknown that has been populated is held to its own size instead, down to the
least floating-point numbers. That takes about 17 steps for each tenfold fall, so it is done only
for a run that is known to need it.

Land that was never populated keeps the usual tolerance, since the far tail of a spreading
population rises too steeply to follow. So does an unknown that is being filled from elsewhere.
Both are taken up if the steps become too long for the growth of the trace that they hold.
"""

import numpy as np

from epifem.arrays import Floats, Mask
from epifem.fem.system import System
from epifem.solvers.time.local_growth import LocalGrowth
from epifem.solvers.time.tolerances import LEAST_TOLERANCE, Tolerances

# An unknown is populated above this share of its compartment's present peak. Less would take the
# far tail of a spreading population for one.
_POPULATED = 1e-6
# It must also be this many times the compartment's deepest undershoot, which tells how large the
# ripples ahead of a front are. That level is at most this share of the peak, for signed quantities.
_ABOVE_RIPPLES = 10
_SURELY_POPULATED = 0.1
# An unknown is being filled from elsewhere if it rises this many times faster than any reaction has
# acted. More follows it for longer, with steps as short as its rise.
_FILLING = 30
# A trace is taken up once it grows by this many e-folds in a step. Shorter steps get it right,
# although they do not control its error.
_LEAST_GROWTH = 0.25
# It is let go once it grows by fewer than this many. It is then held back only by the noise of
# neighbours that are not followed, and would stall the steps.
_NO_GROWTH = 1e-3


def populated(system: System, amounts: Floats) -> Mask:
    """Return which unknowns are a fair share of their compartment's peak, by rows. Collective."""
    lowest, highest = system.ranges(amounts)
    peaks = np.maximum(-lowest, highest)
    levels = np.clip(-_ABOVE_RIPPLES * lowest, _POPULATED * peaks, _SURELY_POPULATED * peaks)
    return np.asarray(np.abs(amounts).reshape(system.shape) > levels[:, None])


class Follower:
    """The tolerances of each unknown, for a run that starts from the state `amounts`.

    They are never above the `usual` ones of each compartment.

    Attributes:
        is_followed: Which unknowns are held to their own size, with a row for each compartment.
        is_trace: Which of those are followed only for their growth, and have not been populated.
        floors: The part of each tolerance that is owed to rounding and to underflow.
        fastest_reaction: The greatest rate at which a reaction has changed its own compartment.
    """

    def __init__(self, usual: Tolerances, amounts: Floats) -> None:
        self._usual = usual
        self._system = usual.system
        self._growth = LocalGrowth(self._system)
        self._last_time = np.inf
        self._last_magnitudes = self._last_sizes = np.abs(amounts).reshape(self._system.shape)
        self.is_followed: Mask = self._last_magnitudes > 0
        self.is_trace: Mask = np.zeros(self._system.shape, bool)
        self.floors = np.full(self._system.shape, LEAST_TOLERANCE)
        self.fastest_reaction = 0.0

    def absolute(
        self, t: float, clock: float, amounts: Floats, baselines: Floats, step: float, usual: Floats
    ) -> Floats:
        """Return each unknown's tolerance for the next step, by rows. Collective.

        `usual` is what `Tolerances.absolute` has returned for the other arguments.
        """
        system = self._system
        magnitudes = np.abs(amounts).reshape(system.shape)
        diagonal = system.jacobian.blocks.diagonal()
        reactions = system.peaks(np.where(system.is_fixed | ~np.isfinite(diagonal), 0.0, diagonal))
        self.fastest_reaction = max(self.fastest_reaction, float(reactions[~system.is_tally].max()))
        sizes = self._sizes(magnitudes, diagonal + system.jacobian.sparse_diagonal(), step)

        rise = np.zeros(system.shape)
        if t > self._last_time:
            rise = (magnitudes - self._last_magnitudes) / (t - self._last_time)
        is_populated = populated(system, amounts)
        self._follow_traces(is_populated, step)
        self.is_followed &= rise <= _FILLING * self.fastest_reaction * self._last_sizes
        self.is_followed |= is_populated
        self.is_followed &= magnitudes > 0
        self.is_followed[system.is_tally | system.is_land] = False
        self._last_time = t
        self._last_magnitudes = magnitudes
        self._last_sizes = sizes

        rounding = system.nodal_rounding(clock, amounts, baselines)
        self.floors = self._usual.for_sizes(0.0, rounding, 0.0, t, step)
        own = self._usual.for_sizes(sizes, rounding, np.maximum(-rise, 0.0), t, step)
        return np.where(self.is_followed, np.minimum(own, usual[:, None]), usual[:, None])

    def _follow_traces(self, is_populated: Mask, step: float) -> None:
        """Take up the traces that outgrow a `step`, and let go of those that hardly grow in it."""
        self.is_trace &= self.is_followed & ~is_populated
        if self.is_trace.any():
            is_growing = self._growth.exceeds(_NO_GROWTH / step, ~is_populated)
            self.is_followed &= is_growing | ~self.is_trace
        is_new = self._growth.exceeds(_LEAST_GROWTH / step, ~is_populated) & ~self.is_followed
        self.is_followed |= is_new
        self.is_trace |= is_new

    def _sizes(self, magnitudes: Floats, diagonal: Floats, step: float) -> Floats:
        """Return each unknown's magnitude, plus what its neighbours and others give it in a step.

        This is one Jacobi sweep of an implicit Euler step, for a Jacobian with this `diagonal`.
        It keeps a size for an unknown that passes through zero among others that do not.
        """
        inflow = -diagonal * magnitudes
        self._system.jacobian.add_product(magnitudes.ravel(), inflow.ravel())
        gain = step * np.abs(inflow) / (1 + step * np.abs(diagonal))
        return np.maximum(magnitudes + np.where(np.isfinite(gain), gain, 0.0), LEAST_TOLERANCE)
