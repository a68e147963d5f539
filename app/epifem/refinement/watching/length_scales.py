"""The lengths on which a solution can vary, from its equations linearised at single points.

With the coefficients frozen, a wave exp(ikx) grows at the eigenvalues of J − k²D. Here J is the
Jacobian of the reactions, and D the diagonal matrix of diffusivities. Every length below comes from
that dispersion relation, or from the balance of drift and diffusion.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from sympy import Expr, S

from epifem.arrays import Floats, Mask
from epifem.formulas.functions import slope
from epifem.model.model import Model

# A compartment takes part in a mode if its participation factor is above this. Less lets one that
# hardly matters, but spreads fast, hide a thin front.
_TAKES_PART = 0.01
_TINY_RATE = 1e-100  # far below any true rate


@dataclass(frozen=True, eq=False)
class Frozen:
    """The linearised equations at some points, in the lengths of the reference habitat.

    The first axes of each array run over the points, and the last ones over the compartments.

    Attributes:
        jacobians: The matrix J.
        diffusivities: The diagonal of D.
        speeds: The speed of each compartment's drift.
        crossed: What taxis and cross-diffusion add to D, as a whole matrix.
    """

    jacobians: Floats
    diffusivities: Floats
    speeds: Floats
    crossed: Floats

    @staticmethod
    def mean(several: Sequence["Frozen"]) -> "Frozen":
        """Return the mean of `several` linearisations at the same points."""
        arrays = ((f.jacobians, f.diffusivities, f.speeds, f.crossed) for f in several)
        return Frozen(*(np.mean(alike, axis=0) for alike in zip(*arrays, strict=True)))

    def without_past(self, is_memory: Mask) -> "Frozen":
        """Eliminate the last rows, which `is_memory` marks, as if they were at rest.

        This Schur complement takes a wait for an exponential one, and a delay for none. It keeps
        the signs of slow rates, and makes the eigenproblems small.
        """
        if not is_memory.any():
            return self
        shown, past = slice(int(is_memory.argmax())), slice(int(is_memory.argmax()), None)
        j = self.jacobians
        # The shift serves where no rate acts, as beyond the edge of a range.
        among_past = j[..., past, past] - _TINY_RATE * np.eye(is_memory.sum())
        by_past = j[..., shown, past] @ np.linalg.solve(among_past, j[..., past, shown])
        return Frozen(
            j[..., shown, shown] - by_past,
            self.diffusivities[..., shown],
            self.speeds[..., shown],
            self.crossed[..., shown, shown],
        )

    def fronts(self) -> tuple[Floats, Floats]:
        """Return the width √(D/g) of the thinnest front that can grow, and its growth rate g.

        That is the width in the Fisher-KPP equation. Each growing mode of J has one, with the
        largest D of the compartments that take part in it. Where there is none, it is infinite.
        """
        rates, right = np.linalg.eig(self.jacobians)
        # A participation factor is the product of the left and the right eigenvector's entries.
        takes_part = np.abs(right * np.linalg.pinv(right).swapaxes(-1, -2)) > _TAKES_PART
        spreading = (takes_part * self.diffusivities[..., None]).max(axis=-2)
        growth = np.where(spreading > 0, rates.real, 0.0)
        return layer_widths(spreading, growth).min(axis=-1), growth.max(axis=-1)

    def fastest_rates(self, less: float = 0.0) -> Floats:
        """Return the largest magnitude of an eigenvalue of J, `less` some rate."""
        return np.asarray(np.abs(np.linalg.eigvals(self.jacobians) - less).max(axis=-1))

    def wave_growth(self, wave_numbers: Floats) -> Floats:
        """Return the growth rate of waves with some `wave_numbers`, on a new first axis."""
        whole = self.diffusivities[..., None] * np.eye(self.crossed.shape[-1]) + self.crossed
        matrices = self.jacobians - np.multiply.outer(wave_numbers**2, whole)
        return np.asarray(np.linalg.eigvals(matrices).real.max(axis=-1))


def layer_widths(diffusivities: Floats, rates: Floats) -> Floats:
    """Return √(D/r), over which diffusion balances a rate r, or infinity if either is absent."""
    with np.errstate(all="ignore"):
        return np.where((diffusivities > 0) & (rates > 0), np.sqrt(diffusivities / rates), np.inf)


def freeze(
    model: Model,
    rows: Sequence[int],
    t: float,
    points: Floats,
    states: Floats,
    with_reactions: bool = True,
) -> Frozen:
    """Linearise the equations of some `rows` of a `model`, while its other densities are held.

    `states` has a density for each of the model's compartments on its first axis. Its other axes
    broadcast with those of the `points`, whose last axis is the coordinate. What has no finite
    value counts as zero, and so does J unless it is asked for `with_reactions`.
    """
    shape = np.broadcast_shapes(points.shape[:-1], states.shape[1:])
    points = np.broadcast_to(points, (*shape, points.shape[-1]))
    densities = dict(zip(model.state, states, strict=True))

    def at_points(formula: Expr) -> Floats:
        if formula == 0:
            return np.zeros(shape)
        values = model.coefficient(formula).at(t, points, densities)
        return np.where(np.isfinite(values), values, 0.0)

    compartments = [model.compartments[row] for row in rows]
    rates = [model.explicit(c.rate if with_reactions else S.Zero) for c in compartments]
    jacobians = [[at_points(slope(rate, c.symbol)) for c in compartments] for rate in rates]
    diffusivities = [at_points(c.diffusivity) for c in compartments]
    speeds = [np.sqrt(at_points(c.squared_speed)) for c in compartments]
    rho = model.coefficient(model.motion.greatest_stretch).at(t, points, densities)[..., None]
    crossed = np.zeros((*shape, len(rows), len(rows)))
    for row, compartment in enumerate(compartments):
        for term in (term for term in compartment.movement if term.follows_signal):
            by_density = [at_points(term.cross_diffusivity(c.symbol)) for c in compartments]
            crossed[..., row, :] += np.stack(by_density, axis=-1) / rho**2
    return Frozen(
        np.moveaxis(np.array(jacobians), (0, 1), (-2, -1)),
        np.stack(diffusivities, axis=-1) / rho**2,
        np.stack(speeds, axis=-1) / rho,
        crossed,
    )
