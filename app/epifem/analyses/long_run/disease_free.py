"""The disease-free state: what the uninfected compartments settle to when left alone.

The infected are set to zero, and so is anything that an invasion does not depend on. A compartment
with a `disease_free` formula takes that value. The rest form a smaller model of the hosts, which
runs from its initial state until it is at rest or on a periodic orbit.
"""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from sympy import Expr, S, Symbol

from epifem.analyses.long_run.looseness import ceiling_error
from epifem.analyses.long_run.regimes import long_run_of
from epifem.analyses.long_run.thresholds.outbreak import DensitiesAt, Settled
from epifem.arrays import Floats
from epifem.errors import NumericalError
from epifem.fem.coefficients.sampling import at_nodes
from epifem.fem.faults import require_usable
from epifem.fem.space.space import Space
from epifem.fem.system import System
from epifem.model.compartment import Role
from epifem.model.model import Model
from epifem.model.terms import Diffusion
from epifem.parallel import anywhere, together
from epifem.refinement.problem import Problem
from epifem.solvers.equilibria.invariants import Invariants
from epifem.solvers.equilibria.search import NoEquilibrium

# A formula is a source of infection if, without the disease, it gives more than this share of what
# it gives with a seed. Less would take rounding for a source.
_SOURCE = 1e-12
# That seed is this share of the largest density, or of the second number if the habitat is empty.
_SEED = 1e-3
_LEAST_DENSITY = 1e-100
# There is a warning if the state leaves out more than this share of a conserved total. The slack
# keeps a share of exactly that, which is a usual seed, from being decided by rounding.
_NOTICEABLE_SHARE = 1e-3
_SHARE_SLACK = 1e-9
# A start is uniform if its range is within this share of its size, which allows for rounding.
_UNIFORM_START = 1e-14
# The states of this many solves are kept for reuse. Fewer save memory, and miss some of the meshes.
_KEPT_STATES = 6


@dataclass(frozen=True, eq=False)
class Hosts:
    """The compartments of a disease-free state that were computed.

    Attributes:
        model: Their own model.
        others: What stands in it for each of the other compartments.
        space: The space on which they were computed.
        start: Their amounts at t = 0.
        settled: What they settle to.
    """

    model: Model
    others: Mapping[Symbol, Expr]
    space: Space
    start: Floats
    settled: Settled


@dataclass(frozen=True, eq=False)
class DiseaseFree:
    """A disease-free steady state or periodic orbit.

    Attributes:
        at: A collective function that gives the densities of all compartments at a time.
        known: The names of the compartments that were computed or prescribed. The others are zero.
        hosts: Those that were computed, or None if there are none.
        looseness: The relative error of a looser residual, and of any ceiling on diffusion.
    """

    at: DensitiesAt
    known: tuple[str, ...]
    hosts: Hosts | None
    looseness: float

    @property
    def is_stepped(self) -> bool:
        """Whether the densities have the errors of time steps."""
        return self.hosts is not None and self.hosts.settled.is_stepped


def background(model: Model) -> Model:
    """Return the part of a `model` that holds the uninfected on whom an invasion depends.

    Leaving out the others saves time, and lets a counter of deaths grow for ever.
    """
    uninfected = model.given(_prescribed(model))
    roles = Role.DYNAMICS | Role.NEW_INFECTIONS
    formulas = [formula for c in model.infected for _, formula in c.formulas(roles)]
    needed = uninfected.dependencies(formulas + [c.symbol for c in model.motion.unknowns])
    return uninfected.given({u: S.Zero for u in uninfected.state if u not in needed})


def disease_free_state(
    system: System,
    problem: Problem,
    tolerance: float,
    everyone: bool = False,
    start: Floats | None = None,
    near: Floats | None = None,
) -> DiseaseFree:
    """Find the disease-free state, or refuse a model that has none. Collective.

    Args:
        system: The whole system, with its infected compartments.
        problem: The problem that it discretises.
        tolerance: The relative error of time steps.
        everyone: Whether to compute also the compartments that an invasion does not depend on.
        start: The amounts at t = 0, in place of those of [initial].
        near: The disease-free densities of a slightly different study, as a warm start.
    """
    model, space = system.model, system.space
    prescribed = _prescribed(model)
    hosts = model.given(prescribed) if everyone else background(model)
    rows = [model.names.index(name) for name in hosts.names]
    formulas = {
        model.state.index(symbol): model.coefficient(formula)
        for symbol, formula in prescribed.items()
        if formula != 0
    }
    computed: Hosts | None = None
    if rows:
        host_start = None if start is None else start.reshape(system.shape)[rows].ravel()
        host_near = None if near is None else near[rows]
        with System(hosts, space) as host_system:
            initial = problem.initial(host_system)  # which refuses a faulty one even if unused
            if host_start is None:
                host_start = initial
            settled = _settle_once(host_system, problem, tolerance, host_start, host_near)
        others = {u: prescribed.get(u, S.Zero) for u in model.state if u not in hosts.state}
        computed = Hosts(hosts, others, space, host_start, settled)

    def densities_at(t: float) -> Floats:
        densities = np.zeros(system.shape)
        if computed is not None:
            densities[rows] = computed.settled.at(t)
        for row, formula in formulas.items():
            values = at_nodes(space, formula, t, model.compartments[row].road)
            densities[row] = np.where(system.is_away[row], 0.0, values)
            key = ("compartments", model.names[row], "disease_free")
            system.require_finite(t, densities[row], [key])
        return densities

    events = long_run_of(problem, system, tolerance).recurring_events()
    for t in problem.regime.times:
        _require_no_source(system, events, t, densities_at(t))
    t = problem.regime.t
    looseness = ceiling_error(problem, system, system.amounts(t, densities_at(t)))
    if computed is not None:
        looseness += computed.settled.looseness
    known = tuple(n for n in model.names if n in {*hosts.names, *map(str, prescribed)})
    return DiseaseFree(densities_at, known, computed, looseness)


def left_out_warnings(system: System, sums: Invariants, averaged: bool) -> tuple[str, ...]:
    """Warn of each conserved total in which the infected of [initial] have a noticeable share.

    The disease-free state of the `system` drops them, and so has less of that total than a run.
    `sums` holds the totals, and `averaged` is passed to `System.initial`. Collective.
    """
    model = system.model
    prescribed = _prescribed(model)
    is_infected = np.array([c.infected for c in model.compartments])
    is_computed = np.array([c.symbol not in prescribed for c in model.compartments])
    affected = [
        weights
        for weights in sums.nodal + sums.overall
        if weights.min() >= 0 and weights[is_infected].any() and weights[is_computed].any()
    ]
    if not affected:
        return ()
    totals = system.totals(0.0, system.densities(0.0, system.initial(averaged)))
    warnings = []
    for weights in affected:
        whole = (weights * totals).sum()
        left_out = (weights * totals)[is_infected].sum()
        if left_out > _NOTICEABLE_SHARE * (1 + _SHARE_SLACK) * whole > 0:
            names = " + ".join(dict.fromkeys(model.labels[row] for row in np.flatnonzero(weights)))
            warnings.append(
                f"The disease-free state leaves out the infected of [initial], who are "
                f"{left_out / whole:.2%} of the conserved total {names}. To count them, add them "
                "to an uninfected compartment, or give it a `disease_free` formula."
            )
    return tuple(warnings)


def _prescribed(model: Model) -> dict[Symbol, Expr]:
    """Return the disease-free values that are not computed: formulas, and 0 for the infected."""
    formulas = {c.symbol: c.disease_free for c in model.compartments if c.disease_free is not None}
    return formulas | {c.symbol: S.Zero for c in model.compartments if c.infected}


def _settle_once(
    hosts: System, problem: Problem, tolerance: float, start: Floats, near: Floats | None
) -> Settled:
    """Do as `_settle` does, unless a related problem has had the very same hosts and `start`.

    That is so in a sweep of any parameter that belongs to the disease alone.
    """
    model = hosts.model
    if model.nodal:  # whose values its formulas do not show
        return _settle(hosts, problem, tolerance, start, near)
    coefficients = [model.coefficient(formula) for _, formula in model.formulas(Role.DYNAMICS)]
    equations = model.compartments, coefficients, model.schedules, model.motion, model.range
    setting = model.hidden_dimensions, problem.regime, problem.study.domain
    kept: deque[tuple[Space, float, Floats, Settled]] = problem.starts.reuse(
        ("hosts", model.names), (equations, setting), lambda: deque(maxlen=_KEPT_STATES)
    )
    for space, its_tolerance, its_start, settled in kept:
        is_alike = space is hosts.space and its_tolerance == tolerance
        if is_alike and not anywhere(hosts.comm, its_start != start):
            return settled
    settled = _settle(hosts, problem, tolerance, start, near)
    kept.append((hosts.space, tolerance, start.copy(), settled))
    return settled


def _settle(
    hosts: System, problem: Problem, tolerance: float, start: Floats, near: Floats | None
) -> Settled:
    """Let the system of the hosts settle from the amounts `start`, and explain any failure.

    Hosts that stay uniform are run without their diffusion. It could only let rounding grow into a
    pattern, which would differ from one mesh or number of ranks to the next.
    """
    try:
        if not _stays_uniform(hosts, start):
            return long_run_of(problem, hosts, tolerance).settle(start, near)
        require_usable(hosts, 0.0, start)
        staying = (replace(c, terms=tuple(c.local_terms)) for c in hosts.model.compartments)
        with System(replace(hosts.model, compartments=tuple(staying)), hosts.space) as still:
            return long_run_of(problem, still, tolerance).settle(start, near)
    except NoEquilibrium as reason:
        raise NumericalError(
            f"{hosts.model.origin.name}: found no disease-free state: without the "
            f"disease {reason}. Check its rate and boundary, or give it a `disease_free` "
            "formula."
        ) from None


def _stays_uniform(system: System, start: Floats) -> bool:
    """Tell whether the amounts `start` are uniform, and nothing in a system makes them uneven."""
    model = system.model
    if model.nodal or model.nonlocal_key or not model.motion.is_uniform:
        return False
    for c in model.compartments:
        local = [*(term.gain for term in c.local_terms), *(value for _, value in c.pulses)]
        only_diffuses = all(isinstance(term, Diffusion) or not term.acts() for term in c.movement)
        is_level = not any(model.coefficient(formula).varies_in_space for formula in local)
        if c.road or c.conditions or not (only_diffuses and is_level):
            return False
    lowest, highest = system.ranges(start)
    return bool((highest - lowest <= _UNIFORM_START * np.abs(highest)).all())


def _require_no_source(system: System, events: list[int], t: float, densities: Floats) -> None:
    """Refuse a model whose rates, boundary or `events` make infection out of none at a time."""
    model = system.model
    infected = [row for row, c in enumerate(model.compartments) if c.infected]
    seeded = densities + _SEED * max(system.peaks(densities).max(), _LEAST_DENSITY)
    on_boundary = system.densities(t, system.amounts(t, densities))
    for formulas in (system.reactions, *(system.events[number] for number in events)):
        gains = np.where(system.is_fixed, on_boundary, formulas.values(t, densities))
        seeded_gains = system.peaks(np.nan_to_num(formulas.values(t, seeded)))
        with together(system.comm):
            for row in infected:
                is_source = np.abs(gains[row]) > _SOURCE * seeded_gains[row]
                if is_source.any():
                    node = is_source.argmax()
                    place = system.place(t, system.space.points[node])
                    raise model.origin.error(
                        ("compartments", model.names[row]),
                        "does not stay at zero without the disease: its rate, its boundary or "
                        f"an event gives {gains[row, node]:.3g} at {place}. There is then no "
                        "disease-free state. Remove that source.",
                    )
