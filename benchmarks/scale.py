"""How time and memory grow with the nodes and shrink with the ranks, and what output costs.

Run it as `./launch python benchmarks/scale.py [nodes] [ranks] [output] [r0] [steady]`, on an idle
machine.
"""

import json
import os
import resource
import subprocess
import sys
import time
import warnings
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

W1 = Path(__file__).with_name("w1.toml")
W2 = Path(__file__).with_name("w2.toml")
VERTICES_PER_SQUARE = 1.155  # of a side as long as the cells
END = 0.25  # of the large runs, by which their steps are as long as they get


def measure(values: dict[str, Any]) -> None:
    """Run W2 in this process, and print its costs."""
    from mpi4py import MPI

    import epifem

    warnings.simplefilter("ignore", epifem.EpifemWarning)
    comm, ticks = MPI.COMM_WORLD, list[float]()
    with TemporaryDirectory() as folder:
        out, began = comm.bcast(folder) if values.pop("out", False) else None, time.perf_counter()
        study = epifem.load(W2).with_values(values)
        run = epifem.run(study, out=out, progress=lambda *_: ticks.append(time.perf_counter()))
        seconds = time.perf_counter() - began
        megabytes = comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, MPI.MAX)
    costs = {"step": (ticks[-1] - ticks[0]) / (len(ticks) - 1), "setup": ticks[0] - began}
    costs |= {"seconds": seconds, "MB": megabytes / 1024, "nodes": run.nodes, "steps": run.steps}
    if comm.rank == 0:
        print(json.dumps(costs))


def cost(values: dict[str, Any], ranks: int = 1) -> dict[str, float]:
    command = ["mpirun", "-n", str(ranks), sys.executable, __file__, "measure", json.dumps(values)]
    found: dict[str, float] = json.loads(subprocess.check_output(command))
    return found


@cache
def linear(nodes: float, ranks: int = 1) -> dict[str, float]:
    size = 300 / (nodes / VERTICES_PER_SQUARE) ** 0.5
    found = cost({"domain.size": size, "solver.degree": 1, "time.end": END}, ranks)
    print(
        f"{found['nodes']} nodes on {ranks}: {found['setup']:.1f} s to set up, {found['steps']} "
        f"steps of {1e3 * found['step']:.0f} ms, {found['MB']:.0f} MB on a rank.",
        flush=True,
    )
    return found


def nodes() -> None:
    small, large = linear(1e5), linear(1e6)
    print(
        f"Ten times the nodes: {large['step'] / small['step']:.1f} times the time of a step, "
        f"{large['MB'] / small['MB']:.1f} times the memory."
    )


def ranks() -> None:
    one, two = linear(1e6), linear(1e6, 2)
    print(
        f"Two ranks: steps are {one['step'] / two['step']:.2f} times faster, and the whole run "
        f"{one['seconds'] / two['seconds']:.2f} times."
    )


def output() -> None:
    values = {"domain.size": 300 / 32, "time.tolerance": 5e-9, "out": True}
    shown = {"output.fields": True, "output.every": 3 / 49}
    bare, written = (
        min((cost(values | more) for _ in range(3)), key=lambda found: found["seconds"])
        for more in (dict[str, Any](), shown)
    )
    added = written["seconds"] / bare["seconds"] - 1
    print(f"50 snapshots add {added:.0%} to a run of {bare['steps']} steps.")


def long_run(command: str, nodes: float) -> tuple[float, float]:
    """The CPU seconds and the peak megabytes of a whole command on W1, with linear elements."""
    size = (VERTICES_PER_SQUARE / nodes) ** 0.5
    settings = ["--set", f"domain.size={size}", "--set", "solver.degree=1"]
    arguments = [sys.executable, "-m", "epifem", command, str(W1), "--json", *settings]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE) as process:
        assert process.stdout
        found = json.load(process.stdout)
        _, _, usage = os.wait4(process.pid, 0)
    seconds, megabytes = usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024
    answer = {key: found[key] for key in ("r0", "totals", "eigenvalue") if key in found}
    print(
        f"{command} on {found['nodes']} nodes: {seconds:.1f} s, {megabytes:.0f} MB, {answer}",
        flush=True,
    )
    return seconds, megabytes


def tenfold(command: str) -> None:
    long_run(command, 1e3)  # which fills the caches
    small, large = long_run(command, 1e5), long_run(command, 1e6)
    print(
        f"Ten times the nodes: {large[0] / small[0]:.1f} times the time of {command}, "
        f"{large[1] / small[1]:.1f} times the memory."
    )


def r0() -> None:
    tenfold("r0")


def steady() -> None:
    tenfold("steady")


if __name__ == "__main__":
    if sys.argv[1:2] == ["measure"]:
        measure(json.loads(sys.argv[2]))
    else:
        for part in (nodes, ranks, output, r0, steady):
            if part.__name__ in sys.argv or len(sys.argv) == 1:
                part()
