"""The commands on habitats that grow unevenly, are driven by their population, or never stop."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import epifem
from cases import DISC, INTERVAL, SQUARE, assert_matches, logistic_infection, sized, study

HOSTILE = {"all": {"I": 0}}
RISE = "(1 - exp(-t))"


def test_each_direction_has_its_own_share_in_r0_and_its_sensitivity():
    made = logistic_infection(SQUARE, boundary=HOSTILE).with_values(
        {"parameters.a": 2, "growth.rho": [f"1 + a*{RISE}", f"1 + {RISE}"]}
    )
    result = epifem.r0(made, sensitivity=True)
    removal = 0.5 + 0.1 * math.pi**2 * (1 / 9 + 1 / 4)
    assert_matches(result.r0, (2 / removal, 0), result)
    assert_matches(result.sensitivity["a"], (2 / removal**2 * 0.2 * math.pi**2 / 27, 0), result)


def test_formulas_know_the_factor_of_each_direction():
    integrals = {"a": "rho_x", "b": "rho_y", "c": "rho^2", "inside": "u*x > 0.1"}
    growth = {"rho": ["1 + t", "1 + 2*t"], "center": [1, 0]}
    made = study(
        {"u": {}}, SQUARE, growth=growth, initial={"u": 6}, output={"integrals": integrals}
    )
    result = epifem.run(made)
    assert result.integrals == pytest.approx({"a": 12, "b": 18, "c": 36, "inside": 2.7}, rel=1e-4)
    expected = {"measure": 6, "x_min": -1, "x_max": 1, "y_min": 0, "y_max": 3}
    assert result.habitat == pytest.approx(expected)


def test_long_run_under_a_map_is_that_of_the_shape_it_ends_in():
    """The map takes the unit square to the rectangle [0, 2] × [0, 1], though not evenly."""
    position = [f"x_ref + {RISE}*x_ref^2", f"y_ref + {RISE}*x_ref*sin(pi*y_ref)/5"]
    made = logistic_infection(SQUARE, boundary=HOSTILE, growth={"map": position})
    result = epifem.r0(made)
    assert_matches(result.r0, (2 / (0.5 + 0.125 * math.pi**2), 0), result)
    critical = epifem.critical(made.with_values({"domain.size": 0.25}), "beta", (1, 3))
    assert critical.value == pytest.approx(0.5 + 0.125 * math.pi**2, rel=1e-4)
    closed = epifem.steady(made.with_values({"boundary": False}))
    assert_matches(closed.totals["I"], (1.5, 0), closed)
    assert closed.habitat["x_max"] == pytest.approx(2)


def test_periodic_map_that_only_shuffles_the_land_dilutes_nobody_on_average():
    growth = {"map": ["x_ref + 0.2*sin(2*pi*t)*x_ref*(1 - x_ref)"]}
    made = logistic_infection(growth=growth, **{"time.period": 1})
    result = epifem.r0(made, sensitivity=True)
    assert_matches(result.r0, (4, 0), result)
    assert result.sensitivity == pytest.approx({"beta": 2, "gamma": -8}, rel=1e-3)


def test_map_with_a_kink_stretches_one_half_alone():
    growth = {"map": ["x_ref + t*max(x_ref - 0.4, 0)"]}
    probes = {"probes": {"a": [0.2], "b": [0.8]}}
    result = epifem.run(study({"u": {}}, growth=growth, initial={"u": 1}, output=probes))
    assert (result.probes["a"]["u"], result.probes["b"]["u"]) == pytest.approx((1, 0.5))
    assert result.habitat["measure"] == pytest.approx(1.6)


def crowded(domain=INTERVAL, **sections):
    """SIS hosts that make their habitat grow while they are denser than 1/k, and are conserved."""
    compartments = {
        "S": {"rate": "-beta*S*I + I", "diffusion": 0.1},
        "I": {"rate": "beta*S*I - I", "new_infections": "beta*S*I", "diffusion": 0.05},
    }
    keys = {
        "parameters": {"beta": 3, "k": 2},
        "growth": {"rate": "k*mean(S + I/2) - 1"},
        "initial": {"S": 1},
    }
    return study(compartments, domain, **keys | sections)


@pytest.mark.parametrize(("domain", "n"), [(INTERVAL, 1), (SQUARE, 2)])
def test_driven_size_is_part_of_the_disease_free_and_the_endemic_state(domain, n):
    made = crowded(domain)
    result = epifem.r0(made, sensitivity=True)
    assert_matches(result.r0, (1.5, 0), result)
    assert result.sensitivity == pytest.approx({"beta": 0.5, "k": -0.75}, rel=1e-3)
    steady = epifem.steady(made)
    assert_matches(steady.habitat["measure"], (1.5, 0), steady)  # S = 1/3 and I = 1/3
    assert steady.totals == pytest.approx({"S": 0.5, "I": 0.5}, rel=1e-3)
    # The longest wave is the slowest change. It leaves the mean alone, and so the habitat too.
    k = math.pi / 1.5 ** (1 / n)
    slopes = np.array([[-1 - 0.1 * k**2, 0], [1, -0.05 * k**2]])
    assert steady.eigenvalue[0] == pytest.approx(np.linalg.eigvals(slopes).max(), rel=1e-4)
    assert steady.stable
    assert not steady.warnings


def test_driven_growth_is_frozen_in_the_shape_that_a_run_reaches():
    def rate(t, y):
        infected, rho = y  # the total of the infected, of a total of 1
        density = (1 - infected) / rho
        return [(3 * density - 1) * infected, rho * (2 * (density + infected / rho / 2) - 1)]

    _, rho = solve_ivp(rate, (0, 0.7), [0.4, 1], rtol=1e-10, atol=1e-12).y[:, -1]
    made = crowded(initial={"S": 0.6, "I": 0.4})
    assert_matches((result := epifem.r0(made, at=0.7)).r0, (3 * 0.6 / rho, 0), result)
    assert epifem.steady(made, at=0.7).habitat["measure"] == pytest.approx(rho, rel=1e-4)
    assert epifem.r0(made, at=0).r0 == pytest.approx(1.8)


def test_seasons_and_culls_give_a_driven_habitat_an_orbit():
    made = study(
        {"u": {"rate": "u*(1 - u)", "diffusion": 1}},
        growth={"rate": "mean(u) - 0.5 - 0.3*sin(2*pi*t) - log(rho)"},
        events=[{"every": 1, "set": {"u": "u/(1 + u)"}}],
        initial={"u": 1},
        time={"period": 1},
    )

    def period(state):
        def rate(t, y):
            growth = y[0] - 0.5 - 0.3 * math.sin(2 * math.pi * t) - math.log(y[1])
            return [y[0] * (1 - y[0] - growth), y[1] * growth]

        u, rho = solve_ivp(rate, (0, 1), state, rtol=1e-11, atol=1e-13).y[:, -1]
        return np.array([u / (1 + u), rho])

    state = np.ones(2)
    for _ in range(60):
        state = period(state)
    monodromy = np.array([(period(state + step) - state) / 1e-6 for step in 1e-6 * np.eye(2)])
    result = epifem.steady(made)
    assert_matches(result.totals["u"], (state.prod(), 0), result)
    assert_matches(result.habitat["measure"], (state[1], 0), result)
    largest = np.abs(np.linalg.eigvals(monodromy)).max()
    assert math.hypot(*result.multiplier) == pytest.approx(largest, rel=1e-2)


def test_local_rate_that_depends_on_place_alone_is_a_map():
    """With ρ'/ρ = x_ref, the land is at (exp(t x_ref) − 1)/t."""
    sections = {"boundary": HOSTILE, "initial": {"I": "x*(1 - x)"}, "output.probes.p": [0.5]}
    driven = logistic_infection(growth={"rate": "x_ref"}, **sections)
    mapped = driven.with_values({"growth.map": ["x_ref + t*(exp(x_ref) - 1 - x_ref)"]})
    run = epifem.run(driven)
    assert_matches(run.habitat["x_max"], (math.e - 1, 0), run)
    frozen = epifem.r0(driven, at=1)
    assert_matches(frozen.r0, (2 / (0.5 + 0.1 * (math.pi / (math.e - 1)) ** 2), 0), frozen)
    assert epifem.r0(mapped, at=1).r0 == pytest.approx(frozen.r0, rel=1e-4)


@pytest.mark.slow
def test_line_that_each_density_stretches_comes_to_rest():
    made = crowded(growth={"rate": "k*S - 1"}, initial={"S": "1 + x"})
    result = epifem.r0(made)
    assert_matches(result.r0, (1.5, 0), result)
    state = epifem.steady(made, disease_free=True)
    assert_matches(state.habitat["measure"], (3, 0), state)


def endless(rho, domain=INTERVAL, **sections):
    compartments = {
        "S": {"rate": "1 - S/2 - beta*S*I", "diffusion": 1},
        "I": {"rate": "beta*S*I - I", "new_infections": "beta*S*I", "diffusion": 1},
    }
    keys = {"parameters": {"beta": 2}, "growth": {"rho": rho}, "boundary": HOSTILE}
    return study(compartments, domain, **keys | sections)


@pytest.mark.parametrize(
    ("rho", "domain", "dilution"),
    [
        ("exp(t/4)", INTERVAL, 0.25),
        ("cosh(t/4)", DISC, 0.5),
        ("1 + t", INTERVAL, 0),
        (["exp(t/10)", "sqrt(1 + t)"], SQUARE, 0.1),
    ],
)
def test_growth_without_bound_keeps_only_its_dilution(rho, domain, dilution):
    made = endless(rho, domain)
    result = epifem.r0(made, sensitivity=True)
    expected = 2 / (0.5 + dilution) / (1 + dilution)
    assert_matches(result.r0, (expected, 0), result)
    assert result.sensitivity["beta"] == pytest.approx(expected / 2, rel=1e-4)
    assert (
        f"without bound, where movement has faded and growth dilutes at the rate {dilution:g}"
        in (result.verdict)
    )
    assert epifem.critical(made, "beta", (0.1, 3)).value == pytest.approx(2 / expected, rel=1e-3)


def test_closed_population_is_diluted_to_nothing_however_slowly_its_habitat_grows():
    made = endless("1 + t", initial={"S": 1}, **{"compartments.S.rate": "-beta*S*I"})
    assert epifem.r0(made).r0 < 1e-6


def test_endless_growth_takes_a_physical_coefficient_far_away_and_says_so():
    result = epifem.r0(endless("exp(t/4)", **{"parameters.beta": "2 + exp(-x)"}))
    assert result.r0 == pytest.approx(2 / 0.75 / 1.25, rel=1e-6)
    assert "takes its value far from the centre" in result.warnings[0]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"parameters.beta": "2 + sin(x)"}, "has no limit"),
        ({"growth.rho": "exp(t^2)"}, "at a relative rate that has no limit"),
        ({"compartments.I.velocity": [1]}, "carries I to the boundary"),
        ({"compartments.I.diffusion": "rho^2"}, "diffusion does not fade"),
        ({"boundary.all.I": {"outflow": "-I"}}, "lets the infected in"),
        ({"boundary.all.I": {"outflow": "-I*t/(1 + t)"}}, "lets the infected in"),
        ({"boundary.all.I": 1}, "lets the infected in"),
        ({"compartments.I.diffusion": "where(x_ref < 0.5, rho^2, 0)"}, "diffusion does not fade"),
        (
            {"domain": SQUARE, "growth.rho": ["1 + t", "sqrt(1 + t)"]}
            | {"compartments.I.diffusion": "rho_y^2"},
            "diffusion does not fade",
        ),
    ],
)
def test_endless_growth_without_a_limit_is_refused(settings, words):
    with pytest.raises(epifem.StudyError, match=words):
        epifem.r0(endless("exp(t/4)").with_values(settings))


def test_endless_growth_warns_of_hosts_at_a_wall_and_has_no_slope_where_it_begins():
    supplied = endless("1 + log(1 + t)", **{"boundary.all.S": 4})
    assert "boundary.all.S changes the hosts only near" in epifem.r0(supplied).warnings[0]
    still = endless("1 + k*t", parameters={"beta": 2, "k": 0})
    assert epifem.r0(still, sensitivity=True).sensitivity["k"] is None


def test_endless_growth_has_no_steady_state():
    with pytest.raises(epifem.StudyError, match="does not settle to a final size"):
        epifem.steady(endless("exp(t/4)"))


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (
            {"growth.map": ["x_ref - t*x_ref^2", "y_ref"]},
            "folds the land at t = 0.5, near x_ref = 1",
        ),
        ({"growth.map": ["2*x_ref", "y_ref"]}, "must leave the land in place"),
        ({"growth.map": ["x_ref + t*(x_ref > 0.3)", "y_ref"]}, "tears the land .* x_ref = 0.3"),
        ({"growth.map": ["x + t", "y_ref"]}, 'growth.map depends on "x"'),
        ({"growth.map": ["x_ref"]}, "growth.map has 1 component"),
        ({"growth": {"map": ["x_ref", "y_ref"], "center": [0, 0]}}, "does not apply to a `map`"),
        ({"growth": {"rho": 1, "rate": 0}}, "growth.rate cannot be used with `rho`"),
        ({"growth": {"center": [0, 0]}}, "growth has no `rho`, `map` or `rate`"),
        ({"growth.rho": ["1", "2 + t"]}, "growth.rho is 2 at t = 0"),
        ({"growth.rho": ["1", "1 - 2*t"]}, "growth.rho is .* but must stay positive"),
        ({"growth.rho": ["1", "1", "1"]}, "growth.rho has 3 components"),
        ({"growth.rate": "I"}, "growth.rate varies from place to place"),
        ({"growth.rate": 1, "boundary.left.I": "y"}, "boundary.left.I uses x, y or rho"),
        ({"growth.rho": "mean(t)"}, r'growth.rho depends on "mean\(\)"'),
        (
            {"growth.rate": 1, "output.front": {"compartment": "I", "level": 0.1}},
            "output.front cannot be tracked",
        ),
        (
            {"growth.rho": ["1", "1 + t"], "layers.p.points": [[0, 0]], "beta": "distance(p)"},
            r"uses distance\(\), which uneven growth",
        ),
    ],
)
def test_faulty_motion_is_refused_by_its_key(settings, words):
    with pytest.raises(epifem.StudyError, match=words):
        epifem.run(logistic_infection(sized(SQUARE, 0.5)).with_values(settings))


def test_local_growth_needs_its_centre_on_the_line():
    made = logistic_infection({"shape": "interval", "x": [1, 2]}, growth={"rate": "I"})
    with pytest.raises(epifem.StudyError, match=r"growth.center .* outside the habitat"):
        epifem.run(made)


@pytest.mark.parametrize("growth", [{"rate": 0}, {"map": ["x_ref"]}])
def test_speed_refuses_a_motion_that_is_not_one_given_factor(growth):
    with pytest.raises(
        epifem.StudyError, match="does not stretch all the land by one given factor"
    ):
        epifem.speed(logistic_infection(growth=growth))


def test_one_kind_of_growth_displaces_another_in_an_override():
    made = logistic_infection(growth={"rho": "1 + t", "center": [0.5]}, initial={"I": 0.1})
    assert epifem.run(made.with_values({"growth.rate": 1})).habitat["x_min"] == pytest.approx(
        0.5 - math.e / 2, rel=1e-4
    )
    assert epifem.run(made.with_values({"growth.map": ["x_ref + t"]})).habitat["x_min"] == 1
