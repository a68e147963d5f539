"""A model of 20 compartments that all act on each other."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import epifem
from cases import INTERVAL, sized, study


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
