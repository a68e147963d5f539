"""The workloads as the peers see them, written out apart from epifem and its study files.

The rates are plain arithmetic, so that they serve for arrays, in numba and in UFL.
"""

import json
import math
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

type Values = tuple[Any, ...]


def rabies(S: Any, E: Any, R: Any, _: Any) -> Values:
    """W2. R stands for the rabid, I."""
    crowding = 0.25 * (S + E + R)
    return (
        (0.5 - crowding - 80 * R) * S,
        80 * R * S - (13.5 + crowding) * E,
        13 * E - (73.5 + crowding) * R,
    )


def rabies_growing(W: Any, E: Any, R: Any, dilution: Any) -> Values:
    """W1."""
    S = 1000 - W
    crowding = 0.0008 * (S + E + R)
    return (
        (0.08 * R - 0.8 + crowding) * S - dilution * W,
        0.08 * R * S - (0.25 + crowding + dilution) * E,
        0.05 * E - (0.21 + crowding + dilution) * R,
    )


def sis(S: Any, infected: Any, beta: Any) -> Values:
    gain = (beta * S / (S + infected) - 0.5) * infected
    return -gain, gain


def ross(u: Any, v: Any, _: Any) -> Values:
    return 2 * v * (1 - u) - 0.5 * u, 1.5 * u * (1 - v) - v


def growth(t: float) -> tuple[float, float]:
    """W1's ρ², and its dilution 2ρ'/ρ."""
    rho = 4 / (1 + 3 * math.exp(-t))
    return rho**2, 2 * (1 - rho / 4)


@dataclass(frozen=True)
class Road:
    """It runs along y = 0, and gains `joining` v − `leaving` w from the last compartment v."""

    diffusion: float
    joining: float
    leaving: float


@dataclass(frozen=True)
class Problem:
    """With no `box` the habitat is the park. One that `grows` has its last compartment 0 around."""

    rates: Callable[..., Values]
    diffusion: tuple[float, ...]
    initial: Callable[[Any, Any], Values]
    box: tuple[float, float] | None
    end: float
    counted: int = -1
    beta: Callable[[Any, Any], Any] | None = None
    road: Road | None = None
    grows: bool = False

    def scales(self, t: float) -> tuple[float, float]:
        return growth(t) if self.grows else (1.0, 0.0)


def _hump(x: Any, y: Any, height: float, spread: float) -> Any:
    return height * np.exp(-(x**2 + y**2) / spread)


PROBLEMS = {
    "w1": Problem(
        rabies_growing,
        (0, 0, 1),
        lambda x, y: tuple(k * np.sin(np.pi * x) * np.sin(np.pi * y) for k in (0, 5, 1)),
        (1, 1),
        20,
        grows=True,
    ),
    "w2": Problem(
        rabies, (0, 0, 200), lambda x, y: (2 + 0 * x, 0 * x, _hump(x, y, 0.01, 100)), (300, 300), 3
    ),
    "sis": Problem(
        sis,
        (2, 1),
        lambda x, y: (1 + 0 * x, _hump(x, y, 0.01, 10)),
        (100, 100),
        30,
        beta=lambda x, y: 1.5 + 0.75 * np.cos(np.pi * x / 25) * np.cos(np.pi * y / 25),
    ),
    "ross": Problem(
        ross,
        (0.1, 0.5),
        lambda x, y: (_hump(x, y, 0.5, 1), 0 * x),
        (60, 20),
        12,
        counted=0,
        road=Road(50, 1, 2),
    ),
    "zion": Problem(sis, (0.2, 0.1), lambda x, y: (1 + 0 * x, _hump(x, y, 0.01, 1)), None, 25),
}


def serve(solve: Callable[..., dict[str, float]]) -> None:
    """Solve what `SCRIPT PROBLEM '{"n": 80}'` asks for, and print the figures as JSON."""
    began = time.process_time()
    figures = solve(PROBLEMS[sys.argv[1]], **json.loads(sys.argv[2]))
    print(json.dumps({"solving": time.process_time() - began, **figures}))
