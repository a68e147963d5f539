"""The files, the layers and the places that a study names.

The GIS libraries are slow to import, so each is imported where a study first needs it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from epifem.errors import suggestion
from epifem.gis.local import VECTOR_SUFFIXES, LocalFile, Unusable, shown
from epifem.keys import Key
from epifem.study.dating import calendar_of
from epifem.study.schema.data_keys import FeaturesSection
from epifem.study.schema.kinds_of_value import LonLat, Written
from epifem.study.schema.study_file import StudyFile
from epifem.study.written.document import Document

if TYPE_CHECKING:
    from epifem.data.layers import Layer
    from epifem.data.pixel_maps import RasterFile
    from epifem.data.series import TimeSeries
    from epifem.data.stacks import StackFile
    from epifem.data.surfaces import Column
    from epifem.gis.attributes import Shapes
    from epifem.gis.selection import Land, Selection

type Point = tuple[float, ...]


class NamedFiles:
    """Reads files as a study asks for them, and records what it has read.

    It is filled while its study is being loaded, and does not change afterwards.

    Args:
        document: The study's document, which resolves paths and makes errors.
        file: The study's validated keys.
        number: A function that evaluates the formula at a key in the constant parameters.

    Attributes:
        sections: The study's validated keys.
        calendar: How the study's dates become times.
        paths: The file that each key names.
        notes: What was changed or left out in reading them.
        surfaces: The raster, the stack or the column that each key names.
        series: The time series, or the clock of the stack, that each key names.
        layers: The layers, by name.
    """

    def __init__(
        self, document: Document, file: StudyFile, number: Callable[[Key, Written], float]
    ) -> None:
        self._document, self.sections, self.number = document, file, number
        self.error = document.error
        self.calendar = calendar_of(document.content, document.error)
        self.paths: dict[Key, Path] = {}
        self.notes: list[str] = []
        self.surfaces: dict[Key, RasterFile | StackFile | Column] = {}
        self.series: dict[Key, TimeSeries] = {}
        self.layers: dict[str, Layer] = {}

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
            raise self.error(key, f"names {self.paths[key].name}, which {problem}") from None

    @cached_property
    def land(self) -> Land | None:
        """The outline of the habitat if it is a map, and else None."""
        section, key = self.sections.domain, ("domain", "file")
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
            return tuple(self.number(key, item) for item in written)
        if not self.land:
            raise self.error(
                key, "has `lon` and `lat`, but the habitat is not a map. Give x and y instead."
            )
        lon, lat = (
            self.number((*key, "lon"), written.lon),
            self.number((*key, "lat"), written.lat),
        )
        point = self.land.plane.project(np.array([lon, lat]))
        if abs(lon) > 360 or abs(lat) > 90 or not np.isfinite(point).all():
            raise self.error(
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
            raise self.error(key, f"is {gap:.3g} km outside the habitat. {fix}")
        return point

    def layer(self, name: str) -> Layer:
        """Return the layer of some name, which is read on first use."""
        if name not in self.layers:
            self.layers[name] = self._read_layer(name)
        return self.layers[name]

    def features(self, key: Key, name: str) -> Mapping[str, Shapes]:
        """Return the shapes under each name in the keyed layer that a `key` gives the `name` of."""
        layers = self.sections.layers
        if name not in layers:
            hint = suggestion(name, layers, "layers")
            raise self.error(key, f'is "{name}", which is not a layer. Add it to [layers]. {hint}')
        features = self.layer(name).features
        if features is None:
            raise self.error(
                key,
                f'names the layer "{name}", whose features have no names. Read it from a `file`, '
                "with the column that names them as its `key`.",
            )
        return features

    def probes(self, key: Key, name: str) -> dict[str, Point]:
        """Return the point under each name in a keyed layer, as `features` and `probe` would."""
        import shapely

        probes, domain = {}, self.sections.domain
        is_line = domain is not None and domain.shape == "interval"
        for label, shapes in self.features(key, name).items():
            places = np.unique(shapely.get_coordinates(shapes), axis=0).tolist()
            about = f'names the layer "{name}", whose "{shown(label)}"'
            if not label.isprintable():
                raise self.error(key, f"{about} has a control character in its name. Remove it.")
            if len(places) > 1:
                is_points = not shapely.get_dimensions(shapes).any()
                fix = "Give each a name of its own." if is_points else "Use a layer of points."
                raise self.error(key, f"{about} is more than one point. {fix}")
            probes[label] = tuple(places[0][:1] if is_line and places[0][1] == 0 else places[0])
            if self.land and (gap := self.land.distance_offshore(probes[label])):
                raise self.error(
                    key,
                    f"{about} is {gap:.3g} km outside the habitat. Correct its place, or leave it "
                    "out with `where`.",
                )
        return probes

    def _read_layer(self, name: str) -> Layer:
        from epifem.data.layers import drawn_layer, file_layer
        from epifem.gis.attributes import flaw
        from epifem.gis.selection import read_features

        key: Key = ("layers", name)
        section, error = self.sections.layers[name], self.error
        given = section.model_fields_set
        if section.file is not None and given.isdisjoint({"points", "lon", "lat"}):
            land = self.land
            with self.blaming((*key, "file")):
                selection = self.selection(key, section)
                self.notes += read_features(selection, land.plane if land else None).notes
                return file_layer(name, selection, land, section.key)
        if section.key is not None:
            raise error((*key, "key"), "names a column, but this layer has no `file`. Remove it.")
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
