"""The absolute tolerance of each compartment, which the control of the steps' error uses.

A step may make the error atol + rtol |U| in an unknown U. With a constant atol, a trace of
infection would be lost below it, and the result would depend on the units of a density. So atol
follows each compartment's present size, and is then raised to what rounding lets a step achieve.
"""

import math
from collections.abc import Iterable

import numpy as np

from epifem.arrays import Floats
from epifem.fem.system import System
from epifem.formulas.symbols import varies_in_time

# Values below this share of their compartment's size are held to an absolute error, and not to a
# relative one. Less resolves the tail of a front better, and takes more steps.
_SMALL = 1e-2
# A compartment's size is followed until it is this share of its highest. Less keeps a deeper
# trough accurate, and spends more steps on a compartment that is dying out.
_EXTINCT = 1e-30
# No tolerance is less than this, so that its reciprocal is a weight that does not overflow.
LEAST_TOLERANCE = 1e-280

# The size of an empty compartment is forecast over at most one of this many parts of the stretch.
_FORECAST_PARTS = 10
# It is given this share of what it would gain in that time. Less makes its first steps shorter.
_SHARE_OF_FORECAST = 0.1
# One that would gain nothing is given this share of the smallest size that another has.
_SHARE_OF_SMALLEST = 1e-3

# The tolerance is at least this many times the rounding of the rate over a step. Less risks
# rejecting steps for noise.
_ROUNDING_MARGIN = 100
# That rounding is estimated anew after this many steps, since it costs a pass over the nodes.
_STEPS_BETWEEN_ROUNDINGS = 8
# A falling compartment may err by what it loses in this share of rtol × t. That lets the steps
# pass the moment at which it reaches zero, and costs relative accuracy in a steep fall.
_TIMING_ERROR = 1e-5
# A speed is remembered while that error is this share of what is left, and fades by this factor at
# each step. That carries the steps past the extinction itself.
_NEARLY_GONE = 1e-3
_FALL_MEMORY = 0.8

# A tally does not steer the steps, so it has a tolerance of this many times its size, plus this
# amount.
_IGNORED_RELATIVE = 1e6
_IGNORED_ABSOLUTE = 1e30
# The exception is one whose formula has a course of its own in time, which nothing else would
# follow. It is held to this many times the tolerance, relative to what it could gather by then.
_TALLY_SLACK = 100


class Tolerances:
    """The absolute tolerances of a `system`, for the rtol `relative`. Every method is collective.

    Call `restart` at the start of each smooth stretch of time, and `absolute` before each step.
    `highest` is the largest amount that each compartment has had at any node. `steers` says which
    compartments have a tolerance that is meant to limit the steps.
    """

    def __init__(self, system: System, relative: float) -> None:
        self.system = system
        self.relative = relative
        self.steers = ~system.is_tally
        # A tally of something like I > 0.1 jumps at every node in turn, and would stall the steps.
        model = system.model
        rates = [model.explicit(compartment.rate) for compartment in model.compartments]
        is_timed = [varies_in_time(rate) and not model.jumps_with_state(rate) for rate in rates]
        self._is_timed_tally = system.is_tally & is_timed
        count = system.shape[0]
        self.highest = np.zeros(count)
        self._forecasts = np.zeros(count)  # sizes for the compartments that began a stretch empty
        self._rounding = np.zeros(count)  # of the rates
        self._tally_rates = np.zeros(count)  # the greatest that the timed tallies could have had
        self._foreseen_rates = np.zeros(count)  # and the greatest that they may come to have
        self._fall_speeds = np.zeros(count)
        self._last_peaks = np.zeros(count)
        self._last_time = 0.0
        self._steps = 0

    def foresee(self, times: Iterable[float]) -> None:
        """Note the rates of the timed tallies at some `times` ahead, such as those of their peaks.

        A brief pulse then has its scale before a step lands in it. Call this after `restart`.
        """
        for t in times:
            self._foreseen_rates = np.maximum(self._foreseen_rates, self._rates_of_tallies(t))

    def restart(self, t: float, amounts: Floats, latest: float, span: float) -> float:
        """Start a smooth stretch of time, and return the fastest relative rate of change.

        The stretch starts from the state `amounts` at the time t, and lasts for `span`. Formulas
        are evaluated no later than `latest`.
        """
        system = self.system
        self._last_peaks = self._peaks(t, amounts)
        self._last_time = math.inf  # so that no fall is measured across the restart
        self._steps = 0
        rates = system.peaks(system.rate(t, amounts))
        fastest = system.fastest_rate(t, amounts)
        horizon = 1 / max(fastest, _FORECAST_PARTS / span)
        self._forecasts = self._forecast_sizes(min(t + horizon, latest), amounts, horizon)
        relative_rates = rates / np.maximum(self._last_peaks, self._forecasts)
        return float(max(fastest, relative_rates[~system.is_tally].max()))

    def absolute(
        self, t: float, clock: float, amounts: Floats, baselines: Floats, step: float
    ) -> Floats:
        """Return each compartment's tolerance for the next step.

        Args:
            t: The time at which the step starts.
            clock: The time at which the formulas are evaluated, which differs if they are frozen.
            amounts: The state at the start.
            baselines: What `System.baselines` gives for that state.
            step: The length of the step.
        """
        peaks = self._peaks(clock, amounts)
        self.highest = np.maximum(self.highest, peaks)
        if self._steps % _STEPS_BETWEEN_ROUNDINGS == 0:
            self._rounding = self.system.rounding(clock, amounts, baselines)
            self._tally_rates = np.maximum(self._tally_rates, self._rates_of_tallies(clock))
        self._steps += 1
        self._forecasts[peaks > self._forecasts] = 0  # a forecast that is met has served
        present = np.maximum(peaks, self._forecasts)
        sizes = np.maximum(present, _EXTINCT * self.highest)
        self._measure_falls(t, peaks)
        tolerances = self.for_sizes(sizes, self._rounding, self._fall_speeds, t, step)
        boundless = _IGNORED_RELATIVE * present + _IGNORED_ABSOLUTE
        gains = np.maximum((t + step) * self._tally_rates, step * self._foreseen_rates)
        gathered = np.maximum(present, gains)
        loose = tolerances + _TALLY_SLACK * self.relative * _SMALL * gathered
        of_tallies = np.where(self._is_timed_tally & (gains > 0), loose, boundless)
        return np.where(self.steers, tolerances, of_tallies)

    def for_sizes(
        self,
        sizes: Floats | float,
        rounding: Floats,
        fall_speeds: Floats | float,
        t: float,
        step: float,
    ) -> Floats:
        """Return the tolerances of some quantities, for a `step` from the time t. It is local.

        They have these `sizes` and `fall_speeds`, and their rates have this `rounding`.
        """
        # No step can beat the rounding of its rates. A falling compartment may also be slightly
        # mistimed, so that steps can pass its extinction. Growth gets no such allowance, or a step
        # could pass through a blow-up.
        noise = _ROUNDING_MARGIN * step * rounding + _TIMING_ERROR * self.relative * t * fall_speeds
        return np.maximum(self.relative * _SMALL * sizes + noise, LEAST_TOLERANCE)

    def _forecast_sizes(self, t: float, amounts: Floats, horizon: float) -> Floats:
        """Return the size that each empty compartment will soon have, and zero for the others.

        The forecast is an explicit Euler step of the length `horizon`, with the formulas as at t.
        It is repeated, since in a chain such as E → I → R each pass fills only one more.
        """
        system = self.system
        forecasts = np.zeros(system.shape[0])
        sizes = self._last_peaks.copy()
        ahead = amounts.reshape(system.shape).copy()
        for _ in range(system.shape[0]):
            is_empty = sizes == 0
            if not is_empty.any():
                break
            gains = horizon * system.rate(t, ahead.ravel())
            gains[~np.isfinite(gains)] = 0
            ahead[is_empty] = gains.reshape(system.shape)[is_empty]
            forecasts[is_empty] = _SHARE_OF_FORECAST * system.peaks(gains)[is_empty]
            sizes[is_empty] = forecasts[is_empty]
            if not sizes[is_empty].any():
                break
        forecasts[sizes == 0] = _SHARE_OF_SMALLEST * min(
            sizes[self.steers & (sizes > 0)], default=1.0
        )
        return forecasts

    def _rates_of_tallies(self, t: float) -> Floats:
        """Return the rates of any timed tallies at t, were the compartments at their highest.

        That is a scale for them even in a place that holds nothing but numerical noise.
        """
        system = self.system
        if not self._is_timed_tally.any():
            return np.zeros(system.shape[0])
        sizes = np.maximum.reduce([self.highest, self._last_peaks, self._forecasts])
        with np.errstate(all="ignore"):
            rates = system.rate(t, np.where(system.is_fixed, 0.0, sizes[:, None]).ravel())
        return system.peaks(np.where(np.isfinite(rates), rates, 0.0))

    def _measure_falls(self, t: float, peaks: Floats) -> None:
        """Update how fast each compartment's peak has lately fallen, given the peaks at t."""
        speeds = (self._last_peaks - peaks) / (t - self._last_time) if t > self._last_time else 0.0
        mistimed = _TIMING_ERROR * self.relative * t * self._fall_speeds
        remembered = np.where(mistimed > _NEARLY_GONE * peaks, _FALL_MEMORY * self._fall_speeds, 0)
        self._fall_speeds = np.maximum(speeds, remembered)
        self._last_peaks = peaks
        self._last_time = t

    def _peaks(self, t: float, amounts: Floats) -> Floats:
        """Return each compartment's largest amount, counting its fixed boundary values too.

        The rows of a stage or a delay share the largest of theirs, since each feeds the next.
        """
        system = self.system
        shared = np.zeros(system.shape[0])
        np.maximum.at(shared, system.kin, system.peaks(system.with_fixed_values(t, amounts)))
        return shared[system.kin]
