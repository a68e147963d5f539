"""Whether a model's growth and coefficients have limits, and when they reach them."""

import math
from collections.abc import Iterator

import numpy as np
from sympy import Expr

from epifem.arrays import Floats
from epifem.errors import StudyError
from epifem.study import functions as f
from epifem.study.coefficient import Coefficient, coordinates
from epifem.study.evaluate import evaluate
from epifem.study.lines import Key
from epifem.study.model import Model
from epifem.study.symbols import T
from epifem.study.timeline import Timeline

_LATEST = 1e15
_CLOSE = 1e-9


def require_limits(model: Model, points: Floats) -> None:
    """Refuse a model whose growth or coefficients do not settle at some reference points."""
    for number, schedule in enumerate(model.schedules):
        if schedule.every is not None:
            raise _no_limit(model, ("events", number), "never stops")
    if not 0 < model.rho.value(math.inf) < math.inf:
        raise _no_limit(model, ("growth", "rho"), "does not settle to a final size")
    for key, coefficient in _coefficients(model):
        defined = np.isfinite(coefficient.at(0.0, points))
        if not np.isfinite(coefficient.at(math.inf, points)[defined]).all():
            raise _no_limit(model, key, "has no limit as t → ∞")


def settling_time(model: Model, points: Floats) -> float:
    """A time after which everything is at its limit."""
    times = np.geomspace(1e-9, _LATEST, 10_000)
    events = [t for schedule in model.schedules for t in schedule.at]
    latest = max([0.0, *events, *Timeline(model).single_jumps(_LATEST)])
    for _, coefficient in _coefficients(model):
        some = points[:: len(points) // 50 + 1] if coefficient.in_space else points[:1]
        limit = coefficient.at(math.inf, some)
        place = coordinates(some)
        course = evaluate(coefficient.expression, {**model.constants, **place, T: times[:, None]})
        scale = np.abs(np.nan_to_num(np.vstack([course, limit]), posinf=0, neginf=0)).max()
        away = np.isfinite(course) & (np.abs(course - limit) > _CLOSE * scale)
        t = 1.01 * times[away.any(axis=1)].max(initial=times[0])
        # The course above is blind where it overflows.
        while t < _LATEST and (np.abs(coefficient.at(t, some) - limit) > _CLOSE * scale).any():
            t *= 2
        latest = max(latest, t)
    return float(latest)


def _coefficients(model: Model) -> Iterator[tuple[Key, Coefficient]]:
    """The parts that vary in time, leaving out the branches that are not taken in the end."""
    parts = model.timed_parts(lambda term: _in_the_end(term, model))
    return ((key, coefficient) for key, coefficient in parts if key[0] != "events")


def _in_the_end(term: Expr, model: Model) -> Expr:
    timed = (c for c in term.atoms(f.Comparison) if c.free_symbols <= {T, *model.constants})
    limits = {comparison: model.coefficient(comparison).value(math.inf) for comparison in timed}
    return term.xreplace({c: f.number(limit) for c, limit in limits.items() if limit in (0, 1)})


def _no_limit(model: Model, key: Key, problem: str) -> StudyError:
    return model.document.error(
        key, f"{problem}. If it repeats, give time.period. Or freeze it at one time with --at T."
    )
