"""Advancing a system in time, across its events and the jumps in its coefficients.

A method of high order needs a smooth solution, and BDF also remembers its last steps. So time is
cut at every event and jump into smooth stretches, and the method starts afresh in each. Within a
stretch, the method's control of the error proposes each step's length. The stepper shortens it so
as to land on the stops and to see what a long step would miss, and gives up on a run that gets
nowhere. It takes a one-step method wherever that is cheaper than BDF (method_choice.py).
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from epifem.arrays import TINY, Floats
from epifem.errors import NumericalError
from epifem.fem.faults import require_usable
from epifem.fem.system import System
from epifem.formulas.symbols import SAME_TIME
from epifem.solvers.linear.options import has_solver_options, is_given, is_small
from epifem.solvers.time.follower import Follower
from epifem.solvers.time.methods.imex import ImexIntegrator
from epifem.solvers.time.methods.integrator import Integrator
from epifem.solvers.time.methods.method_choice import TRIAL_GAIN, MethodChoice
from epifem.solvers.time.methods.race import Method, Race, Stride, rival_for
from epifem.solvers.time.methods.rock import RockIntegrator
from epifem.solvers.time.methods.ts import BDF, ONE_STEP, PetscIntegrator
from epifem.solvers.time.pace import STEPS_PER_CHECK, Pace
from epifem.solvers.time.step_failure import step_failure
from epifem.solvers.time.tolerances import Tolerances
from epifem.solvers.time.windows import Windows

# The solves within a fixed step are at least this tight, so that the error is the step's own.
_FIXED_STEP_TOLERANCE = 1e-8
# A fixed step may be longer by this share to reach a stop, so that rounding adds no step.
_FIXED_STEP_OVERRUN = 1e-6

# A step's error is averaged over at most this many times the unknowns that do err. Less is nearer
# to the maximum norm. It takes a quarter more steps at a front, so it is kept for unchecked solves.
_MOST_DILUTION = 100
_MOST_UNCHECKED_DILUTION = 4

# The first and the longest step follow the error that a step is allowed, up to this error.
_LOOSEST_ERROR = 0.1
# A step is at most this share of the run, times this power of the allowed error. The bound lets
# the steps notice a source that sets in while all is at rest, and costs steps where none does.
_LONGEST_SHARE = 0.3
_LONGEST_POWER = 1 / 6
# A first step is shorter than the fastest rate calls for by this factor: more steps at the start,
# against a rejected one.
_FIRST_STEP_CAUTION = 3
# A first step is at least this share of t, so that its ends count as different times.
_SHORTEST_FIRST_STEP = 100 * SAME_TIME

# The run fails when a step must be shorter than this share of t, which is near the rounding of t.
_SHORTEST_STEP = 1e-14
# After a step longer than this share of t, a rate that had no value is not blamed for a failure.
_HEALTHY_STEP = 1e-6


@dataclass(frozen=True)
class Control:
    """How the steps are chosen.

    Attributes:
        tolerance: The relative error that an adaptive step may make.
        step: The length of fixed steps, or None for adaptive ones. Fixed steps are always by the
            DIRK, a one-step method, since BDF starts at first order.
        parts: The number of equal parts in which each fixed step is taken.
        one_step: Whether adaptive steps are by the DIRK, and not by BDF. With None the stepper
            chooses among all its methods as it goes.
        follows_troughs: Whether small populations keep their digits, however far they fall.
        is_unchecked: Whether the result is believed with no solve at another tolerance beside it.
        has_rivals: Whether the rivals of BDF may be chosen. They err less at one tolerance, so
            whoever estimates the error on another mesh must compare the `rival_time`.
    """

    tolerance: float
    step: float | None = None
    parts: int = 1
    one_step: bool | None = None
    follows_troughs: bool = False
    is_unchecked: bool = False
    has_rivals: bool = False


class Stepper:
    """A `system` that is stepped from the state `amounts` at the time t, as `control` says.

    Use it as a context manager, which frees its PETSc objects. Making it, stepping and `at` are
    collective.

    Attributes:
        t: The present time.
        steps: The number of steps so far.
        rival_time: The time that rivals of BDF have covered so far.
        stretch: A number that changes at each event and at each restart from a short step. Under
            BDF the solution is smooth between two states that have the same number.
        interpolates: Whether `at` can give the states within the last step.
        tolerances: The absolute tolerances, which also know each compartment's highest amount.
        follower: What tightens them node by node, while troughs are followed.
        usual_errors: The absolute tolerance of each compartment in the last step, as a column.
    """

    def __init__(self, system: System, amounts: Floats, control: Control, t: float = 0.0) -> None:
        require_usable(system, t, amounts)
        self.system = system
        self.control = control
        self.t = t
        self.steps = 0
        self.rival_time = 0.0
        self.stretch = 0

        is_fixed_step = control.step is not None
        relative = control.tolerance
        if is_fixed_step:
            relative = min(relative, _FIXED_STEP_TOLERANCE)
        self.tolerances = Tolerances(system, relative)
        self.follower = Follower(self.tolerances, amounts) if control.follows_troughs else None
        self.usual_errors = np.zeros((system.shape[0], 1))
        self._windows = Windows(system)
        method = Method.DIRK if is_fixed_step or control.one_step else Method.BDF
        self._choice: MethodChoice | None = None
        if control.one_step is None and not is_fixed_step and not is_given("ts_type"):
            may_factorise = is_small(system.space.node_count, system.comm.size)
            has_imex = may_factorise and not is_given("pc_type")
            # The user's PETSc options are for BDF, and only that is known to follow troughs.
            has_rivals = control.has_rivals and not (has_solver_options() or self.follower)
            rival = rival_for(system, relative) if has_rivals else None
            race = Race(rival, system.space.dimension) if rival else None
            self._choice = MethodChoice(system.model, relative, has_imex, race)
            method = self._choice.method
        self._integrator = self._new_integrator(amounts, method)
        self.interpolates = self._integrator.interpolates

        self._next_size = 0.0  # that is proposed for an adaptive step
        self._is_first_of_stretch = True
        self._awaits_events = False
        self._end = t
        self._pace = Pace()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._integrator.close()

    @property
    def amounts(self) -> Floats:
        """Return a copy of the present state."""
        return self._integrator.amounts.copy()

    @property
    def events_are_done(self) -> bool:
        """Return whether the events of the present time have happened, so a run can start here."""
        return not self._awaits_events

    @property
    def is_at_end_of_stretch(self) -> bool:
        """Return whether the last step has reached a jump, an event or the end of `advance`."""
        return self.t >= self._integrator.window[1]

    @property
    def is_one_step(self) -> bool:
        """Return whether the last step was by a one-step method, which all but BDF are."""
        return self._integrator.is_one_step

    @property
    def interpolates_cheaply(self) -> bool:
        """Return whether `at` needs no further step, for a time within the last one."""
        return self._integrator.interpolates_cheaply

    @property
    def worth_of_step(self) -> int:
        """Return the number of steps by BDF that the last step counts as."""
        return self._integrator.worth

    def has_passed(self, t: float) -> bool:
        """Return whether the time t has come, and any events at that time have happened."""
        return is_reached(t, self.t) and not (self._awaits_events and is_reached(self.t, t))

    def reset(self, t: float, amounts: Floats, follows_troughs: bool = False) -> None:
        """Go on from the state `amounts` at the time t, and perhaps follow troughs from now on."""
        if follows_troughs or self.follower:
            self.follower = Follower(self.tolerances, amounts)
        self.t = t
        self._next_size = 0.0
        self._pace = Pace()
        self._integrator.replace_state(amounts)

    def at(self, t: float) -> Floats:
        """Return the state at t, which is now or, if it `interpolates`, within the last step."""
        amounts = self.amounts if is_reached(self.t, t) else self._integrator.interpolate(t)
        if amounts is None:
            raise self._failure("could not take a step")
        return amounts

    def advance(self, end: float, outputs: Sequence[float] = ()) -> Iterator[None]:
        """Step to the time `end`, and yield after each step and again after each time's events.

        `outputs` are the times for which the caller will ask `at`. Steps land on them unless the
        stepper `interpolates`. A `NumericalError` is raised if the steps cannot go on.
        """
        timeline = self.system.timeline
        start = self.t
        self._end = end
        landings = [] if self.interpolates else list(outputs)
        if self.control.step is None:
            # Steps that land on the peaks and troughs of the coefficients see every pulse.
            landings += timeline.turns(start, end)
        stops = np.unique(landings)
        stretches = list(itertools.pairwise([start, *timeline.jumps(start, end), end]))
        for number, (begin, finish) in enumerate(stretches):
            choice = self._choice
            if choice and choice.start_stretch(len(stretches) - number):
                self._change_to(self._new_integrator(self.amounts, choice.method))
            first, last = np.searchsorted(stops, [begin, finish])
            stretch_stops = [*stops[first:last].tolist(), finish]
            has_events = bool(timeline.events_at(finish))
            for _ in self._step_through(stretch_stops, just_inside(begin, finish), end - start):
                self._awaits_events = has_events and is_reached(finish, self.t)
                yield
            if has_events:
                self._integrator.replace_state(self.system.after_events(finish, self.amounts))
                self._awaits_events = False
                self.stretch += 1
                yield

    def advance_frozen(self, span: float, frozen_at: float) -> Iterator[None]:
        """Step on for the time `span`, with no events, and yield after each step.

        The formulas are held as they are at the time `frozen_at`. The control must name its
        method, since the choice among methods needs to know when the run will end.
        """
        return self._step_through([self.t + span], (frozen_at, frozen_at), math.inf)

    def _step_through(
        self, stops: list[float], window: tuple[float, float], run_length: float
    ) -> Iterator[None]:
        """Cross one smooth stretch, landing on each of the stops, and yield after each step.

        Formulas are evaluated at times within `window`. `run_length` bounds the adaptive steps.
        """
        if window != self._integrator.window:
            self._restart(window, stops[-1] - self.t)
        if self._choice and self._choice.race:
            self._choice.race.look_ahead((self._end - self.t) * self.system.jacobian.stiffness())
        self.tolerances.foresee(np.clip(stops, *window).tolist())
        for stop in stops:
            while not is_reached(stop, self.t):
                if self._choice and self._choice.gives_way(self._next_size):
                    self._change_to(self._new_integrator(self.amounts, self._choice.method))
                    self._restart(window, stops[-1] - self.t)
                if self.control.step is not None:
                    self._fixed_step(stop, self.control.step)
                elif not self._step_or_concede(stop, run_length):
                    continue
                if is_reached(stop, self.t):
                    self.t = max(self.t, stop)  # which rounding may have left just short
                yield

    @property
    def _allowed_error(self) -> float:
        """The error that the present method may estimate for a step."""
        return min(self.control.tolerance * self._integrator.slack, _LOOSEST_ERROR)

    def _new_integrator(self, amounts: Floats, method: Method) -> Integrator:
        system, tolerances = self.system, self.tolerances
        dilution = _MOST_UNCHECKED_DILUTION if self.control.is_unchecked else _MOST_DILUTION
        if method is Method.ROCK:
            return RockIntegrator(system, amounts, tolerances, dilution)
        if method in (Method.IMEX, Method.FRESH_IMEX):
            is_fresh = method is Method.FRESH_IMEX
            return ImexIntegrator(system, amounts, tolerances, dilution, is_fresh)
        scheme, is_fixed = BDF if method is Method.BDF else ONE_STEP, self.control.step is not None
        return PetscIntegrator(system, amounts, scheme, tolerances, is_fixed, dilution)

    def _change_to(self, integrator: Integrator) -> None:
        self._integrator.close()
        self._integrator = integrator

    def _restart(self, window: tuple[float, float], span: float) -> None:
        """Forget the earlier steps, and choose the first of a stretch that lasts for `span`."""
        integrator = self._integrator
        integrator.restart(window)
        rate = self.tolerances.restart(integrator.clock(self.t), self.amounts, window[1], span)
        # A step of first order, as BDF's first is, has a relative error of about (rate × size)².
        size = math.sqrt(self._allowed_error) / max(_FIRST_STEP_CAUTION * rate, 1 / span)
        size = max(size, _SHORTEST_FIRST_STEP * self.t)
        if self.is_one_step and self._next_size > size:
            return  # that method needs no history, so its step stays
        self._next_size = size
        self.stretch += 1
        self._is_first_of_stretch = True

    def _step_or_concede(self, stop: float, run_length: float) -> bool:
        """Do as `_adaptive_step` does, and say whether time has moved on.

        If a rival of BDF fails, BDF takes over. It may get through, and else it finds the cause.
        """
        start = self.t
        try:
            self._adaptive_step(stop, run_length)
        except NumericalError:
            choice = self._choice
            if not (choice and choice.race and choice.is_rival):
                raise
            choice.race.concede()
            self._pace = Pace()
        return self.t > start

    def _adaptive_step(self, stop: float, run_length: float) -> None:
        """Step toward a stop, as far as the error, the windows and the `run_length` allow."""
        start, choice = self.t, self._choice
        clock, state = self._integrator.clock(start), self._integrator.amounts
        longest = _LONGEST_SHARE * run_length * self._allowed_error**_LONGEST_POWER
        bound = min(longest, self._windows.longest_step(start, clock, state))
        size = self._integrator.fitted(min(self._next_size, bound), stop - start)
        has_room = TRIAL_GAIN * size < min(bound, stop - start)
        if choice and has_room and not self.is_one_step and choice.is_trial_due():
            self._try_one_step(choice, size)
        if self.t == start:
            self._step(size)

        proposed = self._integrator.proposed
        if self.is_one_step and is_reached(stop, self.t) and proposed > size:
            proposed = max(proposed, self._next_size)  # a sliver says nothing against a long step
        self._next_size = proposed
        if choice:
            self.rival_time += self.t - start if choice.is_rival else 0.0
            wanted, remaining = min(proposed, bound, stop - start), self._end - self.t
            choice.count_step(Stride(self.t - start, wanted, remaining, self._integrator.radius))
        if self._next_size < _SHORTEST_STEP * self.t:
            raise self._failure("needs steps too short to take")
        is_check_due = self.steps % STEPS_PER_CHECK == 0
        if is_check_due and (complaint := self._pace.complaint(self.t, self._end)):
            raise self._failure(complaint)
        if is_check_due or self.t - start > _HEALTHY_STEP * self.t:
            self._integrator.undefined = None

    def _try_one_step(self, choice: MethodChoice, usual_size: float) -> None:
        """Try a long step by the DIRK, and keep both if it beats BDF's `usual_size`."""
        trial = self._new_integrator(self.amounts, Method.DIRK)
        trial.window = self._integrator.window
        is_taken = self._attempt(trial, TRIAL_GAIN * usual_size)
        if choice.judge_trial(trial.time - self.t if is_taken else 0.0, usual_size):
            self._change_to(trial)
            self.t = trial.time
            self.steps += 1
        else:
            trial.close()

    def _fixed_step(self, stop: float, size: float) -> None:
        """Take one step of the given size, or else up to the stop, in the control's parts."""
        remaining = stop - self.t
        if remaining < size * (1 + _FIXED_STEP_OVERRUN):
            size = remaining
        for _ in range(self.control.parts):
            self._step(size / self.control.parts)

    def _step(self, size: float) -> None:
        """Take one step of at most `size`."""
        if not self._attempt(self._integrator, size):
            raise self._failure("could not take a step")
        self.t = self._integrator.time
        self.steps += 1

    def _attempt(self, integrator: Integrator, size: float) -> bool:
        """Let an `integrator` step with tolerances that suit its state, and say if it succeeded."""
        clock = integrator.clock(self.t)
        state = integrator.amounts
        integrator.baselines = self.system.baselines(clock, state)
        baselines = integrator.baselines
        usual = self.tolerances.absolute(self.t, clock, state, baselines, size)
        absolute = self.usual_errors = usual[:, None]
        if self.follower:
            own = self.follower.absolute(self.t, clock, state, baselines, size, usual)
            # A jump or an event may start to fill a trough, faster than any step could follow. The
            # first step is short enough for all else, and shows the follower where that happens.
            if not self._is_first_of_stretch:
                absolute = own
        self._is_first_of_stretch = False
        return integrator.step(self.t, size, absolute)

    def _failure(self, symptom: str) -> NumericalError:
        return step_failure(self._integrator, self.t, symptom, self.control.step is not None)


def is_reached(time: float, now: float) -> bool:
    """Return whether `now` is at or after `time`, to within rounding."""
    return now >= time * (1 - SAME_TIME)


def just_inside(start: float, end: float) -> tuple[float, float]:
    """Return times just after `start` and just before `end`, so on the inner side of any jumps."""
    return start * (1 + SAME_TIME) + TINY, end * (1 - SAME_TIME)
