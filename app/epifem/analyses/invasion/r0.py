"""The command `r0`: whether a small outbreak grows.

On each mesh it finds the disease-free state, linearises the infected compartments about it, and
asks the `LongRun` for the threshold. The mesh is refined until those numbers are accurate.
"""

import dataclasses
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial

import numpy as np

from epifem.analyses.invasion.sensitivity import Baseline, sensitivity
from epifem.analyses.long_run.conserved import conserved_sums
from epifem.analyses.long_run.delay_limits import refuse_delayed_loss
from epifem.analyses.long_run.disease_free import DiseaseFree, disease_free_state, left_out_warnings
from epifem.analyses.long_run.hosts import NO_VERDICT, instability_warnings
from epifem.analyses.long_run.looseness import with_looseness
from epifem.analyses.long_run.marking import Samples, check_marking, infected_rows
from epifem.analyses.long_run.regimes import long_run_of
from epifem.analyses.long_run.thresholds.concentration import concentration_warnings
from epifem.analyses.long_run.thresholds.mode_needs import needs_of_invasion
from epifem.analyses.long_run.thresholds.outbreak import Threshold, invasion_of
from epifem.analyses.products import Fields, fields_of
from epifem.analyses.result import FieldsResult
from epifem.arrays import Floats
from epifem.fem.faults import require_usable
from epifem.fem.invaders.invasion import Invasion
from epifem.model.regime import frozen_warnings
from epifem.model.stand_ins.unbounded import dilution_rate, far_field_warnings
from epifem.parallel import anywhere, largest
from epifem.refinement.accuracy import Refined
from epifem.refinement.comparing.extrapolation import sharpened, sharpened_quantities
from epifem.refinement.comparing.quantities import QuantitiesOfInterest
from epifem.refinement.delay_error import refine_with_delays
from epifem.refinement.meshes import Resolution
from epifem.refinement.problem import Problem
from epifem.solvers.spectra.principal import normalised
from epifem.study.class_names import Families, with_sums
from epifem.study.study import Study, require_compartments

LEVERAGE = "R0 leverage"  # the name of the field that maps where transmission matters

# Errors are relative to no less than this R0, this share of the removal rate, and this elasticity.
# Less would refine the mesh for the digits of a number that is all but zero.
_SMALL_R0 = 1e-3
_SMALL_GROWTH = 1e-2
_SMALL_ELASTICITY = 1e-2
# A parameter that is zero has no elasticity. Its derivative is judged as if it had this size.
_SIZE_OF_ZERO = 0.1
# Differencing leaves about this error in an elasticity, which no mesh removes. So a result with
# sensitivities never claims an error below the second number.
_DIFFERENCING_ERROR = 1e-5
_LEAST_SENSITIVITY_ERROR = _DIFFERENCING_ERROR / 10
# The verdict assumes this error where a fixed mesh gives no estimate.
_SOLVER_ERROR = 1e-9
# There is a warning if F or the mode is negative by these shares of its peak. Less would warn of
# the undershoots of a discretisation.
_NEGATIVE_F = 1e-3
_NEGATIVE_MODE = 0.1


@dataclass(frozen=True, kw_only=True, eq=False)
class R0Result(FieldsResult):
    """R0 and the growth rate of a small outbreak. `field` gives an infected compartment's mode.

    Attributes:
        r0: The basic reproduction number, or None if nothing removes the infected.
        growth_rate: The exponential rate of growth, or None if an event removes all the infected.
        regime: "steady" or "periodic".
        verdict: A sentence that says whether the disease invades, or why that is not known.
        at: The time at which the study was frozen, if it was.
        sensitivity: If it was asked for, dR0/dp for each parameter p, or None where there is none.
        elasticity: Likewise, (p / R0) dR0/dp.
        nodes: The number of nodes of the mesh.
        error: The estimated relative error, or None if the study fixes its mesh.
        seconds: The time that the analysis took.
    """

    r0: float | None
    growth_rate: float | None
    regime: str
    verdict: str
    at: float | None
    sensitivity: dict[str, float | None] | None = dataclasses.field(metadata={"optional": True})
    elasticity: dict[str, float | None] | None = dataclasses.field(metadata={"optional": True})
    nodes: int
    error: float | None
    seconds: float


class UpTo(Enum):
    """How much to find out about an invasion. Each includes those before it, and costs more."""

    GROWTH_RATE = auto()
    R0 = auto()
    SENSITIVITY = auto()


@dataclass(frozen=True, eq=False)
class R0Outcome:
    """What is found at one resolution.

    Attributes:
        threshold: The growth rate, R0 and the mode.
        state: The disease-free state that is invaded.
        derivatives: dR0/dp for each parameter p, if they were asked for.
        fields: The mode, the disease-free densities and any leverage.
        quantities: The numbers by which the error is judged.
        warnings: What the user should know, if this is the answer.
    """

    threshold: Threshold
    state: DiseaseFree
    derivatives: dict[str, float | None]
    fields: Fields
    quantities: QuantitiesOfInterest
    warnings: tuple[str, ...]


def r0(problem: Problem, with_sensitivity: bool = False) -> R0Result:
    """Return R0 and the growth rate in the long run of a `problem`. Collective.

    `with_sensitivity` adds the derivatives by the parameters, and the field of leverage.
    """
    began = time.perf_counter()
    problem = dataclasses.replace(problem, allows_unbounded=True)
    study, at = problem.study, problem.at
    refined = invade(problem, UpTo.SENSITIVITY if with_sensitivity else UpTo.R0)
    outcome = refined.outcome
    threshold = outcome.threshold
    elasticities = {
        name: None if slope is None else slope * study.parameters[name] / (threshold.r0 or 1)
        for name, slope in outcome.derivatives.items()
    }
    error = refined.error
    if error and with_sensitivity:
        error = max(error, _LEAST_SENSITIVITY_ERROR)
    instability = instability_warnings(problem, outcome.state)
    warnings = instability + outcome.warnings + refined.warnings + frozen_warnings(study.model, at)
    verdict = _verdict(threshold, refined.error or _SOLVER_ERROR)
    if problem.is_unbounded:
        verdict += _limit_in_words(problem)
        warnings += far_field_warnings(study.model)
    if study.model.range and at is None:
        verdict += " That is on the whole land. --at T gives the risk index of the range."
    return R0Result(
        r0=threshold.r0,
        growth_rate=threshold.growth_rate if math.isfinite(threshold.growth_rate) else None,
        regime=problem.regime.name,
        verdict=NO_VERDICT if instability else verdict,
        at=at,
        sensitivity=outcome.derivatives if with_sensitivity else None,
        elasticity=elasticities if with_sensitivity else None,
        nodes=outcome.fields.space.node_count,
        error=error,
        seconds=time.perf_counter() - began,
        warnings=warnings,
        products={"fields": outcome.fields},
    )


def invade(problem: Problem, up_to: UpTo) -> Refined[R0Outcome]:
    """Check the model of a `problem`, and solve as far as `up_to` to its accuracy. Collective."""
    require_compartments(problem.study)
    infected_rows(problem.study.model)  # which refuses a model that has none

    def solver(posed: Problem) -> Callable[[Resolution], R0Outcome]:
        samples = Samples(posed.model, posed.meshes.points, posed.regime.times)
        if posed is problem:
            check_marking(samples)
            refuse_delayed_loss(samples)
        return partial(_solve, posed, samples, up_to=up_to)

    refined = refine_with_delays(problem, solver, _sharpened, may_be_short=True)
    threshold, state = refined.outcome.threshold, refined.outcome.state
    rate_error = threshold.solver_error + state.looseness * threshold.removal
    return with_looseness(refined, _relative(threshold, rate_error), problem.study.solver.goal)


def invade_once(problem: Problem, resolution: Resolution, up_to: UpTo) -> R0Outcome:
    """Do as `invade` does, at one `resolution`. Only a candidate has its model checked."""
    samples = Samples(problem.model, problem.meshes.points, problem.regime.times)
    if resolution.is_candidate:
        check_marking(samples)
        refuse_delayed_loss(samples)
    return _solve(problem, samples, resolution, up_to)


def _sharpened(fine: R0Outcome, coarse: R0Outcome) -> R0Outcome:
    """Extrapolate the numbers of an outcome to a range with a sharp edge."""
    threshold = dataclasses.replace(
        fine.threshold,
        r0=sharpened(fine.threshold.r0, coarse.threshold.r0),
        growth_rate=sharpened(fine.threshold.growth_rate, coarse.threshold.growth_rate),
    )
    return dataclasses.replace(
        fine,
        threshold=threshold,
        derivatives=sharpened(fine.derivatives, coarse.derivatives),
        quantities=sharpened_quantities(fine.quantities, coarse.quantities),
    )


def _relative(threshold: Threshold, rate_error: float) -> float:
    """Return the larger of the relative errors that one in a rate gives R0 and the growth rate."""
    size = min(abs(threshold.growth_rate), threshold.removal)
    return rate_error / max(size, _SMALL_GROWTH * threshold.removal)


def _solve(problem: Problem, samples: Samples, resolution: Resolution, up_to: UpTo) -> R0Outcome:
    """Find the threshold at one resolution."""
    model, regime, tolerance = samples.model, problem.regime, resolution.tolerance
    with_r0 = up_to is not UpTo.GROWTH_RATE
    with problem.system(resolution) as system, invasion_of(system) as invasion:
        if not anywhere(system.comm, ~invasion.is_fixed):
            raise model.origin.error(("domain", "size"), "leaves no node inside. Lower it.")
        state = disease_free_state(system, problem, tolerance)
        if resolution.level == 0 or resolution.is_candidate:
            for t in regime.times:
                require_usable(system, t, system.amounts(t, state.at(t)), invasion.rows)
        long_run = long_run_of(problem, system, tolerance)
        threshold = long_run.threshold(invasion, state.at, with_r0)
        values, roads = _nodal_values(invasion, threshold, state, regime.t, problem.study.families)

        warnings: tuple[str, ...] = ()
        if resolution.is_candidate:
            sums = conserved_sums(samples)
            warnings += left_out_warnings(system, sums, problem.meshes.averages_initial)
            warnings += _threshold_warnings(invasion, threshold, with_r0)

        derivatives: dict[str, float | None] = {}
        if up_to is UpTo.SENSITIVITY:
            derivatives = dict.fromkeys(model.numbers)
            if threshold.r0:
                baseline = Baseline(
                    problem, system, long_run, state.at, resolution, threshold.r0, threshold.mode
                )
                response = sensitivity(baseline)
                derivatives = response.derivatives
                values[LEVERAGE] = response.leverage
            warnings += _sensitivity_warnings(derivatives)

        has_run = bool(problem.lead_up and problem.at)
        steps = "adaptive" if state.is_stepped or long_run.is_stepped or has_run else "none"
        quantities = _quantities(problem.study, threshold, derivatives, steps)
        needs = needs_of_invasion(invasion, threshold, state.at, problem.regime)
        quantities = dataclasses.replace(quantities, needs=needs)
        fields = fields_of(system, regime.t, values, roads, state.at(regime.t))
        fields = dataclasses.replace(fields, t=problem.at or 0.0)
        return R0Outcome(threshold, state, derivatives, fields, quantities, warnings)


def _nodal_values(
    invasion: Invasion, threshold: Threshold, state: DiseaseFree, t: float, families: Families
) -> tuple[dict[str, Floats], dict[str, str | None]]:
    """Return by name the densities of the mode and of the hosts, and the road that each is on."""
    system, model = invasion.system, invasion.system.model
    is_shown = ~system.is_hidden[invasion.rows]
    names = [c.name for c in model.infected if not c.is_hidden]
    hosts = state.at(t)
    mode = threshold.mode.reshape(invasion.is_fixed.shape) / system.volumes(t, hosts)[invasion.rows]
    values = with_sums(
        dict(zip(names, normalised(mode[is_shown], system.comm), strict=True)), families
    )
    roads = {c.name: c.road for c in model.compartments}
    roads |= {family: roads[members[0]] for family, members in families.items()}
    known = {
        c.name: density
        for c, density in zip(model.compartments, hosts, strict=True)
        if c.name in state.known and not (c.infected or c.is_hidden)
    }
    for name, density in with_sums(known, families).items():
        label = f"{name} (disease-free)"
        values[label], roads[label] = density, roads[name]
    return values, roads


def _quantities(
    study: Study, threshold: Threshold, derivatives: dict[str, float | None], steps: str
) -> QuantitiesOfInterest:
    """Gather the growth rate, R0 and its derivatives, each with the floor of its error."""
    r0_value = threshold.r0 or 0.0
    values = [threshold.growth_rate, r0_value]
    floors = [_SMALL_GROWTH * threshold.removal, _SMALL_R0]
    least_elasticity = max(_SMALL_ELASTICITY, _DIFFERENCING_ERROR / study.solver.goal)
    for name, slope in derivatives.items():
        values.append(slope or 0.0)
        floors.append(r0_value * least_elasticity / (abs(study.parameters[name]) or _SIZE_OF_ZERO))
    return QuantitiesOfInterest(np.nan_to_num(values, neginf=0), np.array(floors), steps)


def _threshold_warnings(invasion: Invasion, threshold: Threshold, with_r0: bool) -> tuple[str, ...]:
    """Warn where the assumptions that make R0 a threshold do not hold. Collective."""
    comm, f = invasion.system.comm, invasion.lumped()[1]
    warnings = []
    if with_r0 and not threshold.has_new_infections:
        warnings.append(
            "F is zero: there are no new infections at the disease-free state. Check "
            "`new_infections`, and that [initial] has someone to infect."
        )
    if with_r0 and threshold.r0 is None:
        warnings.append(
            "R0 is not defined, because the infected do not die out even without new infections "
            "(V does not decay). Use the growth rate."
        )
    if anywhere(comm, f < -_NEGATIVE_F * largest(comm, np.abs(f).max(initial=0.0))):
        warnings.append("`new_infections` is negative in places, so R0 may not be a threshold.")
    # If nobody moves, each place has a mode of its own, and a mixture of those may have any signs.
    moves = any(compartment.movement for compartment in invasion.system.model.infected)
    if not invasion.whole.is_assembled:
        moves = True
        warnings += concentration_warnings(invasion, threshold)
    is_shown = ~invasion.system.is_hidden[invasion.rows]
    mode = normalised(threshold.mode.reshape(invasion.is_fixed.shape)[is_shown], comm)
    if (moves or len(invasion.rows) > 1) and anywhere(comm, mode < -_NEGATIVE_MODE):
        warnings.append(
            "The mode changes sign. The mesh may be too coarse, or an infected compartment "
            "removes another, and R0 may then not be a threshold."
        )
    return tuple(warnings)


def _sensitivity_warnings(derivatives: dict[str, float | None]) -> tuple[str, ...]:
    """Warn of the parameters that have no derivative."""
    lacking = [name for name, slope in derivatives.items() if slope is None]
    if not lacking:
        return ()
    return (
        f"There is no sensitivity to {', '.join(lacking)}: R0 is zero or not defined, "
        "or any change makes the study invalid or moves the lines of a road.",
    )


def _limit_in_words(problem: Problem) -> str:
    """Say what the numbers mean on a habitat that grows without bound."""
    model = problem.study.model
    rate = model.coefficient(dilution_rate(model, problem.habitat.dimension)).value(math.inf)
    return (
        " That is its density in the limit of a habitat that grows without bound, where movement "
        f"has faded and growth dilutes at the rate {rate:.3g}."
    )


def _verdict(threshold: Threshold, error: float) -> str:
    """Say in a sentence whether the disease invades, given the relative error of the threshold."""
    rate = threshold.growth_rate
    if rate == -math.inf:
        return "The disease does not invade: an event removes all the infected."
    if abs(rate) <= error * _SMALL_GROWTH * threshold.removal:
        return "The disease is at its threshold, to within the error."
    pace = f"every {math.log(2) / abs(rate):.3g} units of time"
    if rate > 0:
        return f"The disease invades: a small outbreak doubles {pace}."
    return f"The disease does not invade: a small outbreak halves {pace}."
