"""Reading [[events]]: pulses that change the densities at given times."""

from sympy import Expr

from epifem.study.model import Schedule
from epifem.study.schema import EventSection
from epifem.study.scope import Scope


def read_event(
    number: int, section: EventSection, scope: Scope
) -> tuple[Schedule, dict[str, Expr]]:
    """When an event happens, and the new value of each compartment that it sets."""
    key, error = ("events", number), scope.document.error
    if not section.set:
        raise error((*key, "set"), 'is empty. Give new values, as in set = { S = "0.3*S" }.')
    for name in section.set:
        scope.require_compartment((*key, "set", name), name)
    values = {name: scope.formula((*key, "set", name), v) for name, v in section.set.items()}
    if (section.at is None) == (section.every is None):
        raise error(key, "needs either `at`, a list of times, or `every`, the time between them.")
    if section.every is not None:
        every = scope.positive((*key, "every"), section.every)
        start = every if section.start is None else scope.number((*key, "start"), section.start)
        name, schedule = "start", Schedule((start,), every)
    elif section.start is not None:
        raise error((*key, "start"), "goes with `every`, not with `at`. Remove it.")
    else:
        times = scope.numbers((*key, "at"), section.at or [])
        name, schedule = "at", Schedule(tuple(sorted(set(times))))
    if min(schedule.at, default=0) < 0:
        raise error((*key, name), "has a negative time. Runs start at t = 0.")
    return schedule, values
