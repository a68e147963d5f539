"""Solves some studies on all ranks, and prints the results as JSON. See test_ranks.py."""

import json
import sys
import warnings

from mpi4py import MPI

import epifem
from cases import DISC, INTERVAL, LOGISTIC, ROOT, SQUARE, sized, study


def sis(domain, velocity, diffusion=0.05, **sections):
    compartments = {
        "S": {"rate": "1 - S - beta*S*I", "diffusion": diffusion},
        "I": {
            "rate": "beta*S*I - I",
            "new_infections": "beta*S*I",
            "diffusion": "0.02*(1 + S)",
            "velocity": velocity,
        },
    }
    return study(
        compartments,
        domain,
        end=0.5,
        growth=LOGISTIC,
        parameters={"beta": "where(x_ref < 0.45, 3, 2)"},
        initial={"S": 1, "I": "0.1*exp(-x^2)"},
        output={"probes": {"edge": [1, 0][: len(velocity)]}, "integrals": {"cases": "beta*S*I"}},
        **{"boundary": {"all": {"I": {"outflow": "0.2*I"}}}} | sections,
    )


def studies(two_triangles):
    stiff = {"compartments.I.diffusion": 0.02, "boundary": {"left": {"S": 0.5}}}
    return {
        "interval": sis(sized(INTERVAL, 0.1), [0.1], boundary={"left": {"I": 0}}),
        "one cell": sis(sized(INTERVAL, 1), [0.1], **{"parameters.beta": 3}),
        "two triangles": sis({"file": two_triangles, "size": 9}, [0.1, 0]),
        "disc": sis(sized(DISC, 0.7), [0.1, "x"]),
        "linear": sis(sized(SQUARE, 0.3), [0, 0], solver={"degree": 1}),
        "stiff": sis(sized(SQUARE, 0.095), [0, 0], diffusion=5, **stiff),
        "automatic": epifem.load(ROOT / "configs/meng_example_4_1.toml"),
    }


def numbers(made):
    run, r0, mesh = epifem.run(made), epifem.r0(made), epifem.mesh(made)
    found = {
        "nodes": run.nodes,
        "r0": r0.r0,
        "growth": r0.growth_rate,
        "edge": mesh.boundaries["all"],
    }
    parts = {"total": run.totals, "highest": run.maximum, "sum": run.cumulative, **run.probes}
    return found | {f"{part} {k}": v for part, values in parts.items() for k, v in values.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", epifem.EpifemWarning)
    results = {name: numbers(made) for name, made in studies(sys.argv[1]).items()}
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(results))
