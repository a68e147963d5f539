"""What every command's result has in common."""

from collections.abc import Mapping
from dataclasses import Field, dataclass, field, fields
from typing import Any, Protocol

from epifem.analyses.products import Fields, Product, fields_among
from epifem.arrays import Floats
from epifem.errors import StudyError
from epifem.remarks import is_remark


class View(Protocol):
    """What draws and reads a result. The output layer supplies it, being above analyses."""

    def plot(self, result: "Result", name: str | None) -> Any:
        """Draw all the figures of a result, or the one that is named."""

    def html(self, result: "Result") -> str:
        """Show a result in a notebook."""

    def data_frame(self, result: "Result", name: str | None) -> Any:
        """Return one of the tables of a result."""

    def dataset(self, result: "Result", resolution: float | None, t: Any) -> Any:
        """Return the fields of a result on a grid."""

    def sample(
        self, result: "Result", name: str, points: Any, t: Any, lon: Any, lat: Any
    ) -> Floats:
        """Return one field of a result at some points."""

    def function(self, result: "Result", name: str) -> Any:
        """Return one field of a result that has lost its space, as a DOLFINx function."""

    def detached(self, result: "Result") -> "View":
        """Return a view of a result that can be pickled."""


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
        view: What draws the result, and reads its tables and fields.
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
        return self._viewed("figures").plot(self, name)

    def to_dataframe(self, table: str | None = None) -> Any:
        """Return a table as a pandas DataFrame, with the columns of its CSV file.

        Args:
            table: The name of a table, such as "totals", "probes" or "regions", or of a field of
                the JSON that holds several values. "summary" is the whole JSON as one row. The
                default is the `rows` if there are any, and else the totals or the main table.

        Returns:
            The table. A comparison gives those of all its scenarios, with a column `scenario`.
        """
        return self._viewed("tables").data_frame(self, table)

    def to_xarray(self, resolution: float | None = None, *, t: Any = None) -> Any:
        """Return the fields of the habitat at the centres of square pixels, as an xarray Dataset.

        Args:
            resolution: The side of a pixel, in km on a map. By default there are about 200 along
                the habitat's longer side.
            t: An output time or its date, or a list of them. The default is all of them.

        Returns:
            A variable for each field, over t, y and x, which is NaN outside the habitat. On a map
            it has `lon`, `lat` and the coordinate system. Roads' compartments are left out.
        """
        return self._viewed("fields").dataset(self, resolution, t)

    def sample(
        self, name: str, points: Any = None, t: Any = None, *, lon: Any = None, lat: Any = None
    ) -> Floats:
        """Return the finite-element solution at some points, as a probe there would read it.

        Args:
            name: A compartment, or another field of the result.
            points: A row (x, y) for each point, or on a line its x. They are places in the habitat
                as it is at the time, and do not move with the land.
            t: An output time, or its date. The default is the last.
            lon: On a map, the longitudes of the points, in place of `points`.
            lat: Their latitudes.

        Returns:
            The value at each point. It is NaN outside the habitat, or off a compartment's road.
        """
        return self._viewed("fields").sample(self, name, points, t, lon, lat)

    def __getstate__(self) -> dict[str, Any]:
        """Return what a pickle keeps, in which the fields are plain arrays, with no space."""
        products = {n: p for n, p in self.products.items() if not isinstance(p, Fields)}
        return vars(self) | {"products": products, "view": self.view and self.view.detached(self)}

    def _viewed(self, wanted: str) -> View:
        if self.view is None:
            raise StudyError(f"This result has no {wanted}.")
        return self.view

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
        if not candidates:  # it is from a folder or a pickle, and each rank gets the whole field
            return self._viewed("fields").function(self, name)
        for product in (candidates["fields"], *candidates.values()):
            if name in product.values:
                return product.function(name)
        return candidates["fields"].function(name)  # which names the fields that there are
