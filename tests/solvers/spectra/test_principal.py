"""Principal and dominant eigenpairs, against closed forms and dense linear algebra."""

import math

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc
from scipy.linalg import block_diag, eig

from epifem.errors import NumericalError
from epifem.solvers.linear.inverse import SplitMatrix
from epifem.solvers.spectra import principal as search
from epifem.solvers.spectra.principal import (
    leading_eigenpair,
    normalised,
    positive_guess,
    principal_eigenpair,
)

SIZE = 60
ALL_FREE = np.ones(SIZE, bool)


def tridiagonal(below, diagonal, above):
    return below * np.eye(SIZE, k=-1) + diagonal * np.eye(SIZE) + above * np.eye(SIZE, k=1)


def principal(a, b, above, is_free=ALL_FREE):
    """Solve for two dense tridiagonal matrices, which get one pattern of entries."""
    rows, columns = np.nonzero(tridiagonal(1, 1, 1))
    starts = np.searchsorted(rows, np.arange(SIZE + 1))
    pattern = starts.astype(PETSc.IntType), columns.astype(PETSc.IntType)
    matrices = (
        PETSc.Mat().createAIJ(m.shape, csr=(*pattern, m[rows, columns]), comm=PETSc.COMM_SELF)
        for m in (a, b)
    )
    return principal_eigenpair(*map(SplitMatrix, matrices), above, is_free)


@pytest.mark.parametrize("above", [0.5, 100.0])
def test_second_differences_have_a_sine_as_their_principal_mode(above):
    pair = principal(tridiagonal(1, -2, 1), np.eye(SIZE), above)
    angle = math.pi / (SIZE + 1)
    sine = np.sin(angle * np.arange(1, SIZE + 1))
    assert pair.value == pytest.approx(2 * math.cos(angle) - 2, rel=1e-6)
    assert pair.mode == pytest.approx(sine / sine.max(), abs=1e-5)


def test_mode_that_spans_thirty_orders_of_magnitude_has_the_right_value():
    pair = principal(tridiagonal(10, -11, 1), np.eye(SIZE), 0.1)
    assert pair.value == pytest.approx(2 * 10**0.5 * math.cos(math.pi / (SIZE + 1)) - 11, rel=1e-8)
    assert (pair.mode > 0).all()


def test_infinite_shift_inverts_the_second_matrix_and_leaves_out_the_fixed_unknowns():
    is_free = np.arange(SIZE) > 0
    a, b = (
        matrix * np.outer(is_free, is_free)
        for matrix in (tridiagonal(0, np.linspace(1, 2, SIZE), 0), tridiagonal(-50, 101, -50))
    )
    pair = principal(a, b, math.inf, is_free)
    assert pair.value == pytest.approx(eig(a[1:, 1:], b[1:, 1:])[0].real.max(), rel=1e-9)
    assert pair.mode[0] == 0
    assert a @ pair.mode == pytest.approx(pair.value * b @ pair.mode, abs=1e-7)


@pytest.mark.parametrize("share", [0.9, 0.5])
def test_first_estimate_that_is_too_low_does_not_lead_to_a_lesser_eigenvalue(share, monkeypatch):
    solve, shifts = search._solve, []

    def too_low_at_first(operator, shift, *arguments):
        value, mode, is_converged = solve(operator, shift, *arguments)
        shifts.append(shift)
        return (share * value, mode, False) if len(shifts) == 1 else (value, mode, is_converged)

    monkeypatch.setattr(search, "_solve", too_low_at_first)
    pair = principal(np.eye(SIZE), tridiagonal(-1, 2.01, -1), math.inf)
    assert pair.value == pytest.approx(1 / (2.01 - 2 * math.cos(math.pi / (SIZE + 1))), rel=1e-8)
    assert min(shifts) > pair.value


def test_false_alarm_about_a_shift_still_leads_to_the_value(monkeypatch):
    alarms = []
    monkeypatch.setattr(search, "_may_be_too_low", lambda *_: alarms.append(1) or True)
    pair = principal(tridiagonal(10, -11, 1), np.eye(SIZE), 100.0)
    assert pair.value == pytest.approx(2 * 10**0.5 * math.cos(math.pi / (SIZE + 1)) - 11, rel=1e-8)
    assert len(alarms) == 1


def test_singular_matrix_is_refused():
    with pytest.raises(NumericalError, match="singular"):
        principal(np.eye(SIZE), np.zeros((SIZE, SIZE)), math.inf)


@pytest.mark.parametrize(("by_magnitude", "expected"), [(False, 2), (True, -1 + 3j)])
def test_dominant_eigenvalue_is_by_real_part_or_by_magnitude(by_magnitude, expected):
    matrix = block_diag([[-1, 3], [-3, -1]], np.diag(np.linspace(-1, 1, 40)), 2)
    start, units = np.ones(len(matrix)), np.geomspace(1, 10, len(matrix))
    value, _ = leading_eigenpair(
        matrix.dot, start, MPI.COMM_SELF, 1e-12, 50, units, 24, by_magnitude
    )
    assert complex(value.real, abs(value.imag)) == pytest.approx(expected, rel=1e-10)


def test_dominant_eigenvalue_that_does_not_converge_is_none():
    matrix = tridiagonal(1, -2, 1)
    assert leading_eigenpair(matrix.dot, np.ones(SIZE), MPI.COMM_SELF, 1e-14, 1, basis=4) is None


def test_first_guess_is_positive_at_every_free_unknown():
    earlier = np.array([-4.0, -2, 0, 1])
    assert normalised(earlier, MPI.COMM_SELF) == pytest.approx([1, 0.5, 0, -0.25])
    guess = positive_guess(earlier, np.array([True, False, True, True]), MPI.COMM_SELF)
    assert np.sign(guess).tolist() == [1, 0, 1, 1]
