"""Figures of a study's regions: maps of their cases or totals, and curves through time."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PatchCollection
from matplotlib.colors import Normalize
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from epifem.output.report.figures import curves, maps
from epifem.output.report.figures.backdrop import Backdrop
from epifem.output.report.figures.fields import infected_first
from epifem.output.report.page import Picture
from epifem.output.report.results import Results
from epifem.output.report.style import AMOUNTS, COLOURS, Chart, label, value_range

_MOST_MAPS = 4  # more would bury the other figures of a report
_MOST_NAMED = 12  # regions on a map; more names would hide it
_TAG = {"boxstyle": "round,pad=0.2", "facecolor": "white", "alpha": 0.8, "linewidth": 0}


def region_pictures(results: Results) -> Iterator[Picture]:
    """Yield the pictures of the regions in some `results`, if there are any.

    They show the integrals, which are usually cases. With none, they show the compartments.
    """
    regions = results.summary.get("regions")
    if not regions:
        return
    first = next(iter(regions.values()))
    kind = "cumulative" if first.get("cumulative") else "totals"
    names = infected_first(results, list(first[kind]))[:_MOST_MAPS]
    if "region_outlines" in results.tables:
        for name in names:
            values = {region: numbers[kind][name] for region, numbers in regions.items()}
            text = f"Total {label(name)}" if kind == "totals" else f"Cumulative {label(name)}"
            caption = f"The total of {name} in each region."
            if kind == "cumulative":
                caption = f"{name} in each region, added up over the run."
            yield Picture(f"regions-{name}", caption, partial(_map, results, values, text))
    if "regions" in results.tables:
        caption = "The totals in the regions"
        if kind == "cumulative":
            caption = "What each integral adds in each output interval, in the regions"
        if len(regions) > len(COLOURS):
            caption += f". The {len(COLOURS)} with the most {names[0]} are named"
        yield Picture("regions", f"{caption}.", partial(_curves, results, names, kind))


def regions_window(first: Results, *others: Results) -> maps.Window:
    """Return the window around the regions of the `first` results and of any `others`."""
    tables = [results.tables["region_outlines"] for results in (first, *others)]
    corners = np.concatenate([np.column_stack([table["x"], table["y"]]) for table in tables])
    return maps.window_around(corners, first.in_km, Backdrop(first.plane))


def fill_regions(
    axes: Axes, results: Results, values: Mapping[str, float], colours: ScalarMappable, edge: str
) -> None:
    """Fill each region of some `results` with the colour of its value, within an `edge` colour."""
    rings = _rings(results)
    patches = [PathPatch(Path.make_compound_path(*its_rings)) for its_rings in rings.values()]
    fills = colours.to_rgba(np.array([values[region] for region in rings]))
    axes.add_collection(
        PatchCollection(patches, facecolors=fills, edgecolors=edge, linewidths=0.3), autolim=False
    )


def _rings(results: Results) -> dict[str, list[Path]]:
    """Return the closed outlines of each region in some `results`."""
    table = results.tables["region_outlines"]
    corners = np.column_stack([table["x"], table["y"]])
    starts = np.flatnonzero(np.diff(table["ring"], prepend=0))
    rings: dict[str, list[Path]] = {}
    for start, ring in zip(starts, np.split(corners, starts[1:]), strict=True):
        rings.setdefault(str(table["region"][start]), []).append(Path(ring, closed=True))
    return rings


def _map(results: Results, values: Mapping[str, float], text: str) -> Chart:
    """Draw a map of the regions' values, on a scale labelled `text`."""
    shown = [values[str(region)] for region in set(results.tables["region_outlines"]["region"])]
    colours = ScalarMappable(Normalize(*value_range([shown, [0.0]])), AMOUNTS)
    figure, (axes,) = maps.map_panels(1, regions_window(results), bars=False)
    fill_regions(axes, results, values, colours, "white")
    if len(shown) <= _MOST_NAMED:
        for region, rings in _rings(results).items():
            largest = max((shapely.Polygon(ring.vertices) for ring in rings), key=shapely.area)
            (place,) = shapely.get_coordinates(largest.point_on_surface())
            axes.annotate(label(region), place, ha="center", va="center", fontsize=8, bbox=_TAG)
    maps.colour_bar(figure, [axes], colours, text)
    return figure


def _curves(results: Results, names: list[str], kind: str) -> Chart:
    """Draw a panel for each of some `names`, in which the lesser regions' curves are grey."""
    table = results.tables["regions"]
    regions = list(dict.fromkeys(map(str, table["region"])))
    by_region = {name: table[name].reshape(-1, len(regions)).T for name in names}
    order = np.argsort(-by_region[names[0]].sum(axis=1), kind="stable")
    named, others = np.split(order, [len(COLOURS)])
    # What an interval adds is drawn at its middle.
    times = table["end"] if kind == "totals" else (table["start"] + table["end"]) / 2
    t = times[:: len(regions)]
    pattern = "Total {}" if kind == "totals" else "{} per interval"
    panels = {
        pattern.format(label(name)): {regions[k]: rows[k] for k in named}
        for name, rows in by_region.items()
    }
    figure = curves.curve_panels(t, panels, "$t$")
    if len(others):
        for axes, rows in zip(figure.axes, by_region.values(), strict=False):
            axes.plot(t, rows[others].T, color="0.75", linewidth=0.4, zorder=1)
    return figure
