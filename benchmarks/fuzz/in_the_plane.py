"""Tests the error estimate on random studies in the plane, against finer meshes.

Run it as `./launch python benchmarks/fuzz/in_the_plane.py FIRST END`, for those seeds. Each study
is solved at default settings, and again to a tenth of the error that this reports. So it checks the
refinement, and not the equations. It exits with 1 if an error is over 3 times its estimate.
"""

import sys
import warnings
from typing import Any

import numpy as np
from hunt import ALLOWANCE

import epifem

# The finer solve may have this many times the nodes, or the second number if that is more.
MORE_NODES, FEWEST_NODES = 7, 25_000
# A study that needs more nodes than this at default settings is too dear to check.
MOST_NODES = 40_000
FINEST_ACCURACY = 1e-7
# As in `error`, a number near zero is measured against this, which is about 1% of its usual size.
FLOOR = 0.01


def draw(seed: int) -> tuple[str, dict[str, Any]]:
    """Return a command and an SIS study, which may have corners, a hot spot or a curved jump."""
    generator = np.random.default_rng(seed)

    def between(low: float, high: float) -> float:
        return round(float(generator.uniform(low, high)), 3)

    domains = [
        {"shape": "rectangle", "x": [0, between(1, 2)], "y": [0, 1]},
        {"shape": "disc", "radius": 1},
        {
            "shape": "polygon",
            "points": [
                [0, 0],
                [1.2, 0],
                [1.2, between(0.3, 0.6)],
                [between(0.5, 0.8), 0.6],
                [0.6, 1.1],
                [0, 1],
            ],
        },
        {"shape": "polygon", "points": [[0, 0], [1.3, 0.1], [between(0.3, 1), 1.2]]},
    ]
    a, b = between(0.3, 0.5), between(0.2, 0.4)
    squared = f"((x - {a})^2 + (y - {b})^2)"
    transmissions = [
        f"2 + sin({between(2, 7)}*x)*cos({between(2, 7)}*y)",
        f"1 + 3*exp(-{squared}/{between(0.005, 0.05)})",
        f"1 + 2*(y > {b} + 0.15*sin({between(3, 8)}*x))",
        f"3 - 4*abs(x*y - {between(0.05, 0.2)})^0.5*exp(-x)",
        f"1 + 2*(((x - {a})/0.25)^2 + ((y - {b})/0.15)^2 < 1)",
    ]
    infected: dict[str, Any] = {"rate": "beta*I*(1 - I) - I", "new_infections": "beta*I*(1 - I)"}
    infected["diffusion"] = round(10 ** generator.uniform(-2.2, -0.7), 4)
    study = {
        "parameters": {"beta": transmissions[seed // len(domains) % len(transmissions)]},
        "compartments": {"I": infected},
        "domain": domains[seed % len(domains)],
        "initial": {"I": f"0.1*exp(-{squared}/0.05)"},
        "time": {"end": between(1, 4)},
        "output": {"probes": {"p": [between(0.35, 0.5), between(0.2, 0.45)]}, "times": []},
    }
    extra = generator.integers(3)
    if extra == 0:
        study["boundary"] = {"all": {"I": 0}}
    elif extra == 1:
        infected["velocity"] = [between(-0.1, 0.1), between(-0.1, 0.1)]
    return ("run", "r0", "steady")[seed % 3], study


def headline(command: str, result: Any) -> Any:
    if command == "r0":
        return np.array([result.r0, result.growth_rate])
    return np.array([result.totals["I"], result.probes["p"]["I"]])


def main(seeds: range) -> None:
    warnings.simplefilter("ignore", epifem.EpifemWarning)
    ratios = []
    for seed in seeds:
        command, study = draw(seed)
        solve = getattr(epifem, command)
        usual = solve(study)
        if usual.nodes > MOST_NODES:
            print(f"{seed:4} {command:7} {usual.nodes:7} nodes: not checked", flush=True)
            continue
        study["solver"] = {"max_nodes": max(MORE_NODES * usual.nodes, FEWEST_NODES)}
        finer = headline(command, solve(study, accuracy=max(usual.error / 10, FINEST_ACCURACY)))
        error = (np.abs(headline(command, usual) - finer) / np.maximum(np.abs(finer), FLOOR)).max()
        ratios.append(error / usual.error)
        print(
            f"{seed:4} {command:7} {usual.nodes:7} nodes: {error:.1e} for {usual.error:.1e}",
            flush=True,
        )
    print(
        f"Of {len(ratios)}, {np.sum(np.array(ratios) > 1)} are further off than their estimate. "
        f"The greatest ratio is {max(ratios):.2f}, and the median {np.median(ratios):.2f}."
    )
    raise SystemExit(int(max(ratios) > ALLOWANCE))


if __name__ == "__main__":
    main(range(int(sys.argv[1]), int(sys.argv[2])))
