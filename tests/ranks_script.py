"""Solves some studies on all ranks, and prints the results as JSON. See test_ranks.py."""

import json
import math
import sys
import warnings

from mpi4py import MPI

import cases
import epifem
from cases import DISC, INTERVAL, LOGISTIC, ROOT, SQUARE, sized, study

# A road runs along a fence and bridges a river, where two or three ranks will meet.
FENCED = {
    "barriers": {
        "river": {"lines": [[[0.5, 0], [0.5, 1]]], "permeability": {"S": math.inf, "I": "y"}},
        "fence": {"lines": [[[0, 0.5], [0.5, 0.5], [1, 0.9]]]},
    },
    "roads": {"road": {"lines": [[[0, 0.5], [1, 0.5]]]}},
    "compartments.w": {"on": "road", "diffusion": 1, "exchange": {"I": "I - w"}, "infected": True},
}


def endemic(domain, velocity, diffusion=0.05, **sections):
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
        "interval": endemic(sized(INTERVAL, 0.1), [0.1], boundary={"left": {"I": 0}}),
        "one cell": endemic(sized(INTERVAL, 1), [0.1], **{"parameters.beta": 3}),
        "two triangles": endemic({"file": two_triangles, "size": 9}, [0.1, 0]),
        "disc": endemic(sized(DISC, 0.7), [0.1, "x"]),
        "linear": endemic(sized(SQUARE, 0.3), [0, 0], solver={"degree": 1}),
        "stiff": endemic(sized(SQUARE, 0.095), [0, 0], diffusion=5, **stiff),
        "ring": endemic(
            sized(SQUARE, 0.4) | {"periodic": ["x"]},
            [0.3, 0],
            **{"compartments.S.motility": "0.1*(1 + (y_ref < 0.6))"},
        ),
        "barriers": endemic(sized(SQUARE, 0.5), [0.1, 0], diffusion=5, **FENCED),
        "barrier between ranks": endemic(
            sized(INTERVAL, 0.5), [0.1], barriers={"wall": {"at": [0.5], "permeability": 0.1}}
        ),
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


def long_run(two_triangles):
    """Steady states, orbits and sensitivities, on habitats that leave a rank without cells."""
    closed = cases.sis({"file": two_triangles, "size": 9}, "3 + x")
    pulsed = cases.vaccinated(0.95).with_values({"domain.size": 0.5, "time.tolerance": 1e-4})
    rest, orbit = epifem.steady(closed), epifem.steady(pulsed, disease_free=True)
    refined = epifem.steady(cases.logistic_infection(boundary={"all": {"I": 0}}))
    found = {
        "total": rest.totals["I"],
        "eigenvalue": rest.eigenvalue[0],
        "refined": refined.totals["I"],
    }
    found |= {"orbit": orbit.mean_totals["S"], "periodic r0": epifem.r0(pulsed).r0}
    seasonal = closed.with_values({"beta": "3 + x*sin(2*pi*t)", "time.period": 1})
    found["projected r0"] = epifem.r0(seasonal).r0
    rabies = epifem.load("rabies_growing").with_values({"domain.size": 0.25, "initial.W": 0})
    return found | {"by m": epifem.r0(rabies, sensitivity=True).sensitivity["m"]}


def roads():
    """A growing network, which conserves its total."""
    output = {"probes": {"junction": [0.5, 0.5]}}
    run = epifem.run(cases.network(output=output, end=0.2))
    both = run.history.totals["v"] + run.history.totals["w"]
    assert abs(both / both[0] - 1).max() < 1e-10
    ross = cases.ross(4, 2, boundary={"all": {"v": 0, "w": 0}}, **{"domain.size": 2})
    spreading = epifem.run(ross.with_values({"output.front": {"compartment": "v", "level": 0.1}}))
    found = {"r0": epifem.r0(ross).r0, "speed": epifem.speed("fisher_kpp").speed}
    return found | run.probes["junction"] | {"front": spreading.front_position}


def moving(two_triangles):
    """Every kind of motion and a range, also on habitats that leave a rank without cells."""
    sparse, tight = {"file": two_triangles, "size": 9}, {"time.tolerance": 1e-8, "output.times": []}
    motions = {
        "map": (sparse, {"map": ["x_ref + t*y_ref^2", "y_ref*(1 + t*x_ref)"]}),
        "mean": (sparse, {"rate": "mean(S) - rho/2"}),
        "local": (sized(INTERVAL, 0.5), {"rate": "S - mean(I) - x", "center": [0.7]}),
    }
    found = {}
    for name, (domain, growth) in motions.items():
        velocity = [0.1, 0][: 1 if name == "local" else 2]
        made = endemic(domain, velocity, **tight).with_values({"growth": False, "beta": 3})
        made = made.with_values({"growth": growth})
        run = epifem.run(made)
        found |= {f"{name} I": run.totals["I"], f"{name} x": run.habitat["x_max"]}
        found[f"{name} r0"] = epifem.r0(made, at=0.3).r0
    edge = {"initial": "abs(x - 0.5) > 0.3 + y/9", "mu": {"I": 1}}
    made = cases.logistic_infection(sized(SQUARE, 0.2), range=edge, initial={"I": 1}, end=0.05)
    return found | epifem.run(made.with_values(tight)).range


def field_work(two_triangles):
    """Regions, arrivals and a start from another run, with a road and with a rank without cells."""
    halves = {"regions": {"west": "x < 0.4"}, "times": [], "integrals": {"on_road": "w"}}
    first = epifem.run(cases.network(end=0.1, output=halves, **{"time.tolerance": 1e-8}))
    found = first.regions["west"]["totals"] | first.regions["west"]["cumulative"]
    output = {"probes": {"p": [0.3, 0.6]}, "front": {"compartment": "twice", "level": 3}}
    output |= {"maps": {"twice": "2*v"}, "times": []}
    sparse = {"file": two_triangles, "size": 9}
    earlier = epifem.run(study({"v": {}}, sparse, initial={"v": "1 + x*y"}, output={"times": []}))
    made = study({"v": {"rate": "v"}}, sparse, output=output, **{"time.tolerance": 1e-8})
    return found | epifem.run(made, start=earlier).arrivals


def daily():
    """A rate that jumps so often that the steps are implicit-explicit, with a road."""
    deaths = {"compartments.v.rate": "-mod(floor(100*t), 3)*v^2", "time.tolerance": 1e-8}
    return epifem.run(cases.network(end=0.3, output={"times": []}, **deaths)).totals


def kernels(two_triangles):
    """Integrals in rates, under growth and with a rank without cells."""
    new = "(2 + x)*(1 - I)*around(I, near)/(1 + total(I))"
    infected = {"rate": f"{new} - I + mean(I) - I", "new_infections": new}
    found = {}
    for name, domain in (("sparse", {"file": two_triangles, "size": 9}), ("line", INTERVAL)):
        made = study(
            {"I": infected},
            domain,
            kernels={"near": {"weight": "exp(-distance/0.5)"}},
            initial={"I": "x/2"},
            growth={"rho": "2 - exp(-t)"},
            **{"time.tolerance": 1e-8, "output.times": []},
        )
        found[f"{name} run"] = epifem.run(made).totals["I"]
        found[f"{name} r0"] = epifem.r0(made).r0
        found[f"{name} steady"] = epifem.steady(made).totals["I"]
        found[f"{name} outbreak"] = epifem.outbreak(made).probability["I"]
    return found


def check_warnings():
    """A slightly negative F, which is all that some rank has, is not worth a warning."""
    new = "where(x < 0.2, 2, -1e-6)*I"
    infected = {"rate": f"{new} - I", "new_infections": new, "diffusion": 1}
    assert not epifem.r0(study({"I": infected}, sized(INTERVAL, 0.1))).warnings


if __name__ == "__main__":
    warnings.simplefilter("ignore", epifem.EpifemWarning)
    results = {name: numbers(made) for name, made in studies(sys.argv[1]).items()}
    results["long run"] = long_run(sys.argv[1])
    results["kernels"] = kernels(sys.argv[1])
    results["roads"] = roads()
    results["moving"] = moving(sys.argv[1])
    results["field work"] = field_work(sys.argv[1])
    results["daily"] = daily()
    check_warnings()
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(results))
