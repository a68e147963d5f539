"""A parameter that comes from a stack of maps, one for each of several times.

A `Clock` turns a time into a position in the stack, such as 2.25 for a quarter of the way from the
third map to the fourth. The maps are read in batches as they are needed, and few stay in memory.
"""

from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from epifem.arrays import Floats, Indices, read_only
from epifem.ceilings import MAX_MAPS, MAX_STACKED_PIXELS
from epifem.data.calendar import Calendar
from epifem.data.pixel_maps import Raster, RasterFile, read_raster
from epifem.data.series import TimeSeries, repeating
from epifem.gis.local import Unusable
from epifem.gis.raster import RasterSource, batch_size, read_windows

# This many batches stay in memory, which are two for each of two stacks. More save reading.
_REMEMBERED_BATCHES = 4
_REMEMBERED_STACKS = 16  # since a sweep meets the same ones at every point

type Moments = tuple[float | datetime, ...]


class Clock(TimeSeries):
    """A clock is the series of a stack's position. The stack changes course at each of its rows."""

    @cached_property
    def _knots(self) -> Floats:
        return self.times[:-1] if self.period else self.times


@dataclass(frozen=True)
class StackFile:
    """A stack as a study names it: a raster's `file`, and its `bands` in the order of time."""

    file: RasterFile
    bands: tuple[int, ...]

    from_mesh = False


@dataclass(frozen=True, eq=False)
class Stack(Raster):
    """The maps of the stack `named` that lie in a habitat's `box`. As a raster, it is the first."""

    named: StackFile
    box: tuple[float, ...]

    @property
    def count(self) -> int:
        """The number of its maps."""
        return len(self.named.bands)

    def read(self, number: int, pixels: Indices) -> Floats:
        """Return the values of some `pixels` in the map of a `number`, with the gaps filled."""
        return self._band(self.named.bands[number]).in_pixels(pixels)

    def coverage_notes(self, points: Floats) -> tuple[str, ...]:
        """Check every map as a raster is checked, and return the notes of the worst."""
        pixels = self.window.pixels_at(points)
        worst = (0, 0.0)
        notes: tuple[str, ...] = ()
        for band in sorted(set(self.named.bands)):
            raster = self._band(band)
            try:
                found = raster.pixel_notes(pixels)
            except Unusable as problem:
                raise Unusable(f"in band {band} {problem}") from None
            faults = len(found), float(np.mean(~raster.window.has_data(pixels)))
            if faults > worst:
                worst, notes = faults, found
        return notes

    def _band(self, band: int) -> Raster:
        size = batch_size(self.window.stored.size)
        batch, place = divmod(band - 1, size)
        first, last = batch * size + 1, min((batch + 1) * size, self._last_band)
        return _batch(self.named.file, range(first, last + 1), self.box)[place]

    @cached_property
    def _last_band(self) -> int:
        return max(self.named.bands)


@lru_cache(maxsize=_REMEMBERED_BATCHES)
def _batch(file: RasterFile, bands: range, box: tuple[float, ...]) -> tuple[Raster, ...]:
    windows = read_windows(file.source, bands, file.land.plane if file.land else None, box)
    name = file.source.file.path.name
    return tuple(
        Raster(name, file.land, file.classes, file.fill, w, file.is_counts) for w in windows
    )


@lru_cache(maxsize=_REMEMBERED_STACKS)
def read_stack(named: StackFile, box: tuple[float, ...]) -> Stack:
    """Lay a stack under a habitat's `box`, of which only its first map is read as yet."""
    first = read_raster(replace(named.file, band=named.bands[0]), box)
    pixels = first.window.stored.size * len(named.bands)
    if pixels > MAX_STACKED_PIXELS:
        raise Unusable(
            f"has {pixels:.1e} pixels under the habitat in all. Save fewer or coarser maps."
        )
    about = first.name, first.land, first.classes, first.fill
    return Stack(*about, first.window, first.is_counts, named, box)


@lru_cache(maxsize=_REMEMBERED_STACKS)
def band_times(source: RasterSource, given: Moments | None) -> Moments | None:
    """Return the time of each band of a raster: those `given`, or else its own if it has any."""
    with source.opened() as grid:
        if grid.count > MAX_MAPS:
            raise Unusable(f"has over {MAX_MAPS} bands. Save fewer, such as daily means.")
        if given is None:
            own = grid.times()
            return tuple(own) if own else None
        if len(given) != grid.count:
            raise Unusable(
                f"has {grid.count} band(s), but `times` has {len(given)}. Give one each."
            )
        return given


@lru_cache(maxsize=_REMEMBERED_STACKS)
def clock_of(
    name: str, moments: Moments, calendar: Calendar, is_stepped: bool, period: float | None
) -> tuple[TimeSeries, tuple[int, ...]]:
    """Return the clock of a stack, and the band at each of its whole positions.

    Args:
        name: The name of the stack's file.
        moments: The time of each band, as numbers or as dates.
        calendar: How dates become times.
        is_stepped: Whether each map holds until the next.
        period: The time after which the stack repeats, if it does.
    """
    listed: list[Any] = list(moments)
    notes: tuple[str, ...] = ()
    if isinstance(listed[0], datetime):
        listed, notes = calendar.counted(listed, name)
    order = np.argsort(listed, kind="stable")
    times = read_only(np.array(listed, float)[order])
    bands = tuple((order + 1).tolist())
    if len(repeats := np.flatnonzero(np.diff(times) == 0)):
        k = repeats[0]
        raise Unusable(f"has one time for the bands {bands[k]} and {bands[k + 1]}. Keep one.")
    positions = read_only(np.arange(len(times), dtype=float))
    clock = Clock(name, times, positions, is_stepped, None, notes)
    if period is None:
        return clock, bands
    # After the last map of a period, the first comes again.
    return repeating(clock, period, closing=len(times)), (*bands, bands[0])
