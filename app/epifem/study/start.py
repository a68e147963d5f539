"""Reading [start]: the state from which a run begins, in place of [initial]."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from sympy import Expr

from epifem.study.schema.run_keys import StartSection
from epifem.study.scope import Scope

KEY = ("start", "from")
DISEASE_FREE, STEADY = "disease_free", "steady"


@dataclass(frozen=True)
class Start:
    """These are the values of [start].

    Attributes:
        origin: DISEASE_FREE, STEADY, or the path of a results folder, which need not exist yet.
        at: The output time of that folder, or None for its last.
        changes: The new value of some compartments, by name, in terms of those of the state.
    """

    origin: str | Path
    at: float | None
    changes: Mapping[str, Expr]


def read_start(section: StartSection, scope: Scope) -> Start:
    """Read the `section` [start], whose formulas `scope` reads."""
    origin: str | Path = section.origin
    if origin not in (DISEASE_FREE, STEADY):
        origin = scope.inputs.path(KEY, section.origin)
    elif section.at is not None:
        raise scope.document.error(
            ("start", "at"), f'is a time of a results folder, but `from` is "{origin}". Remove it.'
        )
    for name in section.set:
        scope.require_compartment(("start", "set", name), name)
    return Start(
        origin,
        at=None if section.at is None else scope.number(("start", "at"), section.at),
        changes={name: scope.formula(("start", "set", name), v) for name, v in section.set.items()},
    )
