"""The term of a stage: its members leave it once they have been in it for some time."""

from dataclasses import dataclass, replace
from typing import Self

from sympy import Expr, Symbol

from epifem.formulas.functions import Operation
from epifem.model.compartment import Compartment
from epifem.model.model import Model
from epifem.model.terms import Change, Term


@dataclass(frozen=True)
class Passage(Term):
    """The passage out of a compartment after a `duration`, and into any compartment `then`.

    With a number of `stages`, the wait has the Erlang distribution with that mean and that shape.
    Without, it is exactly the duration.
    """

    duration: Expr
    then: str | None
    stages: int | None

    def formulas(self) -> tuple[Expr, ...]:
        return (self.duration,)

    def mapped(self, change: Change) -> Self:
        return replace(self, duration=change(self.duration))


class Finishing(Operation):
    """Finishing(E) is the rate at which members of E end their wait. It is only ever written."""

    def slopes(self) -> tuple[Expr, ...]:
        return (Finishing(Symbol("·")),)


def passage_of(compartment: Compartment) -> Passage | None:
    """Return the passage out of a `compartment`, if it is a stage."""
    return next((term for term in compartment.terms if isinstance(term, Passage)), None)


def passages(model: Model) -> list[Passage]:
    """List the passages out of all the stages of a `model`."""
    return [passage for c in model.compartments if (passage := passage_of(c))]
