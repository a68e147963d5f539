"""The checks of results folders that slurm-trial and hosts-trial make: CHECK FOLDER [FOLDER]."""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np

# Two answers agree to this share of their size. It is well above the solvers' tolerances, and well
# below the study's error.
_TOLERANCE = 1e-6
_ANSWERS = {
    "run": ("t", "totals", "probes", "maximum"),
    "r0": ("r0", "growth_rate"),
    "steady": ("totals", "probes"),
}


def cut(folder: Path) -> None:
    """Check that the run in a `folder` is unfinished, and that 2 ranks saved its last state."""
    index = folder / "checkpoint/index.json"
    _require(index.exists(), f"{folder} has no checkpoint.")
    _require(not (folder / "summary.json").exists(), f"{folder} is finished.")
    checkpoint = json.loads(index.read_bytes())
    solves = [solve for solve in checkpoint["solves"] if solve["resolution"] == checkpoint["shown"]]
    _require(bool(solves), f"the solve that was cut in {folder} was not saved.")
    t, last_output = solves[0]["t"], _table(folder / "totals.csv")[-1, 0]
    _require(0 < last_output <= t < checkpoint["first_end"], f"{folder} was saved at t = {t:g}.")
    _require(len(solves[0]["boxes"]) == 2, f"{folder} was not saved by 2 ranks.")
    print(f"  {folder.name} was saved at t = {t:g} of {checkpoint['first_end']:g}.")


def same(folder: Path, reference: Path) -> None:
    """Check that 2 ranks left in a `folder` the answer and the tables that are in `reference`."""
    found, expected = (json.loads((f / "summary.json").read_bytes()) for f in (folder, reference))
    _require(found["ranks"] == 2, f"{folder} was not written by 2 ranks.")
    for key in ("nodes", "files", "warnings"):
        _require(found[key] == expected[key], f"{folder} differs from {reference} in its {key}.")
    keys = _ANSWERS[expected["command"]]
    pairs = {key: (_numbers(found[key]), _numbers(expected[key])) for key in keys}
    pairs |= {f.name: (_table(folder / f.name), _table(f)) for f in reference.glob("*.csv")}
    largest = 0.0
    for name, (values, wanted) in pairs.items():
        _require(values.shape == wanted.shape, f"{folder} has another size of {name}.")
        difference = (np.abs(values - wanted).max(axis=0) / np.abs(wanted).max(axis=0)).max()
        _require(difference < _TOLERANCE, f"{folder} differs by {difference:.0e} in {name}.")
        largest = max(largest, difference)
    print(f"  {folder.name} has the answer of one rank, to {largest:.0e}.")


def reported(folder: Path) -> None:
    """Check that a `folder` has a report, and an animation."""
    _require((folder / "report.html").exists(), f"{folder} has no report.")
    sizes = (file.stat().st_size for file in folder.rglob("*.gif"))
    _require(max(sizes, default=0) > 10_000, f"{folder} has no animation.")


def _numbers(value: Any) -> np.ndarray:
    """Return all the numbers in a value of JSON as one row."""
    if isinstance(value, dict):
        return np.hstack([_numbers(inner) for inner in value.values()])
    return np.array([[value]], dtype=float)


def _table(path: Path) -> np.ndarray:
    return np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2)


def _require(condition: bool, complaint: str) -> None:
    if not condition:
        sys.exit(f"trial: {complaint}")


if __name__ == "__main__":
    {"cut": cut, "same": same, "reported": reported}[sys.argv[1]](*map(Path, sys.argv[2:]))
