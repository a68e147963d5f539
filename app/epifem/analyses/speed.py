"""`speed`: how fast a front invades the disease-free state, by the linearisation ahead of it."""

import dataclasses
import math
import time
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from epifem.analyses import uniformity
from epifem.analyses.accuracy import DEFAULT_ACCURACY, Headlines, Refined, Resolution, refine
from epifem.analyses.carry import Carry
from epifem.analyses.dispersion import Dispersion, Group
from epifem.analyses.infection import Samples, check_marking, infected_rows
from epifem.analyses.least_speed import Least, fastest_front
from epifem.analyses.placement import place, series_notes
from epifem.analyses.result import Columns, Result
from epifem.analyses.sections import dispersion_of, meshes_of, sections_of
from epifem.arrays import Floats
from epifem.errors import StudyError
from epifem.geometry.features import lattice
from epifem.geometry.habitat import open_habitat
from epifem.parallel import Comm, on_root
from epifem.study import section as sections
from epifem.study.regime import Regime, frozen_warnings, regime_of
from epifem.study.section import TRACK_INSTEAD, Section
from epifem.study.study import Study, require_compartments

_EIGENVALUE_NOISE = 1e-10
_NO_GROWTH = 1e-9  # of the removal rate
_CURVE = np.geomspace(1 / 3, 3, 21)  # times the decay rate


@dataclass(frozen=True, kw_only=True, eq=False)
class SpeedResult(Result):
    """The linear speed of a front, which is None if the disease does not invade."""

    speed: float | None
    decay_rate: float | None
    speed_left: float | None = None
    speed_without_road: float | None = None
    growth_rate: float | None
    regime: str
    verdict: str
    at: float | None
    wave_speed: float | None = dataclasses.field(default=None, metadata={"optional": True})
    profile: dict[str, list[float]] | None = dataclasses.field(
        default=None, metadata={"optional": True}
    )
    error: float | None
    seconds: float = 0.0

    @property
    def dispersion(self) -> Columns:
        """Arrays of decay rates around the front's own, with the growth rate and speed of each."""
        return self._tables.get("dispersion", {})


@dataclass(frozen=True, eq=False)
class _Outcome:
    """`fronts` go to the right and perhaps the left. s(k) is the largest of the `parts`."""

    parts: list[Dispersion]
    fronts: list[Least]
    headlines: Headlines


def speed(
    study: Study,
    comm: Comm,
    at: float | None = None,
    carry: Carry | None = None,
    *,
    with_curve: bool = False,
    profile: bool = False,
    wave_speed: float | None = None,
) -> SpeedResult:
    """The speed towards +x, and perhaps the wave. Collective, although one rank solves it."""
    began, kept = time.perf_counter(), carry or Carry()
    result = on_root(comm, lambda: _speed(study, at, kept, with_curve, profile, wave_speed))
    return replace(result, seconds=time.perf_counter() - began)


def _speed(
    study: Study,
    at: float | None,
    carry: Carry,
    with_curve: bool,
    profile: bool,
    wanted: float | None,
) -> SpeedResult:
    require_compartments(study)
    infected_rows(study.model)
    bounds, notes = np.array([[0.0], [1.0]]), series_notes(study, False, at)
    if study.domain:
        habitat = carry.keep("habitat", study.domain, lambda: open_habitat(study, MPI.COMM_SELF))
        bounds = habitat.bounds
        notes += place(replace(habitat, study=study), MPI.COMM_SELF, carry)
    for key in study.inputs.surfaces if not study.domain else ():
        raise study.document.error(key, "needs a [domain] to lie on. Add one.")
    study = sections.with_plain_distances(study)
    points = lattice(bounds, 16).reshape(-1, bounds.shape[1])
    regime, model = regime_of(study, points, at), study.model
    check_marking(Samples(model, points, regime.times))
    uniformity.require_uniform(study, bounds, (*regime.times, 0.0))
    refined = _fronts(study, bounds, regime, at)
    outcome, rho = refined.outcome, model.rho.value(regime.t)
    growth = _rate(outcome.parts, 0.0)
    speeds = [rho * front.speed for front in outcome.fronts] + [None, None]
    k = outcome.fronts[0].decay_rate if outcome.fronts else None
    has_roads = any(c.road for c in model.compartments)
    left_out = ["speed_without_road"] * (not has_roads)
    left_out += ["speed_left"] * (not any(c.velocity for c in model.compartments))
    result = SpeedResult(
        speed=speeds[0],
        decay_rate=k and k / rho,
        speed_left=speeds[0] if speeds[1] is None else speeds[1],
        growth_rate=growth if math.isfinite(growth) else None,
        regime=regime.name,
        verdict=_verdict(outcome.fronts),
        at=at,
        error=refined.error,
        warnings=notes
        + refined.warnings
        + frozen_warnings(study, at)
        + _shape_warnings(study, bounds)
        + _group_warnings(outcome),
        _left_out=tuple(left_out),
    )
    bare = sections.without_roads(study)
    if has_roads and any(c.infected for c in bare.model.compartments):
        alone = _fronts(bare, bounds, regime, at).outcome.fronts
        result = replace(result, speed_without_road=rho * alone[0].speed if alone else None)
    if with_curve and k:
        leading = outcome.fronts[0].groups
        rates = np.array([_rate(outcome.parts, k * share, *leading) for share in _CURVE.tolist()])
        decays = k * _CURVE / rho
        curve = {"decay_rate": decays, "growth_rate": rates, "speed": rates / decays}
        result = replace(result, _tables={"dispersion": curve})
    if profile or wanted is not None:
        result = _with_wave(result, study, outcome, wanted)
    return result


def _fronts(study: Study, bounds: Floats, regime: Regime, at: float | None) -> Refined[_Outcome]:
    """The fronts into the hosts that [initial] puts ahead, which must be alike all along."""
    x, *others = uniformity.places_ahead(study, bounds)
    refined = _refined(study, *sections_of(study, bounds, regime, at, x), at)
    parts = refined.outcome.parts
    allowed = 1e-3 * (abs(_rate(parts, 0.0)) + 1e-2 * parts[0].at(0.0).removal)
    for other in others:
        own = sections_of(study, bounds, regime, at, other)[0]
        there = [dispersion_of(s, at, refined.resolution) for s in own]
        if abs(_rate(there, 0.0) - _rate(parts, 0.0)) > allowed:
            raise study.document.error(
                ("initial",), f"leads to a disease-free state that varies along x. {TRACK_INSTEAD}"
            )
    return refined


def _refined(study: Study, own: list[Section], doubt: float, at: float | None) -> Refined[_Outcome]:
    last = own[-1]
    if study.solver.size is None:  # a line's one cell is not a size that the user gave
        solver = replace(last.study.solver, accuracy=study.solver.accuracy or DEFAULT_ACCURACY)
        last = replace(last, study=replace(last.study, solver=solver))
    meshes, sides = meshes_of(last, at), (1, -1)[: 1 + any(b != 0 for _, b in last.along.values())]
    far: dict[float, list[Dispersion]] = {}
    solved: dict[Resolution, _Outcome] = {}

    def solve(resolution: Resolution) -> _Outcome:
        key = replace(resolution, is_candidate=False)
        if key.tolerance not in far:
            far[key.tolerance] = [dispersion_of(s, at, replace(key, degree=1)) for s in own[:-1]]
        if key not in solved:
            earlier = list(solved.values())[-1].fronts if solved else []
            parts = [*far[key.tolerance], Dispersion(last, meshes, key)]
            solved[key] = _solve(parts, sides, earlier, key.tolerance, doubt)
        return solved[key]

    return refine(meshes, solve)


def _solve(
    parts: list[Dispersion],
    sides: tuple[int, ...],
    earlier: list[Least],
    tolerance: float,
    doubt: float,
) -> _Outcome:
    growth, removal = _rate(parts, 0.0), parts[0].at(0.0).removal
    steps = "adaptive" if any(part.is_stepped for part in parts) else "none"
    noise = 0.1 * tolerance if parts[0].regime.period else _EIGENVALUE_NOISE
    if growth <= max(_NO_GROWTH, noise) * removal:
        values = np.nan_to_num([growth], neginf=0)
        return _Outcome(parts, [], Headlines(values, np.array([1e-2 * removal]), steps))
    guesses, fronts = {}, []
    for group in parts[-1].groups:
        if (own := _rate(parts, 0.0, group)) > max(_NO_GROWTH, noise) * removal:
            diffusion = max(p.diffusion.get(name, 0.0) for p in parts for name in group.names)
            guesses[group] = math.sqrt(own / diffusion) if diffusion else None
    for number, side in enumerate(sides):
        near = earlier[number].decay_rate if earlier and len(guesses) == 1 else None

        def rate(k: float, group: Group, side: int = side) -> float:
            return _rate(parts, side * k, group)

        starts = dict.fromkeys(guesses, near) if near else guesses
        fronts.append(fastest_front(rate, starts, near is not None, noise))
    values = np.array([front.speed for front in fronts])
    floors = np.array([1e-2 * growth / (front.decay_rate or math.inf) for front in fronts])
    return _Outcome(parts, fronts, Headlines(values, floors, steps, doubt))


def _rate(parts: list[Dispersion], k: float, *groups: Group) -> float:
    """s(k) of the fastest of some groups, or of all. A far field has none of a road's."""
    return max(
        part.at(k, group).growth_rate
        for group in groups or parts[-1].groups
        for part in parts
        if part.diffusion.keys() & set(group.names)
    )


def _with_wave(
    result: SpeedResult, study: Study, outcome: _Outcome, wanted: float | None
) -> SpeedResult:
    from epifem.analyses.wave import wave  # imports SciPy's integrators

    name, (part, *others), least = study.document.name, outcome.parts, result.speed
    if others or part.section.study.solver.max_nodes != 1 or part.regime.period:
        raise StudyError(
            f"{name}: --profile is for a wave of one shape on the line, without roads, seasons or "
            "anything that varies across it. Use `epifem run` to see this front."
        )
    if least is None or result.decay_rate is None:
        raise StudyError(f"{name}: --profile has no wave to compute. {result.verdict}")
    if wanted is not None and not least - 1e-8 * abs(least) <= wanted < math.inf:
        raise StudyError(
            f"{name}: --speed {wanted:g} is below the minimal speed {least:.9g}. The leading edge "
            "of a slower wave oscillates about zero, so its densities are negative. Give at least "
            "that speed, or leave --speed out."
        )
    leading, *led = sorted(part.groups, key=lambda g: g not in outcome.fronts[0].groups)
    if any(_rate([part], 0.0, g) > 0 or any(map(part.diffusion.get, g.names)) for g in led):
        raise StudyError(
            f"{name}: --profile needs one leading edge, but some infected grow or move without "
            "feeding the others. Give those `infected = false`, or use `epifem run`."
        )
    chosen = max(least, least if wanted is None else wanted)
    found = wave(
        part, leading, chosen, result.decay_rate, study.solver.accuracy or DEFAULT_ACCURACY
    )
    profile = {name: values.tolist() for name, values in found.profile.items()}
    return replace(
        result,
        wave_speed=chosen,
        _tables={**result._tables, "profile": found.profile},
        profile=profile,
        warnings=result.warnings + found.warnings,
    )


def _shape_warnings(study: Study, bounds: Floats) -> tuple[str, ...]:
    if bounds.shape[1] == 1 or sections.is_rectangle(study.domain):
        return ()
    return ("This is the speed of a straight front in open land, away from the habitat's edge.",)


def _group_warnings(outcome: _Outcome) -> tuple[str, ...]:
    groups = outcome.parts[-1].groups
    if len(groups) == 1 or sum(_rate(outcome.parts, 0.0, group) > 0 for group in groups) < 2:
        return ()
    leading = ", ".join(name for group in outcome.fronts[0].groups for name in group.names)
    return (
        f"The infected form groups that grow on their own. The fastest front is that of {leading}.",
    )


def _verdict(fronts: list[Least]) -> str:
    if not fronts:
        return "There is no front: the growth rate is not positive, so an outbreak does not invade."
    if fronts[0].decay_rate is None:
        return (
            "The linear speed is zero, since a few infected do not move. A pushed front may still "
            "advance."
        )
    return "This is the linear speed, set by the leading edge. A pushed front can exceed it."
