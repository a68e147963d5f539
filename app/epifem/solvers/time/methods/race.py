"""The race between BDF and a one-step *rival*, whose steps are cheaper on some systems.

Stabilised explicit steps are the rival where a rate costs little. On a line whose matrices follow
the state, the rival is the IMEX method with new factors for each step, since BDF would assemble
them for each iteration. The rival starts, and gives way for good once it is seen to cost more. A
rival that is held back by stiffness may not show it, so if its steps promise to be many, BDF is
given a trial. Costs are counted in evaluations of the rate and never timed, so all ranks and all
runs decide alike.
"""

import math
from enum import Enum, auto
from typing import NamedTuple

from epifem.fem.system import System
from epifem.formulas.symbols import varies_in_space, varies_in_time
from epifem.model.compartment import Role
from epifem.solvers.time.methods import rock_scheme as rock
from epifem.solvers.time.methods.rock import MOST_STAGES

# With fewer nodes than this, a rate's cost is mostly that of evaluating any functions of time.
_FEW_NODES = 5000
# At a looser tolerance, an IMEX step could carry a front far into land where its diffusion is
# explicit, and wreck it.
_LOOSEST_FOR_IMEX = 1e-5

# Beside its stages, an explicit step costs this much.
_EXPLICIT_OVERHEAD = 5
# A step of BDF costs this much on a line. In the plane it costs more by the second number times
# the root of its stiffness h |λ|, as the iterations grow, until factors hold it to the third.
_LEAST_BDF_COST, _BDF_COST_PER_ROOT, _GREATEST_BDF_COST = 11, 1.0, 35
# An IMEX step costs this many steps of BDF.
_IMEX_COST = 2.5
# For the same error, BDF takes this many steps for each of the rival's.
_BDF_STEPS_PER_STEP = 1.5
# It needs about this many to get up to speed.
_STEPS_TO_SPEED = 40
# The explicit method gives way once it has cost more than BDF would, in so many steps on end.
_DEAR_STEPS = 3
# It does not start if stability alone would need more steps than this.
_MOST_STABLE_STEPS = 500

# The pace is measured over laps of this many steps. It is steady if a lap covers less than this
# many times the time of the last one.
_LAP, _STEADY_GROWTH = 16, 1.3
# BDF gets a trial if the rival would need this many more steps. The first comes after at least the
# second number of steps, and each wait is the third times the last.
_MANY_STEPS, _FIRST_WAIT, _WAIT_GROWTH = 1000, 48, 8


class Method(Enum):
    """The methods of adaptive steps."""

    BDF = auto()
    DIRK = auto()
    IMEX = auto()
    FRESH_IMEX = auto()
    ROCK = auto()


class Stride(NamedTuple):
    """What is known of one step.

    Attributes:
        size: Its length.
        wanted: The length that the next could have, if it did not have to be stable.
        remaining: The time that is left in the run.
        radius: The spectral radius of the Jacobian if the step was explicit, and else zero.
    """

    size: float
    wanted: float
    remaining: float
    radius: float


def rival_for(system: System, tolerance: float) -> Method | None:
    """Return the method that may beat BDF on a `system` at a `tolerance`, if any. Collective."""
    model = system.model
    movement = [term for compartment in model.compartments for term in compartment.movement]
    coefficients = (model.explicit(formula) for term in movement for formula in term.formulas())
    is_reassembled = any(formula.has(*model.state) for formula in coefficients)
    formulas = [model.explicit(f) for _, f in model.formulas(Role.DYNAMICS | Role.GROWTH)]
    # A jump within a step can cancel in a rival's estimate of its error.
    if not system.jacobian.is_assembled or any(map(model.jumps_with_state, formulas)):
        return None
    if is_reassembled or any(term.follows_signal for term in movement):
        is_suited = system.space.dimension == 1 and tolerance <= _LOOSEST_FOR_IMEX
        return Method.FRESH_IMEX if is_suited else None
    # Each stage has a time of its own, at which fields and matrices would have to be made anew.
    # A boundary value that varies in time lowers the order of explicit steps.
    timed = list(filter(varies_in_time, formulas))
    if any(map(varies_in_space, timed)) or any(f.value.varies_in_time for f in system.fixed_nodes):
        return None
    return None if timed and system.space.node_count < _FEW_NODES else Method.ROCK


class Race:
    """The account of a `rival` against BDF, on a mesh of some `dimension`. It is local.

    Attributes:
        leader: The method that should take the next step.
    """

    def __init__(self, rival: Method, dimension: int) -> None:
        self.leader = self._rival = rival
        self._dimension = dimension
        self._is_over = False
        self._dear_steps = 0
        self._radius = 0.0
        self._wait = self._steps_to_trial = _FIRST_WAIT
        self._lap: list[tuple[float, float]] = []  # the length and the cost of each step
        self._last_span = 0.0
        self._pace_to_beat = 0.0  # which is the time that the rival covered for a unit of cost

    def concede(self) -> None:
        """Leave the rest of the run to BDF."""
        self.leader, self._is_over = Method.BDF, True

    def look_ahead(self, stiffness: float) -> None:
        """Concede if the rest of the run has too great a `stiffness` T |λ| for explicit steps."""
        if self._rival is Method.ROCK and stiffness > _MOST_STABLE_STEPS * rock.reach(MOST_STAGES):
            self.concede()

    def count_step(self, stride: Stride) -> None:
        """Take note of a step of the leader, and perhaps change the leader."""
        size, wanted, remaining, radius = stride
        if self._is_over:
            return
        if self.leader is Method.ROCK and self._is_dear(wanted * radius, remaining * radius):
            self.concede()
            return
        self._steps_to_trial -= 1
        self._radius = radius or self._radius
        self._lap.append((size, self._cost(self.leader, size * self._radius)))
        if len(self._lap) < _LAP:
            return
        span, cost = map(sum, zip(*self._lap, strict=True))
        is_steady = span < _STEADY_GROWTH * self._last_span
        self._lap, self._last_span = [], span
        if self.leader is Method.BDF:
            if span / cost > self._pace_to_beat:
                self.concede()
            elif is_steady:
                self._wait *= _WAIT_GROWTH
                self.leader, self._steps_to_trial, self._last_span = self._rival, self._wait, 0.0
        elif is_steady and self._steps_to_trial <= 0 and remaining > _MANY_STEPS * span / _LAP:
            self.leader, self._pace_to_beat, self._last_span = Method.BDF, span / cost, 0.0

    def _is_dear(self, stiffness: float, remaining_stiffness: float) -> bool:
        """Say whether explicit steps of some `stiffness` have cost more than BDF would, for long.

        They are kept near the end of a run, where BDF would not make up for its slow start.
        """
        of_bdf = self._cost(Method.BDF, stiffness / _BDF_STEPS_PER_STEP)
        loss = self._cost(Method.ROCK, stiffness) - _BDF_STEPS_PER_STEP * of_bdf
        is_dear = loss * remaining_stiffness > _STEPS_TO_SPEED * of_bdf * stiffness
        self._dear_steps = self._dear_steps + 1 if is_dear else 0
        return self._dear_steps >= _DEAR_STEPS

    def _cost(self, method: Method, stiffness: float) -> float:
        """Return the cost of covering a time of some `stiffness` h |λ|, in one step if possible."""
        if method is Method.ROCK:
            steps = max(stiffness / rock.reach(MOST_STAGES), 1)
            return steps * (rock.stages_to_reach(stiffness / steps) + _EXPLICIT_OVERHEAD)
        if method is Method.FRESH_IMEX:
            return _IMEX_COST * _LEAST_BDF_COST
        iterating = _BDF_COST_PER_ROOT * math.sqrt(stiffness) if self._dimension == 2 else 0.0
        return min(_LEAST_BDF_COST + iterating, _GREATEST_BDF_COST)
