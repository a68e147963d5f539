"""The limit of a model on a habitat that grows without bound.

On the reference habitat, diffusion carries 1/ρ², and drift and the flux through the boundary carry
1/ρ. So they fade, and each piece of land is left to itself. What stays is the dilution n ρ'/ρ. The
limit is therefore a model on land at rest, in which nobody moves and every rate has that loss.
"""

import math
from dataclasses import replace

import numpy as np
from sympy import Add, Expr

from epifem.arrays import Floats
from epifem.formulas import functions as f
from epifem.formulas.symbols import PHYSICAL, T
from epifem.keys import Key, dotted
from epifem.model.compartment import Compartment, Role
from epifem.model.conditions import GivenOutflow
from epifem.model.model import Model
from epifem.model.motion import Growth
from epifem.model.terms import Reaction

_FREEZE = "Freeze the habitat at one time with --at T."


def grows_without_bound(model: Model, dimension: int) -> bool:
    """Tell whether every length of a `model`'s habitat tends to infinity."""
    factors = model.motion.factors(dimension) or ()
    limits = [model.coefficient(factor).value(math.inf) for factor in factors]
    return bool(limits) and all(limit == math.inf for limit in limits)


def dilution(model: Model, dimension: int) -> Expr:
    """Return the relative rate n ρ'/ρ at which a `model`'s habitat grows in length or area."""
    factors = map(model.explicit, model.motion.factors(dimension) or ())
    return Add(*(f.Quotient(f.slope(factor, T), factor) for factor in factors))


def limit_of_growth(model: Model, points: Floats) -> Model:
    """Return the limit of a `model` that grows without bound, or refuse one that has none.

    Its formulas are tried at some reference `points`.
    """
    rate = dilution(model, points.shape[1])
    final_rate = model.coefficient(rate).value(math.inf)
    if not math.isfinite(final_rate):
        raise model.origin.error(
            model.motion.key,
            "grows without bound at a relative rate that has no limit. If that rate repeats or "
            f"keeps rising, R0 has none. {_FREEZE}",
        )
    for compartment in model.compartments:
        _require_fading_movement(model, compartment, points, is_exponential=final_rate > 0)

    def left_to_itself(compartment: Compartment) -> Compartment:
        gain = model.explicit(compartment.rate) - rate * compartment.symbol
        reaction = Reaction(compartment.rate_key, compartment.name, None, gain)
        return replace(compartment.mapped(model.explicit), terms=(reaction,))

    compartments = tuple(map(left_to_itself, model.compartments))
    return replace(model, compartments=compartments, motion=Growth(), definitions={}, boundaries=())


def far_field_warnings(model: Model) -> tuple[str, ...]:
    """Warn if the limit of a `model` sees a coefficient only where x and y are infinite."""
    key = next(filter(None, (_key_if_physical(model, c) for c in model.compartments)), None)
    if key is None:
        return ()
    return (
        f"{dotted(key)} varies with the physical position, and the limit takes its value far from "
        "the centre of growth. A better place near the centre may keep the disease even so. See "
        "with --at T.",
    )


def _key_if_physical(model: Model, compartment: Compartment) -> Key | None:
    formulas = compartment.formulas(Role.DYNAMICS | Role.DISEASE_FREE)
    return next((k for k, g in formulas if g.xreplace(model.definitions).has(*PHYSICAL)), None)


def _require_fading_movement(
    model: Model, compartment: Compartment, points: Floats, is_exponential: bool
) -> None:
    """Refuse whatever would hold a part of a compartment in a layer that growth never thins."""
    error, grows = model.origin.error, "but the habitat grows without bound"
    if compartment.road:
        key = ("compartments", compartment.name, "on")
        raise error(key, f"names a road, {grows}, and R0 then has no known limit. {_FREEZE}")
    ones = dict.fromkeys(model.state, np.ones(len(points)))
    for condition in compartment.conditions:
        if not (isinstance(condition, GivenOutflow) and compartment.infected):
            continue
        if (model.coefficient(condition.flux).at(0.0, points, ones) < 0).any():
            raise error(condition.key, f"lets the infected in, {grows}. {_FREEZE}")
    for term in compartment.movement:
        if term.has_direction and term.acts() and not is_exponential:
            raise error(
                term.key,
                f"carries {compartment.name} to the boundary sooner or later, {grows}, and R0 then "
                f"has no known limit. {_FREEZE}",
            )
        length = model.motion.greatest_stretch
        for formula in term.formulas():
            scaled = f.Quotient(formula, length if term.has_direction else length**2)
            if (model.coefficient(scaled).at(math.inf, points, ones) != 0).all():
                raise error(term.key, f"does not fade as the habitat grows. {_FREEZE}")
