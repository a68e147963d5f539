"""Whether a study is uniform along a direction, as a front of one speed needs it to be."""

from collections.abc import Iterator, Sequence

import numpy as np
from sympy import Expr

from epifem.analyses.disease_free import background
from epifem.arrays import Floats
from epifem.geometry.features import lattice
from epifem.study.lines import Key
from epifem.study.section import TRACK_INSTEAD, conditions_across, is_rectangle
from epifem.study.separate import parts_free_of
from epifem.study.study import Study
from epifem.study.symbols import REFERENCE

_ALONG, _ACROSS = 4096, 48
FAR = 1e12  # times the depth, which stands for y → ∞


def varying(study: Study, bounds: Floats, times: Sequence[float], axis: int) -> Key | None:
    """The key of a formula of the equations that varies along an axis within a box, if any does."""
    counts = [_ALONG if k == axis else _ACROSS for k in range(bounds.shape[1])]
    axes = [lattice(bounds[:, [k]], count)[:, 0] for k, count in enumerate(counts)]
    return _differing(study, np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1), times, axis)


def require_uniform(study: Study, bounds: Floats, times: Sequence[float], axis: int = 0) -> None:
    """Refuse a study that varies along an axis."""
    if key := varying(study, bounds, times, axis):
        raise study.document.error(key, f"varies along {'xy'[axis]}. {TRACK_INSTEAD}")


def require_far_field(study: Study, bounds: Floats, times: Sequence[float]) -> None:
    """Refuse a half-plane whose formulas have no limit far from the road."""
    heights = FAR * bounds[1, 1] * np.array([1, 1.37, 2.9, 0.61])
    points = np.stack([np.full(4, bounds[0, 0]), heights], axis=-1)[None]
    if key := _differing(study, points, times, 1, also=bounds.mean(axis=0)):
        raise study.document.error(
            key, "has no limit far from the road. Give it one, or use a rectangle as the domain."
        )


def places_ahead(study: Study, bounds: Floats) -> list[float]:
    """The last x at which [initial] has no outbreak, and others at which its hosts differ."""
    model, points = study.model, lattice(bounds, 256)
    x = points.reshape(256, -1, bounds.shape[1])[:, 0, 0]

    def along(formula: Expr) -> Floats:
        values = np.nan_to_num(model.coefficient(formula).at(0.0, points))
        return np.abs(values).reshape(len(x), -1).mean(axis=1)

    infected = sum(along(c.initial) for c in model.compartments if c.infected) + 0 * x
    ahead = np.flatnonzero(infected <= infected.min() + 1e-6 * np.ptp(infected))
    found = [ahead[-1]]
    for hosts in (along(c.initial)[ahead] for c in background(model).compartments):
        if np.ptp(hosts) > 1e-4 * hosts.max():
            found += [ahead[hosts.argmin()], ahead[hosts.argmax()]]
    return x[list(dict.fromkeys(found))].tolist()


def _differing(
    study: Study, points: Floats, times: Sequence[float], axis: int, also: Floats | None = None
) -> Key | None:
    """`also` is a point whose value sets the scale."""
    model = study.model
    for key, formula in _formulas(study):
        for part in parts_free_of(model.explicit(formula), model.state):
            coefficient = model.coefficient(part)
            for t in (
                times[: None if coefficient.in_time else 1] if part.has(REFERENCE[axis]) else ()
            ):
                values = coefficient.at(t, points)
                scale = max(
                    np.abs(values).max(), 0 if also is None else abs(coefficient.at(t, also))
                )
                if not np.ptp(values, axis=axis).max() <= 1e-9 * scale < np.inf:
                    return key
    return None


def _formulas(study: Study) -> Iterator[tuple[Key, Expr]]:
    """Those of the equations, leaving out the boundaries that a front does not meet."""
    for c in study.model.compartments:
        yield from (term for term in c.terms() if term[0][0] != "boundary")
        yield ("compartments", c.name, "disease_free"), c.disease_free or c.symbol
        for condition in conditions_across(study, c) if is_rectangle(study.domain) else ():
            yield ("boundary",), condition.formula


def hosts_vary(section: Study) -> bool:
    """Whether the hosts that an invasion needs start unevenly across a section."""
    model = section.model
    return any(model.coefficient(c.initial).in_space for c in background(model).compartments)
