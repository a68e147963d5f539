"""The cost of sweeps and of a large periodic R0, each beside a single small command.

Run it as `./launch python benchmarks/thresholds.py [sweep] [periodic] [memory]`.
"""

import json
import os
import resource
import subprocess
import sys
from pathlib import Path

from timing import fastest

import epifem

W3 = Path(__file__).with_name("w3.toml")


def sweep() -> None:
    one, _ = fastest("-m", "epifem", "r0", "rabies_growing")
    many, _ = fastest("-m", "epifem", "sweep", "rabies_growing", "--vary", "m=1.2:4:100")
    print(f"One r0 takes {one:.1f} s, and 100 points {many:.1f} s: {many / one:.1f} times as long.")


def periodic() -> None:
    for size in ("1/8", "1/82"):
        arguments = ["-m", "epifem", "r0", str(W3), "--set", f"domain.size={size}", "--json"]
        with subprocess.Popen([sys.executable, *arguments], stdout=subprocess.PIPE) as solving:
            assert solving.stdout
            result = json.load(solving.stdout)
            megabytes = os.wait4(solving.pid, 0)[2].ru_maxrss / 1024
        print(
            f"W3 on {result['nodes']} nodes: R0 = {result['r0']:.6f}, "
            f"{result['seconds']:.0f} s, {megabytes:.0f} MB."
        )


def memory() -> None:
    def report(doing: str, share: float) -> None:
        if round(3000 * share) in (100, 1000, 2000, 3000):
            print(f"{doing}: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB.")

    disc = {"shape": "disc", "radius": 1, "size": 1}
    study = epifem.load(W3).with_values(domain=disc, growth=False, time=False)
    rows = epifem.sweep(study, {"domain.radius": "1:2:3000"}, progress=report).rows
    print(f"{sum(row['failed'] is None for row in rows)} points were solved.")


if __name__ == "__main__":
    for part in (sweep, periodic, memory):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
