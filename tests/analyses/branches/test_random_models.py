"""On random models, `branch`, `outbreak`, `critical`, `r0` and `run` tell one story."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import epifem
from cases import INTERVAL, sized, study


@st.composite
def models(draw):
    """SIS with births, uneven transmission, drift, an outflow, and treatment that saturates."""

    def number(low, high):
        return draw(st.integers(round(100 * low), round(100 * high))) / 100

    new = f"beta*(1 + {number(-0.6, 0.6)}*cos(pi*x))*S*I"
    cured = f"{number(0.2, 1)}*I + {number(0.1, 1)}*I/(1 + {number(0, 15)}*I)"
    births = number(0.2, 1)
    infected = {
        "rate": f"{new} - {births}*I - ({cured})",
        "new_infections": new,
        "diffusion": number(0.1, 1),
        "velocity": [number(-0.3, 0.3)],
    }
    hosts = {"rate": f"{births}*(1 - S) - {new} + {cured}", "diffusion": number(0.1, 1)}
    return study(
        {"S": hosts, "I": infected},
        sized(INTERVAL, 0.25),
        parameters={"beta": 1},
        boundary={"right": {"I": {"outflow": f"{number(0, 0.3)}*I"}}},
        initial={"S": 1},
        output={"probes": {str(k): [k / 4] for k in range(5)}},
    )


def through_probes(row, name, factor):
    """The polynomial through a row's densities at the five probes, times a factor."""
    terms = []
    for k in range(5):
        basis = "*".join(f"(4*x - {j})/({k - j})" for j in range(5) if j != k)
        terms.append(f"{factor * row['probes'][str(k)][name]}*{basis}")
    return " + ".join(terms)


@settings(max_examples=5)
@given(models())
def test_commands_agree(made):
    diagram = epifem.branch(made, "beta", (0.1, 6))
    (threshold,) = diagram.transcritical
    critical = epifem.critical(made, "beta", (0.1, 6)).value
    assert threshold["value"] == pytest.approx(critical, rel=1e-6)

    for factor in (0.99, 1.01):
        near = made.with_values(beta=factor * critical)
        assert (
            (epifem.outbreak(near).probability["I"] > 0) == (epifem.r0(near).r0 > 1) == (factor > 1)
        )

    settled = [
        row for row in diagram.rows if row["totals"]["I"] > 0 and row["eigenvalue"][0] < -0.1
    ]
    row = min(settled, key=lambda row: row["value"])
    assert row["stable"]
    start = {f"initial.{name}": through_probes(row, name, 1.02) for name in "SI"}
    run = epifem.run(made.with_values({"beta": row["value"], "time.end": 120} | start))
    assert run.totals == pytest.approx(row["totals"], rel=1e-4)
