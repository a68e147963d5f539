"""Whether a range spreads or vanishes, found by running it until that is decided.

It spreads once a small outbreak would grow within the range as it then is, and vanishes once those
who push its edge have all but died out. That is the dichotomy of Du and Lin (2010, SIAM J. Math.
Anal. 42, 377-405). It is a theorem for cooperative models with steady coefficients, and otherwise
a definition. Near the threshold the edge creeps like 1/t, so no fixed end could decide.

A search for the threshold needs more than a verdict. Near it, the population is a mode of some size
A, with A' = λ A, and the growth rate λ of the range rises as λ' = c A. So λ' − λ²/2 is conserved,
passes through zero at the threshold, and does so linearly. That is the *margin* of a run.
"""

from dataclasses import dataclass, replace

import numpy as np

from epifem.analyses.edge_gauge import EdgeGauge
from epifem.analyses.ranges.risk import RiskIndex
from epifem.analyses.ranges.walls import artificial_ends
from epifem.errors import NumericalError
from epifem.refinement.meshes import Resolution
from epifem.refinement.problem import Problem
from epifem.solvers.time.stepper import Control, Stepper

_VANISHED = 1e-8  # of their highest peak, for those who push the edge
# The growth rate is found again once the time has grown by this factor. Less costs eigenproblems,
# and gives a smoother margin.
_BETWEEN_LOOKS = 1.5
# The run goes on in stretches, each this many times as long as all before.
_LONGER = 8
# It is given up after this many steps, or this many times the time of the first look.
_MOST_STEPS = 100_000
_LONGEST = 1e9
_GREATEST_MARGIN = 1e100  # which stands for infinity, if an event removes everyone


@dataclass(frozen=True)
class Fate:
    """The end of a run that was followed until it was decided.

    Attributes:
        t: The time of the decision.
        growth_rate: That of a small outbreak within the range of that time.
        margin: A number that is positive if it spreads, and negative if it vanishes.
        warnings: What the user should know of the run.
    """

    t: float
    growth_rate: float
    margin: float
    warnings: tuple[str, ...] = ()


def fate_of(problem: Problem, resolution: Resolution) -> Fate:
    """Run a `problem` at a `resolution` until its range spreads or vanishes. Collective."""
    control = Control(resolution.tolerance, problem.study.time.step, resolution.parts)
    with problem.system(resolution) as system:
        initial, gauge = problem.initial(system), EdgeGauge(system)
        with Stepper(system, initial, control) as stepper:
            fate = _followed(stepper, RiskIndex(problem, system, resolution.tolerance))
            states = {0.0: initial, stepper.t: stepper.amounts}
            rows = [{"t": t, **gauge.extent(system.densities(t, u))} for t, u in states.items()]
    return replace(fate, warnings=artificial_ends(problem, rows))


def _followed(stepper: Stepper, risk: RiskIndex) -> Fate:
    """Advance a `stepper` past all single events, until its `risk` or its densities decide."""
    schedules = stepper.system.model.schedules
    last_event = max((t for s in schedules if s.every is None for t in s.at), default=0.0)
    if last_event:  # which may yet seed the outbreak, or end it
        for _ in stepper.advance(last_event):
            pass
    threshold = risk.lasting(last_event, stepper.amounts)
    looked_at, rate = last_event, threshold.growth_rate
    if last_event and not stepper.system.peaks(stepper.amounts)[_pushers(stepper)].any():
        return Fate(looked_at, rate, -_GREATEST_MARGIN)
    if rate > 0:
        return Fate(looked_at, rate, rate**2 / 2)  # with no earlier look, only the sign counts
    first_look = 1 / max(-rate, threshold.removal) if np.isfinite(rate) else 1.0
    while stepper.steps < _MOST_STEPS and stepper.t - last_event < _LONGEST * first_look:
        for _ in stepper.advance(_LONGER * max(stepper.t, first_look)):
            t, has_vanished = stepper.t, _has_vanished(stepper)
            if not (has_vanished or t >= max(_BETWEEN_LOOKS * looked_at, first_look)):
                continue
            earlier, rate = rate, risk.lasting(t, stepper.amounts).growth_rate
            if rate > 0:
                # Between two looks λ is nearly linear. Its square is taken as the product of the
                # two values, which makes the margin exact where λ' = λ²/2.
                return Fate(t, rate, (rate - earlier) / (t - looked_at) - rate * earlier / 2)
            if has_vanished:
                return Fate(t, rate, -min(rate**2 / 2, _GREATEST_MARGIN))  # since λ' is now zero
            looked_at = t
    raise NumericalError(
        f"{stepper.system.model.origin.name}: the range has neither spread nor vanished by t = "
        f"{looked_at:.3g}. It may be empty, or hold a population that lasts although a few would "
        "die out. See with `epifem run` what it does."
    )


def _has_vanished(stepper: Stepper) -> bool:
    """Tell whether those who push the edge have come and gone."""
    pushers = _pushers(stepper)
    peaks, highest = stepper.system.peaks(stepper.amounts), stepper.tolerances.highest
    return bool((peaks <= _VANISHED * highest)[pushers].all() and highest[pushers].any())


def _pushers(stepper: Stepper) -> list[int]:
    model = stepper.system.model
    assert model.range
    return [model.names.index(name) for name in model.range.mu]
