"""The period map on a line, where each stage is a band matrix that is cheap to factorise and keep.

Such a stage takes microseconds, and calling a Krylov method on it takes twenty times as long. So
banded_period.c takes all the steps between two events in one call. Every rank takes them all.
"""

import ctypes
import itertools

import numpy as np

from epifem.arrays import Floats, Indices
from epifem.fem.jacobian import Jacobian
from epifem.fem.jit.compiler import compile_c, source_beside
from epifem.parallel import largest, total
from epifem.solvers.spectra.floquet import PeriodMap, StepObserver
from epifem.solvers.spectra.periodic_system import WeightedSystem
from epifem.solvers.spectra.time_grid import TimeGrid, relative_error
from epifem.solvers.time.methods import esdirk

# A band may have this many diagonals on each side, and this many entries. Beyond either, projection
# is faster.
_MOST_DIAGONALS = 32
_MOST_BAND_ENTRIES = 5e4
# The bands of all the stages may have this many entries. They are kept three times over, in 300 MB.
_MOST_KEPT_ENTRIES = 1.25e7

_STAGES = len(esdirk.SHARES)
_IMPLICIT_ROWS = [np.pad(row, (0, _STAGES - len(row))) for row in esdirk.BELOW_DIAGONAL]
_TABLEAU = np.array([*_IMPLICIT_ROWS, esdirk.ERROR_WEIGHTS])


def period_map_of(system: WeightedSystem, grid: TimeGrid, tolerance: float) -> PeriodMap:
    """Return the faster kind of period map for a `system`. `PeriodMap` explains the arguments."""
    if has_narrow_band(system.jacobian):
        return BandedPeriodMap(system, grid, tolerance)
    return PeriodMap(system, grid, tolerance)


def has_narrow_band(jacobian: Jacobian) -> bool:
    """Tell whether a `jacobian` is a small band matrix, with its nodes in order along a line."""
    space, compartments = jacobian.space, jacobian.shape[0]
    diagonals = compartments * space.degree * (2 if space.mesh.periodic else 1)
    entries = (2 * diagonals + 1) * compartments * space.node_count
    is_small = diagonals <= _MOST_DIAGONALS and entries <= _MOST_BAND_ENTRIES
    return space.dimension == 1 and jacobian.is_assembled and is_small


class BandedPeriodMap(PeriodMap):
    """A `PeriodMap` for a system that `has_narrow_band`, and whose weight alone may change.

    If its steps are too many to keep or overflow, it takes them as any other period map does.
    """

    system: WeightedSystem

    def __init__(self, system: WeightedSystem, grid: TimeGrid, tolerance: float) -> None:
        super().__init__(system, grid, tolerance)
        self._library = _typed(compile_c(source_beside(__file__), self.comm))
        system.move_to(grid.middles[0])
        self._bands = _Bands([system.jacobian, system.part])
        self._event_times = {t for t in grid.breaks[1:] if system.event_jacobians(t)}
        self._lengths = np.empty(0)
        self._known: dict[float, Floats] = {}  # the bands of the whole and of the part at each time
        self._prepared_for: tuple[float, float] | None = None  # a weight and a rate

    def __exit__(self, *error: object) -> None:
        self._bands.close()
        super().__exit__(*error)

    def __call__(self, x: Floats, watch: StepObserver | None = None) -> Floats:
        """Return x after one period.

        At both ends of each step, `watch` gets its length and x, with the system at that time.
        """
        steps = sum(len(shares) - 1 for shares in self.grid.shares)
        if steps * _STAGES * self._bands.entries > _MOST_KEPT_ENTRIES:
            return super().__call__(x, watch)
        if steps != len(self._lengths):
            self._lay_out()
        self._prepare()
        state = np.where(self.system.jacobian.is_fixed.ravel(), 0.0, x)
        legs, first = [], 0  # a leg is the steps between two events
        for last, event_time in [*self._events, (steps, None)]:
            states, errors = self._advance(state, first, last)
            if not np.isfinite(states[-1]).all():
                return super().__call__(x, watch)
            own = self._bands.own  # and `take` leaves each row contiguous, as the blocks need
            legs.append((states.take(own, axis=1), errors.take(own, axis=1)))
            state, first = legs[-1][0][-1].copy(), last
            if event_time is not None:
                state = self.system.events(event_time, state)
        if watch:
            ends = (pair for states, _ in legs for pair in itertools.pairwise(states))
            for stages, pair in zip(self._stages.tolist(), ends, strict=True):
                for t, at_end in zip((stages[0], stages[-1]), pair, strict=True):
                    self.system.move_to(t)
                    watch(abs(stages[-1] - stages[0]), at_end)
        after = np.concatenate([states[1:] for states, _ in legs])
        self._errors = self._relative(np.concatenate([errors for _, errors in legs]), after)
        return state

    def _lay_out(self) -> None:
        """Gather the bands of every stage of the present grid."""
        system, weight = self.system, self.system.weight
        itinerary = self.grid.itinerary(system.backward, self._event_times)
        stages, self._lengths, self._events = itinerary.stages, itinerary.lengths, itinerary.events
        self._stages = stages
        self._matrices = np.empty((stages.size, 2, self._bands.entries))
        system.weight = 1.0
        for t, bands in zip(stages.ravel().tolist(), self._matrices, strict=True):
            if t not in self._known:
                system.move_to(t)
                self._known[t] = self._bands.present()
            bands[:] = self._known[t]
        system.weight = weight
        self._known = dict(zip(stages.ravel().tolist(), self._matrices, strict=True))
        self._prepared = np.empty((len(stages), _STAGES, self._bands.entries))
        self._prepared_for = None

    def _prepare(self) -> None:
        """Factorise every stage, unless that has been done for the present weight and rate."""
        weight, bands = self.system.weight, self._bands
        if self._prepared_for != (weight, self.rate):
            sizes = len(self._lengths), bands.rows, bands.diagonals
            arrays = self._lengths, self._matrices, self._prepared
            self._library.prepare(*sizes, esdirk.GAMMA, weight - 1, self.rate, *arrays)
            self._prepared_for = weight, self.rate

    def _advance(self, x: Floats, first: int, last: int) -> tuple[Floats, Floats]:
        """Return the whole states from the step `first` up to `last`, and the errors of those."""
        bands, steps = self._bands, last - first
        states, errors = np.empty((steps + 1, bands.rows)), np.zeros((steps, bands.rows))
        states[0] = 0
        states[0, bands.own] = x
        states[0] = total(self.comm, states[0])
        arrays = _TABLEAU, self._prepared[first:], states, errors, np.empty((_STAGES, bands.rows))
        self._library.advance(steps, bands.rows, bands.diagonals, esdirk.GAMMA, *arrays)
        return states, errors

    def _relative(self, errors: Floats, states: Floats) -> list[float]:
        """Return each step's relative error, given its estimate and its state on this rank."""
        pairs = np.stack([errors, states]) / self.units
        peaks = largest(self.comm, np.abs(pairs[1]).max(axis=1, initial=0.0))
        pairs /= np.where(peaks > 0, peaks, 1.0)[:, None]  # so that the squares are within floats
        squares = (pairs**2).reshape(2, len(states), *self.shape).sum(axis=3)
        return list(relative_error(*np.sqrt(total(self.comm, squares))))


class _Bands:
    """Some `jacobians` as band matrices, whole on every rank. Its methods are collective.

    Attributes:
        own: The row of each of this rank's unknowns.
        rows: The number of rows.
        diagonals: The number of diagonals on each side of the main one.
        entries: The number of entries of one band.
    """

    def __init__(self, jacobians: list[Jacobian]) -> None:
        self._jacobians, space = jacobians, jacobians[0].space
        self._comm = space.comm
        self._matrices = [jacobian.assemble() for jacobian in jacobians]
        along = space.points[:, 0]
        if space.mesh.periodic:  # folding the line in two brings its ends together
            along = np.abs(along - (space.mesh.points.min() + space.mesh.points.max()) / 2)
        everywhere = np.concatenate(self._comm.allgather(np.tile(along, jacobians[0].shape[0])))
        row_of = np.argsort(np.argsort(everywhere, kind="stable"))
        self.own, self.rows = row_of[slice(*self._matrices[0].getOwnershipRange())], len(row_of)

        places: list[tuple[Indices, Indices]] = []  # each entry's row, and its diagonal
        for matrix in self._matrices:
            starts, columns, _ = matrix.getValuesCSR()
            rows = np.repeat(self.own, np.diff(starts))
            places.append((rows, row_of[columns] - rows))
        reach = max(np.abs(offsets).max(initial=0) for _, offsets in places)
        self.diagonals = int(largest(self._comm, reach))
        width = 2 * self.diagonals + 1
        self.entries = self.rows * width
        self._places = [rows * width + self.diagonals + offsets for rows, offsets in places]

    def present(self) -> Floats:
        """Return the band of each Jacobian (rows), with its present values."""
        bands = np.zeros((len(self._jacobians), self.entries))
        for k, (jacobian, matrix) in enumerate(zip(self._jacobians, self._matrices, strict=True)):
            bands[k, self._places[k]] = jacobian.assemble(matrix).getValuesCSR()[2]
        return total(self._comm, bands)

    def close(self) -> None:
        """Free the PETSc matrices."""
        for matrix in self._matrices:
            matrix.destroy()


def _typed(library: ctypes.CDLL) -> ctypes.CDLL:
    """Declare the types of the functions of banded_period.c in its `library`, and return that."""
    sizes, array = [ctypes.c_long] * 3, np.ctypeslib.ndpointer(float, flags="C_CONTIGUOUS")
    library.prepare.argtypes = [*sizes, *[ctypes.c_double] * 3, *[array] * 3]
    library.advance.argtypes = [*sizes, ctypes.c_double, *[array] * 5]
    library.prepare.restype = library.advance.restype = None
    return library
