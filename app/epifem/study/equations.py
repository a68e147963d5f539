"""Reading the sections that make the model: compartments, growth, boundaries, initial values."""

import math

from sympy import Expr, S

from epifem.study.ceilings import MAX_COMPARTMENTS
from epifem.study.events import read_event
from epifem.study.exchange import read_exchanges
from epifem.study.model import Compartment, Condition, Exchange, Growth, Model
from epifem.study.schema import Outflow, StudyFile, Written
from epifem.study.scope import Scope
from epifem.study.symbols import PHYSICAL, REFERENCE, RHO


def read_model(file: StudyFile, scope: Scope) -> Model:
    """The symbolic model of a study file."""
    if len(file.compartments) > MAX_COMPARTMENTS:
        raise scope.document.error(("compartments",), f"has more than {MAX_COMPARTMENTS} entries.")
    for name in file.initial:
        scope.require_compartment(("initial", name), name)
    for boundary, conditions in file.boundary.items():
        for name in conditions:
            scope.require_compartment(("boundary", boundary, name), name)
    events = [read_event(number, section, scope) for number, section in enumerate(file.events)]
    values, exchanges = [v for _, v in events], read_exchanges(file, scope)
    model = Model(
        tuple(_compartment(name, file, scope, values, exchanges) for name in file.compartments),
        tuple(schedule for schedule, _ in events),
        _growth(file, scope),
        scope.constants,
        tuple(name for name in file.parameters if name in scope.independent),
        scope.definitions,
        scope.document,
        tuple(file.boundary),
    )
    if not math.isclose(start := model.rho.value(0.0), 1, abs_tol=1e-9):
        raise scope.document.error(
            ("growth", "rho"), f"is {start:.10g} at t = 0, but must be 1. Divide it by that value."
        )
    for compartment in model.compartments:
        _check_movement(compartment, model)
    return model


def _compartment(
    name: str,
    file: StudyFile,
    scope: Scope,
    events: list[dict[str, Expr]],
    exchanges: list[Exchange],
) -> Compartment:
    section = file.compartments[name]

    def formula(key: str, written: Written) -> Expr:
        return scope.formula(("compartments", name, key), written)

    velocity = tuple(formula("velocity", component) for component in section.velocity)
    infected = section.new_infections is not None if section.infected is None else section.infected
    disease_free = None
    if section.disease_free is not None:
        key = ("compartments", name, "disease_free")
        disease_free = scope.stateless(key, section.disease_free)
        if infected and disease_free != 0:
            raise scope.document.error(key, "must be 0 in an infected compartment. Remove it.")
    boundaries = sorted(file.boundary, key=lambda boundary: boundary != "all")
    return Compartment(
        name=name,
        rate=formula("rate", section.rate),
        diffusion=formula("diffusion", section.diffusion),
        velocity=velocity,
        new_infections=formula("new_infections", section.new_infections or 0.0),
        infected=infected,
        disease_free=disease_free,
        initial=scope.stateless(("initial", name), file.initial.get(name, 0.0)),
        conditions=tuple(
            _condition(boundary, name, file.boundary[boundary][name], scope)
            for boundary in boundaries
            if name in file.boundary[boundary]
        ),
        pulses=tuple((n, values[name]) for n, values in enumerate(events) if name in values),
        road=section.on,
        exchanges=tuple(e for e in exchanges if name in (e.source, e.target)),
    )


def _condition(boundary: str, name: str, written: Written | Outflow, scope: Scope) -> Condition:
    key = ("boundary", boundary, name)
    if not isinstance(written, Outflow):
        return Condition(boundary, "fixed", scope.stateless(key, written))
    if written.outflow == "free":
        return Condition(boundary, "free")
    return Condition(boundary, "outflow", scope.formula((*key, "outflow"), written.outflow))


def _growth(file: StudyFile, scope: Scope) -> Growth:
    if file.growth is None:
        return Growth()
    forbidden = (*scope.state.values(), *PHYSICAL, *REFERENCE, RHO)
    rho = scope.restricted(("growth", "rho"), file.growth.rho, forbidden, "t and parameters")
    return Growth(rho, tuple(map(S, scope.numbers(("growth", "center"), file.growth.center))))


def _check_movement(compartment: Compartment, model: Model) -> None:
    def constant(formula: Expr) -> float | None:
        coefficient = model.coefficient(formula)
        fixed = coefficient.expression.free_symbols <= model.constants.keys()
        return coefficient.value(0.0) if fixed else None

    section = ("compartments", compartment.name)
    diffusion = constant(compartment.diffusion)
    if diffusion is not None and diffusion < 0:
        raise model.document.error(
            (*section, "diffusion"), f"is {diffusion:g}, but must not be negative."
        )
    if compartment.road and compartment.velocity:
        raise model.document.error(
            (*section, "velocity"), "does not apply on a road, which has no direction. Remove it."
        )
    for exchange in compartment.exchanges if diffusion == 0 and not compartment.road else ():
        raise model.document.error(
            exchange.key,
            f"draws on {compartment.name}, which does not move and so cannot reach the road. "
            f"Give it a `diffusion`, or use its value in the `rate` of {exchange.target}.",
        )
    if diffusion == 0 and any(constant(component) != 0 for component in compartment.velocity):
        raise model.document.error(
            (*section, "velocity"), "needs diffusion too. Give this compartment a `diffusion`."
        )
    for condition in compartment.conditions:
        if compartment.diffusion == 0 and condition.kind == "outflow" and condition.formula != 0:
            raise model.document.error(
                ("boundary", condition.boundary, compartment.name),
                f"has an outflow, but {compartment.name} does not move. Give it a `diffusion`.",
            )
