"""A compartment: one density, with the terms of its equation and its other formulas."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Flag, auto

from sympy import Add, Expr, S, Symbol

from epifem.keys import Key
from epifem.model.conditions import Condition
from epifem.model.terms import Change, LocalTerm, Movement, Term


class Role(Flag):
    """What a formula is for. Roles are joined with |, to choose among a model's formulas."""

    DEFINITIONS = auto()  # of the parameters that vary in space or time
    GROWTH = auto()
    TERMS = auto()
    EVENTS = auto()
    INITIAL = auto()
    NEW_INFECTIONS = auto()
    DISEASE_FREE = auto()

    DYNAMICS = GROWTH | TERMS | EVENTS  # all that changes a state, once it has started
    ALL = DEFINITIONS | DYNAMICS | INITIAL | NEW_INFECTIONS | DISEASE_FREE


@dataclass(frozen=True)
class Memory:
    """What a hidden row is, if it holds a part of the past of a population.

    Attributes:
        label: What messages call it: the name of its stage, or the text of its delayed term.
        share: Its value where that has always been 1.
        is_density: Whether it counts individuals, whom growth dilutes.
        inflow_sign: The sign with which the present enters its rate, which a grid's weights set.
    """

    label: str
    share: float
    is_density: bool = True
    inflow_sign: int = 1


@dataclass(frozen=True)
class Compartment:
    """One density that the model follows.

    Attributes:
        name: Its name in formulas.
        terms: The terms of its equation, of which the first is its reaction.
        road: The road that it lives on, or None if it lives in the field.
        initial: Its density at t = 0.
        pulses: Its value just after each event that sets it, with that event's number.
        infected: Whether R0 counts it among the infected.
        new_infections: The part of its rate that R0 counts as new cases.
        offspring: The part of its rate that an outbreak counts as births, if that is another.
        disease_free: Its density without the disease, if that is given and not computed.
        is_tally: Whether it only adds up an output over time, and so affects nothing.
        is_hidden: Whether no output shows it. It then holds a `memory`, or the state of the land.
        memory: What it remembers, if it is a row of a stage or of a delay.
    """

    name: str
    terms: tuple[Term, ...]
    road: str | None = None
    initial: Expr = S.Zero
    pulses: tuple[tuple[int, Expr], ...] = ()
    infected: bool = False
    new_infections: Expr = S.Zero
    offspring: Expr | None = None
    disease_free: Expr | None = None
    is_tally: bool = False
    is_hidden: bool = False
    memory: Memory | None = None

    @property
    def label(self) -> str:
        """What messages call it."""
        return self.memory.label if self.memory else self.name

    @property
    def is_density(self) -> bool:
        """Whether it is a number for each unit of area or length, which growth dilutes."""
        return self.memory.is_density if self.memory else not self.is_hidden

    @property
    def symbol(self) -> Symbol:
        """The symbol that stands for its density in formulas."""
        return Symbol(self.name)

    @property
    def local_terms(self) -> list[LocalTerm]:
        """The terms that add a formula wherever they act."""
        return [term for term in self.terms if isinstance(term, LocalTerm)]

    @property
    def movement(self) -> list[Movement]:
        """The terms that carry its individuals elsewhere."""
        return [term for term in self.terms if isinstance(term, Movement)]

    @property
    def conditions(self) -> list[Condition]:
        """The terms on the boundary, in the order in which they override each other."""
        return [term for term in self.terms if isinstance(term, Condition)]

    @property
    def rate_key(self) -> Key:
        """Where its reaction stands in the study file."""
        return self.terms[0].key

    @property
    def rate(self) -> Expr:
        """The sum of its local terms, other than its exchanges with partners."""
        return Add(*(term.gain for term in self.local_terms if term.partner is None))

    @property
    def gain(self) -> Expr:
        """The sum of all its local terms, wherever each acts. It shows what they depend on."""
        return Add(*(term.gain for term in self.local_terms))

    @property
    def diffusivity(self) -> Expr:
        """The diffusion coefficient that spreads it as fast as all its movement does."""
        return Add(*(term.diffusivity for term in self.movement))

    @property
    def follows_signal(self) -> bool:
        """Whether it has taxis or cross-diffusion, and so moves along another gradient."""
        return any(term.follows_signal for term in self.movement)

    @property
    def squared_speed(self) -> Expr:
        """The square of the speed at which its movement carries it in one direction."""
        directed = (term for term in self.movement if term.has_direction)
        return Add(*(component**2 for term in directed for component in term.formulas()))

    def gain_on(self, road: str | None) -> Expr:
        """Sum the local terms that act on a road, or in the field if `road` is None."""
        return Add(*(term.gain for term in self.local_terms if term.road == road))

    def after(self, event: int) -> Expr:
        """Return its value just after the event of some number."""
        return dict(self.pulses).get(event, self.symbol)

    def formulas(self, roles: Role) -> Iterator[tuple[Key, Expr]]:
        """Yield its formulas that have one of some roles, each with its key in the study file."""
        if Role.TERMS in roles:
            for term in self.terms:
                for formula in term.formulas():
                    yield term.key, formula
        if Role.EVENTS in roles:
            for number, value in self.pulses:
                yield ("events", number, "set", self.name), value
        if Role.INITIAL in roles:
            yield ("initial", self.name), self.initial
        if Role.NEW_INFECTIONS in roles:
            yield ("compartments", self.name, "new_infections"), self.new_infections
            if self.offspring is not None:
                yield ("compartments", self.name, "offspring"), self.offspring
        if Role.DISEASE_FREE in roles and self.disease_free is not None:
            yield ("compartments", self.name, "disease_free"), self.disease_free

    def mapped(self, change: Change) -> "Compartment":
        """Return the compartment with a change made to every one of its formulas."""
        return replace(
            self,
            terms=tuple(term.mapped(change) for term in self.terms),
            initial=change(self.initial),
            pulses=tuple((number, change(value)) for number, value in self.pulses),
            new_infections=change(self.new_infections),
            offspring=None if self.offspring is None else change(self.offspring),
            disease_free=None if self.disease_free is None else change(self.disease_free),
        )
