"""The principal Floquet mode by Davidson's method, with a subspace in space and steps in time.

Through a period, a mode stays close to the span of a few dozen patterns in space. The system is
projected on such a basis, where its monodromy matrix is small enough to form. What that small mode
leaves out of the true equations is preconditioned by the shifted inverse of the mean Jacobian, and
joins the basis (Davidson, J. Comput. Phys. 17, 1975). No period is ever stepped on the mesh, and
the work there is about a hundred solves with two or three factorisations.

Four things could spoil the answer, and each is checked in every round:

- The steps are fitted to the small mode, by the same estimate as those of `PeriodMap`.
- The residual is that of every step and event, and counts for more where the adjoint is large.
- The value must have stopped changing as the basis grows.
- A basis can converge to a mode that is not the principal one, if it never sees a second focus. So
  it must also follow the response to a steady seeding of the whole habitat, at every node. That
  response is bounded and positive only above the principal growth rate.
"""

import math
from dataclasses import dataclass

import numpy as np

from epifem.arrays import Floats
from epifem.parallel import largest, total
from epifem.solvers.spectra.periodic_system import WeightedSystem
from epifem.solvers.spectra.principal import Eigenpair, normalised
from epifem.solvers.spectra.projection.galerkin import GalerkinPeriod
from epifem.solvers.spectra.projection.mean_inverse import MeanInverse
from epifem.solvers.spectra.projection.small_period import (
    SmallMode,
    Unsuited,
    dominant_mode,
    seeded_states,
)
from epifem.solvers.spectra.projection.subspace import Subspace

# The mode's relative error may be this many tolerances. The value's error is about its square.
_MODE_TOLERANCES = 300
# The seeded response may err at any node by what this share of the seeding brings about.
_SEEDING_SHARE = 0.3
# The value has settled if a round changes it by this many tolerances. That is relative to the
# weight or, for a rate, to the inverse of the period plus this share of the scale of rates.
_VALUE_TOLERANCES = 3
_SMALL_RATE = 1e-2

# The basis starts with this many Krylov vectors of the preconditioner, which save as many rounds.
# One is left out if no more than this share of it is new.
_FIRST_VECTORS = 6
_LEAST_NOVELTY = 1e-6
# The residuals of all moves are combined into so many random mixtures, for the mode and for the
# seeded response. Each costs a solve. More need fewer rounds, and give a surer norm.
_MODE_MIXTURES = 6
_SEEDED_MIXTURES = 3
# A correction joins the basis if it is over these shares of the allowed error and of the largest.
_LEAST_CORRECTION = 0.1
_LEAST_SHARE = 1e-2
# The basis is cut down to what matters to this share of the allowed errors, once it has grown by
# this factor and has over so many vectors. Cutting more saves dense work, and costs rounds.
_LEAST_KEPT = 1e-3
_GROWTH_BEFORE_RESTART = 1.5
_LEAST_RESTART = 45
# The steps are not fitted while the mode grows or falls by more than this exponent in a period,
# unless that goes on for so many tries.
_MOST_LOG_GAIN = 1
_TRIES_BEFORE_FITTING = 3
# Newton's method changes the weight by at most this factor, and keeps it within this factor of 1.
# A wider range might take the error in a removal rate of zero for a vast R0.
_MOST_WEIGHT_STEP = 4
_MOST_WEIGHT = 1e4
# The basis is left as it is while the next step would be over this share of the weight.
_NEAR_WEIGHT = 0.05

# It gives up after so many rounds, or so many tries within one.
_MOST_ROUNDS = 40
_MOST_TRIES = 20
# It gives up sooner if so many rounds have not halved an error that is so many times too large.
_PATIENCE = 4
_FAR_OFF = 100
# It also gives up once the dense work would cost about as much as shooting. That is when the cube
# of the basis's size is over the first number plus the second times the unknowns.
_CUBE_LIMIT = (1e6, 800)
# And it gives up if the matrices of all the moves would have over this many entries, or 100 MB.
_MOST_ENTRIES = 1.25e7
# A compartment needs at least this many patterns, so a model with too many is not even tried.
_USUAL_PATTERNS = 14
# Nor is one with more nodes times compartments squared, whose factors would take about 4 GB.
_MOST_FACTORISED = 2e6


def is_worth_projecting(system: WeightedSystem) -> bool:
    """Tell whether a `system` has movement, and is small enough for its basis and its factors."""
    jacobian = system.jacobian
    compartments, nodes = jacobian.shape[0], jacobian.space.node_count
    has_room = _USUAL_PATTERNS * compartments <= _most_vectors(system)
    return bool(jacobian.spatial_rows) and has_room and compartments**2 * nodes <= _MOST_FACTORISED


def _most_vectors(system: WeightedSystem) -> float:
    unknowns = system.jacobian.shape[0] * system.jacobian.space.node_count
    return math.cbrt(_CUBE_LIMIT[0] + _CUBE_LIMIT[1] * unknowns)


def _is_hopeful(errors: list[float]) -> bool:
    """Tell whether to go on, given each round's error, which is infinite if it was not measured."""
    measured = [error for error in errors if error < math.inf]
    earlier, recent = measured[:-_PATIENCE], measured[-_PATIENCE:]
    is_stuck = bool(earlier) and min(recent) > max(min(earlier) / 2, _FAR_OFF)
    return len(errors) <= _MOST_ROUNDS and not is_stuck


@dataclass(frozen=True, eq=False)
class _Ritz:
    """The projected system at a `weight`: its `moves` and `mode`, whose `rate` has a `slope`."""

    weight: float
    moves: Floats
    mode: SmallMode
    rate: float
    slope: float


class PeriodicDavidson:
    """The principal modes of a `period` at its various weights, which share one basis.

    `inverse` is their preconditioner. Every method is collective, and raises `Unsuited` where
    projection would be slow or cannot be trusted.
    """

    def __init__(self, period: GalerkinPeriod, inverse: MeanInverse) -> None:
        self._period, self._inverse = period, inverse
        jacobian = period.system.jacobian
        self._comm = jacobian.space.comm
        self._random = np.random.default_rng(0)  # which is alike on all ranks
        self._restart_at: float = _LEAST_RESTART

        # The seed is smooth, positive and roughly level. Each compartment is measured in units of
        # its root mean square there.
        self._seed = inverse(np.where(jacobian.is_fixed, 0.0, 1.0).reshape(1, -1))
        weights = np.array([region.weights for region in period.system.regions])
        weights /= total(self._comm, weights.sum(axis=1))[:, None]
        squares = total(self._comm, (weights * self._seed.reshape(weights.shape) ** 2).sum(axis=1))
        squares[squares == 0] = 1.0
        self._units = np.repeat(np.sqrt(squares), weights.shape[1])
        self._basis = Subspace(self._comm, weights / squares[:, None])
        vector = self._seed
        for _ in range(_FIRST_VECTORS):
            new = self._basis.complement(vector / self._basis.norm(vector))
            if self._basis.norm(new) <= _LEAST_NOVELTY:
                break
            self._basis.extend(new, _LEAST_NOVELTY, least_share=0.0)
            vector = inverse(new)

    def principal_rate(self, weight: float) -> Eigenpair:
        """Return the growth rate at a `weight`, and its mode."""
        period = self._period
        period.project(self._basis)
        rate, errors = period.mean_growth(weight), [math.inf]
        least_rate = 1 / period.period + _SMALL_RATE * self._inverse.scale
        while _is_hopeful(errors):
            ritz = self._last = self._solve_small(weight, rate)
            has_settled = abs(ritz.rate - rate) <= _VALUE_TOLERANCES * period.tolerance * least_rate
            if errors[-1] <= 1 and has_settled and ritz.mode.is_positive:
                return self._pair(ritz.rate, ritz.mode)
            rate = ritz.rate
            errors.append(self._enrich(ritz))
        raise Unsuited("The growth rate does not converge.")

    def critical_weight(self) -> Eigenpair:
        """Return the weight at which the growth rate is zero, and its mode, after `principal_rate`.

        Each round takes a step of Newton's method, so the weight and the basis converge together.
        """
        ritz, errors = self._last, [math.inf]
        while (
            _is_hopeful(errors) and ritz.slope > 0 and 1 / _MOST_WEIGHT < ritz.weight < _MOST_WEIGHT
        ):
            reach = ritz.weight / _MOST_WEIGHT_STEP, ritz.weight * _MOST_WEIGHT_STEP
            weight = float(np.clip(ritz.weight - ritz.rate / ritz.slope, *reach))
            ritz = self._solve_small(weight, ritz.rate + ritz.slope * (weight - ritz.weight))
            rise = ritz.slope * weight  # which relates a change in the rate to one in the weight
            has_settled = abs(ritz.rate) < _VALUE_TOLERANCES * self._period.tolerance * rise
            if errors[-1] <= 1 and has_settled and ritz.mode.is_positive:
                return self._pair(weight - ritz.rate / ritz.slope, ritz.mode)
            errors.append(self._enrich(ritz) if abs(ritz.rate) < _NEAR_WEIGHT * rise else math.inf)
        raise Unsuited("The weight does not converge, and there may be no root.")

    def _pair(self, value: float, mode: SmallMode) -> Eigenpair:
        return Eigenpair(value, normalised(self._period.final_state(mode), self._comm))

    def _solve_small(self, weight: float, rate: float) -> _Ritz:
        """Solve the projected system at a `weight`, from a guessed `rate`, on steps that fit."""
        period, basis = self._period, self._basis
        period.project(basis)
        start = basis.coordinates(self._seed)[0]
        for attempt in range(_MOST_TRIES):
            entries = len(period.durations) * len(basis) ** 2
            if len(basis) > _most_vectors(period.system) or entries > _MOST_ENTRIES:
                raise Unsuited("The projected system is too large.")
            moves = period.moves(weight, rate)
            mode = dominant_mode(moves, start)
            rate += mode.log_multiplier / period.period
            if abs(mode.log_multiplier) > _MOST_LOG_GAIN:
                if attempt >= _TRIES_BEFORE_FITTING:
                    period.refine(mode)
            elif not period.refine(mode):
                return _Ritz(weight, moves, mode, rate, period.slope(mode))
        raise Unsuited("The steps do not come to fit the mode.")

    def _enrich(self, ritz: _Ritz) -> float:
        """Add corrections to the basis, and return the error that it had, over what is allowed."""
        period, basis, mode, inverse = self._period, self._basis, ritz.mode, self._inverse
        inverse.follow(ritz.weight, ritz.slope)
        seed, durations = basis.coordinates(self._seed), period.durations
        seeded = seeded_states(
            ritz.moves, mode, np.outer(durations, seed), inverse.margin * durations
        )
        # These scale the errors after each move, so that 1 is what is allowed.
        mode_factors = np.linalg.norm(mode.adjoints[1:], axis=1) / (
            _MODE_TOLERANCES * period.tolerance
        )
        seeded_factors = np.full(len(durations), inverse.scale / _SEEDING_SHARE)
        of_mode = self._corrections(ritz, mode.states[1:], mode_factors, _MODE_MIXTURES)
        of_seeded = self._corrections(ritz, seeded, seeded_factors, _SEEDED_MIXTURES)
        mode_error = basis.norm(of_mode)
        at_nodes = np.linalg.norm(of_seeded, axis=0) / self._units
        seeded_error = float(largest(self._comm, at_nodes.max(initial=0.0)))

        if len(basis) > self._restart_at:
            shares = np.sqrt(np.where(period.is_step, durations / period.period, 1.0))
            needed = [
                (shares * mode_factors)[:, None] * mode.states[1:],
                (shares * seeded_factors)[:, None] * seeded,
                mode_factors.max() * seed / np.linalg.norm(seed),
            ]
            basis.shrink(np.concatenate(needed), _LEAST_KEPT)
            self._restart_at = max(_GROWTH_BEFORE_RESTART * len(basis), _LEAST_RESTART)
        basis.extend(of_mode, _LEAST_CORRECTION, _LEAST_SHARE)
        if seeded_error > _LEAST_CORRECTION:
            least = _LEAST_CORRECTION * basis.norm(of_seeded)
            basis.extend(basis.complement(of_seeded), least, least_share=0.0)
        return max(mode_error, seeded_error)

    def _corrections(self, ritz: _Ritz, states: Floats, factors: Floats, count: int) -> Floats:
        """Return so many random mixtures of what the basis lacks of a periodic course.

        It has some `states` after each move, from which the growth of the mode is taken away. Its
        errors there are multiplied by some `factors`.
        """
        mixtures = self._random.standard_normal((count, len(states))) * factors / math.sqrt(count)
        before = np.roll(states, 1, axis=0) / ritz.mode.gains[:, None]
        residuals = self._period.residuals(ritz.weight, before, states, mixtures)
        return self._basis.complement(self._inverse(residuals))
