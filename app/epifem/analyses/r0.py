"""`r0`: whether a small outbreak grows."""

import dataclasses
import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from epifem.analyses.accuracy import Headlines, Resolution, refine
from epifem.analyses.disease_free import disease_free_state, left_out_warnings
from epifem.analyses.infection import Samples, check_marking, infected_rows
from epifem.analyses.meshing import Meshes
from epifem.analyses.result import Result
from epifem.analyses.snapshot import Fields, fields
from epifem.analyses.threshold import Threshold, steady_threshold
from epifem.errors import StudyError
from epifem.fem.faults import require_usable
from epifem.fem.invasion import Invasion
from epifem.fem.system import System
from epifem.geometry.features import lattice
from epifem.geometry.habitat import open_habitat
from epifem.parallel import Comm, anywhere
from epifem.study.settling import require_limits
from epifem.study.study import Study, require_compartments
from epifem.study.timeline import Timeline

# Errors are relative to no less than this R0, and this share of the removal rate.
_SMALL_R0, _SMALL_GROWTH = 1e-3, 1e-2


@dataclass(frozen=True, kw_only=True, eq=False)
class R0Result(Result):
    """R0 and the growth rate of a small outbreak. `r0` is None if nothing removes the infected."""

    r0: float | None
    growth_rate: float
    regime: str
    verdict: str
    at: float | None
    nodes: int
    error: float | None
    seconds: float
    _fields: Fields = dataclasses.field(repr=False)

    def field(self, name: str) -> Any:
        """An infected compartment's mode, as a `dolfinx.fem.Function`. Collective."""
        return self._fields.function(name)


@dataclass(frozen=True, eq=False)
class _Outcome:
    threshold: Threshold
    fields: Fields
    headlines: Headlines
    warnings: tuple[str, ...]


def r0(study: Study, comm: Comm, at: float | None = None) -> R0Result:
    """R0 in the long run, or with the habitat and the coefficients frozen at a time. Collective."""
    began = time.perf_counter()
    require_compartments(study)
    infected_rows(study.model)
    frozen_at = _frozen_time(study, comm, at)
    meshes = Meshes(study, comm, frozen_at)
    samples = Samples(study.model, meshes.points, (frozen_at,))
    check_marking(samples)
    refined = refine(meshes, lambda resolution: _solve(meshes, samples, resolution))
    threshold = refined.outcome.threshold
    return R0Result(
        r0=threshold.r0,
        growth_rate=threshold.growth_rate,
        regime="steady",
        verdict=_verdict(threshold, refined.error),
        at=at,
        nodes=refined.outcome.fields.space.node_count,
        error=refined.error,
        seconds=time.perf_counter() - began,
        warnings=refined.outcome.warnings + refined.warnings,
        _fields=refined.outcome.fields,
    )


def _frozen_time(study: Study, comm: Comm, at: float | None) -> float:
    if at is not None:
        if not 0 <= at < math.inf:
            raise StudyError(f"--at is {at:g}, but must be a time of 0 or more.")
        Timeline(study.model).check_growth(at)
        return float(at)
    if study.time.period is not None:
        raise study.document.error(
            ("time", "period"),
            "asks for a periodic R0, which epifem does not compute. Freeze the study at one time "
            "with --at T, or remove the period.",
        )
    bounds = open_habitat(study, comm).bounds
    require_limits(study.model, lattice(bounds, 16).reshape(-1, bounds.shape[1]))
    return math.inf


def _solve(meshes: Meshes, samples: Samples, resolution: Resolution) -> _Outcome:
    model, (t,) = samples.model, samples.times
    rows, averaged = infected_rows(model), meshes.averages_initial
    with (
        System(model, meshes.space(resolution.level, resolution.degree)) as system,
        Invasion(system, rows, [c.new_infections for c in model.compartments]) as invasion,
    ):
        if not anywhere(system.comm, ~invasion.is_fixed):
            raise model.document.error(("domain", "size"), "leaves no node inside. Lower it.")
        state = disease_free_state(system, t, resolution.tolerance, averaged, meshes.points)
        invasion.move_to(t, state.densities)
        require_usable(system, t, system.amounts(t, state.densities), rows)
        threshold = steady_threshold(invasion)
        warnings = left_out_warnings(system, samples, averaged) if resolution.is_candidate else ()
        warnings += _warnings(invasion, threshold)
        shown = {model.names[row]: mode for row, mode in zip(rows, threshold.mode, strict=True)}
        for name, density in zip(model.names, state.densities, strict=True):
            if name in state.known and name not in shown:
                shown[f"{name} (disease-free)"] = density
        headlines = Headlines(
            np.array([threshold.growth_rate, threshold.r0 or 0.0]),
            np.array([_SMALL_GROWTH * threshold.removal, _SMALL_R0]),
            "adaptive" if state.is_stepped else "none",
        )
        return _Outcome(threshold, fields(system, t, shown), headlines, warnings)


def _warnings(invasion: Invasion, threshold: Threshold) -> tuple[str, ...]:
    comm, new = invasion.system.comm, invasion.part.blocks.values
    found = []
    if not threshold.has_new_infections:
        found.append(
            "F is zero: there are no new infections at the disease-free state. Check "
            "`new_infections`, and that [initial] has someone to infect."
        )
    if threshold.r0 is None:
        found.append(
            "R0 is not defined, because the infected do not die out even without new infections "
            "(V does not decay). Use the growth rate."
        )
    if anywhere(comm, new < -1e-3 * np.abs(new).max(initial=0.0)):
        found.append("`new_infections` is negative in places, so R0 may not be a threshold.")
    if anywhere(comm, threshold.mode < -0.1):
        found.append(
            "The mode changes sign. The mesh may be too coarse, or an infected compartment "
            "removes another, and R0 may then not be a threshold."
        )
    return tuple(found)


def _verdict(threshold: Threshold, error: float | None) -> str:
    rate, doubt = threshold.growth_rate, error or 1e-9
    if abs(rate) <= doubt * _SMALL_GROWTH * threshold.removal:
        return "The disease is at its threshold, to within the error."
    pace = f"every {math.log(2) / abs(rate):.3g} units of time"
    if rate > 0:
        return f"The disease invades: a small outbreak doubles {pace}."
    return f"The disease does not invade: a small outbreak halves {pace}."
