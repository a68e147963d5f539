"""What every command's result has in common."""

from collections.abc import Mapping
from dataclasses import Field, dataclass, field, fields
from typing import Any, Protocol

from epifem.analyses.products import Product, fields_among
from epifem.errors import StudyError
from epifem.remarks import is_remark


class View(Protocol):
    """What draws a result. It is supplied by the output layer, which analyses do not import."""

    def plot(self, result: "Result", name: str | None) -> Any:
        """Draw all the figures of a result, or the one that is named."""

    def html(self, result: "Result") -> str:
        """Show a result in a notebook."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """The result of a command, whose attributes are the fields of the command's JSON.

    Attributes declared with `repr=False` are for Python alone. Those with the metadata "optional"
    are in the JSON only when they are not None.

    Attributes:
        folder: The results folder, if one was written.
        warnings: What the user should know before trusting the result.
        remarks: The changes to the input that are too small to be warnings, if there are any.
        report: The path of report.html, if it was written.
        products: The tables, fields and meshes that go with the numbers, by name.
        left_out: The attributes that do not apply to this study, and so are not in the JSON.
        view: What draws the result, for `plot` and for notebooks.
    """

    folder: str | None = None
    warnings: tuple[str, ...] = ()
    remarks: tuple[str, ...] | None = field(default=None, metadata={"optional": True})
    report: str | None = field(default=None, metadata={"optional": True})
    products: Mapping[str, Product] = field(default_factory=dict, repr=False)
    left_out: tuple[str, ...] = field(default=(), repr=False)
    view: View | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        """Take the remarks out of the warnings, among which the analyses pass them on."""
        if remarks := tuple(filter(is_remark, self.warnings)):
            object.__setattr__(self, "remarks", (*(self.remarks or ()), *remarks))
            object.__setattr__(
                self, "warnings", tuple(w for w in self.warnings if w not in remarks)
            )

    def as_dict(self) -> dict[str, Any]:
        """Return the JSON object, with the fields that all commands share at its end."""
        names = [item.name for item in fields(self) if item.repr and self._applies(item)]
        shared = {item.name for item in fields(Result)}
        names.sort(key=lambda name: name in shared)
        return {name: getattr(self, name) for name in names} | {"warnings": list(self.warnings)}

    def plot(self, name: str | None = None) -> Any:
        """Draw the figures of the report, without writing any file. Collective.

        Returns the Matplotlib figure that has the `name`, or else a mapping of all the figures.
        """
        if self.view is None:
            raise StudyError("This result has no figures.")
        return self.view.plot(self, name)

    def _repr_html_(self) -> str | None:
        return self.view.html(self) if self.view else None

    def _applies(self, item: Field[Any]) -> bool:
        is_unused = "optional" in item.metadata and getattr(self, item.name) is None
        return not is_unused and item.name not in self.left_out


@dataclass(frozen=True, kw_only=True, eq=False)
class FieldsResult(Result):
    """A result whose product "fields" holds values over the habitat."""

    def field(self, name: str) -> Any:
        """Return a field as a `dolfinx.fem.Function` on the reference habitat. Collective.

        `name` is a compartment, for its density or its mode, or else another field of the result,
        such as "arrival". A road's compartment is zero away from its road.
        """
        candidates = fields_among(self.products)
        for product in (candidates["fields"], *candidates.values()):
            if name in product.values:
                return product.function(name)
        return candidates["fields"].function(name)  # which names the fields that there are
