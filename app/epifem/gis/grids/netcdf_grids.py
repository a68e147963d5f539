"""Opening one variable of a NetCDF file that follows the CF conventions.

The netCDF4 library unpacks the values and masks the missing ones. The coordinates are those of the
pixels' centres, and must be evenly spaced.
"""

import errno
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any

import netCDF4
import numpy as np
from pyproj import CRS
from pyproj.exceptions import CRSError

from epifem.arrays import Floats
from epifem.errors import suggestion
from epifem.gis.grids.pixel_grid import BandTimes, PixelGrid
from epifem.gis.local import LocalFile, Unusable, shown
from epifem.gis.plane import LON_LAT

# What marks each axis: its name, or its attribute `axis`, `standard_name` or `units`.
_LONGITUDE = re.compile(r"lon|long|longitude|degrees?_?e(ast)?")
_LATITUDE = re.compile(r"lat|latitude|degrees?_?n(orth)?")
_X = re.compile(rf"{_LONGITUDE.pattern}|x|easting|projection_x_coordinate|grid_longitude")
_Y = re.compile(rf"{_LATITUDE.pattern}|y|northing|projection_y_coordinate|grid_latitude")
_TIME = re.compile(r"t|\w*time|hour|day|dayofyear|week|month|year|\w+ since .*")
_METRES = {"m": 1, "meter": 1, "metre": 1, "km": 1000, "kilometer": 1000, "kilometre": 1000}
# A centre may be this share of a pixel off an even grid. More admits Gaussian latitudes and
# coarsely rounded coordinates, and misplaces pixels by as much.
_UNEVEN = 0.05
_DAYS_IN_MODEL_YEAR = 360  # of the calendar whose months all have 30


@contextmanager
def opened_netcdf(file: LocalFile, name: str | None) -> Iterator[PixelGrid]:
    """Open the variable of some `name` in a `file`, or else its only map."""
    try:
        with warnings.catch_warnings(action="ignore"), netCDF4.Dataset(file.path) as dataset:
            yield _grid(dataset, _variable(dataset, name))
    except (OSError, RuntimeError) as error:
        if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):  # from copying a stack
            raise
        raise Unusable("is damaged, or is not NetCDF. Download or export it again.") from None


def _variable(dataset: Any, name: str | None) -> Any:
    """Find a variable of numbers that has both axes of a map."""
    maps = [
        variable.name
        for variable in dataset.variables.values()
        if np.dtype(variable.dtype).kind in "iuf"
        and all(_axis(dataset, variable, marks) for marks in (_X, _Y))
    ]
    if name in maps or (name is None and len(maps) == 1):
        return dataset.variables[name or maps[0]]
    if not maps:
        raise Unusable(
            "has no variable on a grid of lon and lat, or of x and y. Regrid it to such a grid."
        )
    if name is None:
        names = ", ".join(map(shown, maps))
        raise Unusable(f"holds several maps: {names}. Choose one with `variable`.")
    raise Unusable(f'has no map "{name}". {suggestion(name, map(shown, maps), "variables")}')


def _axis(dataset: Any, variable: Any, marks: re.Pattern[str]) -> str | None:
    """Name the dimension of a variable whose coordinate has one of some marks, if one has."""
    for name in variable.dimensions:
        coordinate = dataset.variables.get(name)
        if coordinate is not None and coordinate.ndim == 1 and _is_marked(coordinate, marks):
            return str(name)
    return None


def _is_marked(coordinate: Any, marks: re.Pattern[str]) -> bool:
    words = (getattr(coordinate, key, "") for key in ("name", "axis", "standard_name", "units"))
    return any(marks.fullmatch(str(word).strip().lower()) for word in words)


def _grid(dataset: Any, variable: Any) -> PixelGrid:
    """Describe a variable, whose bands lie along its one other dimension that is longer than 1."""
    x, y = (dataset.variables[_axis(dataset, variable, marks)] for marks in (_X, _Y))
    lengths = dict(zip(variable.dimensions, variable.shape, strict=True))
    others = [
        name for name, length in lengths.items() if name not in (x.name, y.name) and length != 1
    ]
    if len(others) > 1:
        raise Unusable(
            f'has "{shown(variable.name)}" along {" and ".join(map(shown, others))}. '
            "Save it with only the times, at one level."
        )
    along = others[0] if others else None
    count = lengths[along] if along else 1
    is_in_degrees = _is_marked(x, _LONGITUDE) and _is_marked(y, _LATITUDE)
    (x_step, west), (y_step, first) = _spacing(x, is_in_degrees), _spacing(y, False)
    time = dataset.variables[along] if along and along == _axis(dataset, variable, _TIME) else None
    return PixelGrid(
        size=(len(x), len(y)),
        count=count,
        affine=np.array([[x_step, 0, west], [0, y_step, first]]),
        crs=_declared_crs(dataset, variable) or (LON_LAT if is_in_degrees else None),
        read=partial(_read, variable, (along, y.name, x.name)),
        scalings=[(1.0, 0.0)] * count,
        block=_block(variable, (along, y.name, x.name)),
        times=partial(_times, time),
        metres=_METRES.get(str(getattr(x, "units", "")).lower().removesuffix("s")),
    )


def _spacing(coordinate: Any, is_longitude: bool) -> tuple[float, float]:
    """Return the step between the centres along an axis, and where its first pixel begins."""
    centres = _numbers(coordinate)
    if is_longitude:
        centres = np.unwrap(centres, period=360)
    if len(centres) < 2:
        raise Unusable(f"has one pixel along {shown(coordinate.name)}. Save a larger area.")
    even, step = np.linspace(centres[0], centres[-1], len(centres), retstep=True)
    if not (np.abs(centres - even) < _UNEVEN * abs(step)).all():
        raise Unusable(f"has uneven steps along {shown(coordinate.name)}. Regrid it evenly.")
    return float(step), float(centres[0] - step / 2)


def _numbers(coordinate: Any) -> Floats:
    """Return a coordinate's values. Its valid range is ignored, since programs leave it stale."""
    coordinate.set_auto_mask(False)
    try:
        return np.array(coordinate[:], float)
    except ValueError:
        raise Unusable(f"has text along {shown(coordinate.name)}, where numbers belong.") from None


def _declared_crs(dataset: Any, variable: Any) -> str | None:
    """Return the system of a variable's grid mapping, if it has one that PROJ understands."""
    mapping = dataset.variables.get(getattr(variable, "grid_mapping", None))
    if mapping is None:
        return None
    try:
        return CRS.from_cf({key: mapping.getncattr(key) for key in mapping.ncattrs()}).to_wkt()
    except (CRSError, KeyError):  # the study must then give `crs`, unless the axes are in degrees
        return None


def _block(variable: Any, axes: tuple[Any, ...]) -> tuple[int, int, int]:
    """Return the shape of a variable's chunks. With none, a run along its last axis is one."""
    chunks = variable.chunking()
    if not isinstance(chunks, list):
        chunks = [1] * (variable.ndim - 1) + [variable.shape[-1]]
    lengths = dict(zip(variable.dimensions, chunks, strict=True))
    bands, rows, columns = (lengths.get(name, 1) for name in axes)
    return bands, rows, columns


def _read(variable: Any, axes: tuple[Any, ...], bands: range, rows: slice, columns: slice) -> Any:
    """Read a block by band, row and column, given the names of those dimensions."""
    parts = dict(zip(axes, (slice(bands.start - 1, bands.stop - 1), rows, columns), strict=True))
    block = np.ma.asarray(variable[tuple(parts.get(name, 0) for name in variable.dimensions)])
    kept = [name for name in variable.dimensions if name in parts]
    block = block.transpose([kept.index(name) for name in axes if name])
    return block if axes[0] else block[None]


def _times(coordinate: Any) -> BandTimes:
    """Return the times along a coordinate: as dates if they count from one, or else as numbers."""
    if coordinate is None:
        return None
    numbers, units = _numbers(coordinate), str(getattr(coordinate, "units", ""))
    if not np.isfinite(numbers).all():
        raise Unusable("has times that are not numbers. Give each band's in `times`.")
    if " since " not in units:
        return list(numbers.tolist())
    try:
        moments: Any = netCDF4.num2date(numbers, units, getattr(coordinate, "calendar", "standard"))
        return [_real_date(moment) for moment in moments]
    except (ValueError, OverflowError):
        raise Unusable(
            f'has times in "{shown(units)}", which give no dates. Give each band\'s in `times`.'
        ) from None


def _real_date(moment: Any) -> datetime:
    """Return the date of that name, or for a model's year of 360 days that as far into the year."""
    clock = timedelta(hours=moment.hour, minutes=moment.minute, seconds=moment.second)
    if moment.calendar != "360_day":
        return datetime(moment.year, moment.month, moment.day, tzinfo=UTC) + clock
    first, next_first = (datetime(moment.year + k, 1, 1, tzinfo=UTC) for k in (0, 1))
    days = moment.dayofyr - 1 + clock / timedelta(days=1)
    return first + (next_first - first) * days / _DAYS_IN_MODEL_YEAR
