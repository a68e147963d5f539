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

from epifem.arrays import TINY, Floats, Indices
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
    """The sketches of some `jacobians`, which `move_to` brings to a time. It is collective.

    Only their changes from those at the time `base` are kept, and that is always a key time.
    """

    def __init__(
        self, jacobians: Sequence[Jacobian], move_to: Callable[[float], None], base: float
    ) -> None:
        self._jacobians, self._move_to, self._base = jacobians, move_to, base
        first = jacobians[0]
        self._comm, self._is_free = first.space.comm, ~first.is_fixed
        random = np.random.default_rng(self._comm.rank)
        self._probe = random.standard_normal(first.shape) * self._is_free
        self._signs = random.choice([-1.0, 1.0], first.space.owned)
        self._at_base = self._sketch(base)
        self._varies = np.zeros(len(self._at_base), bool)  # for each row of a sketch
        self._changes: dict[float, tuple[Indices, Floats]] = {}  # the rows that differ, and by what

    def key_times(self, times: Floats, tolerance: float) -> tuple[KeyTimes, KeyTimes]:
        """Decompose the blocks, and then the spatial parts, at an array of `times`.

        Each coefficient is matched to the `tolerance`, relative to how much it changes in time.
        That is not relative to its size, since a stiff term would then hide a season.
        """
        distinct, places = np.unique(times, return_inverse=True)
        changes = self._changes_at(distinct.tolist())
        allowed = tolerance * np.linalg.norm(changes, axis=2).max(axis=0)
        allowed += _ROUNDING * np.linalg.norm(self._at_base[self._varies], axis=1) + TINY
        changes /= allowed[:, None]

        def decomposed(rows: Floats) -> KeyTimes:
            keys, factors = _interpolative_decomposition(rows.reshape(len(distinct), -1))
            factors = np.column_stack([1 - factors.sum(axis=1), factors])
            at_times = factors[places.reshape(times.shape)]
            return KeyTimes([self._base, *distinct[keys].tolist()], at_times)

        entries = sum(len(jacobian.blocks.entries) for jacobian in self._jacobians)
        nodal = self._varies[:entries].sum()
        return decomposed(changes[:, :nodal]), decomposed(changes[:, nodal:])

    def _changes_at(self, times: list[float]) -> Floats:
        """Return at each of some `times` the changes in all the rows of a sketch that vary."""
        for t in times:
            if t not in self._changes:
                change = self._sketch(t) - self._at_base
                rows: Indices = np.flatnonzero(change.any(axis=1))
                self._changes[t], self._varies[rows] = (rows, change[rows]), True
            if len(times) * self._varies.sum() * _SUMS > _MOST_SKETCHED:
                raise Unsuited("A period has too many steps.")
        changes = np.zeros((len(times), self._varies.sum(), _SUMS))
        positions = np.cumsum(self._varies) - 1
        for t, at_time in zip(times, changes, strict=True):
            rows, change = self._changes[t]
            at_time[positions[rows]] = change
        return changes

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
