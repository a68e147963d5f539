"""How the compartments on roads meet those in the field."""

from collections.abc import Collection, Iterable, Mapping

from sympy import Expr

from epifem.errors import suggestion
from epifem.study.lines import Key
from epifem.study.model import Exchange, Model
from epifem.study.schema import StudyFile
from epifem.study.scope import Scope


def read_exchanges(file: StudyFile, scope: Scope) -> list[Exchange]:
    """The exchanges of all the compartments."""
    found, error = [], scope.document.error
    in_field = [name for name, section in file.compartments.items() if section.on is None]
    for target, section in file.compartments.items():
        if section.on == "":
            raise error(("compartments", target, "on"), "is empty. Name a road, or remove it.")
        for source, written in section.exchange.items():
            key = ("compartments", target, "exchange", source)
            if section.on is None:
                raise error(
                    key[:-1],
                    'belongs to the compartment on the road. Move it there, or add on = "ROAD".',
                )
            if source not in in_field:
                hint = suggestion(source, in_field, "compartments of the field")
                if source in file.compartments:
                    hint = "Between compartments of one road, use `rate`."
                raise error(key, f"is not a compartment of the field. {hint}")
            found.append(Exchange(section.on, source, target, scope.formula(key, written)))
    return found


def check_places(model: Model, integrals: Mapping[str, Expr]) -> None:
    """Refuse a formula that uses a road's compartment away from that road."""
    for c in model.compartments:
        own = [term for term in c.terms() if c.road or "exchange" not in term[0][2:3]]
        _confine(
            model, [*own, (("compartments", c.name, "new_infections"), c.new_infections)], c.road
        )
    for name, integrand in integrals.items():
        _confine(model, [(("output", "integrals", name), integrand)], model.road_of(integrand))


def check_roads(model: Model, roads: Collection[str]) -> None:
    """Refuse a compartment on a road that the habitat does not have."""
    for c in model.compartments:
        if c.road and c.road not in roads:
            raise model.document.error(
                ("compartments", c.name, "on"),
                f'is "{c.road}", which is not a road. {suggestion(c.road, roads, "roads")} '
                f"To add it, give [roads.{c.road}] a `side`, `lines`, a `file` or a `group`. "
                "Overriding domain.file or domain.shape drops the roads, so give them again then.",
            )


def _confine(model: Model, formulas: Iterable[tuple[Key, Expr]], road: str | None) -> None:
    strangers = [c for c in model.compartments if c.road not in (None, road)]
    for key, formula in formulas if strangers else ():
        for c in strangers:
            if c.symbol in formula.free_symbols:
                raise model.document.error(
                    key,
                    f'uses {c.name}, which exists only on the road "{c.road}". Couple them '
                    f"through the field, with an `exchange` in [compartments.{c.name}].",
                )
