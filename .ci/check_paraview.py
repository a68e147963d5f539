"""Checks that ParaView itself sees the habitat and its road grow, in a run on 2 ranks.

It is not part of .ci/run, since ParaView is large. From a clone, with no display needed:

    sudo apt-get install --no-install-recommends paraview python3-paraview
    pvpython .ci/check_paraview.py
"""

import json
import math
import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from paraview import servermanager, simple

ROOT = Path(__file__).resolve().parent.parent
# From docs/highway.toml: the unit disc grows as 2 - exp(-t/4), and the road has three legs.
ROAD = math.hypot(0.8, 0.2) + math.hypot(0.7, 0.5) + math.hypot(0.4, 0.8)


def run(folder: str) -> dict:
    """Run the study. ParaView's own MPI and Python must not reach epifem's."""
    foreign = ("OMPI_", "PMIX_", "PMI_", "PYTHON", "LD_LIBRARY_PATH")
    clean = {name: value for name, value in os.environ.items() if not name.startswith(foreign)}
    command = [ROOT / "launch", "mpirun", "-n", "2", "epifem", "run", ROOT / "docs/highway.toml"]
    options = ["--set", "output.every=1", "--out", folder, "--json"]
    return json.loads(subprocess.check_output([*command, *options], env=clean))


def integrals(reader: Any, t: float) -> dict:
    """ParaView's integrals of each field, and of 1, at a time."""
    integrated = simple.IntegrateVariables(Input=reader)
    integrated.UpdatePipeline(t)
    data = servermanager.Fetch(integrated)
    parts = (data.GetPointData(), data.GetCellData())
    arrays = (part.GetArray(k) for part in parts for k in range(part.GetNumberOfArrays()))
    return {array.GetName(): array.GetValue(0) for array in arrays}


def agrees(what: str, seen: float, expected: float, tolerance: float) -> bool:
    is_close = math.isclose(seen, expected, rel_tol=tolerance)
    print(f"{'ok  ' if is_close else 'FAIL'} {what}: {seen:.6g}, and {expected:.6g} was expected")
    return is_close


def main() -> bool:
    print(simple.GetParaViewSourceVersion())
    with TemporaryDirectory() as folder:
        totals = run(folder)["totals"]
        fields, roads = (
            simple.OpenDataFile(f"{folder}/{name}.pvd") for name in ("fields", "roads")
        )
        checks = [agrees("pieces", len(list(Path(folder).glob("fields/000000_*"))), 2, 0)]
        checks += [agrees("times", len(reader.TimestepValues), 5, 0) for reader in (fields, roads)]
        for t in fields.TimestepValues:
            rho, seen = 2 - math.exp(-t / 4), integrals(fields, t) | integrals(roads, t)
            fields.UpdatePipeline(t)
            right = fields.GetDataInformation().GetBounds()[1]
            checks += [
                agrees(f"t = {t:g}, right edge", right, rho, 1e-3),
                agrees(f"t = {t:g}, area", seen["Area"], math.pi * rho**2, 1e-3),
                agrees(f"t = {t:g}, length of road", seen["Length"], ROAD * rho, 1e-9),
            ]
        # ParaView joins the nodes of the cubic elements with straight pieces.
        checks += [agrees(f"final {name}", seen[name], totals[name], 5e-3) for name in totals]
    return all(checks)


sys.exit(0 if main() else 1)
