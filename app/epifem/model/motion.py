"""How the land moves in time, and carries the population with it.

A motion gives the position X(y, t) of the piece of land that was at y at t = 0. All that the
equations need of it is its deformation gradient F = ∂X/∂y, and the local growth in length or area,
J = det F. Formulas call J^(1/n) `rho`, where n is the dimension.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from sympy import Add, Expr, Mul, S, Symbol

from epifem.formulas import functions as f
from epifem.formulas.integrals import Nonlocal, Running
from epifem.formulas.symbols import FACTORS, PHYSICAL, REFERENCE, RHO
from epifem.keys import Key
from epifem.model.compartment import Compartment
from epifem.model.terms import Reaction

type Tensor = tuple[tuple[Expr, ...], ...]  # a square matrix of formulas, row by row

# The unknowns of a motion that the population drives. No name of the user's has a space in it.
SIZE = Symbol("the habitat's size")
DISPLACEMENT = Symbol("the land's displacement")
GROWTH_RATE = Symbol("the relative rate of growth")  # which is only written, as ρ'/ρ


@dataclass(frozen=True)
class Motion(ABC):
    """One way in which the land can move. It is where it was drawn at t = 0."""

    key: ClassVar[Key]  # where it stands in the study file

    @abstractmethod
    def meanings(self) -> dict[Expr, Expr]:
        """Return the formula of each symbol of growth, and of each physical coordinate.

        A formula may use the symbols that come before it.
        """

    @abstractmethod
    def formulas(self) -> tuple[Expr, ...]:
        """Return the formulas that settle, repeat or jump just if the motion does."""

    @abstractmethod
    def as_given(self) -> dict[Expr, Expr]:
        """Return the formulas that the study gives, each under the symbol that it defines."""

    @abstractmethod
    def gradient(self, dimension: int) -> Tensor:
        """Return the deformation gradient F."""

    def factors(self, dimension: int) -> tuple[Expr, ...] | None:
        """Return the diagonal of F if that is all of it and depends on time alone, or else None."""
        return None

    @property
    def vectors(self) -> dict[Key, tuple[Expr, ...]]:
        """What must have one component for each dimension, under its key."""
        return {}

    @property
    def unknowns(self) -> tuple[Compartment, ...]:
        """The hidden compartments that hold the state of the land, if a solve must find that."""
        return ()

    @property
    def moves(self) -> bool:
        """Whether the land moves at all."""
        return True

    @property
    def is_isotropic(self) -> bool:
        """Whether F is ρ times the identity, so that it stretches every direction alike."""
        return True

    @property
    def is_uniform(self) -> bool:
        """Whether F is the same everywhere."""
        return True

    @property
    def greatest_stretch(self) -> Expr:
        """The most by which it stretches any direction, which is F's largest singular value."""
        return RHO

    def volume(self, dimension: int) -> Expr:
        """Return J = det F."""
        return determinant(self.gradient(dimension))


@dataclass(frozen=True)
class Growth(Motion):
    """All lengths are stretched by the factor `rho`. A fixed habitat has the factor 1.

    `center` is the point that stays put, and is the origin if it is empty.
    """

    rho: Expr = S.One
    center: tuple[Expr, ...] = ()

    key = ("growth", "rho")

    def meanings(self) -> dict[Expr, Expr]:
        return {RHO: self.rho} | _about(self.center, (RHO, RHO))

    def formulas(self) -> tuple[Expr, ...]:
        return (RHO,)

    def as_given(self) -> dict[Expr, Expr]:
        return {RHO: self.rho}

    def gradient(self, dimension: int) -> Tensor:
        return _diagonal(self.factors(dimension))

    def factors(self, dimension: int) -> tuple[Expr, ...]:
        return (RHO,) * dimension

    @property
    def vectors(self) -> dict[Key, tuple[Expr, ...]]:
        return _center_vector(self.center)

    @property
    def moves(self) -> bool:
        return bool(self.rho != 1)


@dataclass(frozen=True)
class DirectedGrowth(Motion):
    """Each direction is stretched by its own factor in `rho`, about a `center` as in `Growth`."""

    rho: tuple[Expr, ...]
    center: tuple[Expr, ...] = ()

    key = ("growth", "rho")

    def meanings(self) -> dict[Expr, Expr]:
        own = self.formulas()
        return self.as_given() | {RHO: _root(Mul(*own), len(own))} | _about(self.center, own)

    def as_given(self) -> dict[Expr, Expr]:
        return dict(zip(FACTORS, self.rho, strict=False))

    def formulas(self) -> tuple[Expr, ...]:
        return FACTORS[: len(self.rho)]

    def gradient(self, dimension: int) -> Tensor:
        return _diagonal(self.formulas())

    def factors(self, dimension: int) -> tuple[Expr, ...]:
        return self.formulas()

    @property
    def vectors(self) -> dict[Key, tuple[Expr, ...]]:
        return {self.key: self.rho} | _center_vector(self.center)

    @property
    def is_isotropic(self) -> bool:
        return len(self.rho) == 1

    @property
    def greatest_stretch(self) -> Expr:
        return RHO if self.is_isotropic else f.Max(*FACTORS)


@dataclass(frozen=True)
class PrescribedMap(Motion):
    """The land is at a given `position`, whose derivatives by the reference one are `slopes`."""

    position: tuple[Expr, ...]
    slopes: Tensor

    key = ("growth", "map")

    @classmethod
    def of(cls, position: tuple[Expr, ...], definitions: dict[Expr, Expr]) -> "PrescribedMap":
        """Differentiate a `position` that may use parameters with some `definitions`."""
        written_out = (x.xreplace(definitions) for x in position)
        axes = REFERENCE[: len(position)]
        return cls(position, tuple(tuple(f.slope(x, y) for y in axes) for x in written_out))

    def meanings(self) -> dict[Expr, Expr]:
        rho = _root(determinant(self.slopes), len(self.position))
        return {RHO: rho} | self.as_given()

    def as_given(self) -> dict[Expr, Expr]:
        return dict(zip(PHYSICAL, self.position, strict=False))

    def formulas(self) -> tuple[Expr, ...]:
        return (*self.position, *(entry for row in self.slopes for entry in row))

    def gradient(self, dimension: int) -> Tensor:
        return self.slopes

    @property
    def vectors(self) -> dict[Key, tuple[Expr, ...]]:
        return {self.key: self.position}

    @property
    def is_isotropic(self) -> bool:
        return len(self.position) == 1

    @property
    def is_uniform(self) -> bool:
        return False

    @property
    def greatest_stretch(self) -> Expr:
        if self.is_isotropic:
            return RHO
        # F is the sum of a multiple of a rotation and a multiple of a reflection.
        (a, b), (c, d) = self.slopes
        rotation, reflection = (a + d) ** 2 + (c - b) ** 2, (a - d) ** 2 + (c + b) ** 2
        return (_root(rotation, 2) + _root(reflection, 2)) / 2


@dataclass(frozen=True)
class DrivenGrowth(Motion):
    """Lengths grow at the relative `rate` ρ'/ρ, which may depend on the population.

    So ρ is an unknown. If the rate `is_local`, the habitat is a line whose pieces stretch at
    different rates, and their displacement is another unknown. Its rate is the land's velocity,
    which is the integral of the rate of stretching from the `center`.
    """

    rate: Expr
    is_local: bool
    center: tuple[Expr, ...] = ()

    key = ("growth", "rate")

    def meanings(self) -> dict[Expr, Expr]:
        if self.is_local:
            return {RHO: SIZE, PHYSICAL[0]: REFERENCE[0] + DISPLACEMENT}
        return {RHO: SIZE} | _about(self.center, (RHO, RHO))

    def formulas(self) -> tuple[Expr, ...]:
        return (self.rate,)

    def as_given(self) -> dict[Expr, Expr]:
        return {GROWTH_RATE: self.rate}

    def gradient(self, dimension: int) -> Tensor:
        return _diagonal((RHO,) * dimension)

    @property
    def vectors(self) -> dict[Key, tuple[Expr, ...]]:
        return _center_vector(self.center)

    @property
    def unknowns(self) -> tuple[Compartment, ...]:
        size = self._unknown(SIZE, RHO * self.rate, S.One)
        if not self.is_local:
            return (size,)
        (center,) = self.center or (S.Zero,)
        return size, self._unknown(DISPLACEMENT, Running(self.rate, center), S.Zero)

    @property
    def is_uniform(self) -> bool:
        return not self.is_local

    def _unknown(self, symbol: Symbol, rate: Expr, initial: Expr) -> Compartment:
        reaction = Reaction(self.key, symbol.name, None, rate)
        return Compartment(symbol.name, (reaction,), initial=initial, is_hidden=True)


def varies_by_place(rate: Expr, state: tuple[Symbol, ...]) -> bool:
    """Tell whether a `rate` uses the position or the `state` outside all its means and totals."""
    outside = rate.xreplace(dict.fromkeys(rate.atoms(Nonlocal), Symbol("any number")))
    return not outside.free_symbols.isdisjoint((*PHYSICAL, *REFERENCE, *state))


def determinant(tensor: Tensor) -> Expr:
    """Return the determinant of a matrix with one or two rows."""
    return Add(*(a * b for a, b in zip(tensor[0], cofactors(tensor)[0], strict=True)))


def cofactors(tensor: Tensor) -> Tensor:
    """Return cof F = J F⁻ᵀ, which turns a piece of boundary N dS into n ds (Nanson's formula)."""
    if len(tensor) == 1:
        return ((S.One,),)
    (a, b), (c, d) = tensor
    return (d, -c), (-b, a)


def _diagonal(entries: tuple[Expr, ...]) -> Tensor:
    axes = range(len(entries))
    return tuple(tuple(entries[i] if i == j else S.Zero for j in axes) for i in axes)


def _root(value: Expr, order: int) -> Expr:
    return value if order == 1 else f.Power(value, S.One / order)


def _about(center: tuple[Expr, ...], factors: tuple[Expr, ...]) -> dict[Expr, Expr]:
    """Express each physical coordinate in its reference one, stretched about a `center`."""
    axes = zip(PHYSICAL, REFERENCE, (*center, S.Zero, S.Zero), factors, strict=False)
    return {x: fixed + factor * (x_ref - fixed) for x, x_ref, fixed, factor in axes}


def _center_vector(center: tuple[Expr, ...]) -> dict[Key, tuple[Expr, ...]]:
    return {("growth", "center"): center} if center else {}
