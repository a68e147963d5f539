"""On random models, the analyses agree with each other."""

import math

import pytest
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st

import epifem
from cases import INTERVAL, sized, study


def between(low, high):
    return st.integers(0, 20).map(lambda k: low + (high - low) * k / 20)


@st.composite
def models(draw, seasonal):
    """SEI with births, at its disease-free state but for a trace of infection."""
    swing = draw(between(0, 0.8)) if seasonal else 0
    beta = (
        f"{draw(between(0.5, 7))}*(1 + {draw(between(0, 0.9))}*cos(3*x))*(1 + {swing}*sin(2*pi*t))"
    )
    compartments = {
        "S": {"rate": "2*(1 - S) - beta*S*I", "diffusion": draw(between(0, 0.2))},
        "E": {"rate": "beta*S*I - 3*E", "new_infections": "beta*S*I"},
        "I": {
            "rate": f"2*E - {draw(between(0.5, 2))}*I",
            "diffusion": draw(between(0.02, 0.2)),
            "velocity": [draw(between(-0.3, 0.3))],
            "infected": True,
        },
    }
    sections = {
        "boundary": {"all": draw(st.sampled_from([{}, {"I": 0}, {"I": {"outflow": "0.2*I"}}]))}
    }
    if seasonal:
        sections["growth"] = {"rho": f"1 + {draw(between(0, 0.3))}*sin(2*pi*t)"}
        sections["events"] = [
            {"every": 1, "set": {"S": f"{draw(between(0.5, 1))}*S", "I": "0.9*I"}}
        ]
    return study(
        compartments,
        sized(INTERVAL, 0.25),
        time={"end": 25} | ({"period": 1} if seasonal else {}),
        parameters={"beta": beta},
        initial={"S": 1, "I": 1e-60},
        output={"times": [24]},
        **sections,
    )


@settings(max_examples=12, phases=[Phase.generate])
@given(st.booleans().flatmap(models))
def test_r0_growth_rate_and_a_small_outbreak_have_one_sign(model):
    threshold = epifem.r0(model)
    assume(abs(threshold.growth_rate) > 0.01)
    *_, before, after = epifem.run(model).history.totals["I"]
    assert (threshold.r0 > 1) == (threshold.growth_rate > 0) == (after > before)
    assert math.log(after / before) == pytest.approx(threshold.growth_rate, abs=0.02)


@settings(max_examples=6, phases=[Phase.generate])
@given(models(seasonal=False), st.sampled_from([0.1, 1, 30]))
def test_constant_model_declared_periodic_has_its_steady_r0(model, period):
    steady, periodic = epifem.r0(model), epifem.r0(model.with_values({"time.period": period}))
    assert (steady.regime, periodic.regime) == ("steady", "periodic")
    assert periodic.r0 == pytest.approx(steady.r0, rel=1e-4)
    assert periodic.growth_rate == pytest.approx(steady.growth_rate, abs=1e-4)
