"""Values over the plane with gaps to fill, and those of them that come from a layer's column.

Nothing here changes once it is made, so studies can share it.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import shapely

from epifem.arrays import Floats
from epifem.errors import suggestion
from epifem.gis.areas import ashore, containing
from epifem.gis.attributes import Entry, Shapes, as_number, as_text, entry_of, is_alike
from epifem.gis.gaps import is_missing
from epifem.gis.local import Unusable, shown
from epifem.gis.selection import Land, Selection, read_features
from epifem.remarks import weighed

NEAREST = "nearest"
# Gaps of up to this share of the habitat take the nearest value, with a note. Larger ones could
# change the answer, so the user must choose a `fill`.
_LARGEST_UNFILLED = 0.02
_MOST_CLASSES_NAMED = 12  # in a message
# This many surfaces stay in memory, since a sweep meets the same ones at every point.
_REMEMBERED = 16

type Fill = float | str | None  # the value in the gaps, NEAREST, or None if the study gives none
type Classes = tuple[tuple[float | str, float], ...] | None  # each class, with its value


@dataclass(frozen=True, eq=False)
class Surface(ABC):
    """Values over the plane, which may have gaps.

    `name` is how messages refer to it. On a map, a point off the `land` takes the value of the
    nearest land. `classes` turn the stored entries into values, and `fill` closes the gaps.
    """

    name: str
    land: Land | None
    classes: Classes
    fill: Fill

    from_mesh = False

    @abstractmethod
    def at(self, points: Floats) -> Floats:
        """Return the values at some reference points, with the gaps filled."""

    @abstractmethod
    def coverage_notes(self, points: Floats) -> tuple[str, ...]:
        """Say what is filled, from points spread evenly over the habitat, or raise `Unusable`."""

    def _ashore(self, points: Floats) -> Floats:
        """Move the points that are off a map's land onto it."""
        return ashore(self.land.outline, points) if self.land else points

    def _notes(self, gap_share: float, classes_met: set[Any]) -> tuple[str, ...]:
        """Return the `coverage_notes`, given the habitat's share in gaps and the classes in it."""
        return self._class_notes(classes_met) + self._gap_notes(gap_share)

    def _class_notes(self, classes_met: set[Any]) -> tuple[str, ...]:
        """Refuse classes that have no value, unless `fill` gives them one."""
        if self.classes is None:
            return ()
        unlisted = sorted(classes_met - {name for name, _ in self.classes}, key=str)
        names = ", ".join(
            f"{name:g}" if isinstance(name, float) else shown(name)
            for name in unlisted[:_MOST_CLASSES_NAMED]
        )
        if unlisted and self.fill is None:
            raise Unusable(f"has classes that `classes` lacks: {names}. Add them, or a `fill`.")
        if not unlisted or len(unlisted) < len(classes_met):
            return ()
        problem = f"has none of the `classes` in the habitat, but {names}."
        if self.fill == NEAREST:
            raise Unusable(problem)
        return (f"{self.name} {problem}",)

    def _gap_notes(self, share: float) -> tuple[str, ...]:
        """Refuse gaps that take too large a share of the habitat, and note any others."""
        if share == 0:
            return ()
        problem = f"has no data in {100 * share:.3g}% of the habitat"
        if share == 1:
            raise Unusable(f"{problem}. Check where it lies.")
        if self.fill is None and share > _LARGEST_UNFILLED:
            raise Unusable(f'{problem}. Add `fill`: a number, or "{NEAREST}".')
        how = f"fill = {self.fill:g}" if isinstance(self.fill, float) else "the nearest value"
        return (weighed(f"{self.name} {problem}, which takes {how}.", share),)


@dataclass(frozen=True, eq=False)
class Column(Surface):
    """The `entries` of a layer's column, each over one of its `polygons`.

    Where polygons overlap, the last in the file counts.
    """

    polygons: Shapes
    entries: tuple[float | str, ...]

    pixel = None
    is_counts = False

    @cached_property
    def _numbers(self) -> Floats:
        """The value of each polygon, followed by NaN, which the index −1 of a gap picks."""
        values = self.entries if self.classes is None else map(dict(self.classes).get, self.entries)
        return np.array([*values, np.nan], float)

    def at(self, points: Floats) -> Floats:
        """Return the values at some reference points, with the gaps filled."""
        points = self._ashore(points)
        values = self._numbers[containing(self.polygons, points)]
        is_gap = np.isnan(values)
        if is_gap.any():
            is_given = isinstance(self.fill, float)
            values[is_gap] = self.fill if is_given else self._nearest(points[is_gap])
        return values

    def coverage_notes(self, points: Floats) -> tuple[str, ...]:
        """Say what is filled, from points spread evenly over the habitat, or raise `Unusable`."""
        owners = containing(self.polygons, points)
        met = {self.entries[k] for k in np.unique(owners[owners >= 0])}
        return self._notes(float(np.mean(owners < 0)), met)

    def _nearest(self, points: Floats) -> Floats:
        """Return the nearest value that there is to each point."""
        valued = np.flatnonzero(~np.isnan(self._numbers))
        nearest = shapely.STRtree(self.polygons[valued]).nearest(shapely.points(points))
        return self._numbers[valued[nearest]]


@lru_cache(maxsize=_REMEMBERED)
def read_column(
    selection: Selection, column: str, land: Land | None, classes: Classes, fill: Fill
) -> Column:
    """Read a named column of the polygons in a selection. `Surface` explains the rest."""
    table = read_features(selection, land.plane if land else None).table
    cells = [entry_of(cell) for cell in table.column(column)]
    areas = np.flatnonzero(shapely.get_dimensions(table.shapes) == 2).tolist()
    if not areas:
        raise Unusable("holds no polygons, over which its column could have values.")
    distinct = list(dict.fromkeys(cells[row] for row in areas))
    if classes is None:
        meanings = _as_numbers(column, distinct)
    else:
        meanings = _as_classes(column, distinct, [str(name) for name, _ in classes])
    rows = [row for row in areas if cells[row] in meanings]
    entries = tuple(meanings[cells[row]] for row in rows)
    name = f'The column "{column}" of {selection.file.path.name}'
    return Column(name, land, classes, fill, table.shapes[rows], entries)


def _as_numbers(column: str, entries: list[Entry]) -> dict[Entry, float | str]:
    """Return the number of each entry that is not a gap, and refuse any other text."""
    numbers: dict[Entry, float | str] = {}
    for entry in entries:
        if (number := as_number(entry)) is not None and np.isfinite(float(number)):
            numbers[entry] = float(number)
        elif not is_missing(as_text(entry)):
            raise Unusable(
                f'has "{shown(entry)}" in the column "{column}", where a number belongs. '
                "Correct it, or give each entry a value with `classes`."
            )
    return numbers


def _as_classes(column: str, entries: list[Entry], names: list[str]) -> dict[Entry, float | str]:
    """Return the class of each entry that is not a gap, and refuse a class that none is of.

    An entry is of the class that is spelled as it is, or else of one that `is_alike`, or else of an
    unlisted class of its own. A word such as NA is a gap only if it is not listed.
    """
    spellings = {entry_of(name): name for name in names}
    by_number = {as_number(spelling): spelling for spelling in spellings}
    classes: dict[Entry, float | str] = {}
    for entry in entries:
        spelling = entry if entry in spellings else by_number.get(as_number(entry), "")
        if spelling in spellings and is_alike(entry, spelling):
            classes[entry] = spellings[spelling]
        elif not is_missing(as_text(entry)):
            classes[entry] = as_text(entry)
    met = set(classes.values())
    for name in names:
        if name not in met:
            hint = suggestion(name, dict.fromkeys(map(shown, classes.values())), "entries")
            raise Unusable(f'has no "{name}" in the column "{column}". {hint}')
    return classes
