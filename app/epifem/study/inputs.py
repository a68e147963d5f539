"""The files that a study names, and what its formulas read from them.

The GIS libraries are slow to import, so each is imported where a study first needs it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from sympy import Expr

from epifem.errors import suggestion
from epifem.formulas.lookups import Distance, Patchy, Series, lookup
from epifem.formulas.parser import FormulaError
from epifem.formulas.symbols import REFERENCE, RHO, T
from epifem.gis.local import VECTOR_SUFFIXES, LocalFile, Unusable
from epifem.keys import Key
from epifem.study.document import Document
from epifem.study.schema.data_keys import (
    ColumnSection,
    FeaturesSection,
    RasterSection,
    SeriesSection,
)
from epifem.study.schema.kinds_of_value import LonLat, Written
from epifem.study.schema.study_file import StudyFile

if TYPE_CHECKING:
    from epifem.data.layers import Layer, MeshPart
    from epifem.data.series import TimeSeries
    from epifem.data.surfaces import Classes, Column, RasterFile
    from epifem.gis.selection import Land, Selection

type Point = tuple[float, ...]


class Inputs:
    """Reads files as a study asks for them, and records what it has read.

    It is filled while its study is being loaded, and does not change afterwards.

    Args:
        document: The study's document, which resolves paths and makes errors.
        file: The study's validated keys.
        number: A function that evaluates the formula at a key in the constant parameters.

    Attributes:
        paths: The file that each key names.
        notes: What was changed or left out in reading them.
        surfaces: The raster or the column that each key names.
        series: The time series that each key names.
        layers: The layers, by name.
        enclosing: The names that `inside` is given.
        mesh_parts: Each road or region that formulas name, with the first key that does so.
    """

    def __init__(
        self, document: Document, file: StudyFile, number: Callable[[Key, Written], float]
    ) -> None:
        self._document, self._file, self._number = document, file, number
        self.paths: dict[Key, Path] = {}
        self.notes: list[str] = []
        self.surfaces: dict[Key, RasterFile | Column] = {}
        self.series: dict[Key, TimeSeries] = {}
        self.layers: dict[str, Layer] = {}
        self.enclosing: set[str] = set()
        self.mesh_parts: dict[str, tuple[Key, MeshPart]] = {}

    def emptied(self) -> Inputs:
        """Return empty inputs, for a cross-section whose model is already bound to its data."""
        return Inputs(self._document, StudyFile(), self._number)

    def path(self, key: Key, written: str) -> Path:
        """Resolve the path that is `written` at a key, and record it."""
        self.paths[key] = self._document.path(key, written)
        return self.paths[key]

    @contextmanager
    def blaming(self, key: Key) -> Iterator[None]:
        """Turn the fault of the file that a key names into an error about that key."""
        try:
            yield
        except Unusable as problem:
            raise self._document.error(
                key, f"names {self.paths[key].name}, which {problem}"
            ) from None

    @cached_property
    def land(self) -> Land | None:
        """The outline of the habitat if it is a map, and else None."""
        section, key = self._file.domain, ("domain", "file")
        if not (section and section.file and section.file.lower().endswith(VECTOR_SUFFIXES)):
            return None
        from epifem.gis.selection import read_land

        with self.blaming(key):
            return read_land(self.selection(("domain",), section))

    def selection(self, key: Key, section: FeaturesSection) -> Selection:
        """Select the features that the section at a key names. Call it within `blaming`."""
        from epifem.gis.selection import Selection

        file = LocalFile.at(self.path((*key, "file"), section.file or ""))
        return Selection(file, section.crs, tuple(section.where.items()), section.layer)

    def lines(self, key: Key, section: FeaturesSection) -> tuple[tuple[Point, ...], ...]:
        """Read the lines in the file of the section at a key, projected onto the habitat."""
        from epifem.gis.selection import read_lines

        plane = self.land.plane if self.land else None
        with self.blaming((*key, "file")):
            lines, notes = read_lines(self.selection(key, section), plane)
        self.notes += notes
        return lines

    def point(self, key: Key, written: list[Written] | LonLat) -> Point:
        """Read the point at a key. On a map it may be given by longitude and latitude."""
        if not isinstance(written, LonLat):
            return tuple(self._number(key, item) for item in written)
        if not self.land:
            raise self._document.error(
                key, "has `lon` and `lat`, but the habitat is not a map. Give x and y instead."
            )
        lon, lat = (
            self._number((*key, "lon"), written.lon),
            self._number((*key, "lat"), written.lat),
        )
        point = self.land.plane.project(np.array([lon, lat]))
        if abs(lon) > 360 or abs(lat) > 90 or not np.isfinite(point).all():
            raise self._document.error(
                key, f"has lon = {lon:g} and lat = {lat:g}, which is no place. Are they swapped?"
            )
        return tuple(point.tolist())

    def probe(self, key: Key, written: list[Written] | LonLat) -> Point:
        """Read a point as `point` does, and refuse it if it lies outside a map's outline."""
        point = self.point(key, written)
        if self.land and len(point) == 2 and (gap := self.land.distance_offshore(point)):
            fix = "Give it as { lon = …, lat = … }, or in km from the middle of the map."
            if isinstance(written, LonLat):
                fix = "Check `lon` and `lat`, and that they are not swapped."
            raise self._document.error(key, f"is {gap:.3g} km outside the habitat. {fix}")
        return point

    def parameter(self, key: Key, section: RasterSection | ColumnSection | SeriesSection) -> Expr:
        """Return the formula of the parameter at a key, whose `section` names a file."""
        name = str(key[-1])
        if isinstance(section, SeriesSection):
            return lookup(Series, self._read_series(key, section), "series", name)(T)
        if isinstance(section, RasterSection):
            return lookup(Patchy, self._name_raster(key, section), "raster", name)(*REFERENCE)
        return lookup(Patchy, self._read_column(key, section), "column", name)(*REFERENCE)

    def located(self, key: Key, function: str, name: str) -> Expr:
        """Return the `function` "inside" or "distance" of a name, for the formula at a key."""
        from epifem.data.layers import MeshPart

        domain = self._file.domain
        roads = list(self._file.roads)
        if domain and domain.shape == "half_plane":
            roads.append("road")
        lines = [*roads, "outer", "holes"] if self.land else roads
        source: Any
        if name in self._file.layers:
            source = self.layer(name)
            has_area = len(source.polygons) > 0
        elif name in lines or (domain and domain.file and not self.land):
            source = self.mesh_parts.setdefault(name, (key, MeshPart(name)))[1]
            has_area = name not in lines
        else:
            hint = suggestion(name, [*self._file.layers, *roads], "layers and roads")
            raise FormulaError(f'asks for "{name}", which is not a layer or a road. {hint}')
        if function == "distance":
            distance = lookup(Distance, source, function, name)(*REFERENCE)
            return RHO * distance if self._file.growth else distance
        if not has_area:
            raise FormulaError(
                f'asks what is inside "{name}", which has no polygon. Write distance({name}) < 5 '
                "for what is near it."
            )
        self.enclosing.add(name)
        return lookup(Patchy, source, function, name)(*REFERENCE)

    def layer(self, name: str) -> Layer:
        """Return the layer of some name, which is read on first use."""
        if name not in self.layers:
            self.layers[name] = self._read_layer(name)
        return self.layers[name]

    def _read_layer(self, name: str) -> Layer:
        from epifem.data.layers import drawn_layer, file_layer, flaw
        from epifem.gis.selection import read_features

        key: Key = ("layers", name)
        section, error = self._file.layers[name], self._document.error
        given = section.model_fields_set
        if section.file is not None and given.isdisjoint({"points", "lon", "lat"}):
            land = self.land
            with self.blaming((*key, "file")):
                selection = self.selection(key, section)
                self.notes += read_features(selection, land.plane if land else None).notes
                return file_layer(name, selection, land)
        if given == {"lon", "lat"}:
            place = LonLat(lon=section.lon, lat=section.lat)
            return drawn_layer(name, (self.point(key, place),), self.land)
        if given != {"points"}:
            raise error(key, "needs exactly one of `file`, `points`, or `lon` with `lat`.")
        key = (*key, "points")
        points = tuple(self.point(key, point) for point in section.points or [])
        if not points or any(len(point) != 2 for point in points):
            raise error(key, "must be a list of points, as in [[0, 0], [1, 0], [1, 1]].")
        layer = drawn_layer(name, points, self.land)
        if where := flaw(layer.figure.shapes[0]):
            raise error(
                key,
                f"is not a valid polygon: {where}. List the points in order around it.",
            )
        return layer

    def _name_raster(self, key: Key, section: RasterSection) -> RasterFile | Column:
        from epifem.data import surfaces

        classes, fill = self._classes(key, section), self._fill(key, section.fill)
        for name, _ in classes or ():
            if isinstance(name, str):
                raise self._document.error((*key, "classes", name), "must be a pixel's number.")
        key, land = (*key, "raster"), self.land
        with self.blaming(key):
            file = LocalFile.at(self.path(key, section.raster))
        self.surfaces[key] = surfaces.RasterFile(
            file, section.band, section.crs, land, classes, fill
        )
        return self.surfaces[key]

    def _read_column(self, key: Key, section: ColumnSection) -> RasterFile | Column:
        from epifem.data import surfaces

        layer = self._file.layers.get(section.layer)
        if layer is None or layer.file is None:
            read = [name for name, other in self._file.layers.items() if other.file]
            hint = suggestion(section.layer, read, "layers with a `file`")
            raise self._document.error(
                (*key, "layer"), f'is "{section.layer}", which is not a layer with columns. {hint}'
            )
        self.layer(section.layer)
        selection = self.selection(("layers", section.layer), layer)
        classes, fill = self._classes(key, section), self._fill(key, section.fill)
        key = (*key, "layer")
        try:
            self.surfaces[key] = surfaces.read_column(
                selection, section.column, self.land, classes, fill
            )
        except Unusable as problem:
            raise self._document.error(key, f'names "{section.layer}", which {problem}') from None
        return self.surfaces[key]

    def _classes(self, key: Key, section: RasterSection | ColumnSection) -> Classes:
        from epifem.gis.attributes import comparable

        if section.classes is None:
            return None
        listed = section.classes.items()
        return tuple((comparable(n), self._number((*key, "classes", n), v)) for n, v in listed)

    def _fill(self, key: Key, written: Written | None) -> float | str | None:
        """Read a `fill`. A parameter that is named "nearest" hides that word's meaning."""
        if written is None or (written == "nearest" and written not in self._file.parameters):
            return written
        return self._number((*key, "fill"), written)

    def _read_series(self, key: Key, section: SeriesSection) -> TimeSeries:
        from epifem.data.dates import date
        from epifem.data.series import DAYS, Reading, read_series

        choices = {"interpolate": ("linear", "step"), "unit": tuple(DAYS)}
        for name, valid in choices.items():
            if (value := getattr(section, name)) not in (None, *valid):
                hint = suggestion(value, valid, "choices")
                raise self._document.error((*key, name), f'cannot be "{value}". {hint}')
        if section.start is not None and not date(section.start):
            raise self._document.error((*key, "start"), 'must be a date, as in "2024-03-31".')
        written = self._file.time.period
        period = None if written is None else self._number(("time", "period"), written)
        if period is not None and period <= 0:
            raise self._document.error(("time", "period"), f"is {period:g}, but must be positive.")
        fill = None if section.fill is None else self._number((*key, "fill"), section.fill)
        key = (*key, "series")
        with self.blaming(key):
            reading = Reading(
                file=LocalFile.at(self.path(key, section.series)),
                column=section.column,
                time=section.time,
                is_stepped=section.interpolate == "step",
                period=period,
                unit=section.unit,
                start=section.start,
                fill=fill,
            )
            self.series[key] = read_series(reading)
        self.notes += self.series[key].notes
        return self.series[key]
