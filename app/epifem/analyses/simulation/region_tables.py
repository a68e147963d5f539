"""The numbers of a run's regions, as the result and regions.csv hold them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from epifem.analyses.gauges import Snapshot
from epifem.analyses.products import Columns
from epifem.study.study import Study

type ByRegion = dict[str, dict[str, dict[str, float]]]


def at_end(study: Study, last: Snapshot) -> ByRegion:
    """Return the `totals` and the `cumulative` integrals of each region, from the last snapshot."""
    assert study.output.regions and last.regions is not None
    count = len(last.totals)
    return {
        name: {
            "totals": dict(zip(last.totals, row[:count], strict=True)),
            "cumulative": dict(zip(last.integrals, row[count:], strict=True)),
        }
        for name, row in zip(study.output.regions.names, last.regions.tolist(), strict=True)
    }


def by_interval(study: Study, snapshots: Sequence[Snapshot]) -> Columns:
    """Return a row for each interval between some `snapshots`, and within that for each region.

    It has what each integral has added in that interval, and each total at its end.
    """
    assert study.output.regions
    names, first = study.output.regions.names, snapshots[0]
    times = np.array([snapshot.t for snapshot in snapshots])
    readings = np.array([snapshot.regions for snapshot in snapshots]).T  # by row, region and time
    totals, tallies = np.split(readings, [len(first.totals)])
    regions: Any = np.tile(names, len(times) - 1)
    return {
        "region": regions,
        "start": np.repeat(times[:-1], len(names)),
        "end": np.repeat(times[1:], len(names)),
        **{n: np.diff(tally).T.ravel() for n, tally in zip(first.integrals, tallies, strict=True)},
        **{n: total[:, 1:].T.ravel() for n, total in zip(first.totals, totals, strict=True)},
    }
