"""The command `speed`: how fast a front invades the disease-free state.

It gives the linear spreading speed, which the equations of a few infected determine. A pulled
front, which its leading edge draws along, has that speed. A pushed front is driven by the nonlinear
growth behind its edge, as with an Allee effect, and can be faster. `nonlinear` finds that
speed too, by a simulation. With a range, the speed is that of its edge (see `with_edge`).

The searches work on the reference habitat. Their speeds are multiplied here by the growth ρ, and
their decay rates divided by it, to give physical lengths.
"""

import math
import time
from dataclasses import dataclass, field, replace

import numpy as np

from epifem.analyses.fronts.dispersion import Group
from epifem.analyses.fronts.front_problem import FrontProblem
from epifem.analyses.fronts.least_speed import LinearFront
from epifem.analyses.fronts.nonlinear.large_outbreaks import may_be_pushed
from epifem.analyses.fronts.nonlinear.real_speed import real_speed
from epifem.analyses.fronts.spread import Spread, growth_at, linear_fronts
from epifem.analyses.fronts.strips import TRACK_INSTEAD, is_rectangle
from epifem.analyses.fronts.uniformity import require_uniform
from epifem.analyses.long_run.delay_limits import refuse_delayed_loss, refuse_memory
from epifem.analyses.long_run.hosts import NO_VERDICT
from epifem.analyses.long_run.marking import Samples, check_marking, infected_rows
from epifem.analyses.products import Columns, tables_among
from epifem.analyses.result import Result
from epifem.errors import StudyError
from epifem.model.model import Model
from epifem.model.motion import Growth
from epifem.model.regime import frozen_warnings
from epifem.parallel import on_root
from epifem.refinement.accuracy import Refined
from epifem.refinement.delay_error import repeat_with_delays
from epifem.refinement.problem import Problem
from epifem.study.study import Study, require_compartments

# s(k) is tabulated at these multiples of the front's decay rate. Each costs a solve.
_CURVE_MULTIPLES = np.geomspace(1 / 3, 3, 21)
# --speed may be below the minimal speed by this share, as one copied from the output can be.
_SPEED_ROUNDING = 1e-8
_NONLINEAR_FIELDS = ("front_speed", "kind")


@dataclass(frozen=True, kw_only=True, eq=False)
class SpeedResult(Result):
    """The linear spreading speed of a front.

    Attributes:
        speed: The speed towards +x, or None if the disease does not invade. It is negative if a
            drift sweeps the front back.
        decay_rate: The k with which the leading edge falls off as exp(−k x), or None if nothing
            spreads.
        speed_left: The speed towards −x. It is in the JSON only if the model has a drift.
        speed_without_road: The speed with nobody on the roads, or None if there is then no front.
            It is in the JSON only if a compartment lives on a road.
        speed_without_edge: With a range, the linear speed. `speed` and `speed_left` are then those
            of its edge, and `decay_rate` is None. It is in the JSON only with a range.
        front_speed: If it was asked for, the speed towards +x that a front from a step really
            takes, or None if even a large outbreak dies out. It is negative if the front retreats.
        kind: With that, whether the front is "pulled", "pushed" or "bistable".
        growth_rate: The growth rate s(0) of a few infected who are spread evenly along x, or None
            if it is not finite.
        regime: "steady" or "periodic".
        verdict: What the speed means, in a sentence or two.
        at: The time at which the study was frozen, or None.
        wave_speed: The speed of the travelling wave, if one was asked for.
        profile: That wave, as the values of "x" and of each compartment.
        error: The estimated relative error of the speeds, or None if the study gives its mesh.
        seconds: The time that it took.
    """

    speed: float | None
    decay_rate: float | None
    speed_left: float | None = None
    speed_without_road: float | None = None
    speed_without_edge: float | None = None
    front_speed: float | None = None
    kind: str | None = None
    growth_rate: float | None
    regime: str
    verdict: str
    at: float | None
    wave_speed: float | None = field(default=None, metadata={"optional": True})
    profile: dict[str, list[float]] | None = field(default=None, metadata={"optional": True})
    error: float | None
    seconds: float = 0.0

    @property
    def dispersion(self) -> Columns:
        """Arrays of decay rates around the front's own, with the growth rate and speed of each."""
        return tables_among(self.products).get("dispersion", {})


def speed(
    problem: Problem,
    *,
    with_curve: bool = False,
    profile: bool = False,
    wave_speed: float | None = None,
    nonlinear: bool = False,
) -> SpeedResult:
    """Find the linear spreading speed of a front. It is collective, although one rank solves it.

    Args:
        problem: The study, which must be the same all along x.
        with_curve: Whether to tabulate the dispersion relation around the front's decay rate.
        profile: Whether to compute the travelling wave of the minimal speed.
        wave_speed: A higher speed, whose wave is computed instead. It implies `profile`.
        nonlinear: Whether to find the speed that a front from a step really takes, too.

    Returns:
        The speeds, with the tables "dispersion" and "profile" as products if they were computed.
    """
    began = time.perf_counter()

    def solve_alone() -> SpeedResult:
        alone = _without_edge(problem.alone())
        require_compartments(alone.study)
        infected_rows(alone.study.model)  # refuses a model that has none
        if nonlinear or profile or wave_speed is not None or problem.study.model.range:
            question = "--nonlinear, --profile and the speed of a range's edge"
            refuse_memory(alone.study.model, question, TRACK_INSTEAD)
        if problem.study.model.range:
            from epifem.analyses.fronts.with_edge import check_edge  # imports SciPy's integrators

            check_edge(problem.study, nonlinear=nonlinear, wave_speed=wave_speed)
        notes = alone.data_notes
        front_problem = _checked_front_problem(alone)
        refined = repeat_with_delays(alone, lambda posed: linear_fronts(FrontProblem.of(posed)))
        if refined.resolution.panels != alone.panels:
            front_problem = FrontProblem.of(replace(alone, panels=refined.resolution.panels))
        result = _result(front_problem, refined, notes)
        if with_curve:
            result = _with_curve(result, front_problem, refined.outcome)
        if problem.study.model.range:
            return _with_edge(result, problem.study, front_problem, refined.outcome, profile)
        if nonlinear:
            result = _with_real_speed(result, front_problem, refined.outcome)
        elif may_be_pushed(front_problem, refined.outcome.dispersions[-1]):
            result = _with_doubt(result, refined.outcome)
        if profile and wave_speed is None and "profile" in result.products:
            result = _with_profile(
                result, result.front_speed, tables_among(result.products)["profile"]
            )
        elif profile or wave_speed is not None:
            result = _with_wave(result, front_problem, refined.outcome, wave_speed)
        return result

    result = on_root(problem.comm, solve_alone)
    return replace(result, seconds=time.perf_counter() - began)


def _without_edge(problem: Problem) -> Problem:
    """Return the same problem on the whole land, if it has a range."""
    study = problem.study
    if study.model.range is None:
        return problem
    return replace(problem, study=replace(study, model=replace(study.model, range=None)))


def _checked_front_problem(problem: Problem) -> FrontProblem:
    """Pose the question of a front, or refuse a study whose fronts have no single speed."""
    study = problem.study
    if not isinstance(study.model.motion, Growth):
        raise study.document.error(
            study.model.motion.key,
            "does not stretch all the land by one given factor, so a front has no single speed. "
            "Give growth.rho as one formula, or follow the spread with `epifem run`.",
        )
    if study.inputs.surfaces and not study.domain:
        key = next(iter(study.inputs.surfaces))
        raise study.document.error(key, "needs a [domain] to lie on. Add one.")
    front_problem = FrontProblem.of(problem)
    times = front_problem.regime.times
    samples = Samples(front_problem.model, problem.lattice, times)
    check_marking(samples)
    refuse_delayed_loss(samples)
    require_uniform(front_problem, (*times, 0.0), axis=0)
    return front_problem


def _result(problem: FrontProblem, refined: Refined[Spread], notes: tuple[str, ...]) -> SpeedResult:
    """Report the `refined` fronts in physical lengths, with the `notes` on the study's data."""
    spread = refined.outcome
    rho = _rho(problem)
    rightward = leftward = decay_rate = None
    if spread.fronts:
        rightward = rho * spread.fronts[0].speed
        leftward = rho * spread.fronts[-1].speed
        if spread.fronts[0].decay_rate is not None:
            decay_rate = spread.fronts[0].decay_rate / rho
    growth = growth_at(spread.dispersions, 0.0)
    # The far field of a half-plane comes first, and its strip would only repeat its warning.
    instability = next(filter(None, (d.instability() for d in spread.dispersions)), ())
    warnings = (
        *instability,
        *notes,
        *refined.warnings,
        *frozen_warnings(problem.model, problem.at),
        *_shape_warnings(problem),
        *_group_warnings(spread),
    )
    return SpeedResult(
        speed=rightward,
        decay_rate=decay_rate,
        speed_left=leftward,
        speed_without_road=_speed_without_road(problem),
        growth_rate=growth if math.isfinite(growth) else None,
        regime=problem.regime.name,
        verdict=NO_VERDICT if instability else _verdict(spread.fronts),
        at=problem.at,
        error=refined.error,
        warnings=warnings,
        left_out=(*_fields_left_out(problem.model), *_NONLINEAR_FIELDS, "speed_without_edge"),
    )


def _rho(problem: FrontProblem) -> float:
    """Return the physical length of a unit of the reference habitat, at the regime's time."""
    return problem.model.rho.value(problem.regime.t)


def _speed_without_road(problem: FrontProblem) -> float | None:
    """Solve again with nobody on the roads. Return None if there are no roads, or then no front."""
    if not any(compartment.road for compartment in problem.model.compartments):
        return None
    field_alone = problem.without_roads()
    if not field_alone.model.infected:
        return None
    fronts = linear_fronts(field_alone).outcome.fronts
    return _rho(problem) * fronts[0].speed if fronts else None


def _fields_left_out(model: Model) -> tuple[str, ...]:
    """Name the fields of the result that do not apply to a model."""
    left_out = []
    if not any(compartment.road for compartment in model.compartments):
        left_out.append("speed_without_road")
    if not any(term.has_direction for c in model.compartments for term in c.movement):
        left_out.append("speed_left")
    return tuple(left_out)


def _with_curve(result: SpeedResult, problem: FrontProblem, spread: Spread) -> SpeedResult:
    """Add the table of s(k) around the decay rate of the front to the right, if it has one."""
    if not spread.fronts or spread.fronts[0].decay_rate is None:
        return result
    ks = spread.fronts[0].decay_rate * _CURVE_MULTIPLES
    groups = spread.fronts[0].groups
    growth_rates = np.array([growth_at(spread.dispersions, k, *groups) for k in ks.tolist()])
    decay_rates = ks / _rho(problem)
    curve = {
        "decay_rate": decay_rates,
        "growth_rate": growth_rates,
        "speed": growth_rates / decay_rates,
    }
    return replace(result, products={"dispersion": curve})


def _with_real_speed(result: SpeedResult, problem: FrontProblem, spread: Spread) -> SpeedResult:
    """Add the speed and the kind of the front from a step, with its shape unless it is pulled."""
    real = real_speed(problem, spread, _rho(problem))
    return replace(
        result,
        front_speed=real.speed,
        kind=real.kind,
        verdict=NO_VERDICT if result.verdict == NO_VERDICT else real.verdict,
        error=max(result.error or 0.0, real.error),
        warnings=result.warnings + real.warnings,
        products={**result.products, **({"profile": real.profile} if real.profile else {})},
        left_out=tuple(name for name in result.left_out if name not in _NONLINEAR_FIELDS),
    )


def _with_edge(
    result: SpeedResult, study: Study, problem: FrontProblem, spread: Spread, profile: bool
) -> SpeedResult:
    """Put the speeds of the edge of a `study`'s range in place of the linear ones."""
    from epifem.analyses.fronts.with_edge import edge_speeds  # imports SciPy's integrators

    edge = edge_speeds(study, spread)
    left_out = tuple(name for name in result.left_out if name != "speed_without_edge")
    result = replace(result, speed_without_edge=result.speed, decay_rate=None, left_out=left_out)
    if edge:
        verdict = "This is the speed at which the edge of a range advances, once it spreads."
        if edge.right == 0:
            verdict = "The edge of a range does not keep advancing towards +x."
        result = replace(
            result,
            speed=edge.right,
            speed_left=edge.left,
            verdict=NO_VERDICT if result.verdict == NO_VERDICT else verdict,
            error=max(result.error or 0.0, edge.error),
            warnings=result.warnings + edge.warnings,
        )
    elif may_be_pushed(problem, spread.dispersions[-1]):
        verdict = "A few infected die out. Many may still spread: try them in `epifem run`."
        result = replace(result, verdict=verdict)
    if not profile:
        return result
    if not (edge and edge.profile):
        raise StudyError(
            f"{study.document.name}: --profile has no semi-wave to compute, since the edge does "
            "not advance towards +x."
        )
    return _with_profile(result, edge.right, edge.profile)


def _with_doubt(result: SpeedResult, spread: Spread) -> SpeedResult:
    """Warn that the linear speed may mislead, and take back a verdict that there is no front."""
    verdict = result.verdict
    if not spread.fronts and verdict != NO_VERDICT:
        verdict = "A few infected die out, so there is no linear speed. Many may still spread."
    warning = (
        "The infected do better per head as they rise, so a front may be faster than the linear "
        "speed, or advance where there is none. --nonlinear gives its real speed"
    )
    if not spread.dispersions[-1].is_plain_line:
        warning += ", but only on the line without a period. Here, track it in `epifem run`"
    return replace(result, verdict=verdict, warnings=(*result.warnings, f"{warning}."))


def _with_profile(result: SpeedResult, wave_speed: float | None, profile: Columns) -> SpeedResult:
    """Add the `profile` of a wave, and its speed."""
    return replace(
        result,
        wave_speed=wave_speed,
        products={**result.products, "profile": profile},
        profile={column: values.tolist() for column, values in profile.items()},
    )


def _with_wave(
    result: SpeedResult, problem: FrontProblem, spread: Spread, wave_speed: float | None
) -> SpeedResult:
    """Add the travelling wave of some speed, or of the minimal one, or say why there is none."""
    from epifem.analyses.fronts.wave import travelling_wave  # imports SciPy's integrators

    name = problem.study.document.name
    line = spread.dispersions[-1]
    if not line.is_plain_line:
        raise StudyError(
            f"{name}: --profile is for a wave of one shape on the line, without roads, seasons or "
            "anything that varies across it. Use `epifem run` to see this front."
        )
    minimal = result.speed
    if minimal is None or result.decay_rate is None:
        raise StudyError(f"{name}: --profile has no wave to compute. {result.verdict}")
    if wave_speed is None:
        wave_speed = minimal
    elif not minimal - _SPEED_ROUNDING * abs(minimal) <= wave_speed < math.inf:
        raise StudyError(
            f"{name}: --speed {wave_speed:g} is below the minimal speed {minimal:.9g}. The leading "
            "edge of a slower wave oscillates about zero, so its densities are negative. Give at "
            "least that speed, or leave --speed out."
        )
    wave_speed = max(minimal, wave_speed)
    leading = _leading_group(spread, name)
    wave = travelling_wave(line, leading, wave_speed, result.decay_rate, problem.study.solver.goal)
    result = _with_profile(result, wave_speed, wave.profile)
    return replace(result, warnings=result.warnings + wave.warnings)


def _leading_group(spread: Spread, study_name: str) -> Group:
    """Return the group that makes a wave's leading edge. No other may grow or diffuse by itself."""
    line = spread.dispersions[-1]
    leading = next(group for group in line.groups if group in spread.fronts[0].groups)
    for group in line.groups:
        if group == leading:
            continue
        if growth_at([line], 0.0, group) > 0 or any(line.diffusion[name] for name in group.names):
            raise StudyError(
                f"{study_name}: --profile needs one leading edge, but some infected grow or move "
                "without feeding the others. Give those `infected = false`, or use `epifem run`."
            )
    return leading


def _shape_warnings(problem: FrontProblem) -> tuple[str, ...]:
    """Warn if the open plane has stood in for the habitat."""
    if problem.dimension == 1 or is_rectangle(problem.study.domain):
        return ()
    return ("This is the speed of a straight front in open land, away from the habitat's edge.",)


def _group_warnings(spread: Spread) -> tuple[str, ...]:
    """Say whose front is reported, if several groups of infected grow on their own."""
    groups = spread.dispersions[-1].groups
    growing = [group for group in groups if growth_at(spread.dispersions, 0.0, group) > 0]
    if len(growing) < 2:
        return ()
    shown = {c.name for c in spread.dispersions[-1].section.study.model.infected if not c.is_hidden}
    leading = ", ".join(n for group in spread.fronts[0].groups for n in group.names if n in shown)
    return (
        f"The infected form groups that grow on their own. The fastest front is that of {leading}.",
    )


def _verdict(fronts: list[LinearFront]) -> str:
    """Say in words what the speed of the first of some fronts means."""
    if not fronts:
        return "There is no front: the growth rate is not positive, so an outbreak does not invade."
    if fronts[0].decay_rate is None:
        return (
            "The linear speed is zero, since a few infected do not move. A pushed front may still "
            "advance."
        )
    return "This is the linear speed, set by the leading edge. A pushed front can exceed it."
