"""Short runs on maps, whose totals it prints. Its arguments are a folder, and that of real data."""

import json
import sys
from pathlib import Path

import numpy as np
import rasterio
from mpi4py import MPI

import epifem

out, *data = map(Path, sys.argv[1:])
found = {}
if not data:
    island = epifem.load(Path(__file__).parent.parent / "configs/island.toml")
    result = epifem.run(island.with_values({"domain.size": 9, "time.end": 0.5}), out=out)
    with rasterio.open(out / "fields.tif") as raster:
        pixels = np.nansum(raster.read(), axis=(1, 2)).tolist()
    roads = json.loads((out / "roads.geojson").read_text())["features"]
    found = {**result.probes["east_end"], "pixels": pixels[1], "edges": len(roads)}
    found |= {f"total {name}": total for name, total in result.totals.items()}
for name, sections in json.loads((out / "cases.json").read_text()).items() if data else ():
    compartments = {"u": {"diffusion": 10}}
    if "roads" in sections:
        compartments["w"] = {"on": "road", "diffusion": 100, "exchange": {"u": "u - w"}}
    study = {"compartments": compartments, "time": {"end": 0.1, "step": 0.05}} | sections
    study |= {"initial": {"u": "k * (1 + 0.5*sin(x))"}, "solver": {"degree": 1}}
    history = epifem.run(study).history.totals
    found[name] = [sum(totals[k] for totals in history.values()) for k in (0, -1)]
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(found))
