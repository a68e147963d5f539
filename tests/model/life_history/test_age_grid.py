"""The grids of ages delay a signal as the textbooks say."""

import numpy as np
import pytest

from epifem.model.life_history.age_grid import age_grid


def transfer(grid, s):
    """What exp(s t) is multiplied by, on its way from the age 0 to the age 1."""
    matrix = s * np.eye(len(grid.ages)) + grid.slopes[:, 1:]
    return np.linalg.solve(matrix, -grid.slopes[:, 0])[-1]


def test_one_point_in_each_panel_is_the_erlang_distribution():
    assert transfer(age_grid(5, points=1), 1.7) == pytest.approx((1 + 1.7 / 5) ** -5, rel=1e-13)


def test_two_points_are_the_pade_approximant():
    expected = (1 - 1.7 / 3) / (1 + 2 * 1.7 / 3 + 1.7**2 / 6)
    assert transfer(age_grid(1, points=2), 1.7) == pytest.approx(expected, rel=1e-13)


def test_exact_delay_converges_at_order_fifteen_in_the_panels():
    errors = [abs(transfer(age_grid(panels), 12j) - np.exp(-12j)) for panels in (2, 4)]
    assert 14 < np.log2(errors[0] / errors[1]) < 16
