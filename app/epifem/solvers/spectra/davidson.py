"""The leading eigenvalue of M⁻¹ N, when M can be inverted only roughly, as by a multigrid cycle.

A Krylov method would need a whole iterative solve with M for each of its products. The generalised
Davidson method needs only the rough inverse K. It projects K N x = θ K M x on a basis, and adds to
that basis the residual of the best approximation. If K is exact this is Arnoldi's method. Any other
K changes how fast it converges, and not the eigenvalues.

With K on both sides, the residual is that of M⁻¹ N, free of the stiffness of M, and the projected
problem has no false eigenvalues from a nearly singular projection of M.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from epifem.arrays import Floats
from epifem.parallel import Comm, total
from epifem.solvers.linear.shells import LinearMap

type Complexes = NDArray[np.complex128]

# At a restart, a direction with less than this singular value repeats the others, and is dropped.
_REPEATED = 1e-8
# A poor K could hide an error, so a pair is checked twice more. K M must not shrink its mode below
# the first share. Its backward error without K must be within the second multiple of the tolerance.
_LEAST_RESPONSE = 1e-3
_BACKWARD_SLACK = 100


@dataclass(frozen=True)
class Pencil:
    """The eigenproblem N x = θ M x, by its products `n` and `m`, and a map `k` near M⁻¹."""

    n: LinearMap
    m: LinearMap
    k: LinearMap


@dataclass(frozen=True, eq=False)
class RitzPair:
    """An approximate eigenvalue, the real part of its mode, and their relative residual."""

    value: complex
    mode: Floats
    residual: float


def davidson_eigenpair(
    pencil: Pencil,
    start: Floats,
    units: Floats,
    merit: Callable[[Complexes], Floats],
    goals: Sequence[tuple[float, int]],
    basis: int,
    comm: Comm,
) -> RitzPair | None:
    """Find the eigenvalue of a `pencil` that has the greatest merit. Collective.

    Args:
        pencil: The eigenproblem.
        start: The first vector of the basis.
        units: The size by which each unknown is divided in norms.
        merit: A function that ranks an array of eigenvalues.
        goals: Ever looser residuals, each with a number of steps for which it is the aim.
        basis: The most vectors to keep. Each takes the memory of three.
        comm: The ranks that share the vectors.

    Returns:
        The first pair that meets the goal of its step, or None if none does.
    """
    subspace = _DavidsonBasis(pencil, units, basis, comm)
    direction, earlier = start / units, np.zeros(0, complex)
    for tolerance in (tolerance for tolerance, steps in goals for _ in range(steps)):
        try:
            subspace.add(direction)
            values, vectors = subspace.ritz_pairs()
        except np.linalg.LinAlgError:  # which includes values that are not finite
            return None
        order = np.argsort(-merit(values), kind="stable")
        value, best = complex(values[order[0]]), vectors[:, order[0]]
        direction, residual = subspace.residual(value, best)
        if residual <= tolerance * abs(value):
            if not (value and subspace.confirms(value, best, tolerance)):
                return None
            return RitzPair(value, subspace.vector(best.real) * units, residual / abs(value))
        if subspace.size == basis:
            # The last step's vector is kept too, as in a three-term recurrence.
            kept = np.column_stack([vectors[:, order[: basis // 3]], np.append(earlier, 0)])
            best = subspace.restrict(kept).T @ best
        earlier = best
    return None


class _DavidsonBasis:
    """An orthonormal basis V, in `units`, with K N V and K M V. Every method is collective.

    Its vectors are given by their coefficients in that basis, which has `size` members.
    """

    def __init__(self, pencil: Pencil, units: Floats, most: int, comm: Comm) -> None:
        self._pencil, self._units, self._comm = pencil, units, comm
        self._basis = np.empty((most, len(units)))
        self._images = np.empty((2, most, len(units)))
        self._projections = np.zeros((2, most, most))
        self.size = 0

    def add(self, direction: Floats) -> None:
        """Add the part of a `direction` that is new, by Gram-Schmidt done twice."""
        pencil, units, new = self._pencil, self._units, self.size
        for _ in range(2):
            direction = direction - self.vector(total(self._comm, self._basis[:new] @ direction))
        self._basis[new] = vector = direction / np.sqrt(total(self._comm, direction @ direction))
        self.size = size = new + 1
        products = (pencil.n, pencil.m)
        for product, images, matrix in zip(products, self._images, self._projections, strict=True):
            images[new] = pencil.k(product(vector * units)) / units
            local = [self._basis[:size] @ images[new], images[:size] @ vector]
            matrix[:size, new], matrix[new, :size] = total(self._comm, local)

    def vector(self, coefficients: Floats) -> Floats:
        """Return the vector that has some real `coefficients`. It is local."""
        return np.asarray(coefficients @ self._basis[: self.size])

    def ritz_pairs(self) -> tuple[Complexes, Complexes]:
        """Return the eigenvalues of the projected problem, and its unit eigenvectors (columns)."""
        of_n, of_m = self._projections[:, : self.size, : self.size]
        values, vectors = np.linalg.eig(np.linalg.solve(of_m, of_n))
        return values.astype(complex), vectors.astype(complex)

    def residual(self, value: complex, vector: Complexes) -> tuple[Floats, float]:
        """Return the larger of the real and imaginary parts of a pair's residual, and its norm."""
        of_n, of_m = self._images[:, : self.size]
        parts = [vector.real @ of_n - (value * vector).real @ of_m]
        if value.imag:
            parts.append(vector.imag @ of_n - (value * vector).imag @ of_m)
        squares = total(self._comm, [part @ part for part in parts])
        return parts[squares.argmax()], float(np.sqrt(squares.sum()))

    def confirms(self, value: complex, vector: Complexes, tolerance: float) -> bool:
        """Tell whether a pair that meets a `tolerance` does so truly, and not because of K."""
        pencil, units = self._pencil, self._units

        def norm(x: Floats) -> float:
            return float(np.sqrt(total(self._comm, np.sum((x / units) ** 2))))

        response = np.linalg.norm(self._projections[1, : self.size, : self.size] @ vector)
        residual = pencil.n(self.vector(vector.real) * units)
        residual -= pencil.m(self.vector((value * vector).real) * units)
        size = norm(residual)
        # The norm of M is estimated by how it stretches that residual.
        allowed = _BACKWARD_SLACK * tolerance * abs(value) * norm(pencil.m(residual))
        return bool(response > _LEAST_RESPONSE and size**2 <= allowed)

    def restrict(self, vectors: Complexes) -> Floats:
        """Keep only the span of some `vectors` (columns), and return the new basis in the old."""
        directions, singular, _ = np.linalg.svd(np.hstack([vectors.real, vectors.imag]), False)
        change: Floats = directions[:, singular > _REPEATED]
        old, self.size = change.shape
        for rows in (self._basis, *self._images):
            rows[: self.size] = change.T @ rows[:old]
        for matrix in self._projections:
            matrix[: self.size, : self.size] = change.T @ matrix[:old, :old] @ change
        return change
