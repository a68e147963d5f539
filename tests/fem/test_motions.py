"""The equations on land that moves unevenly: their order, their Jacobian, and what they conserve.

The sources of the manufactured solutions are derived here by SymPy, from the physical equations.
"""

import numpy as np
import pytest
import sympy

import epifem
from cases import DISC, INTERVAL, ROOT, SQUARE, network, sized, study, with_road
from systems import system_of

X, Y, t = sympy.symbols("x_ref y_ref t")
END = 0.5
# It shears, and stretches each place differently.
POSITION = sympy.Matrix([X + t * (Y / 2 + X**2 / 3), Y + t * (X * Y / 2 - X / 4)])
F = POSITION.jacobian([X, Y])
J = F.det()
SHEAR = {"map": [str(x) for x in POSITION]}
NORMALS = {"left": (-1, 0), "right": (1, 0), "bottom": (0, -1), "top": (0, 1)}
EXACT = 2 + sympy.sin(3 * X + 2 * Y + t) * sympy.exp(-t / 2)
ON_ROAD = 1 + sympy.cos(2 * X - t) / 2
DIFFUSION = 0.2 + POSITION[0] ** 2 / 10


def gradient(u):
    return F.adjugate().T * sympy.Matrix([u.diff(X), u.diff(Y)]) / J


def source(flux):
    """What makes EXACT obey the conservation law with a physical `flux`, on moving land."""
    divergence = gradient(flux[0])[0] + gradient(flux[1])[1]
    return (J * EXACT).diff(t) / J + divergence


def through(side, flux):
    normal = F.adjugate().T * sympy.Matrix(NORMALS[side])
    return flux.dot(normal) / sympy.sqrt(normal.dot(normal))


def manufactured(term):
    velocity = sympy.Matrix([0, 0] if term in ("diffusion", "road") else [0.7, -POSITION[0]])
    flux = velocity * EXACT - DIFFUSION * gradient(EXACT)
    compartments = {"u": {"rate": str(source(flux)), "diffusion": "0.2 + x^2/10"}}
    boundary = {"all": {"u": str(EXACT)}}
    sections = {"initial": {"u": str(EXACT)}}
    if any(velocity):
        compartments["u"]["velocity"] = [0.7, "-x"]
    if term == "outflow":
        boundary = {s: {"u": {"outflow": f"{through(s, flux)} + u - ({EXACT})"}} for s in NORMALS}
    if term == "road":
        stretch = sympy.sqrt(F[:, 0].dot(F[:, 0]))
        onto_road = through("bottom", flux)
        along = (ON_ROAD.diff(X) / stretch).diff(X)
        gain = ((stretch * ON_ROAD).diff(t) - along) / stretch - onto_road
        exchange = {"u": f"{onto_road} + u - w - ({EXACT - ON_ROAD})"}
        compartments["w"] = {"on": "road", "diffusion": 1, "rate": str(gain), "exchange": exchange}
        boundary = {
            "left": {"u": str(EXACT), "w": str(ON_ROAD)},
            "right": {"u": str(EXACT), "w": {"outflow": str(-ON_ROAD.diff(X) / stretch)}},
            "top": {"u": str(EXACT)},
        }
        sections = {
            "roads": {"road": {"side": "bottom"}},
            "initial": {"u": str(EXACT), "w": str(ON_ROAD)},
        }
    sections |= {"growth": SHEAR, "boundary": boundary, "output": {"times": []}}
    return compartments, sections


def order_in_space(term, degree, cells, tmp_path):
    compartments, sections = manufactured(term)
    exact, errors = sympy.lambdify((X, Y), EXACT.subs(t, END)), []
    for count in (cells, 2 * cells):
        script = tmp_path / f"{count}.geo"
        regular = f"Transfinite Curve{{1:4}} = {count + 1}; Transfinite Surface{{1}};"
        script.write_text((ROOT / "meshes/rectangle.geo").read_text() + regular)
        settings = {"solver.degree": degree, "time.tolerance": 1e-9 if degree == 3 else 1e-7}
        made = study(compartments, {"file": script, "size": 1}, END, **sections, **settings)
        field = epifem.run(made).field("u")
        points = field.function_space.tabulate_dof_coordinates()
        errors.append(np.sqrt(np.mean((field.x.array - exact(points[:, 0], points[:, 1])) ** 2)))
    return np.log2(errors[0] / errors[1])


@pytest.mark.slow
@pytest.mark.parametrize("term", ["diffusion", "drift", "outflow", "road"])
def test_cubic_triangles_keep_their_order_under_a_shearing_map(term, tmp_path):
    # As on land at rest, the nodes of an edge are a rule of second order.
    lowest, highest = (2.3, 3.0) if term in ("outflow", "road") else (3.7, 4.5)
    assert lowest < order_in_space(term, 3, 6, tmp_path) < highest


@pytest.mark.parametrize("term", ["diffusion", "drift", "outflow", "road"])
def test_linear_elements_keep_their_order_under_a_shearing_map(term, tmp_path):
    assert 1.8 < order_in_space(term, 1, 10, tmp_path) < 2.3


PLANAR_MOTIONS = {
    "directions": {"rho": ["1 + t", "exp(-t/2)"], "center": [0.3, 0.1]},
    "map": SHEAR,
    "driven": {"rate": "mean(v^2)/3 - total(x*v)/(4*rho^2) + sin(t)"},
}
LINEAR_MOTIONS = {
    "map": {"map": ["x_ref + t*sin(3*x_ref)/4"]},
    "driven": {"rate": "mean((v - mean(v))^2) + v/2 - x/3", "center": [0.3]},
}


def moving(domain, motion):
    dimension = 1 if domain is INTERVAL else 2
    drifting = {"diffusion": "0.1 + v/10", "velocity": ["sin(3*x + t)", "x*v"][:dimension]}
    compartments = {"u": drifting, "v": {"diffusion": 0.2}}
    initial = {"u": "1 + cos(3*x)/2", "v": "1 + x/2"}
    return study(compartments, sized(domain, 0.5), growth=motion, initial=initial)


STUDIES = {
    **{f"{name} on a line": moving(INTERVAL, motion) for name, motion in LINEAR_MOTIONS.items()},
    **{f"{name} on a disc": moving(DISC, motion) for name, motion in PLANAR_MOTIONS.items()},
    **{
        f"{name} with roads": network(growth=motion, **{"compartments.w.diffusion": "1 + x_ref"})
        for name, motion in PLANAR_MOTIONS.items()
    },
}


@pytest.mark.parametrize("name", STUDIES)
def test_every_motion_conserves_the_total(name):
    result = epifem.run(STUDIES[name])
    totals = sum(result.history.totals.values())
    assert result.history.rho[-1] > 1.02
    assert np.abs(totals / totals[0] - 1).max() < 1e-10


@pytest.mark.parametrize("name", STUDIES)
def test_jacobian_is_the_derivative_under_every_motion(name):
    other = "w" if "roads" in name else "u"
    boundary = {"all": {"v": {"outflow": "v^2"}, other: {"outflow": f"v*{other}"}}}
    if "disc" not in name:
        boundary["left"] = {"v": "1 + t"}
    made = STUDIES[name].with_values({"boundary": boundary, "compartments.v.rate": "x*v*(rho - v)"})
    random = np.random.default_rng(1)
    with system_of(made) as system:
        amounts = system.amounts(0.7, random.uniform(1, 1.3, system.shape))
        change, probe = random.normal(size=(2, system.size)) * ~system.is_fixed.ravel()
        if "roads" in name:  # along which ρ is interpolated, and so must be as even as it really is
            for values in (amounts, change):
                system.rows(values)[system.is_hidden] = system.rows(values)[system.is_hidden, :1]
        ahead, behind = (system.rate(0.7, amounts + step * change) for step in (1e-5, -1e-5))
        product, transposed = np.zeros((2, system.size))
        jacobian = system.linearise(0.7, amounts)
        jacobian.add_product(change, product)
        jacobian.add_product(probe, transposed, transposed=True)
    expected = (ahead - behind) / 2e-5
    assert product == pytest.approx(expected, rel=1e-6, abs=1e-7 * np.abs(expected).max())
    assert probe @ product == pytest.approx(transposed @ change, rel=1e-11)


def test_free_outflow_leaves_a_sheared_habitat_as_its_wind_does():
    """With b = (x, y), div b = 2, so a density that is even stays so if it leaves freely."""
    compartments = {"u": {"diffusion": 0.3, "velocity": ["x", "y"]}}
    growth = {"map": ["x_ref + t*y_ref", "y_ref*(1 + t)"]}
    boundary = {"all": {"u": {"outflow": "free"}}}
    made = study(
        compartments, sized(SQUARE, 0.5), growth=growth, boundary=boundary, initial={"u": 1}
    )
    assert epifem.run(made).totals["u"] == pytest.approx(np.exp(-2), rel=1e-5)


def test_each_direction_stretches_a_slanting_road_by_its_own_share():
    place = {"lines": [[[0, 0], [1, 1]]]}
    still = {"diffusion": 0, "exchange": False}
    made = with_road(sized(SQUARE, 0.5), place, growth={"rho": ["1 + 2*t", "1 + 3*t"]})
    settings = {"compartments.w": still, "initial.w": 1, "output.probes.p": [0.5, 0.5]}
    result = epifem.run(made.with_values(settings))
    assert result.probes["p"]["w"] == pytest.approx(np.sqrt(2) / 5)
