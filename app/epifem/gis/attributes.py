"""The features of a vector file as a table, and the simple parts of their geometries."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any

import numpy as np
import shapely

from epifem.arrays import read_only
from epifem.errors import suggestion
from epifem.gis.local import Unusable, shown

type Where = tuple[tuple[str, tuple[Any, ...]], ...]  # columns, each with the values to keep
type Shapes = Any  # an array of Shapely geometries
type Entry = int | float | str | None  # what a feature has in one column

_WHOLE = re.compile(r"([-+]?[0-9]{1,100})(?:\.0*)?")


@dataclass(frozen=True, eq=False)
class FeatureTable:
    """A table with one row for each feature. It cannot be changed, so caches may share it.

    `shapes` holds each feature's geometry, or None, and `rows` its attributes by name. `crs` is
    the coordinate system that the file declares, if it declares one.
    """

    shapes: Shapes
    rows: tuple[Mapping[str, Any], ...]
    crs: str | None = None

    @classmethod
    def of(
        cls, shapes: Shapes, rows: Iterable[Mapping[str, Any]], crs: str | None = None
    ) -> "FeatureTable":
        """Return a table of read-only views of `shapes` and `rows`, in the system `crs`."""
        return cls(read_only(shapes), tuple(map(MappingProxyType, rows)), crs)

    def column(self, name: str) -> list[Any]:
        """Return each feature's attribute of this `name`, or None for a feature that lacks it."""
        names = dict.fromkeys(key for row in self.rows for key in row)
        found = [name] if name in names else [n for n in names if n.casefold() == name.casefold()]
        if len(found) != 1:
            raise Unusable(
                f'has no column "{name}". {suggestion(name, map(shown, names), "columns")}'
            )
        return [row.get(found[0]) for row in self.rows]

    def grouped(self, key: str) -> dict[str, Shapes]:
        """Return the shapes under each name in the column `key`, in the order of the file."""
        members: dict[str, list[int]] = {}
        for number, cell in enumerate(self.column(key)):
            name = cell.strip() if isinstance(cell, str) else as_text(entry_of(cell))
            members.setdefault(name, []).append(number)
        if "" in members:
            raise Unusable(
                f'has a feature with nothing in the column "{key}". Name it, or choose another '
                "`key`."
            )
        return {name: read_only(self.shapes[numbers]) for name, numbers in members.items()}

    def taking(self, numbers: Any) -> "FeatureTable":
        """Return a table of the features that an array of `numbers` lists, in that order."""
        rows = tuple(self.rows[k] for k in numbers)
        return replace(self, shapes=read_only(self.shapes[numbers]), rows=rows)

    def split(self, shapes: Shapes) -> "FeatureTable":
        """Return a table with one feature for each point, line and polygon in `shapes`.

        `shapes` holds a new geometry for each feature, whose parts all take its attributes.
        """
        parts, owners = simple_parts(shapes)
        return replace(self.taking(owners), shapes=read_only(parts))

    def matching(self, where: Where) -> "FeatureTable":
        """Return the features that have, in every column of `where`, one of its values.

        A value that no feature has is taken for a slip, and raises `Unusable`.
        """
        matches = np.ones(len(self.rows), bool)
        for name, wanted in where:
            cells = [entry_of(cell) for cell in self.column(name)]
            entries = dict.fromkeys(cells)
            accepted: set[Entry] = set()
            for value in wanted:
                found = _meant(entry_of(value), list(entries))
                if not found:
                    known = (shown(as_text(entry)) for entry in entries if entry is not None)
                    hint = suggestion(str(value), known, "values")
                    raise Unusable(f'has no feature whose {name} is "{value}". {hint}')
                accepted.update(found)
            matches &= [cell in accepted for cell in cells]
        if where and not matches.any():
            raise Unusable("has no feature that meets all of `where`. Ask for less.")
        return self.taking(np.flatnonzero(matches))


def entry_of(cell: Any) -> Entry:
    """Return a `cell` as a number or as a text, whichever its file says that it is."""
    if isinstance(cell, bool | np.bool_):
        return str(cell).lower()
    if isinstance(cell, int | np.integer):
        return int(cell)
    if isinstance(cell, float | np.floating):
        return None if np.isnan(cell) else float(str(cell))  # so that a 32-bit 0.1 is 0.1
    if cell is None:
        return None
    text = unicodedata.normalize("NFKC", str(cell)).strip()
    return text.lower() if text.lower() in ("true", "false") else text


def as_text(entry: Entry) -> str:
    """Return an `entry` as a text, in which a whole number has no decimals."""
    if isinstance(entry, float) and entry.is_integer():
        return str(int(entry))
    return "" if entry is None else str(entry)


def as_number(entry: Entry) -> int | float | None:
    """Return the finite number that an `entry` is or spells, or else None."""
    if not isinstance(entry, str):
        return entry
    if whole := _WHOLE.fullmatch(entry):
        return int(whole[1])
    try:
        number = float(entry)
    except ValueError:
        return None
    return number if np.isfinite(number) else None


def is_alike(one: Entry, other: Entry) -> bool:
    """Tell whether two entries may mean the same, as 9, 9.0 and "09" do, since files mix them.

    Two texts that differ do so only if they spell one whole number: "3.1" is not "3.10".
    """
    if one == other:
        return True
    are_texts = isinstance(one, str) and isinstance(other, str)
    if are_texts and not (_WHOLE.fullmatch(str(one)) and _WHOLE.fullmatch(str(other))):
        return False
    return as_number(one) is not None and as_number(one) == as_number(other)


def _meant(value: Entry, entries: list[Entry]) -> list[Entry]:
    """List the distinct entries of a column that a value of `where` means."""
    alike = [entry for entry in entries if is_alike(value, entry)]
    texts = [entry for entry in alike if isinstance(entry, str)]
    if value in texts:
        return [entry for entry in alike if entry == value or entry not in texts]
    if len(texts) > 1 and not is_alike(texts[0], texts[1]):
        raise Unusable(
            f'has both "{shown(texts[0])}" and "{shown(texts[1])}", which {value} may mean. Put '
            "the right one in quotes."
        )
    return alike


def simple_parts(shapes: Shapes) -> tuple[Shapes, Any]:
    """Return the points, lines and polygons in `shapes`, and the index of each one's owner.

    Collections are opened to any depth, and empty parts are left out.
    """
    parts, owners = shapely.get_parts(shapes, return_index=True)
    while (shapely.get_type_id(parts) > shapely.GeometryType.POLYGON).any():
        parts, collections = shapely.get_parts(parts, return_index=True)
        owners = owners[collections]
    has_points = ~shapely.is_empty(parts)
    return parts[has_points], owners[has_points]


def of_dimension(shapes: Shapes, dimension: int) -> Shapes:
    """Return the parts of `shapes` of one `dimension`: points (0), lines (1) or polygons (2)."""
    parts, _ = simple_parts(shapes)
    return parts[shapely.get_dimensions(parts) == dimension]


def segments(shapes: Shapes) -> Any:
    """Return the straight edges of `shapes`, indexed by edge, end and coordinate.

    A lone point counts as an edge of no length.
    """
    lines = np.r_[of_dimension(shapes, 1), shapely.get_rings(of_dimension(shapes, 2))]
    points, owners = shapely.get_coordinates(lines, return_index=True)
    edges = np.stack([points[:-1], points[1:]], axis=1)[owners[:-1] == owners[1:]]
    lone = shapely.get_coordinates(of_dimension(shapes, 0))
    return np.concatenate([edges, np.stack([lone, lone], axis=1)])


def flaw(shape: Any) -> str | None:
    """Say what makes a Shapely geometry invalid and where, or return None if it is valid."""
    reason = shapely.is_valid_reason(shape)
    if reason == "Valid Geometry":
        return None
    fault, _, place = reason.rstrip("]").partition("[")
    return f"{fault.lower()} at ({place.replace(' ', ', ')})"
