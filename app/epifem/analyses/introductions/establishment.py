"""The command `outbreak`: the probability that one case starts a major outbreak.

On each mesh it finds the disease-free state and the growth rate of the number of the infected. If
that is not positive, every line of descent dies out. Otherwise the backward equation is solved. The
mesh is refined until the mean probabilities and those at the probes are accurate.
"""

import time
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from epifem.analyses.introductions.life_events import life_events, lineages_of, require_readable
from epifem.analyses.introductions.seasonal_survival import periodic_survival
from epifem.analyses.introductions.survival import survival_at_rest
from epifem.analyses.long_run.conserved import conserved_sums
from epifem.analyses.long_run.delay_limits import refuse_memory, require_exponential_waits
from epifem.analyses.long_run.disease_free import DiseaseFree, disease_free_state, left_out_warnings
from epifem.analyses.long_run.hosts import NO_VERDICT, instability_warnings
from epifem.analyses.long_run.looseness import with_looseness
from epifem.analyses.long_run.marking import Samples, check_marking, infected_rows
from epifem.analyses.long_run.regimes import long_run_of
from epifem.analyses.long_run.thresholds.drift import blaming_cells, peclet_numbers
from epifem.analyses.long_run.thresholds.mode_needs import needs_of_invasion
from epifem.analyses.long_run.thresholds.outbreak import Threshold, invasion_of
from epifem.analyses.products import fields_of
from epifem.analyses.result import FieldsResult
from epifem.arrays import Floats
from epifem.fem.faults import require_usable
from epifem.fem.invaders.invasion import Invasion
from epifem.fem.space.probes import Probes
from epifem.model.regime import Regime, frozen_warnings
from epifem.parallel import anywhere
from epifem.refinement.comparing.quantities import QuantitiesOfInterest
from epifem.refinement.delay_error import refine_with_delays
from epifem.refinement.meshes import Resolution
from epifem.refinement.placement import probes
from epifem.refinement.problem import Problem
from epifem.study.study import require_compartments

# A probe's error is relative to at least this share of its compartment's greatest probability, and
# every error to at least the second number. Less would refine the mesh for the digits of a zero.
_NEAR_ZERO = 1e-2
_SMALL_PROBABILITY = 1e-4
# A probability of zero is as sure as the sign of the growth rate, whose error is relative to at
# least this share of the removal rate.
_SMALL_GROWTH = 1e-2
# A growth rate below this share of the removal rate, or below its solver's error, is zero.
_NO_GROWTH = 1e-9


@dataclass(frozen=True, kw_only=True, eq=False)
class OutbreakResult(FieldsResult):
    """The probability that the descendants of one case never die out. `field` maps it.

    Attributes:
        probability: For a case in each infected compartment, the mean over its habitat or road.
        probes: The probabilities at each probe.
        events: What an individual of each infected compartment was taken to do.
        regime: "steady" or "periodic". If it is periodic, the case arrives at t = 0.
        verdict: A sentence that says whether a major outbreak is possible.
        at: The time at which the study was frozen, if it was.
        nodes: The number of nodes of the mesh.
        error: The estimated relative error, or None if the study fixes its mesh.
        seconds: The time that the analysis took.
    """

    probability: dict[str, float]
    probes: dict[str, dict[str, float]]
    events: dict[str, str]
    regime: str
    verdict: str
    at: float | None
    nodes: int
    error: float | None = None
    seconds: float = 0.0


@dataclass(frozen=True, eq=False)
class _OutbreakOutcome:
    """The result at one resolution, its hosts, the numbers that judge it, and its looseness."""

    result: OutbreakResult
    state: DiseaseFree
    quantities: QuantitiesOfInterest
    looseness: float


def outbreak(problem: Problem) -> OutbreakResult:
    """Return the probability of a major outbreak in the long run of a `problem`. Collective."""
    began = time.perf_counter()
    study = problem.study
    require_compartments(study)
    infected_rows(study.model)  # which refuses a model that has none
    if problem.has_layer:
        raise study.document.error(
            ("range",),
            "has an edge at the time of --at, which `outbreak` cannot hold. Remove --at to ask "
            "about the whole land.",
        )
    require_exponential_waits(study.model)
    if problem.lead_up:
        refuse_memory(study.model, "`outbreak --at` under growth.rate", "Remove --at.")
    problem = replace(problem, follows_individuals=True)
    samples = Samples(problem.model, problem.meshes.points, problem.regime.times)
    check_marking(samples)
    refined = refine_with_delays(
        problem,
        lambda posed: partial(_solve, posed, replace(samples, model=posed.model)),
        may_be_short=True,
    )
    refined = with_looseness(refined, refined.outcome.looseness, study.solver.goal)
    result = refined.outcome.result
    instability = instability_warnings(problem, refined.outcome.state)
    warnings = instability + result.warnings + refined.warnings
    return replace(
        result,
        events=life_events(study.model),
        verdict=NO_VERDICT if instability else result.verdict,
        error=refined.error,
        seconds=time.perf_counter() - began,
        warnings=warnings + frozen_warnings(study.model, problem.at),
    )


def _solve(problem: Problem, samples: Samples, resolution: Resolution) -> _OutbreakOutcome:
    """Find the probabilities at one resolution."""
    regime, tolerance = problem.regime, resolution.tolerance
    with (
        problem.system(resolution) as system,
        invasion_of(system) as invasion,
        lineages_of(system) as lineages,
    ):
        if not anywhere(system.comm, ~invasion.is_fixed):
            raise system.model.origin.error(("domain", "size"), "leaves no node inside. Lower it.")
        state = disease_free_state(system, problem, tolerance)
        long_run = long_run_of(problem, system, tolerance)
        if resolution.level == 0 or resolution.is_candidate:
            for t in regime.times:
                require_usable(system, t, system.amounts(t, state.at(t)), invasion.rows)
            require_readable(lineages, state.at, long_run)
        threshold = long_run.threshold(invasion, state.at, with_r0=False)
        needs = needs_of_invasion(invasion, threshold, state.at, regime)

        p, looseness = np.zeros(invasion.is_fixed.size), 0.0
        if threshold.growth_rate > _NO_GROWTH * threshold.removal + threshold.solver_error:
            p, looseness = _survival(lineages, state, regime, tolerance)
            # The probability has layers of its own, where the mode may have none.
            profile = replace(threshold, mode=p, growth_rate=0.0)
            needs += needs_of_invasion(invasion, profile, state.at, regime)
        result, values, floors = _measured(problem, lineages, p, state.at(regime.t))
        if resolution.is_candidate:
            averaged = problem.meshes.averages_initial
            result = replace(
                result, warnings=left_out_warnings(system, conserved_sums(samples), averaged)
            )
    quantities = QuantitiesOfInterest(
        np.append(values, np.nan_to_num(min(threshold.growth_rate, 0.0), neginf=0)),
        np.append(floors, _SMALL_GROWTH * threshold.removal),
        "adaptive" if state.is_stepped or long_run.is_stepped or problem.lead_up else "none",
        needs=needs,
    )
    return _OutbreakOutcome(result, state, quantities, looseness + _hosts_error(state, threshold))


def _survival(
    lineages: Invasion, state: DiseaseFree, regime: Regime, tolerance: float
) -> tuple[Floats, float]:
    """Solve the backward equation in a regime, and return the solver's relative error too."""
    with blaming_cells(
        lambda: peclet_numbers(lineages.system, regime.times, state.at, lineages.rows)
    ):
        if regime.period is not None:
            return periodic_survival(lineages, state.at, regime, tolerance)
        lineages.move_to(regime.t, state.at(regime.t))
        return survival_at_rest(lineages)


def _hosts_error(state: DiseaseFree, threshold: Threshold) -> float:
    """Return the relative error that the looseness of the hosts gives the growth rate, and so p."""
    removal = threshold.removal
    size = max(min(abs(threshold.growth_rate), removal), _SMALL_GROWTH * removal)
    return state.looseness * removal / size


def _measured(
    problem: Problem, lineages: Invasion, p: Floats, hosts: Floats
) -> tuple[OutbreakResult, Floats, Floats]:
    """Return the result of the probabilities p among `hosts`, and the numbers that judge it."""
    system, study, t, rows = lineages.system, problem.study, problem.regime.t, lineages.rows
    roads = {c.name: c.road for c in system.model.infected if not c.is_hidden}
    everyone = np.zeros(system.shape)
    everyone[rows] = p.reshape(lineages.is_fixed.shape)
    rows = [row for row in rows if not system.is_hidden[row]]
    sums = system.integrals(t, hosts, everyone, system.regions)
    means = (sums / system.measures(t, hosts))[rows]
    peaks = system.peaks(everyone)[rows]
    places = Probes(system.space, probes(study, system.space.mesh), study.document)
    at_probes = places.read(everyone[rows], list(roads.values()))

    # Elements can undershoot 0 and overshoot 1 by their error, which is no probability.
    maps = dict(zip(roads, everyone[rows].clip(0, 1), strict=True))
    readings = {
        probe: {name: chance for name, chance in zip(roads, row, strict=True) if roads[name] in on}
        for probe, on, row in zip(
            places.names, places.places, at_probes.clip(0, 1).tolist(), strict=True
        )
    }
    result = OutbreakResult(
        probability=dict(zip(roads, means.clip(0, 1).tolist(), strict=True)),
        probes=readings,
        events={},
        regime=problem.regime.name,
        verdict=_verdict(list(roads), peaks),
        at=problem.at,
        nodes=system.space.node_count,
        products={"fields": replace(fields_of(system, t, maps, roads, hosts), t=problem.at or 0.0)},
    )
    floors = np.append(np.zeros(len(means)), np.tile(_NEAR_ZERO * peaks, len(at_probes)))
    return result, np.append(means, at_probes), np.maximum(floors, _SMALL_PROBABILITY)


def _verdict(names: list[str], peaks: Floats) -> str:
    """Say how likely an outbreak is, given the greatest probability of each named compartment."""
    if not peaks.any():
        return "Every outbreak dies out, since the number of the infected does not grow."
    return (
        f"One {names[int(peaks.argmax())]} starts a major outbreak with a probability of up to "
        f"{min(peaks.max(), 1.0):.2g}."
    )
