"""The watcher of a front: when each node first reaches a level, and how far that has come."""

import itertools
import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from epifem.analyses.products import fields_of
from epifem.analyses.simulation.watchers.front_speed import (
    FittedSpeed,
    fit_speed,
    sampling_interval,
)
from epifem.analyses.simulation.watchers.saved import Saved, SavedPart
from epifem.analyses.simulation.watchers.watcher import Findings, Solve, Step, Watcher
from epifem.arrays import Floats, Indices
from epifem.parallel import largest
from epifem.points import distances_from
from epifem.solvers.time.stepper import is_reached

# The nodes that arrive within this share of a step after the first one belong to the origin too,
# so that rounding does not choose among nodes that arrive together.
_SIMULTANEOUS = 1e-6
# A sample counts as taken at its due time if it falls short of that by under this share of the
# interval between samples, so that rounding does not make it due again.
_ROUNDING = 1e-9
# Two values are joined by an exponential if the lower is above this share of the higher, and else
# by a line. The logarithm of a value that is nearly zero is mostly noise.
_LEAST_RATIO = 1e-3


def front_tracker(solve: Solve) -> "FrontTracker | None":
    """Make the tracker of output.front, or return None unless the `solve` is shown and has one."""
    return FrontTracker(solve) if solve.is_shown and solve.study.output.front else None


class FrontTracker(Watcher):
    """A watcher that follows where one compartment or map has reached a level in a `solve`.

    A node's *arrival* is the time at which it first reached the level, interpolated between steps.
    The *origin* is the set that reached it first, at the time when the front *began*. The *reach*
    is the greatest distance from the origin, in a straight line on the reference habitat, of any
    point that has reached the level so far. It also counts the contour of the level between the
    nodes, so it grows smoothly and not a node at a time. The reach is sampled at even times, and
    the speed is fitted to those samples. On a periodic habitat the line may cross a seam.

    Since the reach never falls, it must be brought up to the samples and the output times in the
    order of time. So the samples in a step wait for `position`, or else for `finish_step`.
    """

    def __init__(self, solve: Solve) -> None:
        stepper, front, time = solve.stepper, solve.study.output.front, solve.study.time
        assert front
        system = stepper.system
        self._stepper = stepper
        self._system = system
        self._front = front
        self._time = time
        self._interval = sampling_interval(time)
        self._tracked = partial(solve.gauges.field, front.compartment)
        self._region = system.space.regions[solve.gauges.roads[front.compartment]]
        self._neighbours = self._pairs_of_neighbours()
        self._first_time = stepper.t
        # The time and the values at the start of the last step that was seen, and at its end.
        self._before = self._previous = (stepper.t, self._values_at(stepper.t))

        # These have a value for each of this rank's nodes.
        self._arrival = np.full(system.space.owned, np.nan)
        self._is_counted = np.zeros(system.space.owned, bool)  # whether the reach includes it yet
        # These are the same on all ranks.
        self._began = math.inf
        self._origin = np.empty((0, system.space.dimension))
        self._reach = 0.0
        self._samples: list[tuple[float, float]] = []

    def see_step(self, step: Step) -> None:
        level = self._front.level
        previous_t, previous_values = self._previous
        values = self._tracked(step.t, step.densities).copy()  # a view would keep all the rows
        self._before, self._previous = self._previous, (step.t, values)
        duration = step.t - previous_t
        arriving = np.flatnonzero((values >= level) & np.isnan(self._arrival))
        shares = share_to_level(previous_values[arriving], values[arriving], level)
        self._arrival[arriving] = previous_t + duration * shares
        if self._began == math.inf:
            self._find_origin(duration, values)

    def position(self, t: float, densities: Floats) -> float:
        """Return the physical distance that the front has come, or NaN if it has not begun.

        `t` is an output time within the last step, and `densities` are of that time. Collective.
        """
        self._sample_until(t)
        self._extend_reach(t, self._tracked(t, densities))
        return self._system.model.rho.value(t) * self._reach if self._began <= t else math.nan

    def finish_step(self, step: Step) -> None:
        self._sample_until(step.t)

    def saved(self) -> SavedPart:
        front = {
            "origin": self._origin.tolist(),
            "reach": self._reach,
            "began": None if self._began == math.inf else self._began,
            "samples": list(self._samples),
        }
        nodal = {"arrival": self._arrival, "counted": self._is_counted.astype(float)}
        return SavedPart(nodal, {"front": front})

    def restore(self, saved: Saved) -> None:
        front = saved.numbers["front"]
        self._arrival = saved.nodal["arrival"]
        self._is_counted = saved.nodal["counted"] > 0
        self._origin = np.reshape(front["origin"], (-1, self._system.space.dimension))
        self._reach = front["reach"]
        self._began = math.inf if front["began"] is None else front["began"]
        self._samples = [(t, reach) for t, reach in front["samples"]]

    def findings(self, t: float, densities: Floats) -> Findings:
        fitted = self._speed()
        road = self._region.road
        arrival = fields_of(self._system, t, {"arrival": self._arrival}, {"arrival": road})
        return Findings({"front_speed": fitted.speed}, {"arrival": arrival}, fitted.warnings)

    def _speed(self) -> FittedSpeed:
        """Fit the speed to the samples, within the room that the habitat gives. Collective."""
        system, front = self._system, self._front
        if self._began == math.inf:
            never = f"{front.compartment} never reaches {front.level:g}"
            return FittedSpeed(None, (f"{never}, so there is no front to track.",))
        is_in_origin = self._arrival <= self._began
        is_beyond_origin = self._region.holds & ~is_in_origin
        room = self._greatest_distance(system.space.points[is_beyond_origin])
        samples = np.reshape(self._samples, (-1, 2))
        end, rho = self._stepper.t, system.model.rho.value
        return fit_speed(samples, room, end, self._time, rho, bool(system.space.mesh.periodic))

    def _pairs_of_neighbours(self) -> Indices:
        """List the neighbouring nodes where the compartment lives, with a column for each pair."""
        space, region = self._system.space, self._region
        pieces = space.pieces_on(region.facets) if region.road else space.pieces
        corner_pairs = list(itertools.combinations(range(pieces.shape[1]), 2))
        return pieces[:, corner_pairs].reshape(-1, 2).T

    def _values_at(self, t: float) -> Floats:
        """Return the compartment's densities at a time within the last step."""
        return self._tracked(t, self._system.densities(t, self._stepper.at(t))).copy()

    def _sample_at(self, t: float) -> Floats:
        """Return the tracked values at a time within the last step, for a sample of the reach.

        The one-step method would have to solve again for that time. So under it their logarithms
        are interpolated between the ends of the step, since a front's leading edge is exponential.
        """
        (start, before), (end, after) = self._before, self._previous
        if self._stepper.interpolates_cheaply or end == start:
            return self._values_at(t)
        share = (t - start) / (end - start)
        with np.errstate(all="ignore"):
            exponential = before * (after / before) ** share
        is_alike = np.minimum(before, after) > _LEAST_RATIO * np.maximum(before, after)
        return np.where(is_alike, exponential, before + share * (after - before))

    def _find_origin(self, duration: float, values: Floats) -> None:
        """Begin the front if any node has arrived in a step of some `duration`. Collective."""
        space, comm = self._system.space, self._system.comm
        earliest_here = np.fmin.reduce(self._arrival, initial=math.inf)
        earliest = -float(largest(comm, -earliest_here))
        if earliest == math.inf:
            return
        self._began = earliest + _SIMULTANEOUS * duration
        # In a time step the level is first reached at single nodes. At the start or at an event,
        # which take no time, a whole area reaches it at once, and the origin is its outline.
        points = space.points[self._arrival <= self._began] if duration else self._contour(values)
        self._origin = np.concatenate(comm.allgather(points))

    def _sample_until(self, t: float) -> None:
        """Take the samples that are due by a time within the last step. Collective."""
        stepper, interval = self._stepper, self._interval
        sampled = max(self._samples[-1][0] if self._samples else 0.0, self._first_time)
        while True:
            due = (math.floor(sampled / interval + _ROUNDING) + 1) * interval
            if not (is_reached(due, t) and stepper.has_passed(due)):
                return
            sampled = due if stepper.interpolates else stepper.t
            self._extend_reach(sampled, self._sample_at(sampled))
            self._samples.append((sampled, self._reach if self._began <= sampled else math.nan))

    def _extend_reach(self, t: float, values: Floats) -> None:
        """Bring the reach up to a time, at which the compartment has some values. Collective."""
        if t < self._began or not len(self._origin):
            return
        is_new = (self._arrival <= t) & (self._arrival > self._began) & ~self._is_counted
        self._is_counted |= is_new
        points = [self._system.space.points[is_new], self._contour(values, beyond_origin=True)]
        self._reach = max(self._reach, self._greatest_distance(np.concatenate(points)))

    def _contour(self, values: Floats, beyond_origin: bool = False) -> Floats:
        """Find the points between neighbouring nodes at which values pass the level. Collective.

        With `beyond_origin`, a point is left out if its lower node belongs to the origin. The
        density has fallen again there, and that is no advance.
        """
        space, level = self._system.space, self._front.level
        values = space.with_ghosts(values)
        is_above = values >= level
        first, second = self._neighbours
        crossing = self._neighbours[:, is_above[first] != is_above[second]]
        low, high = np.where(is_above[crossing[0]], crossing[::-1], crossing)
        if beyond_origin:
            in_origin = space.with_ghosts((self._arrival <= self._began).astype(float))
            is_beyond = in_origin[low] == 0
            low, high = low[is_beyond], high[is_beyond]
        shares = share_to_level(values[low], values[high], level)[:, None]
        points = space.all_points
        return np.asarray(points[low] + shares * (points[high] - points[low]))

    def _greatest_distance(self, points: Floats) -> float:
        """Find how far from the origin the farthest of all ranks' points is. Collective."""
        distances = self._distances(points) if len(self._origin) else np.empty(0)
        return float(largest(self._system.comm, distances.max(initial=0.0)))

    @cached_property
    def _distances(self) -> Callable[[Floats], Floats]:
        """The function that gives points' distances from the origin, across any seams."""
        mesh = self._system.space.mesh
        lengths = np.ptp(mesh.points, axis=0)
        shifts = ((-1, 0, 1) if axis in mesh.periodic else (0,) for axis in range(mesh.dimension))
        copies = [self._origin + lengths * shift for shift in itertools.product(*shifts)]
        return distances_from(np.concatenate(copies))


def share_to_level(below: Floats, above: Floats, level: float) -> Floats:
    """Return where the `level` lies between each pair of values, from 0 `below` to 1 `above`.

    The leading edge of a front is exponential in both space and time, so logarithms are
    interpolated where they can be. The share is 0 where the first value is not below the level.
    """
    with np.errstate(all="ignore"):
        exponential = np.log(level / below) / np.log(above / below)
        linear = (level - below) / (above - below)
        shares = np.where(below > _LEAST_RATIO * above, exponential, linear)
    return np.where(below < level, shares, 0.0)
