"""The speed that a front from a step really takes, and whether it is pulled, pushed or bistable.

The front is simulated in rounds of doubling length. The speed of a pushed or a bistable front
settles exponentially fast. That of a pulled one would take too long, so it is recognised by its
lag (leading_edge.py), and given the linear speed.

A speed that has settled is then confirmed in a longer window, and refined with halved cells and
tighter steps. All lengths are on the reference habitat.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from epifem.analyses.fronts.least_speed import LinearFront
from epifem.analyses.fronts.nonlinear.large_outbreaks import (
    endemic_densities,
    may_be_pushed,
    outbreak_densities,
)
from epifem.analyses.fronts.nonlinear.leading_edge import LeadingEdge
from epifem.analyses.fronts.nonlinear.moving_window import (
    FrontShape,
    MovingWindow,
    WindowPlan,
    moving_model,
)
from epifem.analyses.fronts.sections.dispersion import Dispersion
from epifem.analyses.fronts.sections.front_problem import FrontProblem
from epifem.analyses.fronts.sections.strips import TRACK_INSTEAD
from epifem.analyses.long_run.marking import infected_rows
from epifem.arrays import Floats
from epifem.errors import NumericalError
from epifem.refinement.comparing.estimates import estimate_space_error
from epifem.refinement.comparing.quantities import QuantitiesOfInterest
from epifem.refinement.meshes import DEFAULT_MAX_NODES
from epifem.refinement.watching.length_scales import freeze
from epifem.study.settings import TIGHTEST_TOLERANCE

# The front's width and pace are estimated at these shares of the way across the step.
_ACROSS = np.linspace(0, 1, 21)
# The first window has these many widths behind the front and ahead, and at most so many cells.
_WIDTHS_BEHIND = 20
_WIDTHS_AHEAD = 30
_MOST_FIRST_CELLS = 2000
# Hosts who diffuse feel a front from the distance D/c. The window has so many to each side.
_REACHES_BEHIND = 4
_REACHES_AHEAD = 12
# The elements are cubic, whatever the study says of its own mesh.
_DEGREE = 3
# The first round takes this many natural times, and there are up to this many doublings of it.
_FIRST_ROUND = 10
_MOST_DOUBLINGS = 12
# The first tolerance of the steps is this share of the accuracy, and each finer mesh divides it.
_TOLERANCE_SHARE = 1e-2
_TIGHTENING = 5
# Settling, and the length of the window, may each use this share of the accuracy.
_SHARE = 0.15
# A speed that goes up and down by less than this share has settled as far as its cells allow. A
# longer window has made no difference if that is within so many times such jitter.
_MOST_JITTER = 1e-2
_JITTERS = 2
# No finer mesh is begun after the first number of time steps in all, and the search fails at the
# second. More would wait longer for a front that is slow to settle.
_STEPS_FOR_FINER = 20_000
_MOST_STEPS = 100_000
# The window is doubled, and the cells are halved, up to these many times.
_MOST_WIDENINGS = 4
_MOST_HALVINGS = 6
# A speed's error is relative to at least this share of the natural speed, since it may be zero.
_LEAST_SPEED = 1e-2
# A few infected die out if they decay at over this share of the removal rate.
_NO_GROWTH = 1e-9
# An outbreak that does not invade has died out at this share of its first peak. Its peak may fade
# up to this many times, in any case.
_DIED_OUT = 1e-6
_MOST_FADINGS = 100


@dataclass(frozen=True, eq=False)
class StepFront:
    """The front that a step becomes.

    Attributes:
        kind: "pulled", "pushed" or "bistable".
        speed: Its speed towards +x.
        error: The estimated relative error of the simulation.
        shape: Its densities, unless it is pulled.
    """

    kind: str
    speed: float
    error: float
    shape: FrontShape | None = None


@dataclass(frozen=True, eq=False)
class _Measurement:
    """A `speed` that has settled to a relative `error` in a round of some `duration`."""

    speed: float
    error: float
    duration: float
    plan: WindowPlan
    shape: FrontShape


def step_front(
    problem: FrontProblem, line: Dispersion, linear: LinearFront | None
) -> StepFront | None:
    """Find the front that a large outbreak makes on a `line`, or return None if that dies out.

    `linear` is the linear front of the `problem`, or None if a few infected do not invade. The step
    is from the endemic state. If there is none, or its front does not advance, a dense outbreak
    among fresh hosts is tried too, which may start a pulse.
    """
    fronts = []
    is_suspect = may_be_pushed(problem, line)
    endemic = endemic_densities(problem, line)
    if endemic is not None:
        fronts.append(_Simulation(line, linear, is_suspect, endemic).front())
    has_hosts = len(problem.model.infected) < len(problem.model.compartments)
    advances = any(front and (linear or front.speed > 0) for front in fronts)
    if endemic is None or (has_hosts and not advances):
        fronts.append(
            _Simulation(line, linear, is_suspect, outbreak_densities(problem, line)).front()
        )
    return max(filter(None, fronts), key=lambda front: front.speed, default=None)


class _Simulation:
    """The runs of a step on a `line`, from the densities `behind` to the disease-free state."""

    def __init__(
        self, line: Dispersion, linear: LinearFront | None, is_suspect: bool, behind: Floats
    ) -> None:
        self._line, self._linear, self._edge = line, linear, None
        if linear and linear.decay_rate:
            growth_rate = line.at(0.0).growth_rate
            self._edge = LeadingEdge(linear.speed, linear.decay_rate, growth_rate, is_suspect)
        self._steps = 0
        self._study = line.section.study
        self._accuracy = self._study.solver.goal
        hosts = line.everyone().mean(axis=1)
        width, self._rate, reach = _scales(line, behind, hosts)
        self._least_speed = _LEAST_SPEED * width * self._rate
        edge = 1 / self._edge.decay_rate if self._edge else width
        longer = max(width, edge)
        back = max(_WIDTHS_BEHIND * longer, _REACHES_BEHIND * reach)
        front = max(_WIDTHS_AHEAD * longer, _REACHES_AHEAD * reach)
        cell = max(min(width, edge), (back + front) / _MOST_FIRST_CELLS)
        tolerance = max(_TOLERANCE_SHARE * self._accuracy, TIGHTEST_TOLERANCE)
        self._plan = WindowPlan(back, front, cell, _DEGREE, tolerance)
        self._step = FrontShape(np.array([-cell, cell]), np.column_stack([behind, hosts]))

    def front(self) -> StepFront | None:
        """Return the front that the step becomes, or None if it dies out."""
        first = self._settled(self._plan, self._step, _FIRST_ROUND / self._rate, from_step=True)
        if not isinstance(first, _Measurement):
            return first
        wide, window_error = self._in_long_window(first)
        last, mesh_error = self._on_fine_cells(wide)
        error = last.error + window_error + mesh_error
        if self._linear is None:
            few = self._line.at(0.0)
            decays = few.growth_rate < -_NO_GROWTH * few.removal
            return StepFront("bistable" if decays else "pushed", last.speed, error, last.shape)
        if last.speed - self._linear.speed <= error * self._size(last.speed):
            excess = max(last.speed - self._linear.speed, 0) / self._size(last.speed)
            return StepFront("pulled", self._linear.speed, error + excess)
        return StepFront("pushed", last.speed, error, last.shape)

    def _settled(
        self, plan: WindowPlan, shape: FrontShape, duration: float, from_step: bool = False
    ) -> _Measurement | StepFront | None:
        """Run rounds from a `shape`, the first of some `duration`, until the speed has settled.

        A run `from_step` may instead end with a pulled front, or with None if it dies out.
        """
        speeds: list[float] = []  # of the rounds since the front last faded
        elapsed, fadings, first_peak = 0.0, 0, None
        while (
            len(speeds) <= _MOST_DOUBLINGS
            and fadings <= _MOST_FADINGS
            and self._steps < _MOST_STEPS
        ):
            duration = max(duration, elapsed)
            if from_step and self._edge:
                plan = replace(plan, ahead=max(plan.ahead, self._edge.length(elapsed + duration)))
            with MovingWindow(self._line, plan, shape) as window:
                first_peak = first_peak or window.peak
                speed = window.mean_speed(duration)
                shape, peak = window.shape, window.peak
                self._steps += window.steps
            if speed is None:
                if self._linear is None and peak < _DIED_OUT * first_peak:
                    return None
                speeds, fadings = [], fadings + 1
                continue
            speeds.append(speed)
            elapsed += duration
            if len(speeds) > 1:
                if from_step and (pulled := self._pulled(speeds, elapsed)):
                    return pulled
                changes = np.diff(speeds) / self._size(speed)
                if self._has_settled(changes, least_count=1 + from_step):
                    return _Measurement(speed, float(abs(changes[-1])), duration, plan, shape)
        raise self._failure("its speed did not settle")

    def _has_settled(self, changes: Floats, least_count: int) -> bool:
        """Tell whether some relative `changes` of speed, of a `least_count`, have ceased.

        They also have if they go up and down, as at a sharp front, for only finer cells cure that.
        """
        if len(changes) >= least_count and abs(changes[-1]) <= _SHARE * self._accuracy:
            return True
        last = changes[-1 - least_count :]
        alternate = len(last) > least_count and (last[1:] * last[:-1] < 0).all()
        return bool(alternate and abs(changes[-1]) < _MOST_JITTER)

    def _pulled(self, speeds: list[float], elapsed: float) -> StepFront | None:
        """Return the pulled front, if the mean `speeds` of the rounds up to a time show one."""
        if self._edge is None:
            return None
        size = self._size(self._edge.speed)
        excess = self._edge.most_excess(speeds, elapsed, negligible=self._accuracy * size)
        return None if excess is None else StepFront("pulled", self._edge.speed, excess / size)

    def _in_long_window(self, found: _Measurement) -> tuple[_Measurement, float]:
        """Double the window until the speed stays. Return the last short one, and the change."""
        for _ in range(_MOST_WIDENINGS):
            plan = found.plan
            longer = self._again(found, replace(plan, behind=2 * plan.behind, ahead=2 * plan.ahead))
            change = abs(longer.speed - found.speed) / self._size(longer.speed)
            jitter = found.error + longer.error
            if jitter > 2 * _SHARE * self._accuracy:  # which hides what the window does
                change = max(change - _JITTERS * jitter, 0.0)
            if change <= _SHARE * self._accuracy:
                break
            found = longer
        return found, change

    def _on_fine_cells(self, found: _Measurement) -> tuple[_Measurement, float]:
        """Halve the cells until the speed is accurate. Return it, with its estimated error."""
        most_nodes = DEFAULT_MAX_NODES[1]
        solves = [self._quantities(found)]
        for _ in range(_MOST_HALVINGS):
            tolerance = max(found.plan.tolerance / _TIGHTENING, TIGHTEST_TOLERANCE)
            plan = replace(found.plan, cell=found.plan.cell / 2, tolerance=tolerance)
            found = self._again(found, plan)
            solves.append(self._quantities(found))
            error = estimate_space_error(dict([*enumerate(solves)][-3:]), plan.degree)
            is_accurate = len(solves) > 2 and error + found.error <= (1 - _SHARE) * self._accuracy
            if is_accurate or self._steps > _STEPS_FOR_FINER or 2 * len(found.shape.x) > most_nodes:
                break
        return found, error

    def _again(self, found: _Measurement, plan: WindowPlan) -> _Measurement:
        """Measure a speed again by another `plan`, starting from the front that was `found`."""
        again = self._settled(
            plan, found.shape, max(found.duration / 4, _FIRST_ROUND / self._rate / 2)
        )
        if not isinstance(again, _Measurement):
            raise self._failure("it dies out on a finer mesh")
        return replace(again, duration=min(again.duration, found.duration))

    def _quantities(self, found: _Measurement) -> QuantitiesOfInterest:
        return QuantitiesOfInterest(np.array([found.speed]), np.array([self._least_speed]), "none")

    def _size(self, speed: float) -> float:
        """Return the size to which the error of a `speed` is relative."""
        return max(abs(speed), self._least_speed)

    def _failure(self, reason: str) -> NumericalError:
        name = self._study.document.name
        return NumericalError(f"{name}: --nonlinear found no front: {reason}. {TRACK_INSTEAD}")


def _scales(line: Dispersion, behind: Floats, ahead: Floats) -> tuple[float, float, float]:
    """Estimate a front's width, its rate of change and its reach, from the states across its step.

    The reach is D/c, for the fastest diffusion of any compartment and Fisher's speed.
    """
    model = moving_model(line)
    states = ahead[:, None] + _ACROSS * (behind - ahead)[:, None]
    everyone = list(range(len(ahead)))
    frozen = freeze(model, everyone, line.regime.t, np.zeros((1, 1)), states[:, :, None])
    eigenvalues = np.linalg.eigvals(np.nan_to_num(frozen.jacobians, posinf=0, neginf=0))
    rate = float(max(eigenvalues.real.max(), 0.0) or np.abs(eigenvalues).max())
    diffusion = float(frozen.diffusivities[..., infected_rows(model)].max())
    if not 0 < rate * diffusion < math.inf:
        raise model.origin.error(
            ("compartments", model.infected[0].name),
            "has no front for --nonlinear to follow, since none of the infected both diffuse and "
            "react. Give one a `diffusion` and a `rate`.",
        )
    reach = float(frozen.diffusivities.max()) / (2 * math.sqrt(diffusion * rate))
    return math.sqrt(diffusion / rate), rate, reach
