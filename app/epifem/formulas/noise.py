"""The smooth random field `noise(length, seed)`, which is a function of position like any other.

White noise on a square lattice is smoothed with the kernel exp(−r²/length²). That gives a Gaussian
field with the covariance exp(−r²/(2 length²)), since the covariance is the kernel's convolution
with itself. Each number on the lattice is a hash of its place and of the seed. So no generator has
a state, and the field is the same on every mesh and rank. On a line it is the field at y = 0.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy
from numpy.polynomial.hermite import hermval
from sympy import Expr, S

from epifem.arrays import Floats
from epifem.formulas.functions import Quotient
from epifem.formulas.lookups import Lookup, lookup
from epifem.formulas.symbols import REFERENCE

# The lattice has this spacing, in lengths. The variance then differs from 1 by under 2e-4.
_SPACING = 2 / 3
# A point sees these lattice lines, counted from the one below it. The kernel beyond is under 1e-12.
_SEEN = np.arange(-7, 9)
# Further from the origin than this many lengths, rounding blurs the field, and it has no value.
_FARTHEST = 1e10
_POINTS_AT_ONCE = 4096  # which bounds the memory


@dataclass(frozen=True)
class _Derivative:
    """The source of a `Noise`: how often it is differentiated along x and along y."""

    along_x: int = 0
    along_y: int = 0


class Noise(Lookup):
    """Noise(x, y, length, seed) is the field, or a derivative of it by x/length and y/length."""

    @classmethod
    def numeric(cls, x: Any, y: Any, length: Any, seed: Any) -> Any:
        """Return its values at reference coordinates. The `seed` is rounded to a whole number."""
        scaled = np.array(np.broadcast_arrays(np.divide(x, length), np.divide(y, length)))
        points = scaled.reshape(2, -1).T
        values = np.full(len(points), np.nan)
        usable = np.flatnonzero((np.abs(points) < _FARTHEST).all(axis=1))
        for start in range(0, len(usable), _POINTS_AT_ONCE):
            some = usable[start : start + _POINTS_AT_ONCE]
            values[some] = _smoothed(points[some], round(float(np.max(seed))), cls.source)
        return values.reshape(scaled.shape[1:])

    def slopes(self) -> tuple[Expr, ...]:
        """Return the derivatives by its arguments."""
        x, y, length, _ = self.args
        along_x, along_y = self.source.along_x, self.source.along_y
        by_x, by_y = (
            Quotient(_function(_Derivative(*orders))(*self.args), length)
            for orders in ((along_x + 1, along_y), (along_x, along_y + 1))
        )
        return by_x, by_y, -Quotient(x * by_x + y * by_y, length), S.Zero

    def shown(self) -> Expr:
        """Return a plain SymPy function of the length and the seed."""
        return sympy.Function(self.word)(*self.args[2:])


def noise(length: Expr, seed: Expr) -> Expr:
    """Return the random field of a `length` and a `seed` on the reference habitat."""
    return _function(_Derivative())(*REFERENCE, length, seed)


def _function(derivative: _Derivative) -> Any:
    axes = "x" * derivative.along_x + "y" * derivative.along_y
    return lookup(Noise, derivative, f"noise_{axes}".rstrip("_"), "")


def _smoothed(points: Floats, seed: int, derivative: _Derivative) -> Floats:
    """Return a `derivative` of the field at some `points`, whose coordinates are in lengths."""
    below = np.floor(points / _SPACING)
    # A complex number stands for each square of the lattice, since those sort faster than rows.
    squares, square_of = np.unique(below[:, 0] + 1j * below[:, 1], return_inverse=True)
    columns = squares.real.astype(np.int64)[:, None, None] + _SEEN[:, None]
    rows = squares.imag.astype(np.int64)[:, None, None] + _SEEN
    white = _white_noise(seed, columns, rows)
    offsets = points[:, :, None] - _SPACING * (below[:, :, None] + _SEEN)
    in_x = _kernel(offsets[:, 0], derivative.along_x)
    in_y = _kernel(offsets[:, 1], derivative.along_y)
    return np.asarray(np.einsum("pi,pij,pj->p", in_x, white[square_of], in_y))


def _kernel(offsets: Floats, order: int) -> Floats:
    """Return a derivative of the kernel along one axis. Its squares add up to 1."""
    hermite = hermval(offsets, [0] * order + [(-1) ** order])
    return np.asarray(np.sqrt(_SPACING / np.sqrt(np.pi / 2)) * hermite * np.exp(-(offsets**2)))


def _white_noise(seed: int, columns: Any, rows: Any) -> Floats:
    """Return the standard normal number of a `seed` at each of some places on the lattice."""
    from scipy.special import ndtri  # SciPy is slow to load, and most studies have no noise

    bits = _mixed(np.array([seed], np.int64).view(np.uint64))
    for index in (columns, rows):
        bits = _mixed(bits + index.view(np.uint64))
    return np.asarray(ndtri(((bits >> 12) + 0.5) / 2.0**52))


def _mixed(bits: Any) -> Any:
    """Hash unsigned integers as the generator SplitMix64 does, with each as its step's number."""
    bits = (bits + 1) * 0x9E3779B97F4A7C15
    bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9
    bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EB
    return bits ^ (bits >> 31)
