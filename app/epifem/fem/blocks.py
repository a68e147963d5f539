"""A small sparse matrix at each node, which couples the compartments there."""

import ctypes
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from epifem.arrays import Floats
from epifem.fem.compiler import compile_c
from epifem.fem.space import Space

type Entry = tuple[int, int]
type Program = list[tuple[int, int, int, int]]

_ADD_PRODUCT, _SUBTRACT_PRODUCT, _MULTIPLY, _INVERT = range(4)
_SOURCE = Path(__file__).with_suffix(".c")


class Blocks:
    """`values` has a row for each of `entries`, and a column for each node."""

    def __init__(self, space: Space, size: int, entries: Iterable[Entry]) -> None:
        self.size, self.nodes = size, space.owned
        self.entries = list(entries)
        self.values = np.zeros((len(self.entries), self.nodes))
        self._run = compile_c(_SOURCE.read_text(), space.comm)["run"]
        self._run.argtypes = [ctypes.c_long] * 2 + [ctypes.c_void_p] * 4
        self._run.restype = None
        rows = {entry: row for row, entry in enumerate(self.entries)}
        product = [(_ADD_PRODUCT, i, row, j) for (i, j), row in rows.items()]
        self._diagonal = [rows.setdefault((i, i), len(rows)) for i in range(size)]
        programs = (product, *_elimination(size, rows))
        self._product, self._factor, self._solve = (np.array(p, ctypes.c_long) for p in programs)
        self._factors = np.empty((len(rows), self.nodes))

    def diagonal(self) -> Floats:
        """Each compartment's own entry (rows) at each node."""
        result = np.zeros((self.size, self.nodes))
        for (i, j), values in zip(self.entries, self.values, strict=True):
            if i == j:
                result[i] = values
        return result

    def add_product(self, x: Floats, y: Floats) -> None:
        """y += B x."""
        self._execute(self._product, y, self.values, x)

    def factorise(self, diagonal: Floats) -> None:
        """Prepare to solve with diag(`diagonal`) − B."""
        np.negative(self.values, out=self._factors[: len(self.entries)])
        self._factors[len(self.entries) :] = 0
        for row, values in zip(self._diagonal, diagonal, strict=True):
            self._factors[row] += values
        self._execute(self._factor, self._factors, self._factors, self._factors)

    def solve(self, x: Floats) -> None:
        """Replace x by the solution, with the matrix that was factorised."""
        self._execute(self._solve, x, self._factors, x)

    def _execute(self, program: Floats, *arrays: Floats) -> None:
        self._run(self.nodes, len(program), program.ctypes.data, *[a.ctypes.data for a in arrays])


def _elimination(size: int, rows: dict[Entry, int]) -> tuple[Program, Program]:
    """The programs of an LU factorisation and of its solve. The fill-in is added to `rows`."""
    factor: Program = []
    for k in range(size):
        factor.append((_INVERT, rows[k, k], 0, 0))
        right = [j for j in range(k + 1, size) if (k, j) in rows]
        for i in (i for i in range(k + 1, size) if (i, k) in rows):
            factor.append((_MULTIPLY, rows[i, k], rows[k, k], 0))
            for j in right:
                target = rows.setdefault((i, j), len(rows))
                factor.append((_SUBTRACT_PRODUCT, target, rows[i, k], rows[k, j]))
    solve: Program = [(_SUBTRACT_PRODUCT, i, rows[i, j], j) for i, j in sorted(rows) if j < i]
    for i in reversed(range(size)):
        solve += [
            (_SUBTRACT_PRODUCT, i, rows[i, j], j) for j in range(i + 1, size) if (i, j) in rows
        ]
        solve.append((_MULTIPLY, i, rows[i, i], 0))
    return factor, solve
