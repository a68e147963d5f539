"""The history of a run, put together again from the tables of its folder."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from epifem.analyses.products import Columns
from epifem.analyses.simulation.snapshots import History
from epifem.arrays import Floats
from epifem.errors import StudyError


def history_in(folder: Path, tables: Mapping[str, Columns], study: Mapping[str, Any]) -> History:
    """Return the history that the `tables` of a `folder` hold, for the content of its `study`."""
    if "totals" not in tables:
        raise StudyError(
            f"{folder}: has no rows in totals.csv. Restore it, or run the study again."
        )
    totals = dict(tables["totals"])
    t, rho = totals.pop("t"), totals.pop("rho")
    integrands = study.get("output", {}).get("integrals", {})
    integrals = {name: totals.pop(name) for name in integrands if name in totals}
    probes: dict[str, dict[str, Floats]] = {}
    for heading, column in tables.get("probes", {}).items():
        probe, _, compartment = heading.rpartition(".")
        if probe:
            probes.setdefault(probe, {})[compartment] = column
    return History(
        t=t,
        rho=rho,
        totals={name: column for name, column in totals.items() if "." not in name},
        probes=probes,
        integrals=integrals,
        cumulative={n: totals[f"cumulative.{n}"] for n in integrals if f"cumulative.{n}" in totals},
        front=tables["front"]["position"] if "front" in tables else None,
    )


def last_numbers(history: History) -> dict[str, Any]:
    """Return the fields of a run's JSON that the last row of its `history` gives."""

    def last(columns: Mapping[str, Floats]) -> dict[str, float]:
        return {name: float(column[-1]) for name, column in columns.items()}

    return {
        "t": float(history.t[-1]),
        "totals": last(history.totals),
        "probes": {probe: last(columns) for probe, columns in history.probes.items()},
        "integrals": last(history.integrals),
    }
