"""A summary's numbers as blocks of a page, with their error and the versions that made them."""

from collections.abc import Iterator, Mapping
from typing import Any

from epifem.output.declaration import Outline, Summary
from epifem.output.report.page import Block, Table, Text

# The fields that say what a result cost, with their labels.
_EFFORT = {"nodes": "Nodes", "steps": "Time steps", "seconds": "Seconds", "ranks": "MPI ranks"}
_TOTALS = "A total is the integral of a density over the habitat, or along a compartment's road."
_TOTALS_ON_MAP = f"{_TOTALS} A density is per km², or on a road per km."


def answer(summary: Summary, outline: Outline) -> Iterator[Block]:
    """Yield the lead, the warnings and the numbers of a `summary`, as an `outline` labels them.

    The fields "warnings", "probes" and "error" mean the same for all commands, and need no label.
    """
    if outline.lead and (lead := outline.lead(summary)):
        yield Text(lead, "lead")
    for warning in summary.get("warnings", ()):
        yield Text(warning, "warning")
    if rows := _labelled_values(summary, outline.labels):
        yield Table((), rows)
    for corner, headings in outline.tables.items():
        columns = {heading: summary[key] for key, heading in headings.items() if summary.get(key)}
        if columns:
            yield _table(corner, columns)
    if columns := _probes_by_compartment(summary.get("probes") or {}):
        yield _table("Probe", columns, outline.at_probes)
    if outline.blocks:
        yield from outline.blocks(summary)
    if any(row.get("totals") for row in (summary, *summary.get("rows", ()))):
        yield Text(_TOTALS_ON_MAP if "map" in summary else _TOTALS)
    if error := _error_estimate(summary):
        yield Text(error)


def provenance(summary: Summary) -> Iterator[Block]:
    """Yield what the result in a `summary` cost, the versions that made it, and its map's plane."""
    effort = {key: round(value, 2) for key, value in summary.items() if key in _EFFORT}
    if rows := _labelled_values(effort, _EFFORT):
        yield Table([label for label, _ in rows], [[value for _, value in rows]])
    if versions := summary.get("versions"):
        yield Table(list(versions), [list(versions.values())])
    yield from map(Text, summary.get("remarks", ()))
    if "map" in summary:
        yield Text(f"Lengths are in km, on the plane {summary['map']['crs']}")


def _labelled_values(summary: Summary, labels: Mapping[str, str]) -> list[tuple[str, Any]]:
    """Pair each label with its field's value, leaving out the fields that are missing or empty."""
    return [
        (label, summary[key]) for key, label in labels.items() if summary.get(key) not in (None, [])
    ]


def _table(corner: str, columns: Mapping[str, Mapping[str, Any]], caption: str = "") -> Table:
    """Return a table with a row for each name in any column, under the heading `corner`."""
    names = dict.fromkeys(name for column in columns.values() for name in column)
    rows = [[name, *(column.get(name) for column in columns.values())] for name in names]
    return Table([corner, *columns], rows, caption)


def _probes_by_compartment(probes: Mapping[str, Mapping[str, float]]) -> dict[str, dict[str, Any]]:
    """Transpose the values of each probe into a column for each compartment."""
    names = dict.fromkeys(name for values in probes.values() for name in values)
    return {name: {probe: values.get(name) for probe, values in probes.items()} for name in names}


def _error_estimate(summary: Summary) -> str:
    """State the estimated error, or the largest of the "rows". Return "" if none applies."""
    rows = [summary] if "error" in summary else summary.get("rows", [])
    errors = [row["error"] for row in rows if "error" in row]
    if not errors:
        return ""
    estimates = [error for error in errors if error is not None]
    if not estimates:
        return "There is no error estimate, since the mesh was given. --accuracy makes one."
    bound = "at most " if len(errors) > 1 else ""
    return f"The estimated relative error is {bound}{max(estimates):.1e}."
