"""Times whole `epifem run` commands on W1 and W2, beside the time that the libraries take to load.

Run it as `./launch python benchmarks/workloads.py`.
"""

import json
import math
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

HERE = Path(__file__).parent
REPEATS = 2
# The total of I at the end. W1's is its integral over the reference square, times rho(20)^2.
TRUTH = {"w1": 1.8824911 * (4 / (1 + 3 * math.exp(-20))) ** 2, "w2": 204.14801}
CASES = [
    ("w1", ["--set", "domain.size=1/6"]),
    ("w1", []),
    ("w2", ["--set", "domain.size=300/32"]),
    ("w2", []),
]


def fastest(*arguments: str) -> tuple[float, str]:
    """The shortest time of a Python command, once its caches are warm, and what it printed."""
    times = []
    for _ in range(1 + REPEATS):
        began = time.perf_counter()
        printed = subprocess.check_output([sys.executable, *arguments], text=True)
        times.append(time.perf_counter() - began)
    return min(times[1:]), printed


def main() -> None:
    loading, _ = fastest("-c", "import dolfinx.fem.petsc, gmsh, slepc4py.SLEPc, sympy")
    print(f"Loading the libraries takes {loading:.2f} s.")
    print(f"{'study':6}{'mesh':22}{'nodes':>7}{'error':>10}{'seconds':>9}{'/ loading':>11}")
    for name, settings in CASES:
        with TemporaryDirectory() as folder:
            study = str(HERE / f"{name}.toml")
            flags = [*settings, "--json", "--force", "--out", folder]
            seconds, printed = fastest("-m", "epifem", "run", study, *flags)
        result = json.loads(printed)
        error = abs(result["totals"]["I"] / TRUTH[name] - 1)
        mesh = settings[-1] if settings else "automatic"
        print(
            f"{name:6}{mesh:22}{result['nodes']:7}{error:10.1e}{seconds:9.1f}"
            f"{seconds / loading:11.1f}"
        )


if __name__ == "__main__":
    main()
