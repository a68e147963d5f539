"""What a stack of maps costs: its time beside one map's, and its memory.

Run it as `./launch python benchmarks/stacks.py`. It writes 1.5 GB of made-up temperatures in a
temporary folder, and runs a year of an SIR model on them, on a square of 120 km with 6 km cells.
"""

import resource
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import netCDF4
import numpy as np
import tomli_w
from timing import fastest, timed

SIDE = 120  # km
PIXELS = 1000  # along a side
YEAR = 365


def write_maps(path: Path, count: int) -> None:
    """Write maps at even times of a year, in which summer comes first to the south."""
    centres = (np.arange(PIXELS) + 0.5) * SIDE / PIXELS
    hills = np.random.default_rng(0).normal(0, 1, (PIXELS, PIXELS))
    times = np.arange(count) * YEAR / count
    with netCDF4.Dataset(path, "w") as file:
        for name, values in (("time", times), ("y", centres), ("x", centres)):
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", name)[:] = values
        maps = file.createVariable("temperature", "f4", ("time", "y", "x"))
        for number, t in enumerate(times):
            maps[number] = 20 + hills + 8 * np.sin(2 * np.pi * (t - centres[:, None] / 4) / YEAR)


def command(folder: Path, count: int, scale: str = "1") -> list[str]:
    """Write a study on some maps, whose values are scaled by a formula, and return its command."""
    write_maps(maps := folder / f"{count}.nc", count)
    infection = f"0.01 * temperature * ({scale}) * S * I"
    study: dict[str, Any] = {
        "parameters": {"temperature": {"raster": str(maps)}},
        "compartments": {
            "S": {"rate": f"0.01*(1 - S) - {infection}"},
            "I": {"rate": f"{infection} - 0.1*I", "diffusion": 2},
        },
        "domain": {"shape": "rectangle", "x": [0, SIDE], "y": [0, SIDE], "size": 6},
        "initial": {"S": 1, "I": "0.01*exp(-(x^2 + y^2)/900)"},
        "time": {"end": YEAR, "period": YEAR},
        "output": {"fields": False},
    }
    (path := folder / "study.toml").write_text(tomli_w.dumps(study))
    return ["-m", "epifem", "run", str(path), "--out", str(folder / "out"), "--force"]


def main(folder: Path) -> None:
    one, _ = fastest(*command(folder, 1))
    seasonal, _ = fastest(*command(folder, 1, f"1 + 0.4*sin(2*pi*t/{YEAR})"))
    twelve, _ = fastest(*command(folder, 12))
    print(f"One map: {one:.1f} s, or {seasonal:.1f} s with a seasonal factor.")
    print(f"12 maps: {twelve:.1f} s, which is {twelve / one:.2f} times one map's.")
    daily, _ = timed([sys.executable, *command(folder, YEAR)])
    megabytes = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1000
    print(f"{YEAR} maps: {daily:.1f} s, or {daily / one:.1f} times, in at most {megabytes:.0f} MB.")


if __name__ == "__main__":
    with TemporaryDirectory() as temporary:
        main(Path(temporary))
