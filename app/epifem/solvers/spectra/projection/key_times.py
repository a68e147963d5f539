"""A few times of a period, whose matrices give those of all other times as linear combinations.

Coefficients that repeat are nearly always sums of a few products of a season and a map. So J(t) has
a low rank in time, and an interpolative decomposition (Cheng, Gimbutas, Martinsson and Rokhlin,
SIAM J. Sci. Comput. 26, 2005) writes it as Σ θₖ(t) J(tₖ). The decomposition is found from a random
sketch of J at every time that is stepped through. It thus misses no season, however brief, and
needs no knowledge of the terms.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from epifem.arrays import TINY, Floats
from epifem.fem.jacobian import Jacobian
from epifem.parallel import total
from epifem.solvers.spectra.projection.small_period import Unsuited

# A sketch adds the nodes, with random signs, into this many sums. More are slower, and allow more
# key times: beyond half as many, a sketch no longer shows truly what those times miss.
_SUMS = 128
_MOST_KEY_TIMES = _SUMS // 2
# The sketches of all the times may have this many entries, which take 300 MB with their copies.
_MOST_SKETCHED = 1.25e7
# A change in time below this share of a coefficient's size is its rounding.
_ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class KeyTimes:
    """The `times` tₖ, and their `factors` θₖ (last axis) at each of the times asked for."""

    times: list[float]
    factors: Floats


class Sketches:
    """The sketches of some `jacobians`, which `move_to` brings to a time. It is collective."""

    def __init__(self, jacobians: Sequence[Jacobian], move_to: Callable[[float], None]) -> None:
        self._jacobians, self._move_to = jacobians, move_to
        first = jacobians[0]
        self._comm, self._is_free = first.space.comm, ~first.is_fixed
        random = np.random.default_rng(self._comm.rank)
        self._probe = random.standard_normal(first.shape) * self._is_free
        self._signs = random.choice([-1.0, 1.0], first.space.owned)
        self._known: dict[float, Floats] = {}

    def key_times(self, times: Floats, tolerance: float) -> tuple[KeyTimes, KeyTimes]:
        """Decompose the blocks, and then the spatial parts, at an array of `times`.

        Each coefficient is matched to the `tolerance`, relative to how much it changes in time.
        That is not relative to its size, since a stiff term would then hide a season.
        """
        distinct, places = np.unique(times, return_inverse=True)
        entries = sum(len(jacobian.blocks.entries) for jacobian in self._jacobians)
        rows = entries + len(self._jacobians) * len(self._probe)
        if len(distinct) * rows * _SUMS > _MOST_SKETCHED:
            raise Unsuited("A period has too many steps.")
        for t in distinct.tolist():
            if t not in self._known:
                self._known[t] = self._sketch(t)
        every = np.array([self._known[t] for t in distinct.tolist()])

        def decomposed(sketches: Floats) -> KeyTimes:
            changes = sketches - sketches[0]
            allowed = tolerance * np.linalg.norm(changes, axis=2).max(axis=0)
            allowed += _ROUNDING * np.linalg.norm(sketches, axis=2).max(axis=0) + TINY
            does_change = changes.any(axis=(0, 2))
            changes = (changes / allowed[:, None])[:, does_change].reshape(len(distinct), -1)
            keys, factors = _interpolative_decomposition(changes)
            factors = np.column_stack([1 - factors.sum(axis=1), factors])
            return KeyTimes(distinct[[0, *keys]].tolist(), factors[places.reshape(times.shape)])

        return decomposed(every[:, :entries]), decomposed(every[:, entries:])

    def _sketch(self, t: float) -> Floats:
        """Sum up each entry of the blocks, and each row of the rest's product with the probe."""
        self._move_to(t)
        products = np.zeros((len(self._jacobians), *self._probe.shape))
        for jacobian, product in zip(self._jacobians, products, strict=True):
            jacobian.add_spatial_product(self._probe, product)
        products *= self._is_free
        fields = np.concatenate([*(each.blocks.values for each in self._jacobians), *products])
        nodes = len(self._signs)
        signed = np.zeros((len(fields), nodes + -nodes % _SUMS))
        np.multiply(fields, self._signs, out=signed[:, :nodes])
        sums = signed.reshape(len(signed), signed.shape[1] // _SUMS, _SUMS).sum(axis=1)
        return total(self._comm, sums)


def _interpolative_decomposition(rows: Floats) -> tuple[list[int], Floats]:
    """Choose some `rows`, and combine them into each row to within a norm of 1.

    This is Gram-Schmidt with pivoting. It returns their numbers, and the factors of each row.
    """
    keys: list[int] = []
    rest, coordinates = rows.copy(), np.zeros((_MOST_KEY_TIMES, len(rows)))
    for count in range(_MOST_KEY_TIMES):
        norms = np.linalg.norm(rest, axis=1)
        key = int(norms.argmax())
        if norms[key] <= 1:
            found = coordinates[:count]
            return keys, np.linalg.solve(found[:, keys], found).T
        direction = rest[key] / norms[key]
        coordinates[count] = rest @ direction
        rest -= np.outer(coordinates[count], direction)
        keys.append(key)
    raise Unsuited("The coefficients take too many shapes in a period.")
