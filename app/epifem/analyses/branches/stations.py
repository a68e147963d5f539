"""What is found out about one steady state of a branch. Each thing is found when first needed."""

import math
from dataclasses import dataclass, replace
from enum import StrEnum, auto
from functools import cached_property

import numpy as np
from sympy import S

from epifem.analyses.branches.family import StudyFamily, StudyMember
from epifem.analyses.gauges import Gauges, Snapshot
from epifem.analyses.long_run.looseness import ceiling_error
from epifem.analyses.long_run.stability import Stability, chirp
from epifem.analyses.long_run.thresholds.mode_needs import needs_of_invasion
from epifem.analyses.long_run.thresholds.outbreak import Threshold, invasion_of
from epifem.analyses.products import Fields
from epifem.arrays import Floats
from epifem.fem.system import System
from epifem.model.compartment import Compartment
from epifem.model.terms import Diffusion, Reaction
from epifem.refinement.lost_features import formula_needs
from epifem.refinement.watching.needs import Need
from epifem.refinement.watching.watch import Watch
from epifem.solvers.continuation.positions import CurvePoint, compartment_peaks
from epifem.solvers.equilibria.at_rest import SteadyEquations

# The mode of a zero eigenvalue takes this many inverse iterations. Each gains about seven digits.
_INVERSE_ITERATIONS = 2


class Kind(StrEnum):
    """The kinds of special point, by their names in the result."""

    TRANSCRITICAL = auto()
    FOLD = auto()
    HOPF = auto()
    TURING = auto()


@dataclass(frozen=True, eq=False)
class StationOutputs:
    """The outputs of a state.

    Attributes:
        snapshot: Its totals and probes.
        fields: Its densities.
        values: The numbers whose errors count.
        floors: The least size to which each of those errors is relative.
        needs: What is too thin for the cells.
        looseness: The relative error of any ceiling on diffusion.
    """

    snapshot: Snapshot
    fields: Fields
    values: Floats
    floors: Floats
    needs: tuple[Need, ...]
    looseness: float


@dataclass(eq=False)
class Station:
    """A steady state of a `family` at a `point`. Its properties are collective when first read.

    Attributes:
        kind: The kind of special point that it is, if any.
        direction: For a special point, the direction of the stretch on which it was found.
        backward: For a transcritical point, whether the endemic branch leaves towards R0 < 1.
        invades_above: For a transcritical point, whether R0 > 1 at higher values of the key.
        looseness: The residual that its eigenvalue had to accept in place of the tolerance.
    """

    family: StudyFamily
    point: CurvePoint
    kind: Kind | None = None
    direction: Floats | None = None
    backward: bool = False
    invades_above: bool = False
    looseness: float = 0.0

    @property
    def value(self) -> float:
        """The value of the key."""
        return self.family.values.value(self.point.q)

    @property
    def is_landmark(self) -> bool:
        """Whether it is a special point, or is at an end of the range where states are isolated."""
        q = self.point.q
        return self.kind is not None or (q in (0, 1) and q in self.family.values.places)

    @cached_property
    def is_endemic(self) -> bool:
        """Whether anybody is infected."""
        peaks = compartment_peaks(self.family, self.point.position)
        return bool(peaks[self.family.is_infected].any())

    @cached_property
    def stability(self) -> Stability:
        """The verdict on small changes that keep the conserved sums."""
        amounts = self.point.amounts
        with self.family.at(self.point.q) as member, member.long_run.equilibrium(amounts) as state:
            verdict = state.stability(member.sums, amounts)
            self.looseness = state.equations.looseness
        return verdict

    @cached_property
    def invasion(self) -> tuple[Threshold, tuple[Need, ...]]:
        """For a disease-free state, the growth of a few infected and the needs of their mode."""
        with self.family.at(self.point.q) as member, invasion_of(member.system) as invasion:
            hosts = member.system.densities(member.t, self.point.amounts)
            threshold = member.long_run.threshold(invasion, lambda _: hosts, with_r0=False)
            needs = needs_of_invasion(invasion, threshold, lambda _: hosts, member.problem.regime)
        return threshold, needs

    @cached_property
    def reading(self) -> StationOutputs:
        """The totals, the probes and the densities."""
        amounts = self.point.amounts
        with self.family.at(self.point.q) as member:
            system, t = member.system, member.t
            gauges, densities = Gauges(system, member.problem.study), system.densities(t, amounts)
            sizes = system.peaks(system.densities(t, system.spread(self.point.metric.sizes)))
            values, floors = gauges.quantities(t, densities, sizes)
            watch = Watch(system, np.flatnonzero(system.peaks(amounts)).tolist())
            watch.see(t, densities)
            needs = watch.needs(math.inf)
            if self.family.values.moves_features:
                needs += formula_needs(member.problem, self.family.resolution, system.space)
            return StationOutputs(
                gauges.read(t, densities),
                gauges.fields(t, densities),
                values,
                floors,
                needs,
                ceiling_error(member.problem, system, amounts),
            )

    @property
    def needs(self) -> tuple[Need, ...]:
        """What is too thin for the cells, in the state and in the mode of any who may invade it."""
        is_disease_free = self.family.is_infected.any() and not self.is_endemic
        return self.reading.needs + (self.invasion[1] if is_disease_free else ())

    @cached_property
    def wavenumber(self) -> float:
        """sqrt(∫|∇φ|² / ∫φ²) for the mode φ of a zero eigenvalue, found by inverse iteration."""
        with self.family.at(self.point.q) as member:
            mode = chirp(member.system) * np.repeat(
                self.point.metric.sizes, self.family.space.owned
            )
            for _ in range(_INVERSE_ITERATIONS):
                mode = slow_part(member, self.point.amounts, mode)
            return _wavenumber_of(member, mode)


def slow_part(member: StudyMember, amounts: Floats, change: Floats) -> Floats:
    """Return σ (σ − J)⁻¹ times a `change`, for a tiny σ and J at some `amounts`. Collective.

    That keeps only its modes whose eigenvalues are all but zero, other than of conserved sums.
    """
    system = member.system
    keep = member.sums.projection(system, np.abs(amounts))
    with SteadyEquations(system, member.t, amounts) as equations:
        return equations.slow_part(change, keep)


def _wavenumber_of(member: StudyMember, mode: Floats) -> float:
    """Return the wavenumber of a `mode`, from how fast a diffusion of 1 would flatten it."""
    model, t = member.system.model, member.t

    def diffusing(c: Compartment) -> Compartment:
        place = (c.rate_key, c.name, c.road)
        return Compartment(c.name, (Reaction(*place, S.Zero), Diffusion(*place, S.One)), c.road)

    compartments = tuple(map(diffusing, model.compartments))
    with System(
        replace(model, compartments=compartments, schedules=()), member.system.space
    ) as heat:
        densities = heat.densities(t, mode)
        slopes = -heat.sums(densities * heat.rows(heat.rate(t, mode))).sum()
        return math.sqrt(max(slopes, 0.0) / heat.totals(t, densities**2).sum())
