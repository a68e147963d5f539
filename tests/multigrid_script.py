"""Solves studies with closed forms as if their meshes were large. See test_multigrid.py.

As a program it solves them all, on all ranks, and prints the results as JSON.
"""

import json
import math
import warnings
from contextlib import contextmanager
from unittest.mock import patch

from mpi4py import MPI
from scipy.optimize import brentq

import epifem
from cases import SQUARE, logistic_infection, sis, sized, study, with_road
from epifem.solvers.linear import inverse, multigrid, options, resolvent

GRID = sized(SQUARE, 0.125)
LOWEST = 2 * math.pi**2  # of the eigenvalues of −Δ on the square, with zeros on its edge


def incubating():
    """E stays put, and I is removed at the edge."""
    compartments = {
        "E": {"rate": "4*I - 2*E", "new_infections": "4*I"},
        "I": {"rate": "E - I/2", "diffusion": 0.05, "infected": True},
    }
    loss = 0.5 + 0.05 * LOWEST
    growth = (math.hypot(2 - loss, 4) - 2 - loss) / 2
    made = study(compartments, GRID, boundary={"all": {"I": 0}})
    return epifem.r0, made, {"r0": 2 / loss, "growth_rate": growth}


def vectors():
    """Hosts and vectors both move, and differ a billionfold in number."""
    compartments = {
        "H": {"rate": "3e-9*V - H", "new_infections": "3e-9*V", "diffusion": 0.1},
        "V": {"rate": "5e9*H - 2*V", "new_infections": "5e9*H", "diffusion": 0.01},
    }
    made = study(compartments, GRID, boundary={"all": {"H": 0, "V": 0}})
    return epifem.r0, made, {"r0": math.sqrt(15 / (1 + 0.1 * LOWEST) / (2 + 0.01 * LOWEST))}


def three_hosts():
    """Infection passes round three species of very different numbers, and a fourth is apart."""
    links = {"A": "2e-6*C", "B": "3e-3*A", "C": "4.5e9*B", "D": "D"}
    compartments = {
        name: {"rate": f"{link} - {name}/2", "new_infections": link, "diffusion": 0.1}
        for name, link in links.items()
    }
    made = study(compartments, GRID, boundary={"all": dict.fromkeys(links, 0)})
    loss = 0.5 + 0.1 * LOWEST
    return epifem.r0, made, {"r0": 3 / loss, "growth_rate": 3 - loss}


def staged():
    """An incubation of fixed length, whose ages all move and are strongly coupled."""
    incubating = {"rate": "4*I - E/10", "new_infections": "4*I", "duration": 2, "then": "I"}
    compartments = {
        "E": incubating | {"diffusion": 0.08},
        "I": {"rate": "-I/2", "diffusion": 0.01, "infected": True},
    }
    made = study(compartments, sized(SQUARE, 0.17), boundary={"all": {"E": 0, "I": 0}})
    survival = math.exp(-2 * (0.1 + 0.08 * LOWEST))
    return epifem.r0, made, {"r0": 4 * survival / (0.5 + 0.01 * LOWEST)}


def stream(speed=0.5):
    """The mode is exp(v x / 2D) sin(π x)."""
    sections = {"compartments.I.velocity": [speed, 0]}
    ends = {"left": {"I": 0}, "right": {"I": 0}}
    made = logistic_infection(GRID, boundary=ends, **sections)
    loss = 0.5 + 0.1 * math.pi**2 + speed**2 / 0.4
    return epifem.r0, made, {"r0": 2 / loss, "growth_rate": 2 - loss}


def refuge():
    """The mode is a Gaussian, whose tails are far below the tolerance of any solve."""
    gamma = "0.5 + 10*((x - 0.4)^2 + (y - 0.4)^2)"
    made = logistic_infection(sized(SQUARE, 0.07), gamma=gamma, diffusion=4e-4)
    return epifem.r0, made, {"r0": 2 / (0.5 + 2 * math.sqrt(10 * 4e-4))}


def roadside():
    """Nobody is infected on the road, and the mode is cos(k (1 − y))."""
    field = {"rate": "2*v - v", "new_infections": "2*v"}
    made = with_road(GRID, {"side": "bottom"}, field, {"rate": "-w", "infected": True})
    k = brentq(lambda k: 0.1 * k * math.tan(k) - (1 - 0.5 / 1.5), 0, 1.57)
    return epifem.r0, made, {"r0": 2 / (1 + 0.1 * k**2)}


def uneven_hosts():
    """The hosts settle to S = 1 + x, which the transmission offsets."""
    compartments = {
        "S": {"rate": "-3*S*I/(1 + x)", "diffusion": 1},
        "I": {"rate": "3*S*I/(1 + x) - I", "new_infections": "3*S*I/(1 + x)", "diffusion": 0.1},
    }
    ends = {"left": {"S": 1}, "right": {"S": 2}}
    return epifem.r0, study(compartments, GRID, boundary=ends, initial={"S": 1}), {"r0": 3}


def closed():
    """The total is conserved, and the slowest change is the longest wave of I."""
    made = sis(GRID, initial={"S": "4*x", "I": 0.01})
    expected = {"totals.S": 1 / 3, "totals.I": 2.01 - 1 / 3, "eigenvalue.0": -0.02 * math.pi**2}
    return epifem.steady, made, expected


def closed_with_road():
    """The road holds twice the field's densities, and is in balance with it."""
    on_road = {"on": "road", "diffusion": 5}
    sections = {
        "roads": {"road": {"lines": [[[0, 0.5], [1, 0.5]]]}},
        "compartments.s": on_road | {"rate": "-1.5*s*i + i", "exchange": {"S": "2*S - s"}},
        "compartments.i": on_road
        | {"rate": "1.5*s*i - i", "new_infections": "1.5*s*i", "exchange": {"I": "2*I - i"}},
        "initial": {"S": "6*x"},
    }
    expected = {"totals.S": 1 / 3, "totals.I": 2 / 3, "totals.s": 2 / 3, "totals.i": 4 / 3}
    return epifem.steady, sis(GRID, **sections), expected


def channel():
    """A drift carries u from a fixed value to a sink, and a tally that stays put follows it."""
    compartments = {"u": {"diffusion": 0.2, "velocity": [0.6, 0]}, "w": {"rate": "20*(u - w)"}}
    made = study(compartments, GRID, boundary={"left": {"u": 1}, "right": {"u": 0}})
    mean = 1 / (1 - math.exp(-3)) - 1 / 3
    rate = 0.2 * math.pi**2 + 0.6**2 / 0.8
    return epifem.steady, made, {"totals.u": mean, "totals.w": mean, "eigenvalue.0": -rate}


def oscillating():
    """The Brusselator's state is an unstable focus, and w has an eigenvalue nearer to zero."""
    compartments = {
        "u": {"rate": "1 - 4*u + u^2*v", "diffusion": 0.1},
        "v": {"rate": "3*u - u^2*v", "diffusion": 0.05},
        "w": {"rate": "0.01*(1 - w)"},
    }
    made = study(compartments, GRID, initial={"u": 1.01, "v": 3, "w": 1})
    return epifem.steady, made, {"totals.v": 3, "eigenvalue.0": 0.5, "eigenvalue.1": 0.75**0.5}


STUDIES = {
    case.__name__: case
    for case in (
        *(incubating, vectors, three_hosts, staged, stream, refuge, roadside, uneven_hosts),
        *(closed, closed_with_road, channel, oscillating),
    )
}


@contextmanager
def as_if_large():
    """Make every mesh count as large, and yield a list that grows with each factorisation."""
    factorised = []

    def lu_options(matrix):
        factorised.append(matrix.getSize())
        return options.lu_options(matrix)

    with (
        patch.multiple(multigrid, is_large=lambda *_: True, COARSEST_UNKNOWNS=400),
        patch.object(inverse, "lu_options", lu_options),
        patch.object(resolvent, "lu_options", lu_options),
    ):
        yield factorised


def solved(command, made, fields):
    """Return some `fields` of a result, named with dots, and how many solvers were factorised."""
    with as_if_large() as factorised, warnings.catch_warnings():
        warnings.simplefilter("ignore", epifem.EpifemWarning)
        result = command(made)
    found = {"factorised": len(factorised)}
    for field in fields:
        name, _, part = field.partition(".")
        value = getattr(result, name)
        found[field] = value[int(part) if part.isdigit() else part] if part else value
    return found


if __name__ == "__main__":
    results = {name: solved(*case()) for name, case in STUDIES.items()}
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(results))
