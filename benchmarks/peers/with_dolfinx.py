"""DOLFINx as its tutorials use it: a mixed space, Crank-Nicolson steps and Newton's method."""

from itertools import pairwise
from typing import Any

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from mpi4py import MPI
from problems import Problem, serve

JIT = {"cffi_extra_compile_args": ["-O3", "-march=native", "-ffast-math"]}
LINEAR: dict[str, dict[str, Any]] = {
    "mumps": {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
    "ilu": {"ksp_type": "gmres", "pc_type": "ilu", "ksp_rtol": 1e-6},
    "jacobi": {"ksp_type": "gmres", "pc_type": "jacobi", "ksp_rtol": 1e-6},
}


def rectangle(problem: Problem, n: int) -> Any:
    assert problem.box
    counts = [n, round(n * problem.box[1] / problem.box[0])]
    return mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), problem.box], counts)


def on_park(n: int, degree: int) -> tuple[Any, Any]:
    """The mesh, and β as the raster's mean over a square that is as large as a node's share."""
    import gmsh
    import shapely
    from dolfinx.io.gmsh import model_to_mesh
    from park import read_park
    from scipy.ndimage import map_coordinates, uniform_filter

    park = read_park()
    h, pixel = np.ptp(park.x) / n, np.diff(park.x[:2]).item()
    ring = shapely.Polygon(park.outline).simplify(h / 20).exterior.coords[:-1]
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMax", h)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    geo = gmsh.model.geo
    corners = [geo.addPoint(x, y, 0, h) for x, y in ring]
    sides = [geo.addLine(corners[k - 1], corner) for k, corner in enumerate(corners)]
    surface = geo.addPlaneSurface([geo.addCurveLoop(sides)])
    geo.synchronize()
    gmsh.model.addPhysicalGroup(2, [surface])
    gmsh.model.mesh.generate(2)
    domain = model_to_mesh(gmsh.model, MPI.COMM_WORLD, 0, gdim=2).mesh
    smooth = uniform_filter(park.beta, max(1, 2 * round(h / degree / pixel / 2) + 1))

    def sample(x: Any) -> Any:
        places = [np.interp(x[k], e, np.arange(len(e))) for k, e in enumerate((park.x, park.y))]
        return map_coordinates(smooth, np.array(places) - 0.5, order=1, mode="nearest")

    return domain, sample


def solve(
    problem: Problem,
    n: int,
    degree: int,
    steps: int,
    linear: str,
    lag: int = 20,
    end: float | None = None,
) -> dict[str, float]:
    """A Jacobian, with its factors, serves for `lag` of Newton's iterations."""
    if problem.box:
        domain = rectangle(problem, n)
        sample = problem.beta and (lambda x: problem.beta(x[0], x[1]))  # type: ignore[misc]
    else:
        domain, sample = on_park(n, degree)
    count, lagrange = len(problem.diffusion), element("Lagrange", domain.basix_cell(), degree)
    V = fem.functionspace(domain, mixed_element([lagrange] * (count + bool(problem.road))))
    u, old, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    for k in range(count):
        u.sub(k).interpolate(lambda x, k=k: problem.initial(x[0], x[1])[k])
    beta = fem.Function(fem.functionspace(domain, lagrange))
    if sample:
        beta.interpolate(sample)

    dt, area, dilution = (fem.Constant(domain, 1.0) for _ in range(3))
    dx = ufl.dx(metadata={"quadrature_degree": 2 * degree})
    mid = (u + old) / 2
    rates = problem.rates(*(mid[k] for k in range(count)), dilution if problem.grows else beta)
    F = 0
    for k, (rate, diffusion) in enumerate(zip(rates, problem.diffusion, strict=True)):
        F += ((u[k] - old[k]) / dt - rate) * v[k] * dx
        if diffusion:
            F += diffusion / area * ufl.inner(ufl.grad(mid[k]), ufl.grad(v[k])) * dx

    bcs, last = [], V.sub(V.num_sub_spaces - 1)
    domain.topology.create_connectivity(1, 2)
    if problem.grows:
        around = fem.locate_dofs_topological(last, 1, mesh.exterior_facet_indices(domain.topology))
        bcs = [fem.dirichletbc(0.0, around, last)]
    if road := problem.road:  # it is one more field, held at zero off the road
        facets = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[1], 0))
        ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 1, facets, 1))(1)
        flux = road.joining * mid[1] - road.leaving * mid[2]
        F += ((u[2] - old[2]) / dt * v[2] + flux * (v[1] - v[2])) * ds
        F += road.diffusion * mid[2].dx(0) * v[2].dx(0) * ds
        off = np.setdiff1d(last.dofmap.list, fem.locate_dofs_topological(last, 1, facets))
        bcs = [fem.dirichletbc(0.0, off.astype(np.int32), last)]

    newton = NonlinearProblem(
        F,
        u,
        bcs=bcs,
        jit_options=JIT,
        petsc_options_prefix="step_",
        petsc_options={
            "snes_linesearch_type": "none",
            "snes_rtol": 1e-4,
            "snes_lag_jacobian": lag,
            "snes_lag_jacobian_persists": True,
            "snes_error_if_not_converged": True,
            **LINEAR[linear],
        },
    )
    # W1 changes fastest at its start, so there the steps are short.
    times = (end or problem.end) * np.linspace(0, 1, steps + 1) ** (2 if problem.grows else 1)
    for before, after in pairwise(times):
        change = (u.x.array - old.x.array) * (after - before) / dt.value if before else 0
        dt.value = after - before
        area.value, dilution.value = problem.scales((before + after) / 2)
        old.x.array[:] = u.x.array
        u.x.array[:] += change
        newton.solve()
    total = fem.assemble_scalar(fem.form(u[problem.counted % count] * dx, jit_options=JIT))
    value = total * problem.scales(times[-1])[0]
    return {"value": value, "steps": steps, "nodes": beta.x.array.size}


if __name__ == "__main__":
    serve(solve)
