"""Whether a range spreads or vanishes, found by running it until that is decided.

It spreads once a small outbreak would grow within the range as it then is, and vanishes once those
who push its edge have all but died out. That is the dichotomy of Du and Lin (2010, SIAM J. Math.
Anal. 42, 377-405). It is a theorem for cooperative models with steady coefficients, and otherwise
a definition. Near the threshold the edge creeps like 1/t, so no fixed end could decide.

A search for the threshold needs more than a verdict. Near it, the population is a mode of some size
A, with A' = λ A, and the growth rate λ of the range rises as λ' = c A. So λ' − λ²/2 is conserved,
passes through zero at the threshold, and does so linearly. That is the *margin* of a run.
"""

from dataclasses import dataclass

import numpy as np

from epifem.analyses.ranges.risk import RiskIndex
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
_MOST_STEPS = 100_000
_GREATEST_MARGIN = 1e100  # which stands for infinity, if an event removes everyone


@dataclass(frozen=True)
class Fate:
    """The end of a run that was followed until it was decided.

    Attributes:
        t: The time of the decision.
        growth_rate: That of a small outbreak within the range of that time.
        margin: A number that is positive if it spreads, and negative if it vanishes.
    """

    t: float
    growth_rate: float
    margin: float


def fate_of(problem: Problem, resolution: Resolution) -> Fate:
    """Run a `problem` at a `resolution` until its range spreads or vanishes. Collective."""
    model = problem.model
    assert model.range
    pushers = [model.names.index(name) for name in model.range.mu]
    control = Control(resolution.tolerance, problem.study.time.step, resolution.parts)
    with problem.system(resolution) as system:
        risk, initial = RiskIndex(problem, system, resolution.tolerance), problem.initial(system)
        threshold = risk.lasting(0.0, initial)
        looked_at, rate = 0.0, threshold.growth_rate
        if rate > 0:
            return Fate(0.0, rate, rate**2 / 2)
        first_look = 1 / max(-rate, threshold.removal) if np.isfinite(rate) else 1.0
        with Stepper(system, initial, control) as stepper:
            while stepper.steps < _MOST_STEPS:
                for _ in stepper.advance(_LONGER * max(stepper.t, first_look)):
                    t, amounts = stepper.t, stepper.amounts
                    peaks, highest = system.peaks(amounts), stepper.tolerances.highest
                    has_vanished = (peaks <= _VANISHED * highest)[pushers].all()
                    if not (has_vanished or t >= max(_BETWEEN_LOOKS * looked_at, first_look)):
                        continue
                    earlier, rate = rate, risk.lasting(t, amounts).growth_rate
                    if rate > 0:
                        return Fate(
                            t, rate, (rate - earlier) / (t - looked_at) - rate * earlier / 2
                        )
                    if has_vanished:
                        return Fate(t, rate, -min(rate**2 / 2, _GREATEST_MARGIN))
                    looked_at = t
    raise NumericalError(
        f"{model.origin.name}: the range has neither spread nor vanished by t = {looked_at:.3g}. "
        "See with `epifem run` what it does."
    )
