"""py-pde's right-hand sides: one numba loop over the cells for reaction and diffusion together.

The loop along a row has no branch, so that it is vectorised; the row's two ends come after it.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import problems

_inline = numba.njit(inline="always", fastmath=True, error_model="numpy")
_kernel = numba.njit(cache=True, fastmath=True, error_model="numpy")
_rabies, _rabies_growing = _inline(problems.rabies), _inline(problems.rabies_growing)
_sis, _ross, _growth = _inline(problems.sis), _inline(problems.ross), _inline(problems.growth)


@numba.njit("float64[:, :, ::1](CPointer(float64), UniTuple(intp, 3))", cache=True)
def _array_at(pointer: Any, shape: tuple[int, int, int]) -> Any:
    return numba.carray(pointer, shape)


@_inline
def _contiguous(u: Any) -> Any:
    """The same values at the same indices, with no copy.

    py-pde passes a view without its ghost cells, on which the loop would be 3 times slower.
    """
    planes, rows, item = u.strides
    assert item == 8
    return _array_at(u.ctypes, (len(u), planes // rows, rows // item))


def _sweep(cell: Callable[..., None]) -> Any:
    """Calls `cell` everywhere, with its four neighbours. Beyond an edge, that is itself."""
    cell = _inline(cell)

    def sweep(view: Any, depth: int, given: Any) -> Any:
        u, out = _contiguous(view), np.empty(view.shape)
        for i in range(view.shape[1]):
            west, east = max(i - 1, 0), min(i + 1, view.shape[1] - 1)
            for j in range(depth - 2):
                cell(u, out, (i, j + 1, west, east, j, j + 2), given)
            cell(u, out, (i, 0, west, east, 0, 1), given)
            cell(u, out, (i, depth - 1, west, east, depth - 2, depth - 1), given)
        return out

    return _inline(sweep)


@_inline
def _stencil(u: Any, k: int, at: Any) -> float:
    i, j, west, east, south, north = at
    return u[k, west, j] + u[k, east, j] + u[k, i, south] + u[k, i, north] - 4 * u[k, i, j]


@_inline
def _coastal_stencil(u: Any, k: int, at: Any, faces: Any) -> float:
    i, j, west, east, south, north = at
    return (
        faces[0, i, j] * (u[k, west, j] - u[k, i, j])
        + faces[1, i, j] * (u[k, east, j] - u[k, i, j])
        + faces[2, i, j] * (u[k, i, south] - u[k, i, j])
        + faces[3, i, j] * (u[k, i, north] - u[k, i, j])
    )


@_sweep
def _w1(u: Any, out: Any, at: Any, given: Any) -> None:
    i, j = at[:2]
    a, b, c = _rabies_growing(u[0, i, j], u[1, i, j], u[2, i, j], given[1])
    out[0, i, j], out[1, i, j], out[2, i, j] = a, b, c + given[0] * _stencil(u, 2, at)


@_sweep
def _w2(u: Any, out: Any, at: Any, d: Any) -> None:
    i, j = at[:2]
    a, b, c = _rabies(u[0, i, j], u[1, i, j], u[2, i, j], 0)
    out[0, i, j], out[1, i, j], out[2, i, j] = a, b, c + d[2] * _stencil(u, 2, at)


@_sweep
def _patches(u: Any, out: Any, at: Any, given: Any) -> None:
    (i, j), (d, beta) = at[:2], given
    a, b = _sis(u[0, i, j], u[1, i, j], beta[i, j])
    out[0, i, j], out[1, i, j] = a + d[0] * _stencil(u, 0, at), b + d[1] * _stencil(u, 1, at)


@_sweep
def _park(u: Any, out: Any, at: Any, given: Any) -> None:
    (i, j), (d, beta, faces) = at[:2], given
    a, b = _sis(u[0, i, j], u[1, i, j], beta[i, j])
    a += d[0] * _coastal_stencil(u, 0, at, faces)
    b += d[1] * _coastal_stencil(u, 1, at, faces)
    out[0, i, j], out[1, i, j] = a, b


@_sweep
def _field(u: Any, out: Any, at: Any, d: Any) -> None:
    i, j = at[:2]
    a, b = _ross(u[0, i, j], u[1, i, j], 0)
    out[0, i, j], out[1, i, j] = a + d[0] * _stencil(u, 0, at), b + d[1] * _stencil(u, 1, at)


# In all of these, d holds each compartment's diffusion over h².
@_kernel
def w1(u: Any, t: float, d: Any) -> Any:
    area, dilution = _growth(t)
    out = _w1(u, u.shape[2], (d[2] / area, dilution))
    for edge in (0, -1):
        for k in range(u.shape[1]):
            out[2, edge, k] -= 2 * d[2] / area * u[2, edge, k]
            out[2, k, edge] -= 2 * d[2] / area * u[2, k, edge]
    return out


@_kernel
def w2(u: Any, t: float, d: Any) -> Any:
    return _w2(u, u.shape[2], d)


@_kernel
def sis(u: Any, t: float, d: Any, beta: Any) -> Any:
    return _patches(u, u.shape[2], (d, beta))


@_kernel
def zion(u: Any, t: float, d: Any, beta: Any, faces: Any) -> Any:
    return _park(u, u.shape[2], (d, beta, faces))


@_kernel
def ross(u: Any, t: float, d: Any, along: float, joining: float, leaving: float, h: float) -> Any:
    """py-pde cannot join a line to a plane, so the road lives in a spare last row of the grid."""
    n, last = u.shape[1], u.shape[2] - 1
    out, w = _field(u, last, d), u[1, :, last]
    for i in range(n):
        flux = joining * u[1, i, 0] - leaving * w[i]
        out[1, i, 0] -= flux / h
        out[1, i, last] = flux + along * (w[max(i - 1, 0)] + w[min(i + 1, n - 1)] - 2 * w[i])
        out[0, i, last] = 0
    return out
