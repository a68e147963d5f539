"""What a paper says, set against what is computed."""

from dataclasses import dataclass
from decimal import Decimal


@dataclass(frozen=True)
class Claim:
    """`kind` is "number", "statement" or "finding". A finding has nothing to agree with.

    `printed` is the paper's own digits, and `note` says what was computed or why they differ.
    """

    kind: str
    name: str
    printed: str | None
    computed: float
    agrees: bool | None
    note: str


def number(name: str, printed: str, computed: float, note: str = "") -> Claim:
    """A printed number, which agrees if it is right to one unit in its last digit."""
    unit = 10.0 ** int(Decimal(printed).as_tuple().exponent)
    agrees = bool(abs(computed - float(printed)) <= unit)
    return Claim("number", name, printed, float(computed), agrees, note)


def statement(name: str, holds: object, computed: float, note: str) -> Claim:
    """A lemma or a theorem, tried on an example. `computed` is the number that decides it."""
    return Claim("statement", name, None, float(computed), bool(holds), note)


def finding(name: str, computed: float, note: str = "") -> Claim:
    """A number that the paper does not give."""
    return Claim("finding", name, None, float(computed), None, note)
