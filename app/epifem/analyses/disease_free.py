"""The disease-free state: what the uninfected compartments settle to when left alone."""

import math
from dataclasses import dataclass

import numpy as np
from sympy import Expr, S, Symbol

from epifem.analyses.infection import Samples, conserved_groups
from epifem.arrays import Floats
from epifem.errors import NumericalError
from epifem.fem.sampling import at_nodes
from epifem.fem.system import System
from epifem.parallel import together
from epifem.solvers.settle import NeverSettles, settle
from epifem.study.model import Model
from epifem.study.settling import settling_time
from epifem.study.symbols import T


@dataclass(frozen=True, eq=False)
class DiseaseFree:
    """The densities of all compartments. Only those that are `known` mean anything.

    `is_stepped` says whether time steps had a part in them.
    """

    densities: Floats
    known: tuple[str, ...]
    is_stepped: bool


def prescribed(model: Model) -> dict[Symbol, Expr]:
    """The compartments whose disease-free values are not computed."""
    given = {c.symbol: c.disease_free for c in model.compartments if c.disease_free is not None}
    return given | {c.symbol: S.Zero for c in model.compartments if c.infected}


def background(model: Model) -> Model:
    """The model of the uninfected compartments that an invasion depends on, on their own.

    Leaving out the others saves time, and lets a counter of deaths grow for ever.
    """
    alone = model.given(prescribed(model))
    infected = [c for c in model.compartments if c.infected]
    formulas = [f for c in infected for f in (c.new_infections, *(t for _, t in c.terms()))]
    needed = alone.sources(formulas)
    return alone.given({symbol: S.Zero for symbol in alone.state if symbol not in needed})


def disease_free_state(
    system: System, at: float, tolerance: float, averaged: bool, points: Floats
) -> DiseaseFree:
    """The state once growth and coefficients are held as they are at a time. Collective."""
    model, given = system.model, prescribed(system.model)
    values = {str(u): at_nodes(system.space, model.coefficient(f), at) for u, f in given.items()}
    for name, formula in values.items():
        system.require_finite(at, formula, [("compartments", name, "disease_free")])
    alone, is_stepped = background(model), False
    if alone.compartments:
        is_timed = any(alone.explicit(term).has(T) for _, term in alone.terms())
        freeze = 0.0 if not is_timed else settling_time(alone, points) if at == math.inf else at
        with System(alone, system.space) as own:
            start = own.initial(averaged)
            try:
                amounts = settle(own, start, freeze, at, tolerance)
            except NeverSettles as reason:
                raise no_disease_free_state(model, str(reason)) from None
            values |= dict(zip(alone.names, own.densities(at, amounts), strict=True))
            is_stepped = bool(own.peaks(amounts - start).any())
    densities = np.array([values.get(name, np.zeros(system.space.owned)) for name in model.names])
    require_no_source(system, at, densities)
    return DiseaseFree(densities, tuple(n for n in model.names if n in values), is_stepped)


def no_disease_free_state(model: Model, reason: str) -> NumericalError:
    return NumericalError(
        f"{model.document.name}: there is no disease-free state, because without the disease "
        f"{reason}. Check its rate and boundary, or give it a `disease_free` formula."
    )


def require_no_source(system: System, t: float, densities: Floats) -> None:
    """Refuse a model in which infection appears where there is none. Collective."""
    model = system.model
    on_boundary = system.densities(t, np.zeros(system.size))
    rates = np.where(system.is_fixed, on_boundary, system.reactions.values(t, densities))
    seeded = densities + 1e-3 * max(system.peaks(densities).max(), 1e-100)
    usual = system.peaks(np.nan_to_num(system.reactions.values(t, seeded)))
    with together(system.comm):
        for row, compartment in enumerate(model.compartments):
            sources = np.flatnonzero(~(np.abs(rates[row]) <= 1e-6 * usual[row]))
            for node in sources[: int(compartment.infected)]:
                place = system.place(t, system.space.points[node])
                raise model.document.error(
                    ("compartments", compartment.name),
                    f"does not stay at zero without the disease: its rate or its boundary gives "
                    f"{rates[row, node]:.3g} at {place}. There is then no disease-free state. "
                    "Remove that source.",
                )


def left_out_warnings(system: System, samples: Samples, averaged: bool) -> tuple[str, ...]:
    """A warning if the infected of [initial] are a noticeable share of a conserved total."""
    model = system.model
    infected = np.array([c.infected for c in model.compartments])
    computed = np.array([c.symbol not in prescribed(model) for c in model.compartments])
    groups = [g for g in conserved_groups(samples) if g[infected].any() and g[computed].any()]
    totals = system.totals(0.0, system.densities(0.0, system.initial(averaged))) if groups else 0
    warnings = []
    for group in groups:
        whole, left_out = (group * totals).sum(), (group * totals)[infected].sum()
        if left_out > 1e-3 * whole > 0:
            names = " + ".join(name for name, w in zip(model.names, group, strict=True) if w)
            warnings.append(
                f"The disease-free state leaves out the infected of [initial], who are "
                f"{left_out / whole:.2%} of the conserved total {names}. To count them, add them "
                "to an uninfected compartment, or give it a `disease_free` formula."
            )
    return tuple(warnings)
