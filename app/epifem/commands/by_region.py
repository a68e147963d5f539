"""What `run` and `steady` both declare of a study's regions."""

from collections.abc import Iterator, Mapping
from typing import Any

from epifem.commands.summaries import few, table, unprinted
from epifem.output.declaration import Summary, TableProduct

REGION_OUTLINES = TableProduct("region_outlines", ("region", "ring", "x", "y"), texts=("region",))
_MOST_TABULATED = 300  # regions in a report; more would bury the rest of the page
_HEADINGS = {"cumulative": "{} over time", "totals": "total {}"}


def regions_table(regions: Mapping[str, Any] | None) -> str:
    """Lay out the numbers of some `regions` for printing, or only count them if they are many."""
    return table(_columns(regions)) if regions and few(regions) else unprinted(regions, "regions")


def region_blocks(summary: Summary) -> Iterator[Any]:
    """Yield the table of the regions in a `summary`, for a report."""
    from epifem.output.report.page import Table  # only a report needs it

    regions = summary.get("regions") or {}
    if 0 < len(regions) <= _MOST_TABULATED:
        columns = _columns(regions)
        rows = [[name, *(column[name] for column in columns.values())] for name in regions]
        yield Table(["Region", *columns], rows)


def _columns(regions: Mapping[str, Any]) -> dict[str, dict[str, float]]:
    """Return the value of each region, under the heading of each of their numbers."""
    columns: dict[str, dict[str, float]] = {}
    for region, numbers in regions.items():
        for kind, heading in _HEADINGS.items():
            for name, value in numbers.get(kind, {}).items():
                columns.setdefault(heading.format(name), {})[region] = value
    return columns
