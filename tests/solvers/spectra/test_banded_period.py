"""The period map on band matrices, against the same steps by Krylov solves."""

import numpy as np
import pytest

from cases import INTERVAL, sized, study
from epifem.analyses.long_run.thresholds.outbreak import invasion_of
from epifem.analyses.long_run.thresholds.weighted_outbreak import WeightedOutbreak
from epifem.solvers.spectra import banded_period
from epifem.solvers.spectra.banded_period import BandedPeriodMap, period_map_of
from epifem.solvers.spectra.floquet import PeriodMap
from epifem.solvers.spectra.time_grid import TimeGrid
from systems import system_of

NEW = "(3 + x*sin(2*pi*t))*I"
COMPARTMENTS = {
    "E": {"rate": f"{NEW} - 2*E", "new_infections": NEW},
    "I": {"rate": "2*E - I", "diffusion": "0.1 + x*t", "velocity": [0.2], "infected": True},
}
EVENTS = [{"every": 0.5, "set": {"I": "x*I + E/2"}}]
LINE = sized(INTERVAL, 0.125)


def courses(made, adjoint, make):
    """All that a period map shows of two periods, with new steps, weight and rate in the second."""
    seen = []
    with system_of(made) as system, invasion_of(system, adjoint) as invasion:
        outbreak = WeightedOutbreak(invasion, lambda _: np.zeros(system.shape))
        grid = TimeGrid.between([0.0, 0.3, 0.5, 1.0], 1e-6)
        with make(outbreak, grid, 1e-9) as period:
            x = period(2 + np.cos(np.tile(system.space.points[:, 0], 2)))
            assert period.refine()
            outbreak.weight, period.rate = 0.7, 0.4
            final = period(x, lambda step, state: seen.extend([step, *state]))
    return type(period), np.concatenate([x, final, seen, *grid.shares])


@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize(
    "habitat",
    [{"domain": LINE, "boundary": {"left": {"I": 0}}}, {"domain": LINE | {"periodic": ["x"]}}],
)
def test_bands_take_the_steps_of_any_period_map(habitat, adjoint):
    made = study(COMPARTMENTS, events=EVENTS, **habitat)
    kind, found = courses(made, adjoint, period_map_of)
    assert kind is BandedPeriodMap
    assert found == pytest.approx(courses(made, adjoint, PeriodMap)[1], abs=1e-8)


def test_steps_that_are_too_many_to_keep_are_taken_all_the_same(monkeypatch):
    made = study(COMPARTMENTS, LINE, events=EVENTS)
    _, kept = courses(made, False, period_map_of)
    monkeypatch.setattr(banded_period, "_MOST_KEPT_ENTRIES", 40_000)
    assert courses(made, False, period_map_of)[1] == pytest.approx(kept, abs=1e-8)
