"""`run`: the course of an epidemic."""

import dataclasses
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from epifem.analyses.accuracy import Headlines, Resolution, refine
from epifem.analyses.carry import Carry
from epifem.analyses.edges import Edges
from epifem.analyses.extremes import Extremes
from epifem.analyses.front import Tracker
from epifem.analyses.meshing import Meshes
from epifem.analyses.result import Result
from epifem.analyses.snapshot import Fields, Gauges, Snapshot
from epifem.arrays import Floats
from epifem.fem.system import System
from epifem.parallel import Comm
from epifem.solvers.stepping import Control, Stepper
from epifem.study.domain import HalfPlane
from epifem.study.model import Compartment
from epifem.study.study import Study, require_compartments
from epifem.study.timeline import Timeline

_UNDERSHOOT = 0.02


class Observer(Protocol):
    """Watches a run from outside, on every rank. Automatic accuracy may start it several times."""

    def start(self, system: System, is_candidate: bool) -> None:
        """A solve begins. The last one that is a candidate gives the result."""

    def step(self, t: float) -> None:
        """A step has reached this time."""

    def record(self, snapshot: Snapshot, fields: Fields) -> None:
        """The state at an output time."""


@dataclass(frozen=True, eq=False)
class History:
    """The values at the output times, as arrays."""

    t: Floats
    rho: Floats
    totals: dict[str, Floats]
    probes: dict[str, dict[str, Floats]]
    integrals: dict[str, Floats]
    front: Floats | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class RunResult(Result):
    """The end of a run, with its `history`."""

    t: float
    totals: dict[str, float]
    probes: dict[str, dict[str, float]]
    integrals: dict[str, float]
    cumulative: dict[str, float]
    minimum: dict[str, float]
    maximum: dict[str, float]
    front_speed: float | None = None
    front_position: float | None = None
    steps: int
    nodes: int
    error: float | None = None
    seconds: float = 0.0
    history: History = dataclasses.field(repr=False)
    _fields: Fields = dataclasses.field(repr=False)
    _arrival: Fields | None = dataclasses.field(default=None, repr=False)

    def field(self, name: str) -> Any:
        """A final density, or a front's "arrival" times, as a `dolfinx.fem.Function`. Collective.

        It is on the reference habitat. A road's compartment is zero away from its road.
        """
        if self._arrival and name in self._arrival.values.keys() - self._fields.values.keys():
            return self._arrival.function(name)
        return self._fields.function(name)


@dataclass(frozen=True, eq=False)
class _Outcome:
    result: RunResult
    headlines: Headlines


def run(
    study: Study, comm: Comm, observers: Sequence[Observer] = (), carry: Carry | None = None
) -> RunResult:
    """Simulate a study from t = 0 to its end. Collective."""
    began = time.perf_counter()
    require_compartments(study)
    if study.time.end is None:
        raise study.document.error(("time", "end"), "is missing. Add [time] with end = a number.")
    Timeline(study.model).check_growth(study.time.end)
    meshes = Meshes(study, comm, carry)
    refined = refine(meshes, lambda resolution: _simulate(meshes, resolution, observers))
    result = refined.outcome.result
    warnings = (*result.warnings, *refined.warnings)
    if study.output.beyond:
        warnings += (f"output.times after time.end = {study.time.end:g} were left out.",)
    return replace(
        result, error=refined.error, warnings=warnings, seconds=time.perf_counter() - began
    )


def _simulate(meshes: Meshes, resolution: Resolution, observers: Sequence[Observer]) -> _Outcome:
    study = meshes.study
    tallies = [
        Compartment(f"∫{name}", formula, tally=name, road=study.model.road_of(formula))
        for name, formula in study.output.integrals.items()
    ]
    model = replace(study.model, compartments=(*study.model.compartments, *tallies))
    control = Control(resolution.tolerance, study.time.step, resolution.parts)
    times = study.output.times if resolution.is_candidate else (0.0, study.output.times[-1])
    with (
        System(model, meshes.space(resolution.level, resolution.degree)) as system,
        Stepper(system, system.initial(meshes.averages_initial), control) as stepper,
    ):
        gauges, extremes = Gauges(system, study), Extremes(stepper)
        front = study.output.front if resolution.is_candidate else None
        tracker = Tracker(stepper, front, study.time) if front else None
        edges = None
        if isinstance(study.domain, HalfPlane) and resolution.is_candidate:
            edges = Edges(system, study.domain, system.densities(0.0, stepper.amounts))
        snapshots: list[Snapshot] = []
        pending = deque(times)

        def record_due() -> None:
            if tracker:
                tracker.see_step()
            while pending and stepper.has_passed(pending[0]):
                t = pending.popleft()
                densities = system.densities(t, stepper.at(t))
                extremes.see(densities)
                position = tracker.position(t, densities) if tracker else None
                snapshots.append(replace(gauges.read(t, densities), front=position))
                for observer in observers if resolution.is_candidate else ():
                    observer.record(snapshots[-1], gauges.fields(t, densities))
            if tracker:
                tracker.sample_until(stepper.t)
            if edges:
                edges.see(stepper.t, system.densities(stepper.t, stepper.amounts), extremes.maximum)

        for observer in observers:
            observer.start(system, resolution.is_candidate)
        record_due()
        lowest_at_start = extremes.minimum
        for _ in stepper.advance(times[-1], study.output.times):
            extremes.see_step()
            record_due()
            for observer in observers:
                observer.step(stepper.t)
        final = system.densities(times[-1], stepper.amounts)
        cumulative = system.totals(times[-1], final)[system.is_tally]
        names, last = study.model.names, snapshots[-1]
        result = RunResult(
            t=last.t,
            totals=last.totals,
            probes=last.probes,
            integrals=last.integrals,
            cumulative=dict(zip(study.output.integrals, cumulative.tolist(), strict=True)),
            minimum=dict(zip(names, extremes.minimum.tolist(), strict=False)),
            maximum=dict(zip(names, extremes.maximum.tolist(), strict=False)),
            steps=stepper.steps,
            nodes=system.space.node_count,
            history=_history(snapshots),
            _fields=gauges.fields(last.t, final),
            _left_out=() if front else ("front_speed", "front_position"),
        )
        warnings = _undershoots(result, lowest_at_start) + (edges.warnings if edges else ())
        result = replace(result, warnings=warnings)
        if tracker and front:
            result = _with_front(result, tracker, front.compartment)
        highest = np.maximum(np.abs(extremes.minimum), np.abs(extremes.maximum))
        values, floors = gauges.headlines(last.t, final, highest, extremes.minimum)
    return _Outcome(result, Headlines(values, floors, "fixed" if control.step else "adaptive"))


def _with_front(result: RunResult, tracker: Tracker, compartment: str) -> RunResult:
    (speed, warnings), final = tracker.speed(), result._fields
    assert result.history.front is not None
    position = float(result.history.front[-1])
    road = final.roads[compartment]
    return replace(
        result,
        front_speed=speed,
        front_position=None if np.isnan(position) else position,
        warnings=result.warnings + warnings,
        _arrival=replace(final, values={"arrival": tracker.arrival}, roads={"arrival": road}),
    )


def _history(snapshots: list[Snapshot]) -> History:
    def gather(rows: list[Any]) -> Any:
        if isinstance(rows[0], dict):
            return {name: gather([row[name] for row in rows]) for name in rows[0]}
        return None if rows[0] is None else np.array(rows)

    return History(**gather([vars(snapshot) for snapshot in snapshots]))


def _undershoots(result: RunResult, lowest_at_start: Floats) -> tuple[str, ...]:
    return tuple(
        f"{name} falls to {low:.3g}, against a maximum of {result.maximum[name]:.3g}. If it should "
        "stay positive, check its rate, lower domain.size, or set solver.degree = 1."
        for (name, low), start in zip(result.minimum.items(), lowest_at_start, strict=False)
        if low < -_UNDERSHOOT * result.maximum[name] < 0 and start > 1e-6 * low
    )
