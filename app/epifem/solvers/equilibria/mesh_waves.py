"""How fast waves change under a system's Jacobian, as it was last linearised.

The wavelengths are measured against the mesh, whose own entries stand for the movement. These
estimates guide the search for the leading eigenvalue, and tell what it cannot see. Both public
functions are collective.
"""

import numpy as np
from numpy.typing import NDArray

from epifem.arrays import Floats
from epifem.fem.system import System
from epifem.parallel import largest

# Waves are sampled as (least, greatest, count) of their damping, relative to that of a single
# node. The long ones fit on the mesh, and the short ones go far beyond it.
_LONG_WAVES = (1e-6, 1, 13)
_SHORT_WAVES = (0.05, 1e8, 60)
# They are sampled at up to this many nodes on each rank. Fewer might miss a small patch.
_SAMPLED_NODES = 200
# An oscillation lasts if its rate of decay is below this many times its angular frequency.
_LASTING = 2


def local_pace(system: System) -> float:
    """Return the largest |λ| of any wave on the mesh that grows, or oscillates and lasts.

    A kernel multiplies a wave by a factor between −1 and 1, so integrals are tried at both.
    """
    dampings = np.append(0.0, np.geomspace(*_LONG_WAVES))
    factors = (0.0,) if system.jacobian.is_assembled else (-1.0, 0.0, 1.0)
    rates = np.array([_wave_rates(system, dampings, factor) for factor in factors])
    lasting = np.abs(rates[rates.real > -_LASTING * np.abs(rates.imag)])
    return float(largest(system.comm, lasting.max(initial=0.0)))


def short_wave_growth(system: System, noise: float) -> float:
    """Return the fastest growth of waves too short for the mesh, of those that exceed a `noise`."""
    rates = _wave_rates(system, np.geomspace(*_SHORT_WAVES))
    is_changing = np.abs(rates) > noise  # which a total that is kept at each node is not
    return float(largest(system.comm, rates.real[is_changing].max(initial=-np.inf)))


def _wave_rates(system: System, dampings: Floats, distant: float = 0.0) -> NDArray[np.complex128]:
    """Return the eigenvalues of waves, by a dispersion relation with frozen coefficients.

    At a sample of the nodes that have no fixed value, the habitat is taken to be everywhere
    as it is there. A wave then has the node's reaction block, plus the node's own entries of
    the transport, with any cross-diffusion, times one of `dampings`, which stands for its
    squared wavenumber. Integrals count by the factor `distant`. This is local.
    """
    jacobian = system.jacobian
    count = jacobian.shape[0]
    nodes = np.flatnonzero(~(system.is_fixed & ~system.is_away).any(axis=0))
    nodes = nodes[:: len(nodes) // _SAMPLED_NODES + 1]
    reactions = np.zeros((len(nodes), count, count))
    slopes = jacobian.blocks.values
    if distant:
        slopes = slopes + distant * (system.slopes_if_uniform() - slopes)
    for (row, column), values in zip(jacobian.blocks.entries, slopes, strict=True):
        if not system.is_land[row]:  # the land has no waves
            reactions[:, row, column] = values[nodes]
    transports = np.eye(count) * jacobian.sparse_diagonal().T[nodes, None]
    compartments = system.model.compartments
    for part in jacobian.sparse:
        if compartments[part.row].follows_signal and part.row != part.column:
            transports[:, part.row, part.column] += part.scale.value * part.matrix.diagonal[nodes]
    matrices = reactions + dampings[:, None, None, None] * transports
    return np.linalg.eigvals(matrices).astype(complex)
