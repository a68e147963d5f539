"""A summary's numbers as tables, with their error and the versions that made them."""

from collections.abc import Iterator, Mapping
from typing import Any

from epifem.output.report.page import Block, Table, Text, cell

type Summary = Mapping[str, Any]

_MOST_ROWS = 100
_NUMBERS = {
    "t": "Final time",
    "r0": "R₀",
    "growth_rate": "Growth rate",
    "speed": "Speed",
    "speed_left": "Speed to the left",
    "speed_without_road": "Speed without the road",
    "decay_rate": "Decay rate",
    "wave_speed": "Speed of the wave shown",
    "front_position": "Front position",
    "front_speed": "Front speed",
    "endemic": "Endemic",
    "stable": "Stable",
    "eigenvalue": "Leading eigenvalue (real, imaginary)",
    "multiplier": "Leading multiplier (real, imaginary)",
    "residual": "Residual",
    "regime": "Regime",
    "at": "Frozen at time",
    "infected": "Infected compartments",
    "dimension": "Dimension",
    "measure": "Measure",
    "vertices": "Vertices",
    "cells": "Cells",
}
# Each table's first heading, and the fields that are its columns.
_TABLES = (
    (
        "Compartment",
        {
            "totals": "Total",
            "mean_totals": "Mean total",
            "minimum": "Lowest ever",
            "maximum": "Highest ever",
        },
    ),
    ("Integral", {"integrals": "Value", "cumulative": "Over time"}),
    ("Parameter", {"sensitivity": "dR₀/dp", "elasticity": "Elasticity", "means": "Mean"}),
    ("Boundary", {"boundaries": "Measure"}),
    ("Road", {"roads": "Length"}),
)
_EFFORT = {"nodes": "Nodes", "steps": "Time steps", "seconds": "Seconds", "ranks": "MPI ranks"}


def answer(summary: Summary) -> Iterator[Block]:
    """The verdict, the warnings and the numbers."""
    if lead := _lead(summary):
        yield Text(lead, "lead")
    yield from (Text(warning, "warning") for warning in summary.get("warnings", ()))
    if rows := _rows(summary, _NUMBERS):
        yield Table((), rows)
    for corner, headings in _TABLES:
        yield from _table(corner, {h: summary[k] for k, h in headings.items() if summary.get(k)})
    if probes := summary.get("probes"):
        names = dict.fromkeys(name for values in probes.values() for name in values)
        by_name = {n: {probe: values.get(n) for probe, values in probes.items()} for n in names}
        yield from _table("Probe", by_name)
    if "rows" in summary:
        yield _sweep_table(summary)
    if error := _error(summary):
        yield Text(error)


def provenance(summary: Summary) -> Iterator[Block]:
    """What the result took, and what made it."""
    effort = {k: round(v, 2) for k, v in summary.items() if k in _EFFORT}
    if rows := _rows(effort, _EFFORT):
        yield Table([name for name, _ in rows], [[value for _, value in rows]])
    if versions := summary.get("versions"):
        yield Table(list(versions), [list(versions.values())])
    if "map" in summary:
        yield Text(f"Lengths are in km, on the plane {summary['map']['crs']}")


def _lead(summary: Summary) -> str:
    if summary["command"] == "critical":
        return (
            f"R₀ = 1 at {summary['key']} = {cell(summary['value'])}. "
            f"The disease invades {summary['invades']} that."
        )
    return "The study is valid." if summary["command"] == "check" else summary.get("verdict", "")


def _rows(summary: Summary, names: Mapping[str, str]) -> list[tuple[str, Any]]:
    return [(text, summary[k]) for k, text in names.items() if summary.get(k) not in (None, [])]


def _table(corner: str, columns: Mapping[str, Mapping[str, Any]]) -> Iterator[Table]:
    if names := dict.fromkeys(name for column in columns.values() for name in column):
        rows = [[name, *(column.get(name) for column in columns.values())] for name in names]
        yield Table([corner, *columns], rows)


def _sweep_table(summary: Summary) -> Table:
    headlines = ("r0", "growth_rate", "speed", "decay_rate", "front_speed", "stable")
    wanted = {key: _NUMBERS[key] for key in headlines} | {"failed": "Failure"}
    rows = [
        {key: row[key] for key in summary["keys"]}
        | {f"Total {name}": value for name, value in (row.get("totals") or {}).items()}
        | {text: row.get(key) for key, text in wanted.items()}
        for row in summary["rows"][:_MOST_ROWS]
    ]
    header = list(dict.fromkeys(k for row in rows for k, v in row.items() if v is not None))
    count = len(summary["rows"])
    caption = f"The first {_MOST_ROWS} of {count} points" if count > _MOST_ROWS else ""
    return Table(header, [[row.get(key) for key in header] for row in rows], caption)


def _error(summary: Summary) -> str:
    errors = [row["error"] for row in summary.get("rows", [summary]) if "error" in row]
    if known := [error for error in errors if error is not None]:
        bound = "at most " * (len(errors) > 1)
        return f"The estimated relative error is {bound}{max(known):.1e}."
    return "There is no error estimate, since the mesh was given. --accuracy makes one." * bool(
        errors
    )
