"""Bifurcation diagrams, against closed forms and the eigenvalues of uniform states."""

import csv
import json
import math

import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar
from scipy.special import jn_zeros

import epifem
from cases import DISC, INTERVAL, SQUARE, assert_matches, command, sized, study

slow = pytest.mark.slow


def infection(rate, new, domain=INTERVAL, diffusion=0.1, **sections):
    compartments = {"I": {"rate": rate, "new_infections": new, "diffusion": diffusion}}
    return study(compartments, domain, parameters={"p": 1}, **sections)


def bratu(domain):
    compartments = {"u": {"rate": "p*exp(u)", "diffusion": 1}}
    return study(compartments, domain, parameters={"p": 1}, boundary={"all": {"u": 0}})


def values(points):
    return [point["value"] for point in points]


def treated_beta(i):
    """The transmission at which the library's model has the uniform infected density i."""
    return (0.5 + 1 / (1 + 10 * i)) / (1 - i)


FOLD = minimize_scalar(treated_beta, bounds=(0, 0.9), options={"xatol": 1e-12})


@pytest.fixture(scope="module")
def treatment(tmp_path_factory):
    folder = tmp_path_factory.mktemp("treatment")
    return epifem.branch("sis_treatment", "beta", (0.5, 2), out=folder)


def test_backward_bifurcation_has_its_fold_and_the_r0_that_ends_the_disease(treatment):
    (threshold,), (fold,) = treatment.transcritical, treatment.fold
    assert_matches(threshold["value"], (1.5, 0), treatment)
    assert_matches(fold["value"], (FOLD.fun, 0), treatment)
    assert_matches(fold["totals"]["I"], (10 * FOLD.x, 1e-7), treatment)
    assert threshold["backward"]
    assert threshold["eradication_value"] == fold["value"]
    assert threshold["eradication_r0"] == pytest.approx(FOLD.fun / 1.5, rel=1e-6)
    assert "backward" in treatment.verdict
    assert "beta must go below 1.04124" in treatment.verdict
    assert not (treatment.hopf or treatment.turing or treatment.warnings)


def test_rows_lie_on_the_curve_and_are_stable_just_above_the_fold(treatment):
    endemic = [row for row in treatment.rows if row["totals"]["I"] > 0]
    assert len(endemic) > 20
    for row in endemic:
        density = row["totals"]["I"] / 10
        assert row["value"] == pytest.approx(treated_beta(density), rel=1e-8)
        assert row["stable"] == (density > FOLD.x - 1e-6)
    for row in treatment.rows:
        if row["branch"] == 1:
            assert row["eigenvalue"] == pytest.approx([max(row["value"] - 1.5, -0.1), 0], abs=1e-6)


def test_folder_has_the_rows_and_the_states_and_the_report_draws_them(treatment):
    with open(f"{treatment.folder}/branch.csv") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["totals.I"]) for row in rows] == [r["totals"]["I"] for r in treatment.rows]
    assert treatment.field("I at fold 1").x.array == pytest.approx(FOLD.x, rel=1e-6)
    figures = treatment.plot()
    assert list(figures) == ["diagram", "transcritical 1", "fold 1"]
    curves = [line for line in figures["diagram"].axes[0].lines if len(line.get_xdata()) > 1]
    assert [line.get_linestyle() for line in curves] == ["-", "--", "--", "-"]


def test_unstable_branch_is_found_although_it_joins_no_other_within_the_range():
    result = epifem.branch("sis_treatment", "beta", (1.2, 1.4))
    at_end = sorted((r["totals"]["I"] / 10, r["stable"]) for r in result.rows if r["value"] == 1.2)
    roots = [brentq(lambda i: treated_beta(i) - 1.2, *ends) for ends in ((0, 0.2), (0.2, 0.9))]
    assert [density for density, _ in at_end] == pytest.approx([0, *roots], rel=1e-7)
    assert [stable for _, stable in at_end] == [True, False, True]
    assert "can persist" in result.verdict


@slow
def test_fold_of_bratus_problem_on_the_unit_square():
    result = epifem.branch(bratu(SQUARE), "p", (2, 7))
    (fold,) = result.fold
    assert_matches(fold["value"], (6.808124, 5e-7), result)


def test_branch_that_runs_off_to_infinity_is_given_up_with_a_warning():
    result = epifem.branch(bratu(INTERVAL), "p", (0, 4))
    z = brentq(lambda z: z * math.tanh(z) - 1, 1, 2, xtol=1e-14)
    assert values(result.fold) == pytest.approx([8 * z**2 / math.cosh(z) ** 2], rel=1e-7)
    assert "without bound" in result.warnings[0]


def test_hopf_point_of_a_food_chain_has_its_frequency():
    """Rosenzweig and MacArthur's model, with the predator as the infection."""
    eaten = "3*S*I/(1 + S)"
    compartments = {
        "S": {"rate": f"S*(1 - S/K) - {eaten}", "diffusion": 1},
        "I": {"rate": f"{eaten} - I", "new_infections": eaten, "diffusion": 1},
    }
    made = study(compartments, sized(INTERVAL, 0.5), parameters={"K": 1}, initial={"S": "K"})
    result = epifem.branch(made, "K", (0.2, 4))
    assert values(result.transcritical) == pytest.approx([0.5], rel=1e-7)
    assert not result.transcritical[0]["backward"]
    assert values(result.hopf) == pytest.approx([2], rel=1e-7)
    assert result.hopf[0]["frequency"] == pytest.approx(math.sqrt(0.5), rel=1e-7)


def turing_point(wavenumbers):
    """The greatest A at which one of some waves is neutral on the upper uniform state."""

    def determinant(a, k):
        i = (a + math.sqrt(a**2 - 9)) / 3
        return (-1 - i**2 - k**2) * (1.5 - 0.04 * k**2) + 3 * i**2

    unstable = [k for k in wavenumbers if determinant(3, k) < 0]
    return max((brentq(determinant, 3, 8, (k,), xtol=1e-13), k) for k in unstable)


@pytest.mark.parametrize(
    ("sides", "rho"),
    [([2.5], 2), pytest.param([40], 1, marks=slow), pytest.param([1.2, 1.2], 1, marks=slow)],
)
def test_turing_point_has_its_physical_wavenumber_even_if_its_eigenvalue_is_double(sides, rho):
    compartments = {
        "S": {"rate": "A - S - S*I^2", "diffusion": 1},
        "I": {"rate": "S*I^2 - 1.5*I", "diffusion": 0.04},
    }
    domain = {"shape": "interval" if len(sides) == 1 else "rectangle"}
    domain |= {axis: [0, side / rho] for axis, side in zip("xy", sides, strict=False)}
    sections = {"parameters": {"A": 8}, "initial": {"S": 0.3, "I": 5}}
    made = study(compartments, domain, growth={"rho": f"{rho} - {rho - 1}*exp(-t)"}, **sections)
    result = epifem.branch(made, "A", (2.5, 8))
    orders = np.array(list(np.ndindex(*[80 // len(sides)] * len(sides))))[1:]
    value, wavenumber = turing_point(np.linalg.norm(np.pi * orders / sides, axis=1))
    (turing,) = result.turing
    assert_matches(turing["value"], (value, 0), result)
    assert_matches(turing["wavenumber"], (wavenumber, 0), result)
    assert values(result.fold) == pytest.approx([3], rel=1e-7)


def test_conserved_total_follows_the_key():
    cured = "I/2 + I/(1 + 10*I)"
    compartments = {
        "S": {"rate": f"{cured} - S*I", "diffusion": 1},
        "I": {"rate": f"S*I - ({cured})", "new_infections": "S*I", "diffusion": 0.1},
    }
    made = study(compartments, sized(INTERVAL, 0.5), parameters={"N": 1}, initial={"S": "2*N*x"})
    result = epifem.branch(made, "N", (0.5, 2))
    assert values(result.transcritical) == pytest.approx([1.5], rel=1e-7)
    assert values(result.fold) == pytest.approx([0.4 + 2 * math.sqrt(0.1)], rel=1e-7)
    for row in result.rows:
        assert sum(row["totals"].values()) == pytest.approx(row["value"], rel=1e-9)


@slow
def test_hosts_response_decides_the_direction():
    """Recovery leaves hosts who are 4 times as susceptible. The infected alone look linear."""
    new = "p*(S + 4*R)*I"
    compartments = {
        "S": {"rate": "1 - S - p*S*I"},
        "R": {"rate": "3*I - R - 4*p*R*I"},
        "I": {"rate": f"{new} - 4*I", "new_infections": new, "diffusion": 1},
    }
    made = study(compartments, parameters={"p": 1}, initial={"S": 1})
    result = epifem.branch(made, "p", (1, 6))

    def p_of(force):
        return 4 / (1 / (1 + force) + 12 * infected(force) / (1 + 4 * force))

    def infected(force):  # from S + R + I = 1
        return force / (1 + force) / (1 + 3 / (1 + 4 * force))

    assert result.transcritical[0]["backward"]
    fold = minimize_scalar(p_of, bounds=(0, 5), options={"xatol": 1e-10}).fun
    assert_matches(result.fold[0]["value"], (fold, 0), result)
    assert "can persist with R0 < 1" in epifem.branch(made, "p", (3.9, 6)).verdict


def test_capacity_of_treatment_makes_a_fold_at_a_corner():
    made = infection("p*I*(1 - I) - I - min(I, 0.05)", "p*I*(1 - I)", sized(INTERVAL, 1))
    result = epifem.branch(made, "p", (1, 3))
    least = minimize_scalar(lambda i: (1 + 0.05 / i) / (1 - i), bounds=(0.05, 0.9)).fun
    assert values(result.fold) == pytest.approx([least, 2 / 0.95], rel=1e-7)
    assert not result.transcritical[0]["backward"]
    assert "forward, but the disease can persist" in result.verdict


def test_closed_branch_is_followed_once_around():
    made = infection(
        "I*(0.04 - (I - 1)^2 - (p - 1)^2)", "0.04*I", sized(INTERVAL, 1), initial={"I": 1}
    )
    assert values(epifem.branch(made, "p", (0.5, 1.6)).fold) == pytest.approx([0.8, 1.2], rel=1e-7)


@pytest.mark.parametrize("reach", [1, 0.02])
def test_branch_joins_two_thresholds_even_within_one_step(reach):
    made = infection(f"I*({reach}^2 - (p - 2.07)^2 - I)", "I", sized(INTERVAL, 1))
    result = epifem.branch(made, "p", (0, 4))
    expected = [2.07 - reach, 2.07 + reach]
    assert values(result.transcritical) == pytest.approx(expected, rel=1e-7)
    endemic = [row for row in result.rows if row["branch"] > 1]
    assert {row["branch"] for row in endemic} == {2}
    assert [endemic[0]["value"], endemic[-1]["value"]] == pytest.approx(expected, rel=1e-7)


@slow
@pytest.mark.parametrize(
    ("domain", "key", "between", "expected"),
    [
        (DISC, "domain.radius", (1, 4), jn_zeros(0, 1)[0]),
        (INTERVAL, "compartments.I.diffusion", (1e-4, 10), 1 / math.pi**2),
    ],
)
def test_threshold_in_the_size_of_the_habitat_or_over_decades(domain, key, between, expected):
    made = infection("I - 2*I^2", "2*I*(1 - I)", domain, 1, boundary={"all": {"I": 0}})
    result = epifem.branch(made, key, between)
    assert_matches(result.transcritical[0]["value"], (expected, 0), result)
    assert "the disease ends" in result.verdict


@slow
def test_cells_see_a_hot_spot_that_only_the_narrow_end_of_the_range_has():
    """It keeps its integral as it narrows. `critical` makes a mesh of its own for each width."""
    beta = "(0.5 + 0.081/p*exp(-((x - 0.37)/p)^2))"
    made = infection(
        f"{beta}*I*(1 - I) - I", f"{beta}*I", {"shape": "interval", "x": [-2, 3]}, 0.01
    )
    result = epifem.branch(made, "p", (1e-5, 1))
    threshold = epifem.critical(made, "p", (1e-5, 1), accuracy=1e-6).value
    assert_matches(result.transcritical[0]["value"], (threshold, 1e-6 * threshold), result)


@slow
def test_land_that_is_stretched_unevenly_has_the_threshold_of_its_physical_length():
    growth = {"map": ["x_ref*(1 + (1 - exp(-t))*x_ref)"]}
    made = infection("p*I*(1 - I) - I", "p*I", growth=growth, boundary={"all": {"I": 0}})
    result = epifem.branch(made, "p", (1, 2))
    assert_matches(result.transcritical[0]["value"], (1 + 0.1 * math.pi**2 / 4, 0), result)


def test_growth_that_the_population_drives_is_refused():
    made = infection("p*I*(1 - I) - I", "p*I", growth={"rate": "2 - rho"})
    with pytest.raises(epifem.StudyError, match=r"growth\.rate .* `branch` does not follow"):
        epifem.branch(made, "p", (0.5, 2))


@pytest.mark.parametrize(
    ("source", "key", "between", "words"),
    [
        ("sis_periodic", "dI", (1, 2), r"time\.period .* --at T"),
        ("sir", "beta", (0.05, 1), "no isolated disease-free state"),
        ("sis_treatment", "bta", (1, 2), 'Did you mean "beta"'),
        ("sis_treatment", "beta", (1, 1), "two different numbers"),
        ("sis_treatment", "beta", (1, math.inf), "two different numbers"),
        ("sis_treatment", "D", (-1, 1), r"diffusion.*negative"),
    ],
)
def test_questions_without_a_diagram_are_refused(source, key, between, words):
    with pytest.raises(epifem.StudyError, match=words):
        epifem.branch(source, key, between)


@slow
def test_two_ranks_give_the_same_diagram_and_a_report(treatment, tmp_path):
    flags = ("--for", "beta", "--between", 0.5, 2, "--out", tmp_path, "--report", "--json")
    done = command("branch", "sis_treatment", *flags, ranks=2)
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    assert values(result["fold"]) == pytest.approx(values(treatment.fold), rel=1e-9)
    assert values(result["rows"]) == pytest.approx(values(treatment.rows), rel=1e-4)
    page = (tmp_path / "report.html").read_text()
    assert all(text in page for text in ("figures/diagram.png", "fold-1.png", "relative error"))
