"""A run that starts from a state: a steady one, or that of an earlier run.

The state's fields become the initial values of the model, as formulas that look them up. So the
mesh is fitted to them, and to what [start] sets, as it is to any other initial values.
"""

import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from sympy import Expr, S

from epifem.analyses.frames import Frame, Frames, gathered_series, read_frames
from epifem.analyses.long_run.delay_limits import require_no_past
from epifem.analyses.long_run.steady import steady
from epifem.analyses.products import fields_among
from epifem.errors import suggestion
from epifem.fem.space.stored import StoredCells, StoredField
from epifem.fem.stretch import Stretch
from epifem.formulas import functions as f
from epifem.formulas.lookups import Stored, lookup
from epifem.formulas.symbols import PHYSICAL
from epifem.model.compartment import Compartment
from epifem.model.model import Model, Schedule
from epifem.parallel import together
from epifem.refinement.problem import Problem
from epifem.study.settings import FINEST_ACCURACY
from epifem.study.start import DISEASE_FREE, KEY, STEADY
from epifem.study.study import Study

# A steady state is found to this share of the run's accuracy, since an outbreak magnifies its
# error. Less needs a finer mesh for it.
_SHARE_OF_ACCURACY = 0.1
_SAME_TIME = 1e-6  # `at` may miss an output time by this share of the run, as when it is rounded
_STATES = ("run", "steady")  # the commands whose fields are densities


class Beginning(NamedTuple):
    """A `problem` whose initial values are its start, with the `error` and `warnings` of that."""

    problem: Problem
    error: float = 0.0
    warnings: tuple[str, ...] = ()


def beginning(problem: Problem, given: Mapping[str, Frames] | None = None) -> Beginning:
    """Find the state that [start] names, unless its series of fields are `given`. Collective."""
    study = problem.study
    assert study.start
    require_no_past(
        study.model, KEY, is_disease_free=not given and study.start.origin == DISEASE_FREE
    )
    if not (given or isinstance(study.start.origin, Path)):
        return _from_steady_state(problem)
    dimension = problem.bounds.shape[1]
    with together(problem.comm):
        model = _starting_from(study, _frames_at(study, given or _series_in(study)), dimension)
    return Beginning(Problem(replace(study, model=model), problem.comm, starts=problem.starts))


def _from_steady_state(problem: Problem) -> Beginning:
    """Start from what `steady` finds, on the reference habitat. Collective."""
    study = problem.study
    assert study.start
    if study.model.motion.unknowns:
        raise study.document.error(
            KEY,
            f'is "{study.start.origin}", but with growth.rate that state is on land of another '
            "size. Start from a results folder, with that size as the [domain].",
        )
    solver = study.solver
    if solver.size is None or solver.accuracy:
        solver = replace(solver, accuracy=max(_SHARE_OF_ACCURACY * solver.goal, FINEST_ACCURACY))
    bare = replace(study.output, probes={}, integrals={}, regions=None, maps={})
    long_run = Problem(replace(study, solver=solver, output=bare), problem.comm, is_long_run=True)
    state = steady(long_run, disease_free=study.start.origin == DISEASE_FREE)

    fields = fields_among(state.products)["fields"]
    at_start = Stretch(fields.space, long_run.model).positions(0.0, fields.space.all_points)
    frames = _frames_at(study, gathered_series([replace(fields, points=at_start)]))
    model = _starting_from(study, frames, fields.space.dimension)
    if state.regime == "periodic":
        model = replace(model, schedules=tuple(map(_after_start, model.schedules)))
    warnings = [f"In finding the start: {warning}" for warning in state.warnings]
    if study.start.origin == STEADY and study.model.infected and not state.endemic:
        warnings.append("No endemic state was found, so the run starts from the disease-free one.")
    started = Problem(replace(study, model=model), problem.comm, starts=problem.starts)
    return Beginning(started, state.error or 0.0, tuple(warnings))


def _after_start(schedule: Schedule) -> Schedule:
    """Leave out a repeating event's turn at t = 0, which an orbit has had already."""
    if schedule.every and schedule.at[0] == 0:
        return replace(schedule, at=(schedule.every,))
    return schedule


def _series_in(study: Study) -> dict[str, Frames]:
    """Read the series of fields in the results folder that a `study` starts from."""
    assert study.start
    folder, error = Path(study.start.origin), study.document.error
    if not folder.is_dir():
        hint = suggestion(folder.name, (DISEASE_FREE, STEADY), "words that it may be")
        raise error(KEY, f"names {folder}, which is not a folder. Run that study first. {hint}")
    summary = folder / "summary.json"
    try:
        command = json.loads(summary.read_bytes())["command"] if summary.is_file() else "run"
    except (ValueError, KeyError, TypeError):
        raise error(KEY, f"names {folder}, whose summary.json is damaged. Remove it.") from None
    series = {name: read_frames(folder / f"{name}.pvd") for name in ("fields", "roads", "edge")}
    if command not in _STATES or not series["fields"]:
        raise error(
            KEY,
            f"names {folder}, which holds no densities. Give the folder of `run` or `steady`, "
            "made without output.fields = false.",
        )
    return {name: frames for name, frames in series.items() if frames}


def _frames_at(study: Study, series: Mapping[str, Frames]) -> dict[str, Frame]:
    """Return the frame of each of some `series` at the time that a `study` starts from."""
    assert study.start
    if "edge" in series and study.model.range:
        raise study.document.error(
            KEY, "holds a range, whose edge a new run cannot take over. Use --resume instead."
        )
    times, at = np.array(series["fields"].times), study.start.at
    nearest = times[-1] if at is None else times[np.abs(times - at).argmin()]
    if at is not None and abs(nearest - at) > _SAME_TIME * times[-1]:
        raise study.document.error(
            ("start", "at"),
            f"is {at:g}, which is not an output time there. The nearest is {nearest:.9g}.",
        )
    return {name: series[name].nearest(nearest) for name in ("fields", "roads") if name in series}


def _starting_from(study: Study, frames: Mapping[str, Frame], dimension: int) -> Model:
    """Return a `study`'s model with the initial values that some `frames` and [start] give it."""
    assert study.start
    model, changes = study.model, study.start.changes
    if frames["fields"].dimension != dimension:
        raise study.document.error(KEY, "holds a state of another dimension than this [domain].")
    if not any(frame.values.keys() & set(model.names) for frame in frames.values()):
        raise study.document.error(KEY, "holds none of this study's compartments. Give another.")
    place = (PHYSICAL[0], PHYSICAL[1] if dimension == 2 else S.Zero)
    in_field = StoredCells.of(frames["fields"].points, frames["fields"].cells)

    def stored(c: Compartment) -> Expr:
        holders = [kind for kind, frame in frames.items() if c.name in frame.values]
        if not holders:
            return c.initial
        frame, cells = frames[holders[0]], in_field
        if (holders[0] == "roads") != bool(c.road):
            raise study.document.error(
                KEY, f"has {c.name} {'off the' if c.road else 'on a'} road, unlike this study."
            )
        if c.road:
            cells = StoredCells.of(frame.points, frame.segments(c.name), is_road=True)
        field = StoredField(c.name, cells, frame.values[c.name])
        return lookup(Stored, field, "start", c.name)(*place)

    state = {c.symbol: stored(c) for c in model.compartments}

    def started(c: Compartment) -> Compartment:
        initial = changes.get(c.name, c.symbol).xreplace(state)
        if model.range and model.range.initial is not None and c.name in model.range.confined:
            initial = f.Where(model.range.initial, initial, 0)
        return replace(c, initial=initial)

    return replace(model, compartments=tuple(map(started, model.compartments)))
