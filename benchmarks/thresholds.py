"""The cost of a sweep beside one of its points, and of a periodic R0 beside a run of one period.

Run it as `./launch python benchmarks/thresholds.py [sweep] [periodic] [seasonal] [memory]`.
`seasonal` needs outlines/connecticut.geojson in the folder that EPIFEM_TEST_DATA names.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from timing import fastest

import epifem

W3 = Path(__file__).resolve().with_name("w3.toml")
SEASONAL = W3.parent / "studies/seasonal_connecticut.toml"


def sweep() -> None:
    one, _ = fastest("-m", "epifem", "r0", "rabies_growing")
    many, _ = fastest("-m", "epifem", "sweep", "rabies_growing", "--vary", "m=1.2:4:100")
    print(f"One r0 takes {one:.1f} s, and 100 points {many:.1f} s: {many / one:.1f} times as long.")


def measured(command: str, study: Path, settings: dict[str, str]) -> tuple[Any, float, float]:
    """The result of a command, its CPU seconds, and its peak memory in MB."""
    flags = [part for key, value in settings.items() for part in ("--set", f"{key}={value}")]
    arguments = [sys.executable, "-m", "epifem", command, str(study), *flags, "--json"]
    with (
        tempfile.TemporaryDirectory() as folder,
        subprocess.Popen(arguments, stdout=subprocess.PIPE, cwd=folder) as solving,
    ):
        assert solving.stdout
        result = json.load(solving.stdout)
        usage = os.wait4(solving.pid, 0)[2]
    return result, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def beside_a_period(study: Path, settings: dict[str, str], sizes: list[str]) -> None:
    """Time `r0` and a `run` of one period, on the mesh of each size."""
    for command in ("r0", "run"):  # which warms the caches
        measured(command, study, settings | {"domain.size": sizes[0]})
    for size in sizes:
        result, seconds, megabytes = measured("r0", study, settings | {"domain.size": size})
        _, run_seconds, _ = measured("run", study, settings | {"domain.size": size})
        print(
            f"{study.name} on {result['nodes']} nodes: R0 = {result['r0']:.6f}, {seconds:.1f} s, "
            f"{megabytes:.0f} MB. A period's run takes {run_seconds:.1f} s. "
            f"The ratio is {seconds / run_seconds:.1f}."
        )


def periodic() -> None:
    one_period = {"time.end": "4*pi", "initial.I": "sin(pi*x)*sin(pi*y)"}
    beside_a_period(W3, one_period, ["1/8", "1/82"])


def seasonal() -> None:
    if "EPIFEM_TEST_DATA" not in os.environ:
        print("Connecticut is left out, since EPIFEM_TEST_DATA is not set.")
        return
    outline = Path(os.environ["EPIFEM_TEST_DATA"]).resolve() / "outlines/connecticut.geojson"
    beside_a_period(SEASONAL, {"domain.file": str(outline)}, ["12", "3"])


def memory() -> None:
    def report(doing: str, share: float) -> None:
        if round(3000 * share) in (100, 1000, 2000, 3000):
            print(f"{doing}: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB.")

    disc = {"shape": "disc", "radius": 1, "size": 1}
    study = epifem.load(W3).with_values(domain=disc, growth=False, time=False)
    rows = epifem.sweep(study, {"domain.radius": "1:2:3000"}, progress=report).rows
    print(f"{sum(row['failed'] is None for row in rows)} points were solved.")


if __name__ == "__main__":
    for part in (sweep, periodic, seasonal, memory):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
