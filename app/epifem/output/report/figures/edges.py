"""Pictures of a range: where its edge is through time, and its measure and risk index."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from epifem.output.report.figures import curves, maps
from epifem.output.report.figures.backdrop import backdrop_of
from epifem.output.report.figures.fields import last_roads
from epifem.output.report.page import Picture
from epifem.output.report.results import Results
from epifem.output.report.style import COLOURS, GUIDE, TIMES, Chart, chart, panels

_MOST_STEPS = 12  # from edge to edge on one map; more would run together
_LAND_PIXELS = 4e5  # the land is only a backdrop


def range_pictures(results: Results) -> Iterator[Picture]:
    """Yield the edge and the course of the range in a run's `results`, if it has one."""
    table = results.tables.get("range")
    if not table:
        return
    if "y_min" not in table:
        yield Picture("edge", "The ends of the range through time.", partial(_ends, results))
    elif "edge" in results.series and "fields" in results.series:
        yield Picture("edge", "The edge of the range at several times.", partial(_edges, results))
    caption = "The measure of the range."
    if np.isfinite(table["r0"]).any():
        caption += " Its risk index is the R₀ of an outbreak that is held within it."
    yield Picture("range", caption, partial(_course, results))


def _ends(results: Results) -> Chart:
    """Draw the span of a range on a line against time, with any further edges within it."""
    table = results.tables["range"]
    figure = chart()
    axes = figure.add_subplot(xlabel="$t$", ylabel="$x$")
    if (table["pieces"] <= 1).all():
        axes.fill_between(table["t"], table["x_min"], table["x_max"], alpha=0.15, linewidth=0)
    elif edges := results.series.get("edge"):
        for frame in map(edges.read, range(len(edges.times))):
            times = np.full(len(frame.points), frame.t)
            axes.plot(times, frame.points[:, 0], ".", color=COLOURS[0], markersize=3)
    for end in ("x_min", "x_max"):
        axes.plot(table["t"], table[end], color=COLOURS[0], linestyle="-")
    return figure


def _edges(results: Results) -> Chart:
    """Draw the edge at several times on the bare land, coloured by the time."""
    land, edges = results.series["fields"].last, results.series["edge"]
    window = maps.window_around(land.points, results.in_km, backdrop_of(results))
    figure, (axes,) = maps.map_panels(1, window, bars=False)
    colours = ScalarMappable(Normalize(edges.times[0], edges.times[-1]), colormaps[TIMES])
    maps.draw_land(axes, maps.scene(land, last_roads(results), window, _LAND_PIXELS), window)
    count = len(edges.times)
    numbers = sorted({*range(0, count, math.ceil((count - 1) / _MOST_STEPS) or 1), count - 1})
    for frame in map(edges.read, numbers):
        maps.draw_lines(axes, frame.points[frame.cells], colours.to_rgba(np.array(frame.t)), 1.2)
    maps.colour_bar(figure, [axes], colours, "$t$")
    return figure


def _course(results: Results) -> Chart:
    table = results.tables["range"]
    has_risk = np.isfinite(table["r0"])
    figure, all_axes = panels(2 if has_risk.any() else 1)
    name = "Area" if "y_min" in table else "Length"
    unit = " (km²)" if results.in_km else ""
    curves.draw_curves(all_axes[0], table["t"], {"": table["measure"]}, "$t$", name + unit)
    if has_risk.any():
        risk = {"": table["r0"][has_risk]}
        curves.draw_curves(all_axes[1], table["t"][has_risk], risk, "$t$", "Risk index")
        all_axes[1].axhline(1, **GUIDE)
    return figure
