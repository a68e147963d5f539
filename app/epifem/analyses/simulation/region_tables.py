"""The numbers of a run's regions, as the result and regions.csv hold them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from epifem.analyses.gauges import Snapshot
from epifem.analyses.products import Columns
from epifem.arrays import TINY, Floats
from epifem.study.class_names import with_sums
from epifem.study.study import Study

type ByRegion = dict[str, dict[str, dict[str, float]]]

# There is a warning if halving the cells changes a region's number by more than this share. The
# change is relative to at least the second share of the largest region's. Less of either warns of
# more, and more often needlessly.
_UNSETTLED = 0.03
_SMALL_REGION = 0.05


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


def unsettled_regions(study: Study, fine: Floats | None, coarse: Floats | None) -> tuple[str, ...]:
    """Warn if the regions' final numbers differ much between a `fine` mesh and a `coarse` one."""
    if fine is None or coarse is None or not study.output.regions:
        return ()
    sizes = np.maximum(np.abs(fine), _SMALL_REGION * np.abs(fine).max(axis=0) + TINY)
    changes = np.abs(fine - coarse) / sizes
    if changes.max() <= _UNSETTLED:
        return ()
    region, column = np.unravel_index(changes.argmax(), changes.shape)
    totals = with_sums(dict.fromkeys(study.model.names, 0.0), study.families)
    name = (*totals, *study.output.integrals)[column]
    return (
        f"The regions are less accurate than `error`: {name} in "
        f"{study.output.regions.names[region]} changed by {changes.max():.0%} with the last "
        "refinement of the cells. If that matters, ask for more accuracy or smaller cells.",
    )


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
