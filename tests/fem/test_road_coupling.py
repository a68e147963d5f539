"""The coupling of a road to the field converges at its designed order, on a growing habitat."""

import numpy as np
import pytest
import sympy

import epifem
from cases import ROOT, study

x, y, t, v, w = sympy.symbols("x y t v w")
RHO, END = 1 + t / 2 + sympy.sin(2 * t) / 5, 0.5
V = 2 + sympy.sin(3 * x + 2 * y + t) * sympy.exp(-t / 2)
W = 2 + sympy.cos(2 * x - t)


def manufactured():
    """Sources in physical coordinates make V and W exact. Exchange and diffusion are nonlinear."""

    def carried(u, *axes):
        return u.diff(t) + sum((axis * RHO.diff(t) / RHO * u).diff(axis) for axis in axes)

    def exactly(formula):
        return formula.subs({v: V, w: W}).subs(y, 0)

    flux, diffusion, nonlinear = exactly(0.3 * V.diff(y)), 0.5 + v * w / 10, v**2 / 4 - w
    along = carried(W, x) - (exactly(diffusion) * W.diff(x)).diff(x) - flux
    compartments = {
        "v": {
            "rate": str(carried(V, x, y) - 0.3 * (V.diff(x, 2) + V.diff(y, 2))),
            "diffusion": 0.3,
        },
        "w": {
            "on": "road",
            "rate": str(along + v - exactly(v)),
            "diffusion": str(diffusion),
            "exchange": {"v": str(flux + nonlinear - exactly(nonlinear))},
        },
    }
    exact = {"v": str(V), "w": str(W)}
    sections = {"boundary": {"all": exact}, "initial": exact, "growth": {"rho": str(RHO)}}
    return {"compartments": compartments, "roads": {"road": {"side": "bottom"}}} | sections


def road_error(cells, degree, folder):
    """The root mean square error of w at the nodes of its road."""
    script = folder / f"{cells}.geo"
    regular = f"Transfinite Curve{{1:4}} = {cells + 1}; Transfinite Surface{{1}};"
    script.write_text((ROOT / "meshes/rectangle.geo").read_text() + regular)
    settings = {"solver.degree": degree, "time.tolerance": 1e-9, "output.times": []}
    made = study(**manufactured(), domain={"file": script, "size": 1}, end=END, **settings)
    field = epifem.run(made).field("w")
    points = float(RHO.subs(t, END)) * field.function_space.tabulate_dof_coordinates()
    errors = field.x.array - sympy.lambdify(x, W.subs(t, END))(points[:, 0])
    return np.sqrt(np.mean(errors[np.abs(points[:, 1]) < 1e-9] ** 2))


@pytest.mark.parametrize(("degree", "cells", "order"), [(3, 6, 3), (1, 12, 2)])
def test_road_converges_at_its_order(degree, cells, order, tmp_path):
    coarse, fine = (road_error(count, degree, tmp_path) for count in (cells, 2 * cells))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.3)
