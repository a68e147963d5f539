"""The time and the memory of `r0` with 4, 16 and 40 age classes, on about 1,660 nodes.

Run it as `./launch python benchmarks/many_classes.py [COUNT …]`. Each class has S, I and R, and the
contact matrix is dense. The targets for 40 classes are 15 s and 600 MB. The first command of each
size fills the cache of compiled code, and the second is the one that counts.
"""

import json
import resource
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.special import jn_zeros
from timing import ONE_THREAD, hardware, timed

RADIUS = 2
STUDY = """
[indices]
age = {count}
other = "age"

[parameters]
q = 0.08
C = {{ over = ["age", "other"], file = "contacts.csv" }}
gamma = "0.5 - 0.25*age/{count}"
N = "S + I + R"
force = "q*sum(other, C*I[other]/N[other])"

[compartments.S]
over = "age"
rate = "-force*S"

[compartments.I]
over = "age"
rate = "force*S - gamma*I"
new_infections = "force*S"
diffusion = "0.02 + 0.2*age/{count}"

[compartments.R]
over = "age"
rate = "gamma*I"

[domain]
shape = "disc"
radius = {radius}
size = 0.355

[boundary.all]
I = 0

[initial]
S = 1
"""


def write_study(folder: Path, count: int) -> float:
    """Write the study into a folder, and return its R0, from the first Bessel mode."""
    ages = np.arange(1, count + 1) / count
    contacts = (3 + 30 * np.exp(-8 * np.abs(ages[:, None] - ages))) / count
    np.savetxt(folder / "contacts.csv", contacts, delimiter=",")
    (folder / "ages.toml").write_text(STUDY.format(count=count, radius=RADIUS))
    removal = 0.5 - 0.25 * ages + (0.02 + 0.2 * ages) * (jn_zeros(0, 1)[0] / RADIUS) ** 2
    return float(np.linalg.eigvals(0.08 * contacts / removal).real.max())


def measure(count: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        exact = write_study(Path(folder), count)
        command = [sys.executable, "-m", "epifem", "r0", f"{folder}/ages.toml", "--json"]
        (first, _), (seconds, printed) = (timed(command, ONE_THREAD) for _ in range(2))
    result = json.loads(printed)
    megabytes = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024
    print(
        f"{count} classes on {result['nodes']} nodes: {seconds:.1f} s ({first:.1f} s at first), "
        f"{megabytes:.0f} MB, R0 = {result['r0']:.5f} against {exact:.5f} on a true circle."
    )


if __name__ == "__main__":
    print(hardware())
    for classes in sorted(map(int, sys.argv[1:])) or (4, 16, 40):  # since the peak only rises
        measure(classes)
