"""Which method adaptive steps are taken by.

BDF takes one solve a step and the DIRK takes ten, so BDF is the default. It loses in two cases.
After each jump or kink it must work its way up from a tiny step, so on a daily series it does
little else. And at order 5 it is unstable near the imaginary axis, where strong drift has its
eigenvalues, so its steps stay short however smooth the solution is. The first case is told by
counting steps, and the second by trying one long step of the DIRK now and then.

Short stretches go to the IMEX method first, whose steps cost a tenth of the DIRK's. If what that
takes explicitly is stiff, it needs too many, and gives way to the DIRK for good.

Before all that, a rival may run for as long as it is cheaper than BDF (race.py).
"""

import math

from epifem.model.model import Model
from epifem.model.terms import Drift
from epifem.solvers.time.methods.race import Method, Race, Stride

# Short stretches call for a one-step method only while this many are still to come.
_MANY_STRETCHES = 16
# A stretch is short if BDF takes at most this many times the steps in which it gets up to speed,
# given that they grow by this factor.
_SHORT_STRETCH = 2
_BDF_GROWTH = 1.2
# The DIRK gives a stretch back to BDF after this many steps.
_MOST_STEPS_IN_STRETCH = 8
# The IMEX method gives one to the DIRK after this many.
_MOST_IMEX_STEPS_IN_STRETCH = 24

# Under drift the first trial comes after this many steps of BDF, and each wait is this many times
# the last. Sooner finds the limit of stability earlier, and wastes more solves where there is none.
_FIRST_WAIT = 150
_WAIT_GROWTH = 1.5
# A trial is this many times as long as BDF's step. The DIRK pays while its steps are
# the second multiple.
TRIAL_GAIN = 20
_LEAST_GAIN = 10


class MethodChoice:
    """The counts of steps by which a method is chosen, for a `model` and a `tolerance`.

    It is local, and decides alike on all ranks. The IMEX method is open to it if it `has_imex`,
    and any `race` says when a rival takes the place of BDF.

    Attributes:
        method: The method that it has last chosen.
    """

    def __init__(self, model: Model, tolerance: float, has_imex: bool, race: Race | None) -> None:
        self.method = race.leader if race else Method.BDF
        self._race = race
        self._has_imex = has_imex
        terms = (term for compartment in model.compartments for term in compartment.terms)
        has_drift = any(isinstance(term, Drift) and term.acts() for term in terms)
        # The first step of BDF is about the root of the tolerance, in the solution's own time.
        self._short_stretch = _SHORT_STRETCH * -math.log(tolerance, _BDF_GROWTH) / 2
        self._steps_in_stretch = 0
        self._wait = self._steps_to_trial = _FIRST_WAIT if has_drift else math.inf
        self._least_size: float | None = None  # at which a method that has won a trial still pays

    @property
    def race(self) -> Race | None:
        """The race, if the present method is in it."""
        return None if self.method in (Method.DIRK, Method.IMEX) else self._race

    @property
    def is_rival(self) -> bool:
        """Whether the present method is the rival in the race."""
        return self.method in (Method.ROCK, Method.FRESH_IMEX)

    def count_step(self, stride: Stride) -> None:
        """Take note of one more step."""
        if self.race:
            self.race.count_step(stride)
        self._steps_in_stretch += 1
        self._steps_to_trial -= 1

    def start_stretch(self, stretches_left: int) -> bool:
        """Take note of a new stretch, and say whether BDF should give it to a one-step method."""
        was_short = 0 < self._steps_in_stretch <= self._short_stretch
        self._steps_in_stretch = 0
        if not (self.method is Method.BDF and was_short and stretches_left >= _MANY_STRETCHES):
            return False
        self.method = Method.IMEX if self._has_imex else Method.DIRK
        return True

    def is_trial_due(self) -> bool:
        """Say whether BDF should let the DIRK try the next step."""
        return self._steps_to_trial <= 0

    def judge_trial(self, size: float, usual_size: float) -> bool:
        """Say whether a trial step of some `size` has beaten those of BDF, of the `usual_size`."""
        self._wait *= _WAIT_GROWTH
        self._steps_to_trial = self._wait
        self._least_size = _LEAST_GAIN * usual_size if size >= _LEAST_GAIN * usual_size else None
        self.method = Method.BDF if self._least_size is None else Method.DIRK
        return self.method is Method.DIRK

    def gives_way(self, next_size: float) -> bool:
        """Say whether the method, which proposes `next_size`, should give way within a stretch."""
        if self.race and self.race.leader is not self.method:
            self.method, self._steps_to_trial = self.race.leader, self._wait
            return True
        if self.method is Method.IMEX and self._steps_in_stretch >= _MOST_IMEX_STEPS_IN_STRETCH:
            self.method, self._has_imex, self._steps_in_stretch = Method.DIRK, False, 0
            return True
        if self.method is not Method.DIRK or self._steps_in_stretch < _MOST_STEPS_IN_STRETCH:
            return False
        if self._least_size is not None and next_size >= self._least_size:
            return False
        self.method, self._least_size = Method.BDF, None
        self._steps_to_trial = self._wait
        return True
