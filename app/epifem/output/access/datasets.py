"""The fields of a result on a regular grid, as an xarray Dataset."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from epifem.analyses.frames import Frames
from epifem.arrays import Floats
from epifem.ceilings import MAX_GRID_VALUES, MAX_SAMPLES
from epifem.errors import StudyError
from epifem.output.access.point_values import require_fields, time_number
from epifem.output.report.results import Results
from epifem.points import box_around

# The pixels along the habitat's longer side, if no resolution is given. More take more memory.
_DEFAULT_PIXELS = 200
# A habitat that reaches no more than this share of a pixel into a row does not get that row.
_ROUNDING = 1e-9
_CRS = "spatial_ref"  # the coordinate in which GDAL and rioxarray look for the system


def dataset(results: Results, resolution: float | None, t: Any) -> xr.Dataset:
    """Return the fields of some `results` on a grid. `Result.to_xarray` explains the arguments."""
    require_fields(results)
    frames = results.series["fields"]
    numbers: Sequence[int] = range(len(frames.times))
    if t is not None:
        numbers = [time_number(results, frames, one) for one in (t if np.ndim(t) else [t])]
    if not numbers:
        raise StudyError("`t` is empty. Give a time, or leave it out for all of them.")
    dimension, box = frames.last.dimension, frames.last.bounds
    if resolution is None:
        resolution = float(f"{np.ptp(box, axis=0).max() / _DEFAULT_PIXELS:.2g}")
    if not (isinstance(resolution, Real) and 0 < resolution < math.inf):
        raise StudyError("`resolution` must be a positive number: the side of a pixel.")
    maps = len(numbers) * len(frames.last.values)
    axes = _axes(box[:, :dimension], resolution, maps)
    if results.moves:
        box = box_around(np.concatenate([frames.read(number).bounds for number in numbers]))
        axes = _axes(box[:, :dimension], resolution, maps)
    grid = np.stack(np.meshgrid(axes["x"], axes.get("y", 0.0)), axis=-1)
    space = ("y", "x")[-dimension:]
    shape = tuple(len(axes[name]) for name in space)

    variables: dict[str, Any] = {
        name: (("t", *space), values.reshape(-1, *shape))
        for name, values in _on_grid(frames, numbers, grid).items()
    }
    for name, overlay in results.series.items():  # such as the times of arrival
        if name in overlay.last.values and overlay.last.dimension == dimension:
            values = _on_grid(overlay, [0], grid)[name]
            variables.setdefault(name, (space, values.reshape(shape)))
    coordinates = _coordinates(results, axes, [frames.times[k] for k in numbers], grid)
    # A compartment may have the name of a coordinate, such as "lat", and then keeps it.
    data = xr.Dataset(variables, {n: c for n, c in coordinates.items() if n not in variables})
    data.attrs["resolution"] = resolution
    if results.plane:
        data.attrs["crs"] = results.plane.crs()
        for variable in data.data_vars.values():
            variable.attrs["grid_mapping"] = _CRS
    has_times = "totals" in results.tables if t is None else np.ndim(t) > 0
    return data if has_times else data.isel(t=0)


def _axes(box: Floats, resolution: float, maps: int) -> dict[str, Floats]:
    """Return the centres of the pixels that cover a box, unless so many maps of it are too large.

    The pixels' edges are whole multiples of the resolution, so that all grids of it line up.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        first = np.floor(box[0] / resolution + _ROUNDING)
        counts = np.maximum(np.ceil(box[1] / resolution - _ROUNDING) - first, 1)
        pixels = float(counts.prod())
    if not (pixels <= MAX_SAMPLES and pixels * maps <= MAX_GRID_VALUES):
        raise StudyError(
            f"resolution = {resolution:g} gives {maps} map(s) of {pixels:.3g} pixels, but the "
            f"limits are {MAX_SAMPLES:,} pixels and {MAX_GRID_VALUES:,} values in all. Give a "
            "larger `resolution`, or fewer times as `t`."
        )
    return {
        name: resolution * (start + 0.5 + np.arange(count))
        for name, start, count in zip("xy", first, counts, strict=False)
    }


def _on_grid(frames: Frames, numbers: Sequence[int], grid: Floats) -> dict[str, Floats]:
    """Return each field by time and pixel. The pixels are located anew if the land has moved."""
    centres = grid.reshape(-1, 2)
    values = {name: np.empty((len(numbers), len(centres))) for name in frames.last.values}
    located = np.empty(0)
    for row, frame in enumerate(map(frames.read, numbers)):
        if not np.array_equal(frame.points, located):
            evaluation = frame.interpolant().at(centres)
            located = frame.points
        for name in values:
            values[name][row] = evaluation(frame.values[name])
    return values


def _coordinates(
    results: Results, axes: dict[str, Floats], times: list[float], grid: Floats
) -> dict[str, Any]:
    """Return the coordinates of a grid, with the attributes of the CF conventions."""
    coordinates: dict[str, Any] = {"t": ("t", np.array(times, float))}
    if results.calendar.start:
        coordinates["date"] = ("t", results.dates(times))
    for name, centres in axes.items():
        about = {"units": "km", "standard_name": f"projection_{name}_coordinate"}
        coordinates[name] = (name, centres, about if results.in_km else {})
    if plane := results.plane:
        from epifem.gis.plane import parse_crs  # imports PROJ, which only a map needs

        places = plane.unproject(grid)
        coordinates["lon"] = (("y", "x"), places[..., 0], {"units": "degrees_east"})
        coordinates["lat"] = (("y", "x"), places[..., 1], {"units": "degrees_north"})
        coordinates[_CRS] = ((), 0, parse_crs(plane.crs()).to_cf())
    return coordinates
