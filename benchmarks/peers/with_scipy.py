"""SciPy's BDF on the method of lines, with an exact sparse Jacobian. README.md has the settings."""

from typing import Any

import numpy as np
from cells import Cells, cells
from problems import Problem, serve
from scipy import sparse
from scipy.integrate import BDF
from scipy.sparse.linalg import splu


def laplacian(grid: Cells, is_fixed: bool) -> Any:
    """On the cells with land. A face is as open as the smaller of its cells is full."""
    is_land, land = grid.land > 0, grid.land[grid.land > 0]
    number = np.cumsum(is_land).reshape(is_land.shape) - 1
    faces: Any = sparse.csr_array((land.size, land.size))
    for one, other in (np.s_[1:, :], np.s_[:-1, :]), (np.s_[:, 1:], np.s_[:, :-1]):
        is_open = is_land[one] & is_land[other]
        i, j = number[one][is_open], number[other][is_open]
        faces += sparse.csr_array((np.minimum(land[i], land[j]), (i, j)), faces.shape)
    faces += faces.T
    loss = faces.sum(axis=1)
    if is_fixed:
        loss += 2 * (4 - loss)
    return sparse.diags_array(1 / (land * grid.h**2)) @ (faces - sparse.diags_array(loss))


def transport(problem: Problem, grid: Cells) -> Any:
    """Everything that is linear: diffusion, and then the road with its exchange."""
    field = sparse.kron(np.diag(problem.diffusion), laplacian(grid, problem.grows), "csr")
    field.eliminate_zeros()
    if not problem.road:
        return field
    (n, depth), (joining, leaving) = grid.land.shape, grid.exchange(problem)
    beside = sparse.eye_array(field.shape[0], format="csr")[-n * depth :: depth]
    slope = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n)) / grid.h
    road = -problem.road.diffusion * slope.T @ slope - leaving * sparse.eye_array(n)
    field -= joining / grid.h * beside.T @ beside
    blocks = [[field, leaving / grid.h * beside.T], [joining * beside, road]]
    return sparse.block_array(blocks, format="csr")


def solve(
    problem: Problem, n: int, rtol: float, atol: float, ordering: str = "MMD_AT_PLUS_A"
) -> dict[str, float]:
    grid = cells(problem, n)
    is_land, linear = grid.land > 0, transport(problem, grid)
    beta, first = grid.beta[is_land], grid.state[:, is_land]

    def field(y: Any) -> Any:
        return y[: first.size].reshape(first.shape)

    def reaction(t: float, u: Any) -> Any:
        return problem.rates(*u, problem.scales(t)[1] if problem.grows else beta)

    def rate(t: float, y: Any) -> Any:
        change = linear @ y
        change /= problem.scales(t)[0]
        for row, local in zip(field(change), reaction(t, field(y)), strict=True):
            row += local
        return change

    def jacobian(t: float, y: Any) -> Any:
        # A complex step gives derivatives that are exact to rounding.
        columns = [reaction(t, field(y) + 1e-30j * unit[:, None]) for unit in np.eye(len(first))]
        rows = zip(*columns, strict=True)
        local = sparse.block_array([[sparse.diags_array(1e30 * d.imag) for d in r] for r in rows])
        local.resize(linear.shape)
        return (linear / problem.scales(t)[0] + local).tocsc()

    start = np.pad(first.ravel(), (0, linear.shape[0] - first.size))
    stepper = BDF(rate, 0, start, problem.end, rtol=rtol, atol=atol, jac=jacobian)
    if ordering != "COLAMD":  # which is SciPy's own choice
        options = {"SymmetricMode": True}
        stepper.lu = lambda matrix: splu(matrix, ordering, diag_pivot_thresh=0, options=options)
    steps = 0
    while stepper.status == "running":
        if failure := stepper.step():
            raise SystemExit(failure)
        steps += 1
    grid.state[:, is_land] = field(stepper.y)
    return {"value": grid.total(problem, grid.state), "steps": steps, "nodes": first.shape[1]}


if __name__ == "__main__":
    serve(solve)
