"""Figures of fields on a line, in physical coordinates, so that a growing habitat's edge moves."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.mplot3d import Axes3D

from epifem.analyses.frames import Frame, Frames
from epifem.arrays import Floats
from epifem.output.report.figures.curves import hide_rounding, legend
from epifem.output.report.figures.time_axes import when
from epifem.output.report.style import (
    AMOUNTS,
    PAGE_WIDTH,
    TIMES,
    Chart,
    chart,
    label,
    panels,
    value_range,
)

# The grid over space and time trades a picture's detail against the time to read and draw it.
_MOST_TIMES = 401
_PLACES = 601
# A surface is slow to draw, so it has a coarser grid, of about so many faces if these bounds allow.
_SURFACE_FACES = 6000
_MOST_SURFACE_TIMES = 201
_FEWEST_SURFACE_PLACES = 50
_MOST_SURFACE_PLACES = 100
# The levels of a filled contour plot. With fewer, its colours would show as bands.
_SHADES = 97
# Differences below this share of a length or of a range are taken for rounding.
_ROUNDING = 1e-9
# No contour is drawn within this share of the range from the lowest or the highest value. At the
# level of a plateau, a contour would trace its rounding errors.
_PLATEAU = 1 / 50


@dataclass(frozen=True, eq=False)
class SpaceTime:
    """This grid has a row for each time, and a column for each place that growth carries along.

    `x` and `t` are the physical coordinates of its points, and `values` has each field there.
    """

    x: Floats
    t: Floats
    values: Mapping[str, Floats]


def space_time(frames: Frames) -> SpaceTime:
    """Interpolate every field of `frames` at evenly spaced places, and return a read-only grid."""
    x, t, rows = [], [], []
    for frame in map(frames.read, frames.spread(_MOST_TIMES)):
        places = np.linspace(frame.points[:, 0].min(), frame.points[:, 0].max(), _PLACES)
        x.append(places)
        t.append(np.full(_PLACES, frame.t))
        rows.append({name: np.interp(places, *profile(frame, name)) for name in frame.values})
    values = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    grid = SpaceTime(np.array(x), np.array(t), MappingProxyType(values))
    for array in (grid.x, grid.t, *values.values()):
        array.flags.writeable = False
    return grid


def profile(frame: Frame, name: str) -> tuple[Floats, Floats]:
    """Return the places and the values of the field `name` in `frame`, from left to right.

    A NaN in each gap between parts of the habitat breaks the curve there.
    """
    x = frame.points[:, 0]
    # Put each segment's left end first, and then the segments in order.
    cells = np.take_along_axis(frame.cells, x[frame.cells].argsort(axis=1), axis=1)
    cells = cells[x[cells[:, 0]].argsort()]
    places = x[cells].ravel()
    values = frame.values[name][cells].ravel()
    is_before_gap = x[cells[1:, 0]] - x[cells[:-1, 1]] > _ROUNDING * np.ptp(x)
    gaps = 2 * (np.flatnonzero(is_before_gap) + 1)  # each segment has two entries in `places`
    middles = (places[gaps - 1] + places[gaps]) / 2
    return np.insert(places, gaps, middles), np.insert(values, gaps, np.nan)


def surface_and_contours(grid: SpaceTime, name: str) -> Chart:
    """Return a figure of the field `name` in `grid`, as a surface and from above with contours."""
    figure = chart(PAGE_WIDTH, 3.1)
    cells = figure.add_gridspec(1, 2, width_ratios=(1.15, 1))
    draw_surface(figure.add_subplot(cells[0], projection="3d"), grid, name)
    draw_contours(figure.add_subplot(cells[1]), grid, name)
    return figure


def draw_surface(axes: Axes3D, grid: SpaceTime, name: str) -> None:
    """Draw the field `name` in `grid` as a surface, on `axes` that have projection="3d"."""
    values = grid.values[name]
    low, high = value_range([values])
    places = np.clip(_SURFACE_FACES / len(values), _FEWEST_SURFACE_PLACES, _MOST_SURFACE_PLACES)
    axes.plot_surface(
        grid.x,
        grid.t,
        values,
        rcount=min(len(values), _MOST_SURFACE_TIMES),
        ccount=int(places),
        cmap=AMOUNTS,
        norm=Normalize(low, high),
        linewidth=0,
        antialiased=False,
        rasterized=True,
    )
    axes.set(xlabel="$x$", ylabel="$t$", zlim=(low, high))
    axes.set_title(label(name), y=0.98)
    axes.view_init(28, -125)
    axes.set_box_aspect((4, 4, 2.8), zoom=0.98)
    axes.tick_params(pad=0, labelsize=8)
    for axis in (axes.xaxis, axes.yaxis, axes.zaxis):
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        axis.set_pane_color("white")
        axis.labelpad = -2


def draw_contours(axes: Axes, grid: SpaceTime, name: str) -> None:
    """Draw the field `name` in `grid` on `axes`, with contours, the habitat's edges and a bar."""
    values = np.ma.masked_invalid(grid.values[name])
    low, high = value_range([grid.values[name]])
    scale = Normalize(low, high)
    span = high - low
    shades = low + span * np.linspace(-_ROUNDING, 1 + _ROUNDING, _SHADES)
    axes.contourf(grid.x, grid.t, values, shades, norm=scale).set_rasterized(True)
    bar = axes.figure.colorbar(ScalarMappable(scale, AMOUNTS), ax=axes, label=label(name))
    margin = _PLATEAU * span
    levels = [v for v in bar.get_ticks() if values.min() + margin < v < values.max() - margin]
    if levels:
        lines = axes.contour(grid.x, grid.t, values, levels, colors="white", linewidths=0.5)
        bar.add_lines(lines)
    axes.plot(grid.x[:, [0, -1]], grid.t[:, [0, -1]], "-", color="black", linewidth=0.8)
    axes.set(xlabel="$x$", ylabel="$t$")


def profiles(frames: Sequence[Frame], names: Sequence[str]) -> Chart:
    """Return a figure with a panel for each field in `names`, and a curve for each of `frames`."""
    figure, all_axes = panels(len(names))
    colours = colormaps[TIMES](np.linspace(0, 0.85, len(frames)))  # without the palest yellow
    for axes, name in zip(all_axes, names, strict=True):
        for frame, colour in zip(frames, colours, strict=True):
            style = {"color": colour, "linestyle": "-"} if len(frames) > 1 else {}
            axes.plot(*profile(frame, name), label=when(frame.t), **style)
        axes.set(xlabel="$x$", ylabel=label(name))
        hide_rounding(axes, *(frame.values[name] for frame in frames))
    if len(frames) > 1:
        legend(figure, all_axes[0])
    return figure
