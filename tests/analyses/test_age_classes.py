"""Many compartments that all act on each other, typed out or as classes."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import epifem
from cases import INTERVAL, SQUARE, sized, study


def test_ten_age_classes_match_their_contact_matrix_and_their_odes():
    ages = range(10)
    contacts = np.random.default_rng(1).uniform(0.01, 0.1, (10, 10))
    forces = {
        f"f{a}": " + ".join(f"{contacts[a, b]}*I{b}/(S{b} + I{b})" for b in ages) for a in ages
    }
    compartments = {}
    for a in ages:
        cases = f"f{a}*S{a}"
        compartments[f"S{a}"] = {"rate": f"I{a}/5 - {cases}", "diffusion": 0.1}
        compartments[f"I{a}"] = {
            "rate": f"{cases} - I{a}/5",
            "new_infections": cases,
            "diffusion": 0.1,
        }
    initial = {f"S{a}": 1 for a in ages} | {"S0": 0.99, "I0": 0.01}
    made = study(compartments, sized(INTERVAL, 0.2), 20, parameters=forces, initial=initial)

    def rates(t, infected):
        return (1 - infected) * (contacts @ infected) - infected / 5

    expected = solve_ivp(rates, (0, 20), 0.01 * np.eye(10)[0], rtol=1e-10, atol=1e-12).y[:, -1]
    totals = epifem.run(made).totals
    assert [totals[f"I{a}"] for a in ages] == pytest.approx(expected, rel=1e-4)
    assert epifem.r0(made).r0 == pytest.approx(5 * np.linalg.eigvals(contacts).real.max())


def sis_by_age(contacts, domain, **sections):
    """SIS in which class k recovers at the rate k/5 and diffuses at k/100."""
    infected = {"over": "age", "rate": "cases - age/5*I", "new_infections": "cases"}
    parameters = {
        "C": {"over": ["age", "other"], "values": contacts},
        "cases": "(1 - I)*sum(other, C*I[other])",
    }
    indices = {"age": len(contacts), "other": "age"}
    compartments = {"I": infected | {"diffusion": "age/100"}}
    return study(compartments, domain, indices=indices, parameters=parameters, **sections)


def test_classes_match_their_odes_and_their_sums_are_reported_everywhere():
    contacts = np.array([[0.9, 0.3], [0.1, 0.7]])
    output = {
        "probes": {"p": [0.3]},
        "regions": {"half": "x < 0.5"},
        "integrals": {"c": "cases[1]"},
    }
    made = sis_by_age(contacts, INTERVAL, initial={"I_2": 0.1}, output=output, end=3)

    def rates(t, infected):
        return (1 - infected) * (contacts @ infected) - [0.2, 0.4] * infected

    first, second = solve_ivp(rates, (0, 3), [0, 0.1], rtol=1e-10, atol=1e-12).y[:, -1]
    expected = pytest.approx({"I_1": first, "I_2": second, "I": first + second}, rel=1e-4)
    result = epifem.run(made)
    assert result.totals == expected
    assert result.probes["p"] == expected
    assert {name: 2 * total for name, total in result.regions["half"]["totals"].items()} == expected


def test_sensitivity_to_a_contact_is_that_of_the_next_generation_matrix():
    contacts = np.array([[0.9, 0.3], [0.1, 0.7]])
    values, right = np.linalg.eig(contacts / [0.2, 0.4])
    left, k = np.linalg.inv(right), values.argmax()
    result = epifem.r0(sis_by_age(contacts, sized(INTERVAL, 0.5)), sensitivity=True)
    assert result.sensitivity["C_1_2"] == pytest.approx(left[k, 0] * right[1, k] / 0.4, rel=1e-4)


def test_dense_contacts_in_two_dimensions_match_the_matrices_of_the_first_sine_mode():
    contacts = np.random.default_rng(2).uniform(0.05, 0.4, (12, 12))
    made = sis_by_age(contacts, sized(SQUARE, 0.2), boundary={"all": {"I": 0}})
    removal = np.arange(1, 13) * (1 / 5 + 2 * np.pi**2 / 100)
    result = epifem.r0(made)
    assert result.r0 == pytest.approx(np.linalg.eigvals(contacts / removal).real.max(), rel=1e-5)
    growth = np.linalg.eigvals(contacts - np.diag(removal)).real.max()
    assert result.growth_rate == pytest.approx(growth, rel=1e-5)


def test_dense_contacts_without_movement_have_the_r0_of_the_best_place():
    """Each node has its own eigenvalue, and these cluster, which the iteration cannot part."""
    contacts = np.random.default_rng(2).uniform(0.05, 0.4, (12, 12))
    uneven = {"compartments.I.diffusion": 0, "cases": "(1 + x + y)*sum(other, C*I[other])"}
    result = epifem.r0(sis_by_age(contacts, sized(SQUARE, 0.2)).with_values(uneven))
    expected = 3 * np.linalg.eigvals(contacts / (np.arange(1, 13) / 5)).real.max()
    assert result.r0 == pytest.approx(expected, rel=1e-7)
