"""The threshold of a small outbreak x' = (F − V) x whose coefficients do not change in time.

The growth rate is the spectral bound of F − V: the largest real part of any eigenvalue. R0 is the
spectral radius of the next-generation operator F V⁻¹, and is above 1 just when the growth rate is
above 0 (van den Driessche and Watmough, Math. Biosci. 180, 2002). It is found from F φ = R0 V φ,
which has the same eigenvalues and whose mode φ is the pattern of the infected.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import numpy as np

from epifem.analyses.long_run.thresholds.drift import Peclet, peclet_numbers
from epifem.analyses.long_run.thresholds.invasion_matrices import (
    assembled_matrices,
    with_cheapest_matrices,
)
from epifem.analyses.long_run.thresholds.outbreak import (
    DensitiesAt,
    FirstOrder,
    Threshold,
    has_new_infections,
    invasion_of,
    new_cases,
    rounding_rate,
    upper_bounds,
)
from epifem.arrays import Floats
from epifem.fem.invaders.invasion import Invasion
from epifem.fem.system import System
from epifem.model.regime import Regime
from epifem.parallel import largest
from epifem.refinement.warm_starts import WarmStarts
from epifem.solvers.linear.inverse import SplitMatrix
from epifem.solvers.linear.multigrid import multigrid_if_large
from epifem.solvers.spectra.large_principal import principal_by_multigrid
from epifem.solvers.spectra.principal import Eigenpair, principal_eigenpair

# The noise in a rate is a share of the outbreak's scale of rates, plus a share of the stiffness,
# which is the fastest rate of movement between nodes. Smaller shares would take rounding for decay,
# and give a vast R0 where none is defined.
_NOISE_SHARE_OF_SCALE = 1e-9
_NOISE_SHARE_OF_STIFFNESS = 1e-14
# The first shift is above the bound by this share of the scale, plus this many times the noise.
# A closer one converges faster, but is nearly singular if the bound is attained.
_MARGIN_SHARE_OF_SCALE = 0.02
_MARGIN_NOISES = 100
# If R0 is below this value, the eigensolver's error is measured against this value instead.
_SMALL_R0 = 1e-3
# A matrix with a dense term counts as stiff if it must be lifted by over this many times the scale.
# The products that it takes without inversion grow as the root of that.
_MOST_LIFT = 2000


# A function of A, B, a shift above λ, a size for errors and a warm start, that solves A φ = λ B φ.
type Eigensolver = Callable[[SplitMatrix, SplitMatrix, float, float, Floats | None], Eigenpair]


def steady_threshold(
    invasion: Invasion, starts: WarmStarts, with_r0: bool, peclet: Callable[[], Peclet]
) -> Threshold:
    """Find the growth rate of an `invasion` as it was last linearised. Collective.

    R0 is found too if `with_r0`. The modes begin from those in `starts`, and are left there.
    `peclet` measures the drift of the infected.
    """
    space = invasion.system.space
    stiffness = invasion.whole.stiffness()
    rate_across = invasion.whole.rate_across()
    growth_bound, decay_bound = upper_bounds(invasion)
    scale = max(abs(growth_bound), abs(decay_bound)) or rate_across or 1.0
    noise = _NOISE_SHARE_OF_SCALE * scale + _NOISE_SHARE_OF_STIFFNESS * stiffness
    margin = _MARGIN_SHARE_OF_SCALE * scale + _MARGIN_NOISES * noise
    has_new = has_new_infections(invasion)
    is_dense = not invasion.whole.is_assembled
    fastest = np.abs(invasion.whole.blocks.values).max(initial=0.0)
    lift = scale + 2 * stiffness + float(largest(space.comm, fastest))

    def solve(name: str, a: SplitMatrix, b: SplitMatrix, shift: float, size: float) -> Eigenpair:
        """Solve A φ = λ B φ from a shift above λ, with the warm start kept under `name`."""
        guesses = starts.guesses_on(space)
        slot = name, len(invasion.rows)
        pair = eigensolver(a, b, shift, size, guesses.get(slot))
        guesses[slot] = pair.mode
        return pair

    def spectral_bound(name: str, a: SplitMatrix, identity: SplitMatrix, bound: float) -> Eigenpair:
        """Solve A φ = λ φ, given a `bound` on λ.

        With a dense term, each shifted solve takes many products. So unless A is stiff it is only
        lifted until it is positive, and is not inverted.
        """
        if not (is_dense and lift <= _MOST_LIFT * scale):
            return solve(name, a, identity, bound + margin, scale)
        with ExitStack() as resources:
            lifted = a.copy()
            resources.callback(lifted.destroy)
            lifted.axpy(lift, identity)
            pair = solve(name, lifted, identity, math.inf, scale)
        return replace(pair, value=pair.value - lift)

    def threshold(matrix: SplitMatrix, f: SplitMatrix, identity: SplitMatrix) -> Threshold:
        growth = spectral_bound("growth", matrix, identity, growth_bound)
        error = rounding_rate(invasion, growth.mode)

        # R0 is defined only if the infected decay without new cases. The upper bound often
        # shows that they do, and saves solving for the spectral bound of −V.
        matrix.axpy(-1.0, f)  # which leaves −V
        removal = -decay_bound
        if removal <= _NOISE_SHARE_OF_SCALE * scale:
            removal = -spectral_bound("decay", matrix, identity, decay_bound).value
            if removal <= noise:
                return Threshold(None, growth.value, scale, growth.mode, has_new, error)
        if not (has_new and with_r0):
            return Threshold(0.0, growth.value, removal, growth.mode, has_new, error)

        matrix.scale(-1.0)  # which leaves V
        generation = solve("r0", f, matrix, math.inf, _SMALL_R0)
        r0 = max(generation.value, 0.0)
        return Threshold(r0, growth.value, removal, generation.mode, has_new, error)

    with _eigensolver(invasion, peclet) as eigensolver:
        return with_cheapest_matrices(invasion, threshold)


@contextmanager
def _eigensolver(invasion: Invasion, peclet: Callable[[], Peclet]) -> Iterator[Eigensolver]:
    """Yield the solver for the matrices of an `invasion`, whose drift `peclet` measures."""
    is_free, is_dense = ~invasion.is_fixed.ravel(), not invasion.whole.is_assembled
    regions = [invasion.system.regions[row] for row in invasion.rows]
    has_failed = False  # after which the next mode is likely to need factors too

    def solve(
        a: SplitMatrix, b: SplitMatrix, shift: float, size: float, start: Floats | None
    ) -> Eigenpair:
        nonlocal has_failed
        if multigrid and not has_failed:
            needs_tails = invasion.may_lean or peclet().is_strong
            pair = principal_by_multigrid(a, b, shift, is_free, size, start, multigrid, needs_tails)
            if pair:
                return pair
            has_failed = True
        return principal_eigenpair(a, b, shift, is_free, size, start, is_dense)

    with multigrid_if_large(invasion.whole, regions, "eigen_") as multigrid:
        yield solve


def mean_eigenpair(
    invasion: Invasion, move_to: Callable[[float], None], times: Sequence[float]
) -> Eigenpair:
    """Return the principal eigenpair of an `invasion` with its mean coefficients. Collective.

    The mean is over some `times`, to each of which `move_to` brings the invasion.
    """
    bounds = []
    move_to(times[0])
    with assembled_matrices(invasion) as (mean, _, identity):
        mean.scale(0.0)
        for t in times:
            move_to(t)
            bounds.append(upper_bounds(invasion)[0])
            part = SplitMatrix.of(invasion.whole)
            mean.axpy(1 / len(times), part)
            part.destroy()
        scale = float(np.abs(bounds).max()) or invasion.whole.rate_across()
        above = max(bounds) + _MARGIN_SHARE_OF_SCALE * scale
        return principal_eigenpair(mean, identity, above, ~invasion.is_fixed.ravel(), scale)


def rayleigh_quotient(system: System, t: float, hosts: DensitiesAt, mode: Floats) -> FirstOrder:
    """Prepare to estimate R0 by the two-sided Rayleigh quotient ⟨ψ, F φ⟩ / ⟨ψ, V φ⟩. Collective.

    φ is the `mode` of R0 for a `system` among the disease-free `hosts`, with its formulas held at
    the time t. ψ is the mode of the adjoint problem, which is the reproductive value of a case at
    each place. The quotient is stationary in both, so with the F and V of a slightly changed study
    its error is of second order, and no eigenproblem has to be solved again.
    """
    with invasion_of(system, adjoint=True) as adjoint, invasion_of(system) as invasion:
        adjoint.move_to(t, hosts(t))
        invasion.move_to(t, hosts(t))
        reproductive_value = _next_generation_mode(
            adjoint, lambda: peclet_numbers(system, [t], hosts, adjoint.rows)
        )
        leverage = invasion.pairing(reproductive_value, new_cases(invasion, mode))

    def estimate(changed: System, changed_hosts: DensitiesAt, regime: Regime) -> float:
        with invasion_of(changed) as invasion:
            invasion.move_to(t, changed_hosts(t))
            cases = new_cases(invasion, mode)
            removals = cases.copy()
            invasion.whole.add_product(-mode, removals)  # V φ = F φ − (F − V) φ
            gained = changed.space.integral(invasion.pairing(reproductive_value, cases))
            lost = changed.space.integral(invasion.pairing(reproductive_value, removals))
            return float(gained / lost)

    return FirstOrder(estimate, leverage)


def _next_generation_mode(invasion: Invasion, peclet: Callable[[], Peclet]) -> Floats:
    """Return the principal mode of F φ = R0 V φ, for an invasion whose R0 is above zero."""

    def mode(matrix: SplitMatrix, f: SplitMatrix, _: SplitMatrix) -> Floats:
        matrix.scale(-1.0)
        matrix.axpy(1.0, f)  # which leaves V
        return eigensolver(f, matrix, math.inf, _SMALL_R0, None).mode

    with _eigensolver(invasion, peclet) as eigensolver:
        return with_cheapest_matrices(invasion, mode)
