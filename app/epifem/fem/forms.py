"""The weak forms on the reference habitat.

With x = ρ(t) y, the amount U = ρⁿ u of a density u obeys, for every test function v,

    (U_t, v) = − (D/ρ² ∇U, ∇v) + (b/ρ U, ∇v) − ρⁿ/ρ ⟨q, v⟩ + ρⁿ (f, v)

where q is the outflow and f the rate. Stepping U absorbs the dilution −n ρ'/ρ u. The nodes are a
quadrature rule, so the terms without a gradient need only the weights of the nodes.
"""

from ufl import Argument, Form, Measure, grad, inner
from ufl.core.expr import Expr


def weight(v: Argument, factor: Expr | float, measure: Measure) -> Form:
    """Each node's weight in an integral over the habitat or over a part of its boundary."""
    return factor * v * measure


def diffusion(u: Argument, v: Argument, coefficient: Expr, rho: Expr, dx: Measure) -> Form:
    """Diffusion: each gradient carries 1/ρ."""
    return -coefficient / rho**2 * inner(grad(u), grad(v)) * dx


def drift(u: Argument, v: Argument, velocity: Expr, rho: Expr, dx: Measure) -> Form:
    """Drift, in the form that conserves the total."""
    return u / rho * inner(velocity, grad(v)) * dx


def feedback(
    u: Argument,
    v: Argument,
    moved: Expr,
    d_diffusion: Expr,
    d_velocity: Expr,
    rho: Expr,
    dx: Measure,
) -> Form:
    """The change in the movement of the density `moved`, when its D and b depend on u."""
    return drift(u, v, d_velocity * moved - d_diffusion / rho * grad(moved), rho, dx)
