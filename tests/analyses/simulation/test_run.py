"""What a run must get right, against closed forms and independent integrations."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import epifem
from cases import DISC, INTERVAL, LOGISTIC, SQUARE, assert_matches, sir, sized, study

ONE_CELL = sized(INTERVAL, 1)


def test_names_that_sympy_uses_mean_what_the_user_declared():
    seir = study(
        {
            "S": {"rate": "lambda*N - beta*S*I/N - lambda*S"},
            "E": {"rate": "beta*S*I/N - (sigma + lambda)*E", "new_infections": "beta*S*I/N"},
            "I": {"rate": "sigma*E - (gamma + lambda)*I", "infected": True},
            "R": {"rate": "gamma*I - lambda*R"},
        },
        end=50,
        parameters={"beta": 0.5, "sigma": 0.2, "gamma": 0.1, "lambda": 0.01, "N": "S + E + I + R"},
        initial={"S": 0.99, "I": 0.01},
    )
    expected = {"S": 0.092755, "E": 0.059762, "I": 0.189871, "R": 0.657613}
    assert epifem.run(seir, accuracy=1e-6).totals == pytest.approx(expected, abs=1e-6)
    assert epifem.r0(seir).r0 == pytest.approx(4.329004, abs=1e-6)


@pytest.mark.parametrize("time", [{"step": 0.001}, {}])
def test_linear_elements_keep_a_step_positive_and_its_total(time):
    step = study(
        {"u": {"diffusion": 0.01}},
        sized(INTERVAL, 0.05),
        time={"end": 0.001} | time,
        solver={"degree": 1},
        initial={"u": "x < 0.5"},
        output={"times": []},
    )
    result = epifem.run(step)
    assert result.minimum["u"] >= 0
    assert result.totals["u"] == pytest.approx(0.475, rel=1e-9)
    assert result.steps == 1 or not time


def test_empty_land_stays_empty_and_gives_no_nan():
    half = sir(
        end=20,
        initial={"S": "0.99*(x < 0.5)", "I": "0.01*(x < 0.5)"},
        output={"probes": {"full": [0.2], "empty": [0.8]}},
    )
    probes = epifem.run(half, accuracy=1e-6).probes
    assert probes["empty"] == {"S": 0, "I": 0, "R": 0}
    assert probes["full"] == pytest.approx({"S": 0.070073, "I": 0.400293, "R": 0.529635}, abs=1e-6)
    assert epifem.r0(half).r0 == pytest.approx(5, rel=1e-8)


@pytest.mark.parametrize("domain", [INTERVAL, SQUARE])
def test_diffusion_into_empty_land_leaves_the_totals_of_a_mixed_population(domain):
    moving = {f"compartments.{name}.diffusion": 0.001 for name in "SIR"}
    half = sir(
        domain=domain, end=20, initial={"S": "0.99*(x < 0.5)", "I": "0.01*(x < 0.5)"}, **moving
    )
    result = epifem.run(half)
    assert_matches(result.totals["I"], (0.400293 / 2, 1e-6), result)


@pytest.mark.parametrize("rate", ["-sqrt(u)", "-u^p"])
def test_root_of_a_density_that_reaches_zero_stays_a_number(rate):
    draining = study(
        {"u": {"rate": rate}}, end=3, parameters={"p": 0.5}, initial={"u": 1}, output={"every": 1}
    )
    assert epifem.run(draining).history.totals["u"] == pytest.approx([1, 0.25, 0, 0], abs=1e-5)


def test_rate_that_becomes_undefined_stops_with_its_term_and_time():
    with pytest.raises(
        epifem.NumericalError, match=r"t = 1\b.*compartments\.v\.rate has no finite"
    ):
        epifem.run(study({"u": {"rate": 1}, "v": {"rate": "sqrt(1 - u)"}}, end=3))


def test_blow_up_stops_with_its_time_and_compartment():
    with pytest.raises(epifem.NumericalError, match="where u is") as failure:
        epifem.run(study({"u": {"rate": "u^2"}}, end=3, initial={"u": 1}))
    assert failure.value.time == pytest.approx(1, abs=1e-3)


def test_closed_ends_have_no_total_flux_under_drift():
    drifting = study(
        {"u": {"diffusion": 0.1, "velocity": [1]}},
        end=20,
        initial={"u": 1},
        output={"probes": {"start": [0], "end": [1]}},
    )
    result = epifem.run(drifting, accuracy=1e-6)
    assert result.history.totals["u"] == pytest.approx(1, rel=1e-7)
    assert result.probes["end"]["u"] == pytest.approx(10.000454, abs=1e-5)
    assert result.probes["start"]["u"] == pytest.approx(0.000454, abs=1e-6)


def test_free_boundary_lets_drift_out_but_nobody_in():
    drifting = study(
        {"u": {"diffusion": 0.001, "velocity": [1]}},
        end=0.5,
        boundary={"all": {"u": {"outflow": "free"}}},
        initial={"u": 1},
    )
    assert epifem.run(drifting).totals["u"] == pytest.approx(0.5, rel=1e-3)


def test_diffusion_stands_inside_the_divergence():
    held = {"left": {"u": 0}, "right": {"u": 1}}
    result = epifem.run(
        study({"u": {"diffusion": "1 + x"}}, end=10, boundary=held, output={"probes": {"p": 0.5}})
    )
    assert_matches(result.probes["p"]["u"], (math.log(1.5) / math.log(2), 0), result)


def test_named_side_overrides_all_and_a_fixed_value_wins_at_a_corner():
    result = epifem.run(
        study(
            {"u": {"diffusion": 1}, "still": {}},
            sized(SQUARE, 0.5),
            end=20,
            boundary={
                "left": {"u": 2, "still": "3 + t"},
                "all": {"u": {"outflow": "u - 2"}, "still": 1},
            },
            output={"probes": {"corner": [0, 0], "far": [1, 0.3]}},
        )
    )
    assert result.probes["corner"] == pytest.approx({"u": 2, "still": 23})
    assert result.probes["far"] == pytest.approx({"u": 2, "still": 1})


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_trace_of_infection_is_followed_in_any_units(unit):
    trace = sir(
        domain=ONE_CELL, end=100, initial={"S": unit, "I": 1e-8 * unit}, output={"times": [10]}
    )
    result = epifem.run(trace)
    assert result.history.totals["I"][1] / unit == pytest.approx(5.45981e-7, rel=1e-4)
    assert result.maximum["I"] / unit == pytest.approx(0.47811, abs=1e-5)


def test_infection_that_all_but_dies_out_returns_at_the_right_time():
    dipping = study(
        {"u": {"rate": "(t - 10)*u"}, "other": {}}, end=20, initial={"u": 1, "other": 1}
    )
    result = epifem.run(dipping)
    assert_matches(result.totals["u"], (1, 0), result)
    assert result.minimum["u"] == pytest.approx(math.exp(-50), rel=1e-2)


def test_compartment_that_sinks_into_rounding_errors_does_not_stall():
    dying = epifem.load("rabies_growing").with_values(
        {"m": 1.2, "time.end": 2000, "domain.size": 0.25}
    )
    result = epifem.run(dying)
    assert abs(result.totals["W"]) < 1e-9
    assert result.steps < 3000


@pytest.mark.parametrize("time", [{"step": 7}, {}])
def test_steps_land_on_jumps_outputs_and_the_end(time):
    window = study(
        {"u": {"rate": "-where(100 <= t < 100.1, 5, 0) * u"}},
        ONE_CELL,
        time={"end": 200} | time,
        initial={"u": 1},
        output={"times": [33]},
    )
    result = epifem.run(window)
    assert result.history.t.tolist() == [0, 33, 200]
    assert result.totals["u"] == pytest.approx(math.exp(-0.5), rel=2e-5)


def test_brief_smooth_pulse_is_not_stepped_over():
    pulse = study({"u": {"rate": "exp(-((t - 137.3)/0.001)^2)"}}, end=200)
    result = epifem.run(pulse)
    assert_matches(result.totals["u"], (0.001 * math.sqrt(math.pi), 0), result)


@pytest.mark.parametrize("rho", [LOGISTIC["rho"], "exp(-t)", "1 + 0.5*sin(5*t)"])
@pytest.mark.parametrize(("domain", "degree"), [(INTERVAL, 3), (DISC, 3), (SQUARE, 1)])
def test_growth_conserves_total_mass(domain, degree, rho):
    velocity = ["sin(3*x + t)", "x*tanh(u)"][-1 if domain is INTERVAL else 0 :]
    moving = study(
        {"u": {"diffusion": "0.1 + 0.1*x^2", "velocity": velocity}},
        sized(domain, 0.4),
        growth={"rho": rho},
        initial={"u": "1 + 0.5*cos(3*x)"},
        solver={"degree": degree},
    )
    totals = epifem.run(moving).history.totals["u"]
    assert np.abs(totals / totals[0] - 1).max() < 1e-10


def test_run_outlasts_the_overflow_of_its_growth_law():
    late = study({"u": {"rate": "rho - u"}}, ONE_CELL, end=1000, growth=LOGISTIC)
    assert epifem.run(late).totals["u"] == pytest.approx(2.5**2, rel=1e-6)


def test_position_is_physical_and_grows_about_the_center():
    place = study(
        {"u": {}},
        sized(SQUARE, 1),
        growth={"rho": "1 + t", "center": [1, 0.5]},
        output={"integrals": {"x": "x", "y": "y", "carried": "x_ref"}},
    )
    assert epifem.run(place).integrals == pytest.approx({"x": 0, "y": 2, "carried": 2}, abs=1e-12)


def test_cumulative_cases_are_the_susceptibles_that_were_lost():
    result = epifem.run(
        sir(
            end=30,
            growth=LOGISTIC,
            initial={"S": 1, "I": "0.01*(1 + x)"},
            output={"integrals": {"cases": "beta*S*I/N", "area": 1, "late": "t > 29"}},
        )
    )
    assert result.cumulative["cases"] == pytest.approx(1 - result.totals["S"], rel=1e-6)
    assert result.cumulative["late"] == pytest.approx(2.5, rel=1e-6)
    assert result.integrals["area"] == pytest.approx(2.5)


def test_jump_in_a_coefficient_moves_through_a_growing_habitat():
    # Whoever is within x < 1/2 dies at rate 1, and x_ref leaves that zone at t = 1/(2 x_ref) − 1.
    zone = study(
        {"u": {"rate": "-where(x < 0.5, 1, 0)*u"}}, growth={"rho": "1 + t"}, initial={"u": 1}
    )
    leaving = solve_ivp(
        lambda x, _: [math.exp(1 - 0.5 / x)], (0.25, 0.5), [0], rtol=1e-11, atol=1e-13
    )
    result = epifem.run(zone)
    assert_matches(result.totals["u"], (0.25 / math.e + leaving.y[0, -1] + 0.5, 0), result)


@pytest.mark.parametrize(
    ("start", "total"),
    [
        ("(x - 0.31)^2 + (y - 0.57)^2 < 0.002^2", math.pi * 0.002**2),
        ("exp(-((x - 0.31)^2 + (y - 0.57)^2) / 0.004^2)", math.pi * 0.004**2),
        ("abs(x - 0.4) < 0.123 and 0.2 < y < 0.77", 0.246 * 0.57),
        ("((x - 0.5)/0.3)^2 + ((y - 0.5)/0.1)^2 < 1", math.pi * 0.03),
    ],
)
def test_small_or_sharp_first_outbreak_has_its_true_size(start, total):
    result = epifem.run(study({"u": {"rate": "-u"}}, SQUARE, initial={"u": start}))
    assert_matches(result.totals["u"], (total / math.e, 0), result)
    assert result.minimum["u"] > -1e-300


def test_result_has_arrays_and_a_dolfinx_function():
    import dolfinx.fem

    result = epifem.run(
        study({"u": {"rate": "-u"}}, initial={"u": "x"}, output={"probes": {"p": 1}})
    )
    assert result.history.t == pytest.approx(np.linspace(0, 1, 51))
    assert result.history.probes["p"]["u"] == pytest.approx(np.exp(-result.history.t), rel=1e-4)
    field = result.field("u")
    assert isinstance(field, dolfinx.fem.Function)
    x = field.function_space.tabulate_dof_coordinates()[:, 0]
    assert field.x.array == pytest.approx(x / math.e, rel=1e-4, abs=1e-12)


@pytest.mark.parametrize("window", ["0.5 < v < 0.501", "abs(v - 0.5005) < 0.0005"])
def test_window_on_the_state_is_not_stepped_over(window):
    passing = study(
        {"u": {"rate": f"-5*u*({window})"}, "v": {"rate": 0.01}}, end=100, initial={"u": 1}
    )
    result = epifem.run(passing, accuracy=1e-4)
    assert_matches(result.totals["u"], (math.exp(-0.5), 0), result, 1e-4)


def test_jump_in_diffusion_that_no_vertex_follows_keeps_its_resistance():
    layered = study(
        {"u": {"diffusion": "where(x < 0.3, 1, 0.01)"}},
        end=3000,
        growth={"rho": "2 - exp(-t)"},
        boundary={"left": {"u": 1}, "right": {"u": 0}},
        output={"probes": {"p": 0.2}},
    )
    result = epifem.run(layered)
    assert_matches(result.probes["p"]["u"], (160 / 170.3, 0), result)


def test_integral_over_time_sets_the_steps_when_nothing_else_does():
    pulse = {"integrals": {"pulse": "u*exp(-(t - 50)^2)"}}
    result = epifem.run(study({"u": {}}, ONE_CELL, 100, initial={"u": 1}, output=pulse))
    assert result.cumulative["pulse"] == pytest.approx(math.sqrt(math.pi), rel=1e-4)
    assert result.steps < 500
