"""The command `branch`: the steady states over a range of one value, and where they change."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from epifem.analyses.branches.confirmation import (
    Landmarks,
    confirmed_diagram,
    quantities_of,
    refined_landmarks,
)
from epifem.analyses.branches.diagram import Diagram
from epifem.analyses.branches.eradication import Persistence, persistence_beyond, verdict_on
from epifem.analyses.branches.family import KeyRange, StudyFamily
from epifem.analyses.branches.stations import Kind, Station
from epifem.analyses.long_run.disease_free import left_out_warnings
from epifem.analyses.long_run.looseness import with_looseness
from epifem.analyses.long_run.marking import Samples, check_marking
from epifem.analyses.products import Columns, Fields, fields_of
from epifem.analyses.result import FieldsResult
from epifem.errors import StudyError
from epifem.model.regime import frozen_warnings
from epifem.refinement.accuracy import Refined
from epifem.refinement.delay_error import repeat_with_delays
from epifem.refinement.problem import Problem
from epifem.study.study import require_compartments

type Item = dict[str, Any]  # a special point or a row, as it is in the JSON

# Locating a point leaves about this relative error, which no mesh removes.
_LOCATION_ERROR = 1e-7
# There is a warning if the rows may err by more than this, which would show in a figure.
_VISIBLE_ERROR = 1e-2

_MAY_BE_MISSED = "A branch that joins none of these, and that `steady` does not find, is missed."


@dataclass(frozen=True, kw_only=True, eq=False)
class BranchResult(FieldsResult):
    """A bifurcation diagram. Each special point and row has its `value`, `totals` and `probes`.

    `field` gives the state at a special point, by a name such as "I at fold 1".

    Attributes:
        key: The parameter or the dotted key that was varied.
        verdict: What the diagram means, in a few sentences.
        transcritical: The points at which R0 = 1. Each says whether it is `backward`, and has the
            `eradication_value` beyond which the disease ends, with its `eradication_r0`.
        fold: The points at which a branch turns back.
        hopf: Those at which stability changes by an oscillation, with its angular `frequency`.
        turing: Those at which it changes in any other way, with the `wavenumber` of the mode.
        rows: The states along each `branch`, whether each is `stable`, and its `eigenvalue`.
        at: The time at which the study was frozen, if it was.
        nodes: The number of nodes of the mesh of the special points.
        error: Their estimated relative error, or None if the study fixes its mesh.
        rows_error: That of the other rows, which are from a coarser mesh.
        seconds: The time that the analysis took.
    """

    key: str
    verdict: str
    transcritical: list[Item]
    fold: list[Item]
    hopf: list[Item]
    turing: list[Item]
    rows: list[Item]
    at: float | None
    nodes: int
    error: float | None
    rows_error: float | None
    seconds: float


@np.errstate(all="ignore")  # a trial step may overflow, and the solvers check what they accept
def branch(problem: Problem, key: str, between: tuple[float, float]) -> BranchResult:
    """Follow the steady states of a `problem` while a `key` runs `between` two values.

    The key is a parameter's name or a dotted key of the study. Collective.
    """
    began = time.perf_counter()
    diagrams: dict[int, tuple[Diagram, tuple[str, ...]]] = {}  # by the panels of any delays

    def landmarks(posed: Problem) -> Refined[Landmarks]:
        diagrams[posed.panels] = confirmed_diagram(_checked_range(posed, key, between))
        return refined_landmarks(diagrams[posed.panels][0])

    refined = repeat_with_delays(problem, landmarks)
    diagram, doubts = diagrams[refined.resolution.panels]
    values = diagram.family.values
    accurate = refined.outcome.found
    persistence = {
        threshold: persistence_beyond(threshold, diagram, accurate)
        for threshold in diagram.special(Kind.TRANSCRITICAL)
    }
    loosenesses = (s.looseness + s.reading.looseness for s in accurate.values())
    refined = with_looseness(refined, max(loosenesses, default=0.0), problem.study.solver.goal)
    error = rows_error = None
    if refined.error is not None:
        error = max(refined.error, _LOCATION_ERROR, *(p.error for p in persistence.values()))
        coarse = quantities_of(diagram.landmarks, diagram.family)
        rows_error = error + float(
            refined.outcome.quantities.differences_from(coarse).max(initial=0)
        )

    special = {
        kind: sorted(
            (s for s in accurate if accurate[s].kind is kind), key=lambda s: accurate[s].value
        )
        for kind in Kind
    }
    items = {
        kind: [_special_item(accurate[s], persistence.get(s)) for s in stations]
        for kind, stations in special.items()
    }
    rows = [
        _row(number, accurate.get(station, station))
        for number, curve in enumerate(diagram.branches, start=1)
        for station in curve.stations
    ]
    sentences = [verdict_on(key, accurate[s], beyond) for s, beyond in persistence.items()]
    family = StudyFamily(values, refined.resolution)
    states = {
        f"{kind} {number}": accurate[station].reading.fields
        for kind, stations in special.items()
        for number, station in enumerate(stations, start=1)
    }
    warnings = doubts + refined.warnings + _diagram_warnings(diagram, rows_error)
    return BranchResult(
        key=key,
        verdict=" ".join([*(sentences or _without_threshold(diagram)), _MAY_BE_MISSED]),
        transcritical=items[Kind.TRANSCRITICAL],
        fold=items[Kind.FOLD],
        hopf=items[Kind.HOPF],
        turing=items[Kind.TURING],
        rows=rows,
        at=problem.at,
        nodes=family.space.node_count,
        error=error,
        rows_error=rows_error,
        warnings=tuple(dict.fromkeys(warnings + frozen_warnings(problem.study.model, problem.at))),
        products={"branch": _columns(rows), "fields": _joined_fields(family, states)},
        seconds=time.perf_counter() - began,
    )


def _checked_range(problem: Problem, key: str, between: tuple[float, float]) -> KeyRange:
    """Pose the range, or refuse one over which the study has no steady states to follow."""
    low, high = sorted(map(float, between))
    if not (low < high and math.isfinite(high - low)):
        raise StudyError("--between needs two different numbers.")
    require_compartments(problem.study)
    model = problem.study.model
    if model.motion.unknowns or problem.has_layer:
        raise problem.study.document.error(
            model.motion.key if model.motion.unknowns else ("range",),
            "makes the habitat depend on the course of the population, which `branch` does not "
            "follow. Use `epifem sweep --of steady`.",
        )
    values = KeyRange(problem, key, low, high)
    for end in (values.problem_at(0.0), values.problem_at(1.0), values.middle):
        if end.study.time.period is not None and problem.at is None:
            raise end.study.document.error(
                ("time", "period"),
                "makes the long run periodic, but `branch` follows steady states. Freeze the study "
                "with --at T, or use `epifem sweep --of steady`.",
            )
    middle = values.middle
    values.grade_for_features()
    check_marking(Samples(middle.model, middle.meshes.points, middle.regime.times))
    return values


def _item(station: Station) -> Item:
    snapshot = station.reading.snapshot
    return {"value": station.value, "totals": snapshot.totals, "probes": snapshot.probes}


def _special_item(station: Station, persistence: Persistence | None) -> Item:
    item = _item(station)
    if persistence is not None:
        item["backward"] = station.backward
        item["eradication_value"], item["eradication_r0"] = persistence.value, persistence.r0
    elif station.kind is Kind.HOPF:
        item["frequency"] = station.stability.value.imag
    elif station.kind is Kind.TURING:
        item["wavenumber"] = station.wavenumber
    return item


def _row(number: int, station: Station) -> Item:
    """Describe a state of a branch. At a change of stability nothing grows, so it is stable."""
    verdict = station.stability
    return {
        "branch": number,
        **_item(station),
        "stable": bool(verdict.is_stable or station.kind in (Kind.HOPF, Kind.TURING)),
        "eigenvalue": [verdict.value.real, verdict.value.imag],
    }


def _columns(rows: list[Item]) -> Columns:
    """Lay out the rows as the columns of branch.csv, in which `stable` is 1 or 0."""
    flat = [
        {"branch": row["branch"], "value": row["value"], "stable": int(row["stable"])}
        | dict(zip(("eigenvalue.re", "eigenvalue.im"), row["eigenvalue"], strict=True))
        | {f"totals.{name}": total for name, total in row["totals"].items()}
        | {
            f"probes.{probe}.{name}": density
            for probe, densities in row["probes"].items()
            for name, density in densities.items()
        }
        for row in rows
    ]
    headings = dict.fromkeys(heading for row in flat for heading in row)
    return {heading: np.array([row.get(heading, np.nan) for row in flat]) for heading in headings}


def _joined_fields(family: StudyFamily, states: Mapping[str, Fields]) -> Fields:
    """Put the named `states` side by side, on the habitat as it is in the middle of the range."""
    values, roads = {}, {}
    for point, fields in states.items():
        for name, densities in fields.values.items():
            values[f"{name} at {point}"] = densities
            roads[f"{name} at {point}"] = fields.roads[name]
    with family.at(0.5) as member:
        joined = fields_of(member.system, member.t, values, roads)
    return replace(joined, t=family.values.problem.at or 0.0)


def _without_threshold(diagram: Diagram) -> list[str]:
    """Say what a diagram that has no transcritical point tells of the disease."""
    if not diagram.family.is_infected.any():
        return []
    stations = diagram.stations
    disease_free = [s for s in stations if not s.is_endemic and 0 < s.point.q < 1]
    if not disease_free:
        return ["There is no disease-free state, since the infected have a source."]
    growing = [station.invasion[0].growth_rate > 0 for station in disease_free]
    if any(growing):
        return ["R0 > 1 over the whole range."] if all(growing) else ["R0 does not cross 1."]
    if any(station.is_endemic and station.stability.is_stable for station in stations):
        return ["R0 < 1 over the whole range, and yet the disease can persist."]
    return ["R0 < 1 over the whole range."]


def _diagram_warnings(diagram: Diagram, rows_error: float | None) -> tuple[str, ...]:
    """Warn of the branches that were given up, and of what makes the rows less than sure."""
    family, values = diagram.family, diagram.family.values
    warnings = [
        f"Branch {number} was not followed beyond {values.key} = {station.value:.6g}, "
        f"since {reason}."
        for number, curve in enumerate(diagram.branches, start=1)
        for station, reason in curve.gaps
    ]
    if not all(station.stability.is_sure for station in diagram.stations):
        warnings.append(
            "The drift is so strong beside the diffusion that some eigenvalues cannot be trusted. "
            "See with `epifem run` whether those states are stable."
        )
    if rows_error is not None and rows_error > _VISIBLE_ERROR:
        warnings.append(
            f"The rows between the special points may err by {rows_error:.1e}. For better ones, "
            "set a small domain.size."
        )
    if diagram.special(Kind.TRANSCRITICAL):
        with family.at(0.5) as member:
            averaged = values.middle.meshes.averages_initial
            if left_out_warnings(member.system, member.sums, averaged):
                warnings.append(
                    "A conserved total counts the infected of [initial], as in `steady`. `r0` and "
                    "`critical` leave them out, and so may differ. To agree, start with none."
                )
    return tuple(warnings)
