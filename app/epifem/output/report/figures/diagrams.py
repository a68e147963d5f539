"""Pictures of a bifurcation diagram, and of the state at each of its special points."""

import itertools
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

from matplotlib.axes import Axes

from epifem.output.report.figures import fields
from epifem.output.report.figures.curves import hide_rounding, legend
from epifem.output.report.page import Picture
from epifem.output.report.results import Results
from epifem.output.report.style import COLOURS, Chart, label, panels

# The axis of the key is logarithmic if its values span more than this factor.
_WIDEST_LINEAR_SPAN = 100
# The diagram has a panel for up to this many compartments, the infected first.
_MOST_PANELS = 6
# The states of up to this many special points are drawn. All are in the files for ParaView.
_MOST_STATES = 8
_MARKERS = "sod^"  # for each kind of special point


def branch_pictures(results: Results, kinds: Mapping[str, str]) -> Iterator[Picture]:
    """Yield the diagram and the special points' states, from the `results` of `branch`.

    `kinds` gives the name of each field of the summary that lists special points.
    """
    summary = results.summary
    caption = "The steady states. They are stable where the line is solid."
    yield Picture("diagram", caption, partial(_diagram, results, kinds))
    names = fields.field_names(results)
    points = [(kind, *numbered) for kind in kinds for numbered in enumerate(summary[kind], start=1)]
    for kind, number, point in points[:_MOST_STATES]:
        caption = f"The state at {summary['key']} = {point['value']:.6g}."
        if members := [name for name in names if name.endswith(f" at {kind} {number}")]:
            yield from fields.state_pictures(
                results, f"{kind} {number}", dict.fromkeys(members, caption)
            )


def _diagram(results: Results, kinds: Mapping[str, str]) -> Chart:
    """Draw each compartment's total against the key, with the special points marked."""
    summary, rows = results.summary, results.summary["rows"]
    names = fields.infected_first(results, list(rows[0]["totals"]))[:_MOST_PANELS]
    figure, all_axes = panels(len(names))
    values = [row["value"] for row in rows]
    for axes, name in zip(all_axes, names, strict=True):
        _draw_branches(axes, rows, name)
        for (kind, title), marker, colour in zip(
            kinds.items(), _MARKERS, COLOURS[1:], strict=False
        ):
            if points := summary[kind]:
                places = [p["value"] for p in points], [p["totals"][name] for p in points]
                axes.plot(*places, marker, color=colour, markersize=5, label=title, zorder=3)
        axes.set(xlabel=label(summary["key"]), ylabel=f"Total {label(name)}")
        if 0 < _WIDEST_LINEAR_SPAN * min(values) < max(values):
            axes.set_xscale("log")
        hide_rounding(axes, [row["totals"][name] for row in rows])
    legend(figure, all_axes[0])
    return figure


def _draw_branches(axes: Axes, rows: list[dict[str, Any]], name: str) -> None:
    """Draw one compartment's total along each branch, solid between states that are both stable."""
    pieces = (pair for pair in itertools.pairwise(rows) if pair[0]["branch"] == pair[1]["branch"])

    def stretch_of(pair: tuple[dict[str, Any], ...]) -> tuple[int, bool]:
        return pair[0]["branch"], all(row["stable"] for row in pair)

    styles = {True: ("-", "Stable"), False: ("--", "Unstable")}
    for (_, is_stable), group in itertools.groupby(pieces, stretch_of):
        pairs = list(group)
        stretch = [pairs[0][0], *(second for _, second in pairs)]
        places = [row["value"] for row in stretch], [row["totals"][name] for row in stretch]
        axes.plot(*places, linestyle=styles[is_stable][0], color=COLOURS[0])
    for style, title in styles.values():
        axes.plot([], [], linestyle=style, color=COLOURS[0], label=title)
