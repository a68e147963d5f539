"""The probability of a major outbreak, against closed forms, SciPy and simulated individuals."""

import json
import math

import numpy as np
import pytest
from scipy.integrate import quad, solve_bvp, solve_ivp

import epifem
from cases import (
    DISC,
    INTERVAL,
    ROOT,
    SQUARE,
    assert_matches,
    command,
    logistic_infection,
    sized,
    study,
    with_road,
)


def births(beta, gamma="1", domain=INTERVAL, keys=None, **sections):
    infected = {"rate": f"({beta})*I - ({gamma})*I", "new_infections": f"({beta})*I"}
    return study({"I": infected | {"diffusion": 0.1} | (keys or {})}, domain, **sections)


def shedding(offspring=True, xi=0.8, **sections):
    compartments = {
        "I": {"rate": "4*W - I", "new_infections": "4*W", "diffusion": 0.1},
        "W": {"rate": f"{xi}*I - 0.5*W", "infected": True},
    }
    if offspring:
        compartments["W"]["offspring"] = f"{xi}*I"
    return study(compartments, **sections)


@pytest.mark.parametrize("beta", [1.001, 4, 1e4])
def test_uniform_habitat_gives_one_less_the_reciprocal_of_r0(beta):
    result = epifem.outbreak(logistic_infection(beta=beta, gamma=1))
    assert_matches(result.probability["I"], (1 - 1 / beta, 1e-12), result)


@pytest.mark.parametrize("beta", [0.5, 1])
def test_every_outbreak_dies_out_up_to_the_threshold(beta):
    result = epifem.outbreak(logistic_infection(beta=beta, gamma=1))
    assert result.probability == {"I": 0}
    assert "dies out" in result.verdict


def test_drift_is_reversed_and_an_open_end_loses_cases():
    """The values are from a branching random walk on finite volumes, extrapolated."""
    made = births(
        "0.3 + 2.5*exp(-(x - 1)^2)",
        domain={"shape": "interval", "x": [0, 3]},
        keys={"velocity": [0.3]},
        boundary={"right": {"I": {"outflow": "free"}}},
        output={"probes": {"above": [0.25], "below": [1.75]}},
    )
    result = epifem.outbreak(made)
    assert_matches(result.probability["I"], (0.28713535, 1e-7), result)
    assert_matches(result.probes["above"]["I"], (0.50332823, 1e-7), result)
    assert_matches(result.probes["below"]["I"], (0.1772496, 1e-7), result)


@pytest.mark.parametrize(
    "growth",
    [
        {"rho": "2 - exp(-t)", "center": [0]},
        {"map": ["x_ref + (1 - exp(-t))*(x_ref + 0.1*sin(2*pi*x_ref))"]},
        {"rate": "2 - rho", "center": [0]},
    ],
)
def test_hostile_and_leaky_ends_match_collocation_however_the_habitat_has_grown(growth):
    made = births(
        "3",
        boundary={"left": {"I": 0}, "right": {"I": {"outflow": "0.2*I"}}},
        growth=growth,
        output={"probes": {"middle": [0.5]}},
    )
    x = np.linspace(0, 2, 50)
    exact = solve_bvp(
        lambda x, y: [y[1], (y[0] - 3 * y[0] * (1 - y[0])) / 0.1],
        lambda left, right: [left[0], 0.1 * right[1] + 0.2 * right[0]],
        x,
        [np.full(50, 0.6), np.zeros(50)],
        tol=1e-9,
        max_nodes=10_000,
    )
    result = epifem.outbreak(made)
    assert_matches(result.probes["middle"]["I"], (exact.sol(1)[0], 1e-8), result)
    mean = quad(lambda x: exact.sol(x)[0], 0, 2)[0] / 2
    assert_matches(result.probability["I"], (mean, 1e-8), result)


def test_offspring_makes_shedding_a_birth_and_not_a_conversion():
    # With it, p = 0.8 w / (1 + 0.8 w) for an I and w = 4 p / (0.5 + 4 p) for a W.
    result = epifem.outbreak(shedding())
    assert result.probability == pytest.approx({"I": 0.375, "W": 0.75}, rel=1e-8)
    assert "makes a new W at the rate 0.8" in result.events["I"]
    misread = epifem.outbreak(shedding(offspring=False))
    assert misread.probability["I"] == pytest.approx(0.8 * (1 - 0.5 / 3.2), rel=1e-8)
    assert "becomes W at the rate 0.8; dies or recovers at the rate 0.2" in misread.events["I"]


def test_offspring_of_zero_makes_progression_a_conversion():
    compartments = {
        "E": {"rate": "3*I - 2.5*E", "new_infections": "3*I"},
        "I": {"rate": "2*E - I", "new_infections": "2*E", "offspring": 0},
    }
    chance = epifem.outbreak(study(compartments)).probability
    assert chance == pytest.approx({"E": 0.8 * (1 - 1 / 2.4), "I": 1 - 1 / 2.4}, rel=1e-8)


def test_strain_that_cannot_invade_has_no_chance_beside_one_that_can():
    strains = {
        name: {"rate": f"{beta}*{name} - {name}", "new_infections": f"{beta}*{name}"}
        for name, beta in (("A", 2), ("B", 0.9))
    }
    chance = epifem.outbreak(study(strains)).probability
    assert chance == pytest.approx({"A": 0.5, "B": 0}, abs=1e-9)


def test_road_is_weighted_by_its_length_in_a_habitat_that_has_grown():
    """Across a strip of height 2: 0.1 p'' + 2 p (1 − p) = p, and the road has w = 0.5 p / 0.8."""
    made = with_road(
        SQUARE,
        {"side": "bottom"},
        field={"rate": "2*v - v", "new_infections": "2*v"},
        road={"rate": "-0.3*w", "infected": True},
        growth={"rho": "2 - exp(-t)"},
    )
    exact = solve_bvp(
        lambda x, y: [y[1], (y[0] - 2 * y[0] * (1 - y[0])) / 0.1],
        lambda low, high: [0.1 * low[1] - (1 - 0.5 / 0.8) * low[0], high[1]],
        np.linspace(0, 2, 50),
        [np.full(50, 0.5), np.zeros(50)],
        tol=1e-9,
        max_nodes=10_000,
    )
    result = epifem.outbreak(made)
    assert_matches(result.probability["w"], (0.5 / 0.8 * exact.sol(0)[0], 1e-8), result)


@pytest.mark.parametrize(
    ("mean", "swing", "survivors"),
    [(3, 0.9, 0.5), pytest.param(30, -1, 1, marks=pytest.mark.slow)],
)
def test_seasons_and_culls_match_the_backward_equation_in_scipy(mean, swing, survivors):
    gamma = mean / 1.5
    made = births(
        f"{mean}*(1 + {swing}*sin(2*pi*t))",
        str(gamma),
        events=[{"every": 1, "set": {"I": f"{survivors}*I"}}],
        growth={"rho": "1 + 0.3*sin(2*pi*t)"},  # dilution is no death
        **{"time.period": 1},
    )

    def rate(t, p):
        return gamma * p - mean * (1 + swing * math.sin(2 * math.pi * t)) * p * (1 - p)

    p = 1.0
    for _ in range(90):
        p = solve_ivp(rate, (1, 0), [survivors * p], "DOP853", rtol=1e-11, atol=1e-16).y[0, -1]
    result = epifem.outbreak(made)
    assert result.regime == "periodic"
    assert_matches(result.probability["I"], (p, 1e-9), result)


def simulated_share(start, introductions, rng):
    """The share of lines from one E that reach 60 members, by thinning a clock of rate 12."""
    line = np.arange(introductions)
    x, t = np.full(introductions, start), np.zeros(introductions)
    is_ill, is_major = np.zeros(introductions, bool), np.zeros(introductions, bool)
    while len(line):
        wait = rng.exponential(1 / 12, len(line))
        t = t + wait
        x = x + rng.normal(size=len(line)) * np.sqrt(2 * np.where(is_ill, 0.2, 0.02) * wait)
        x = 1 - np.abs(1 - x % 2)  # which reflects at both ends
        draw = 12 * rng.random(len(line))
        dies = draw < np.where(is_ill, 1.0, 0.5)
        beta = (0.5 + 5 * x**2) * (1 + 0.8 * np.sin(np.pi * t))
        gives_birth = is_ill & ~dies & (draw < 1 + beta)
        is_ill = is_ill | (draw < 2.5)
        kept = np.concatenate([np.flatnonzero(~dies), np.flatnonzero(gives_birth)])
        is_ill = np.concatenate([is_ill[~dies], np.zeros(gives_birth.sum(), bool)])
        line, x, t = line[kept], x[kept], t[kept]
        is_major |= np.bincount(line, minlength=introductions) >= 60
        line, x, t, is_ill = (values[~is_major[line]] for values in (line, x, t, is_ill))
    return is_major.mean()


def test_simulated_individuals_start_as_many_outbreaks():
    new = "(0.5 + 5*x^2)*(1 + 0.8*sin(pi*t))*I"
    compartments = {
        "E": {"rate": f"{new} - 2.5*E", "new_infections": new, "diffusion": 0.02},
        "I": {"rate": "2*E - I", "infected": True, "diffusion": 0.2},
    }
    places = {"low": [0.1], "high": [0.9]}
    result = epifem.outbreak(study(compartments, output={"probes": places}, **{"time.period": 2}))
    rng, count = np.random.default_rng(18), 20_000
    for name, (x,) in places.items():
        p = result.probes[name]["E"]
        assert abs(simulated_share(x, count, rng) - p) < 3 * math.sqrt(p * (1 - p) / count)


@pytest.mark.parametrize(
    ("made", "words"),
    [
        (lambda: shedding(offspring=False, xi=3), r"compartments\.I adds more.*`offspring`"),
        (lambda: births("2", keys={"offspring": "-I"}), r"I\.offspring falls as I rises"),
        (
            lambda: shedding().with_values({"compartments.W.offspring": "2*I"}),
            r"W\.rate falls as I rises",
        ),
        (
            lambda: births("2", events=[{"every": 1, "set": {"I": "2*I"}}], **{"time.period": 1}),
            r"events.*set multiplies the infected",
        ),
        (
            lambda: births("2").with_values({"compartments.S": {"offspring": "I"}}),
            r"S\.offspring is only for an infected",
        ),
    ],
)
def test_rates_that_are_no_births_moves_and_deaths_are_refused(made, words):
    with pytest.raises(epifem.StudyError, match=words):
        epifem.outbreak(made())


def test_sweep_follows_the_closed_form_and_draws_it():
    result = epifem.sweep(logistic_infection(gamma=1), {"beta": [0.5, 2, 4]}, "outbreak")
    assert [row["probability"]["I"] for row in result.rows] == pytest.approx([0, 0.5, 0.75])
    assert list(result.plot()) == ["sweep"]


@pytest.mark.slow
def test_map_is_the_same_on_two_ranks_and_is_written_for_a_gis(tmp_path):
    import rasterio

    island = ROOT / "configs/island.toml"
    flags = ("--at", 0, "--set", "domain.size=4", "--out", tmp_path, "--report", "--json")
    done = command("outbreak", island, *flags, ranks=2)
    assert done.returncode == 0, done.stderr
    alone = epifem.outbreak(epifem.load(island).with_values({"domain.size": 4}), at=0)
    assert json.loads(done.stdout)["probability"] == pytest.approx(alone.probability, rel=1e-8)
    with rasterio.open(tmp_path / "probability.tif") as raster:
        assert np.nanmean(raster.read(1)) == pytest.approx(alone.probability["I"], rel=0.01)
    assert (tmp_path / "figures/probability-I.png").exists()
    assert "makes a new I" in (tmp_path / "report.html").read_text()


def test_field_is_zero_on_a_hostile_coast():
    made = births("4", domain=sized(DISC, 0.5), boundary={"all": {"I": 0}})
    values = epifem.outbreak(made).field("I").x.array
    assert values.min() == 0
    assert 0.5 < values.max() < 0.75
