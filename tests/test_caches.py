"""What the readers' caches hand to one study cannot be changed under another."""

import numpy as np
import pytest
import shapely
import sympy

from epifem.data.calendar import Calendar
from epifem.data.series import SeriesReading, read_series
from epifem.formulas.separate import separated
from epifem.gis.areas import Figure
from epifem.gis.local import LocalFile
from epifem.gis.raster import RasterSource, read_window
from epifem.gis.selection import Selection, read_features
from gis_files import geojson

SQUARE = shapely.box(0, 0, 1, 1)


def test_features_are_read_only(tmp_path):
    geojson(tmp_path / "a.geojson", SQUARE)
    file = LocalFile.at(tmp_path / "a.geojson")
    table = read_features(Selection(file), None).table
    assert not table.shapes.flags.writeable
    with pytest.raises(TypeError):
        table.rows[0]["name"] = "other"


def test_pixels_are_read_only(tmp_path):
    (tmp_path / "a.asc").write_text("ncols 2\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 1\n1 2\n")
    window = read_window(RasterSource(LocalFile.at(tmp_path / "a.asc")), None, None, (0, 0, 2, 1))
    assert not any(a.flags.writeable for a in (window.stored, window.is_valid, window.corner))


@pytest.mark.parametrize("period", [None, 2.0])
def test_series_is_read_only(period, tmp_path):
    (tmp_path / "a.csv").write_text("t,k\n0,1\n1,2\n")
    file = LocalFile.at(tmp_path / "a.csv")
    series = read_series(SeriesReading(file, None, None, False, period, Calendar(), False, None))
    assert not any(array.flags.writeable for array in (series.times, series.values))


def test_offsets_from_a_figure_are_read_only():
    offsets = Figure(np.array([SQUARE])).offsets(np.array([[3.0, 0.5]]))
    assert offsets.tolist() == [[2, 0]]
    assert not offsets.flags.writeable


def test_hoisted_parts_are_read_only():
    k, density = sympy.symbols("k I")
    _, parts = separated((k * density,), frozenset({density}), "part")
    with pytest.raises(TypeError):
        parts[density] = k
