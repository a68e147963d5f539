"""W1's R0 as the DOLFINx and SLEPc tutorials would find it: the eigenvalue of F x = R0 V x."""

import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from problems import Problem, serve
from slepc4py import SLEPc
from with_dolfinx import JIT, rectangle


def solve(problem: Problem, n: int, degree: int, package: str = "umfpack") -> dict[str, float]:
    domain = rectangle(problem, n)
    lagrange = element("Lagrange", domain.basix_cell(), degree)
    space = fem.functionspace(domain, mixed_element([lagrange, lagrange]))
    (E, rabid), (p, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    domain.topology.create_connectivity(1, 2)
    facets = mesh.exterior_facet_indices(domain.topology)
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(space.sub(1), 1, facets), space.sub(1))]

    infection = 80 * rabid * p * ufl.dx
    transition = (1.05 * E * p + (1.01 * rabid - 0.05 * E) * q) * ufl.dx
    transition += ufl.inner(ufl.grad(rabid), ufl.grad(q)) / 16 * ufl.dx
    F = assemble_matrix(fem.form(infection, jit_options=JIT), bcs=bcs, diag=0.0)
    V = assemble_matrix(fem.form(transition, jit_options=JIT), bcs=bcs)
    F.assemble()
    V.assemble()

    eps = SLEPc.EPS().create(domain.comm)
    eps.setOperators(F, V)
    eps.setProblemType(SLEPc.EPS.ProblemType.GNHEP)
    eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
    eps.setDimensions(1, 8)
    eps.setTolerances(1e-6)
    factors = eps.getST().getKSP().getPC()
    factors.setType("lu")
    factors.setFactorSolverType(package)
    eps.setFromOptions()
    eps.solve()
    return {"value": eps.getEigenvalue(0).real, "nodes": domain.geometry.x.shape[0]}


if __name__ == "__main__":
    serve(solve)
