"""The command `steady`: the endemic steady state or periodic orbit, and its stability."""

import dataclasses
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from epifem.analyses.extent import Extent
from epifem.analyses.gauges import Gauges
from epifem.analyses.long_run.conserved import conserved_sums
from epifem.analyses.long_run.disease_free import disease_free_state, left_out_warnings
from epifem.analyses.long_run.endemic import endemic_state
from epifem.analyses.long_run.looseness import ceiling_error, with_looseness
from epifem.analyses.long_run.marking import Samples, check_marking
from epifem.analyses.long_run.regimes import Equilibrium, LongRun, long_run_of
from epifem.analyses.long_run.stability import Stability
from epifem.analyses.long_run.thresholds.drift import blaming_cells, peclet_numbers
from epifem.analyses.region_gauge import RegionGauge
from epifem.analyses.result import FieldsResult
from epifem.arrays import TINY, Floats
from epifem.errors import NumericalError
from epifem.fem.faults import require_usable
from epifem.fem.system import System
from epifem.model.model import Model
from epifem.model.regime import frozen_warnings
from epifem.refinement.comparing.extrapolation import sharpened, sharpened_quantities
from epifem.refinement.comparing.quantities import QuantitiesOfInterest
from epifem.refinement.delay_error import refine_with_delays
from epifem.refinement.meshes import Resolution
from epifem.refinement.problem import Problem
from epifem.refinement.watching.watch import Watch
from epifem.solvers.equilibria.invariants import Invariants
from epifem.solvers.equilibria.search import Equations, NoEquilibrium
from epifem.solvers.equilibria.settle import run_between
from epifem.study.class_names import with_sums
from epifem.study.study import require_compartments

# A compartment's residual is relative to at least this many times its noise, and this share of its
# start. Less would report a large residual for one that has all but vanished.
_LEAST_SIZE_IN_NOISES = 1e6
_LEAST_SHARE_OF_START = 1e-6
# Before the infected are returned to the other compartments, each of those gets this share of
# them. Returning them is a scaling, which could not fill a compartment that is exactly zero.
_FOOTHOLD = 1e-14


@dataclass(frozen=True, kw_only=True, eq=False)
class SteadyResult(FieldsResult):
    """A steady state, or a periodic orbit at the start of its period.

    Attributes:
        endemic: Whether the state has infection.
        regime: "steady" or "periodic".
        totals: The integral of each compartment over the habitat, or along its road.
        probes: The densities at each probe.
        integrals: The value of each of the study's integrals.
        mean_totals: For an orbit, the totals averaged over a period.
        habitat: If the habitat moves, its `measure`, `x_min`, `x_max`, `y_min` and `y_max`.
        regions: The `totals` in each of output.regions.
        stable: Whether no small change to the state grows.
        eigenvalue: For a steady state, the real and imaginary parts of the leading eigenvalue.
        multiplier: For an orbit, those of the leading Floquet multiplier.
        residual: The largest relative change of a compartment in a period, or in the time of the
            model's fastest typical rate.
        at: The time at which the study was frozen, if it was.
        nodes: The number of nodes of the mesh.
        error: The estimated relative error, or None if the study fixes its mesh.
        seconds: The time that the analysis took.
    """

    endemic: bool
    regime: str
    totals: dict[str, float]
    probes: dict[str, dict[str, float]]
    integrals: dict[str, float]
    mean_totals: dict[str, float] | None = dataclasses.field(metadata={"optional": True})
    habitat: Extent | None = dataclasses.field(default=None, metadata={"optional": True})
    regions: dict[str, dict[str, dict[str, float]]] | None = dataclasses.field(
        default=None, metadata={"optional": True}
    )
    stable: bool = False
    eigenvalue: list[float] | None = dataclasses.field(default=None, metadata={"optional": True})
    multiplier: list[float] | None = dataclasses.field(default=None, metadata={"optional": True})
    residual: float
    at: float | None = None
    nodes: int
    error: float | None = None
    seconds: float = 0.0


@dataclass(frozen=True, eq=False)
class _SteadyOutcome:
    """The result at one resolution, the numbers that judge its error, and its looseness."""

    result: SteadyResult
    quantities: QuantitiesOfInterest
    looseness: float


def steady(problem: Problem, disease_free: bool = False) -> SteadyResult:
    """Return the endemic equilibrium of a `problem` if one is found, or else the disease-free one.

    With `disease_free`, no endemic one is sought. Collective.
    """
    began = time.perf_counter()
    study, at = problem.study, problem.at
    require_compartments(study)
    samples = Samples(problem.model, problem.meshes.points, problem.regime.times)
    check_marking(samples)
    sums = conserved_sums(samples)

    def solver(posed: Problem) -> Callable[[Resolution], _SteadyOutcome]:
        kept = sums if posed is problem else conserved_sums(replace(samples, model=posed.model))
        return partial(_solve, posed, kept, disease_free=disease_free)

    refined = refine_with_delays(problem, solver, _sharpened, may_be_short=True)
    refined = with_looseness(refined, refined.outcome.looseness, study.solver.goal)
    result = refined.outcome.result

    warnings = result.warnings + refined.warnings + frozen_warnings(study.model, at)
    if disease_free:
        with problem.system(refined.resolution) as system:
            warnings += left_out_warnings(system, sums, problem.meshes.averages_initial)
    elif not (result.endemic or result.stable) and study.model.infected:
        warnings += ("The disease-free state is unstable, but no endemic state was found.",)
    seconds = time.perf_counter() - began
    return replace(result, at=at, error=refined.error, seconds=seconds, warnings=warnings)


def _solve(
    problem: Problem, sums: Invariants, resolution: Resolution, disease_free: bool
) -> _SteadyOutcome:
    """Find the equilibrium at one resolution, and its stability if that may be the answer."""
    model, t, tolerance = problem.model, problem.regime.t, resolution.tolerance
    with problem.system(resolution) as system:
        long_run = long_run_of(problem, system, tolerance)
        gauges = Gauges(system, problem.study)
        start = initial = problem.initial(system)
        is_stepped = long_run.is_stepped or problem.lead_up is not None
        if sums and may_change_sums(model):
            start = run_between(system, initial, 0.0, long_run.lead_in(model), tolerance)
            is_stepped = True
        require_usable(system, t, start)

        with long_run.equilibrium(start) as equilibrium:
            try:
                amounts = None if disease_free else endemic_state(equilibrium, problem, sums, start)
            except NoEquilibrium as reason:
                times, densities = problem.regime.times, system.densities(t, start)
                with blaming_cells(lambda: peclet_numbers(system, times, lambda _: densities)):
                    raise _not_found(system, long_run, reason) from None
            is_endemic = amounts is not None and bool(model.infected)
            if amounts is None:
                hosts = None if disease_free else after_recovery(system, sums, initial)
                state = disease_free_state(system, problem, tolerance, everyone=True, start=hosts)
                amounts = system.amounts(t, state.at(t))
                is_stepped = is_stepped or state.is_stepped
                looseness = state.looseness
            else:
                looseness = ceiling_error(problem, system, amounts)

            result, values, floors = _measured(
                problem, equilibrium, gauges, amounts, start, is_endemic
            )
            present = np.flatnonzero(system.peaks(amounts)).tolist()
            watch = Watch(system, present)
            watch.see(t, system.densities(t, amounts))
            needs = watch.needs(math.inf)
            doubt = 0.0
            if resolution.is_candidate:
                stability = equilibrium.stability(sums, amounts)
                parts = [stability.value.real, stability.value.imag]
                leading: dict[str, Any] = {long_run.leading_name: parts}
                warnings: tuple[str, ...] = (
                    () if stability.is_sure else (_unsure(long_run, stability),)
                )
                if stability.doubt and not problem.meshes.is_refined:
                    warnings = (*warnings, _cells_too_large(stability, problem.meshes.remedy))
                if stability.is_neutral and not disease_free and _has_infected(system, initial):
                    warnings = (*warnings, _one_of_many(long_run))
                result = replace(result, stable=stability.is_stable, warnings=warnings, **leading)
                doubt = stability.doubt
            if problem.study.output.regions and (resolution.is_candidate or problem.has_layer):
                in_regions = RegionGauge(system, problem.study)
                result = _with_regions(result, in_regions, t, system.densities(t, amounts))
    looseness = max(looseness, equilibrium.equations.looseness)
    steps = "adaptive" if is_stepped else "none"
    quantities = QuantitiesOfInterest(values, floors, steps, doubt, needs=needs)
    return _SteadyOutcome(result, quantities, looseness)


def _with_regions(
    result: SteadyResult, gauge: RegionGauge, t: float, densities: Floats
) -> SteadyResult:
    """Add to a `result` the totals that its `densities` have in the regions of a `gauge`."""
    regions = {
        name: {"totals": dict(zip(result.totals, totals, strict=True))}
        for name, totals in zip(gauge.names, gauge.read(t, densities).tolist(), strict=True)
    }
    products, warnings = {**result.products, **gauge.products()}, gauge.warnings()
    return replace(result, regions=regions, products=products, warnings=result.warnings + warnings)


def _sharpened(fine: _SteadyOutcome, coarse: _SteadyOutcome) -> _SteadyOutcome:
    """Extrapolate the numbers of an outcome to a range with a sharp edge."""
    if fine.result.endemic != coarse.result.endemic:
        return fine
    names = ("totals", "probes", "integrals", "regions")
    numbers = {n: sharpened(getattr(fine.result, n), getattr(coarse.result, n)) for n in names}
    quantities = sharpened_quantities(fine.quantities, coarse.quantities)
    return replace(fine, result=replace(fine.result, **numbers), quantities=quantities)


def may_change_sums(model: Model) -> bool:
    """Tell whether the sums that the regime conserves may change on the way to it.

    Growth alone keeps a conserved amount, but an event or a passing rate may change it.
    """
    return bool(model.schedules) or any(key[0] != "growth" for key, _ in model.timed_parts())


def _not_found(system: System, long_run: LongRun, reason: NoEquilibrium) -> NumericalError:
    return NumericalError(
        f"{system.model.origin.name}: the search for a {long_run.equilibrium_name} did not "
        f"converge: {reason}. There may be none. See with `epifem run` what it does, and start "
        "[initial] nearer."
    )


def _cells_too_large(stability: Stability, remedy: str) -> str:
    """Warn of the doubt that a given mesh leaves in a `stability`, with a `remedy`."""
    if not stability.is_sure:
        return f"The layers that the drift makes are thinner than the cells. {remedy}"
    if stability.may_grow:
        return (
            "Waves that are narrower than the cells would grow faster than the leading eigenvalue, "
            f"so the stability may be wrong. {remedy}"
        )
    return f"Waves too short for this mesh may decay more slowly than the eigenvalue. {remedy}"


def _unsure(long_run: LongRun, stability: Stability) -> str:
    """Warn that a strong drift has left the leading value of a `stability` unconfirmed."""
    verdict = "more stable than it shows" if stability.is_stable else "stable after all"
    return (
        f"The drift is so strong beside the diffusion that the leading {long_run.leading_name} "
        f"cannot be trusted. The {long_run.equilibrium_name} may be {verdict}. See with "
        "`epifem run` what it does."
    )


def _has_infected(system: System, amounts: Floats) -> bool:
    """Tell whether some `amounts` hold any infected. Collective."""
    is_infected = np.array([c.infected for c in system.model.compartments])
    return bool(system.peaks(amounts)[is_infected].any())


def _one_of_many(long_run: LongRun) -> str:
    """Warn that the equilibrium that an outbreak leaves depends on its course."""
    return (
        f"This {long_run.equilibrium_name} is one of a continuum, and need not be the one that "
        "the outbreak of [initial] leaves behind. `epifem run` with a late end gives that."
    )


def after_recovery(system: System, sums: Invariants, start: Floats) -> Floats:
    """Return a start without its infected, who go back to the others in any conserved sum."""
    amounts = start.reshape(system.shape)
    is_infected = np.array([c.infected for c in system.model.compartments])
    if not sums:
        return np.where(is_infected[:, None], 0.0, amounts).ravel()
    footholds = _FOOTHOLD * amounts[is_infected].sum(axis=0)
    uninfected = np.where(is_infected[:, None] | system.is_away, 0.0, amounts + footholds)
    is_kept = system.is_hidden & ~is_infected
    uninfected[is_kept] = amounts[is_kept]
    return sums.with_sums_of(system, uninfected.ravel(), start)


def _relative_residual(equations: Equations, amounts: Floats, start: Floats) -> float:
    """Return the largest residual of any compartment at a state, relative to its size."""
    system = equations.system
    changes = system.peaks(equations.residual(amounts)) / equations.rate
    sizes = np.maximum(system.peaks(amounts), _LEAST_SIZE_IN_NOISES * equations.noise(amounts))
    sizes = np.maximum(sizes, _LEAST_SHARE_OF_START * system.peaks(start) + TINY)
    return float((changes / sizes).max())


def _measured(
    problem: Problem,
    equilibrium: Equilibrium,
    gauges: Gauges,
    amounts: Floats,
    start: Floats,
    is_endemic: bool,
) -> tuple[SteadyResult, Floats, Floats]:
    """Return a state's result without its stability, and the values and floors of its errors."""
    system, t = equilibrium.equations.system, problem.regime.t
    residual = _relative_residual(equilibrium.equations, amounts, start)
    volumes = system.volumes(t, amounts)
    highest = np.maximum(*(system.peaks(system.rows(some) / volumes) for some in (amounts, start)))
    densities = system.densities(t, amounts)
    snapshot = gauges.read(t, densities)
    values, floors = gauges.quantities(t, densities, highest)
    mean_totals = equilibrium.mean_totals()  # of the period that the residual has just run
    named_means = None
    if mean_totals is not None:
        mean_totals = mean_totals[system.is_population]
        named_means = dict(zip(problem.study.model.names, mean_totals.tolist(), strict=True))
        named_means = with_sums(named_means, problem.study.families)
        values = np.append(values, mean_totals)
        floors = np.append(floors, floors[: len(mean_totals)])  # the totals come first
    result = SteadyResult(
        endemic=is_endemic,
        regime=problem.regime.name,
        totals=snapshot.totals,
        probes=snapshot.probes,
        integrals=snapshot.integrals,
        mean_totals=named_means,
        habitat=gauges.habitat(t, densities),
        residual=residual,
        nodes=system.space.node_count,
        products={"fields": replace(gauges.fields(t, densities), t=problem.at or 0.0)},
    )
    return result, values, floors
