"""The choice of the pictures that show the fields of a run, or of one state."""

from collections.abc import Iterator, Mapping
from functools import cache, partial

import numpy as np

from epifem.analyses.frames import Frame, Frames
from epifem.output.report.class_sections import worth_drawing
from epifem.output.report.figures import line, maps
from epifem.output.report.figures.animation import animation, pixels_of_map
from epifem.output.report.figures.backdrop import backdrop_of
from epifem.output.report.page import Animation, Picture
from epifem.output.report.results import Results
from epifem.output.report.style import Chart

_MOST_ANIMATED = 4  # compartments; more would make each map too small
# An animation samples about so many triangles in all, so on a fine mesh it has fewer frames. More
# frames are smoother, and take longer to draw.
_ANIMATED_TRIANGLES = 10_000_000
_FEWEST_FRAMES = 11
_MOST_FRAMES = 51
# The pixels of a map trade its sharpness against the time to sample it and the size of its file.
LARGE_MAP_PIXELS = 1.2e6  # for a map that stands alone
_SNAPSHOT_PIXELS = 4e5  # for one among several
# Still figures also show the peak of the infected, if their evenly spaced times all have less than
# this share of it. With more, it would displace one of those times more often.
_NEAR_PEAK = 0.75
# Roads lie along x if their y varies by no more than this share of their size, to allow rounding.
_STRAIGHT = 1e-9


def run_pictures(results: Results) -> Iterator[Picture | Animation]:
    """Yield the pictures of the compartments through time, for the `results` of a run.

    A line gets plots over space and time. A 2D habitat gets an animation and snapshots, but its
    road is drawn as a line if it runs straight along x.
    """
    frames = results.series["fields"]
    if frames.last.dimension == 1:
        yield from _on_line(results, frames, "")
        return
    roads = results.series.get("roads")
    names = field_names(results)

    # Nothing is sampled until a picture is drawn, and the pictures share what has been.
    @cache
    def window() -> maps.Window:
        # A habitat may shrink or oscillate. With one factor it is at its extremes when that is.
        table = results.tables["totals"]
        times = table["t"][[table["rho"].argmin(), table["rho"].argmax()]].tolist()
        growth = results.study.get("growth", {})
        if "map" in growth or isinstance(growth.get("rho"), list):
            times += [frames.times[k] for k in {*frames.spread(count), *_stages(results, frames)}]
        points = np.concatenate([frames.nearest(t).bounds for t in times])
        return maps.window_around(points, results.in_km, backdrop_of(results))

    def scenes(numbers: list[int], shown: list[str], pixels: float) -> tuple[maps.Scene, ...]:
        return tuple(
            maps.scene(
                frame.only(shown), roads.nearest(frame.t) if roads else None, window(), pixels
            )
            for frame in map(frames.read, numbers)
        )

    @cache
    def stages() -> tuple[maps.Scene, ...]:
        return scenes(_stages(results, frames), names, _SNAPSHOT_PIXELS)

    def film() -> bytes:
        pixels = pixels_of_map(len(animated), window())
        return animation(scenes(frames.spread(count), animated, pixels), animated, window())

    def snapshots(name: str) -> Chart:
        return maps.snapshots(stages(), name, window())

    animated = _animated(results, names)
    affordable = _ANIMATED_TRIANGLES // len(frames.last.cells)
    count = int(np.clip(affordable, _FEWEST_FRAMES, _MOST_FRAMES))
    caption = f"{', '.join(animated)} through time, on the habitat as it is then."
    yield Animation("animation", caption, film)
    straight_road = roads if roads and _lies_along_x(roads.last) else None
    mapped = [name for name in names if name in frames.last.values or not straight_road]
    for name in mapped:
        caption = f"{name} at several times, on one scale of length and one of colour."
        yield Picture(f"snapshots-{name}", caption, partial(snapshots, name))
    if straight_road and straight_road.last.values:
        yield from _on_line(results, straight_road, " along the road")


def state_pictures(results: Results, name: str, captions: Mapping[str, str]) -> Iterator[Picture]:
    """Yield pictures of the fields that have `captions`, from the last frame of `results`.

    On a line they share one picture, called `name`. In 2D each has a map, called NAME-FIELD.
    """
    frame = results.series["fields"].last
    roads = last_roads(results)
    if frame.dimension == 1:
        caption = " ".join(dict.fromkeys(captions.values()))
        yield Picture(name, caption, partial(line.profiles, [frame], list(captions)))
        return
    window = maps.window_around(frame.points, results.in_km, backdrop_of(results))
    scene = cache(lambda: maps.scene(frame, roads, window, LARGE_MAP_PIXELS))

    def draw(field: str) -> Chart:
        return maps.field_map(scene(), field, window)

    for field, caption in captions.items():
        stem = field if name in field else f"{name}-{field}"
        yield Picture(stem, f"{field}. {caption}", partial(draw, field))


def field_names(results: Results) -> list[str]:
    """Return the names of the fields in `results`, on the habitat and then on its roads."""
    if "fields" not in results.series:
        return []
    frames = filter(None, (results.series["fields"].last, last_roads(results)))
    names = dict.fromkeys(name for frame in frames for name in frame.values)
    return worth_drawing(results.study, list(names))


def last_roads(results: Results) -> Frame | None:
    """Return the last frame of the roads in `results`, or None if there are no roads.

    The results of `mesh` may have roads only as groups of the mesh's edges, with no values.
    """
    if "roads" in results.series:
        return results.series["roads"].last
    groups = results.mesh.groups if results.mesh else {}
    edges = [groups[name] for name in results.summary.get("roads", ()) if name in groups]
    if results.mesh is None or not edges:
        return None
    return Frame(0.0, results.mesh.points, np.concatenate(edges), {})


def infected_first(results: Results, names: list[str]) -> list[str]:
    """Sort the `names` of some compartments of `results`, with the infected before the others."""
    infected = _infected(results)
    return sorted(names, key=lambda name: name not in infected)


def _infected(results: Results) -> set[str]:
    """Return the names of the infected compartments of some `results`."""
    return {
        name
        for name, compartment in results.study.get("compartments", {}).items()
        if compartment.get("infected", "new_infections" in compartment)
    }


def _stages(results: Results, frames: Frames) -> list[int]:
    """Return the numbers of the frames of a run that its still figures show.

    Evenly spaced times may miss a short epidemic, or all fall in the same season. The frame with
    the most infected is then shown too.
    """
    totals = results.tables["totals"]
    infected = sum((totals[name] for name in _infected(results) & totals.keys()), 0 * totals["t"])
    in_frames = np.interp(frames.times, totals["t"], infected)
    even = frames.stages()
    if in_frames[even].max() < _NEAR_PEAK * in_frames.max():
        return frames.stages(including=int(in_frames.argmax()))
    return even


def _animated(results: Results, names: list[str]) -> list[str]:
    """Choose the compartments to animate, the infected before others, and keep their order."""
    chosen = infected_first(results, names)[:_MOST_ANIMATED]
    return [name for name in names if name in chosen]


def _lies_along_x(roads: Frame) -> bool:
    return bool(np.ptp(roads.points[:, 1]) <= _STRAIGHT * np.ptp(roads.points))


def _on_line(results: Results, frames: Frames, where: str) -> Iterator[Picture]:
    """Yield each field over space and time, and then the profiles, with `where` in captions."""
    grid = cache(lambda: line.space_time(frames))
    names = worth_drawing(results.study, list(frames.last.values))

    def space_time(name: str) -> Chart:
        return line.surface_and_contours(grid(), name)

    for name in names:
        caption = f"{name}{where} over space and time, as a surface and from above with contours."
        yield Picture(f"space-time-{name}", caption, partial(space_time, name))
    yield Picture(
        "profiles",
        f"The compartments{where} at several times.",
        lambda: line.profiles([frames.read(k) for k in _stages(results, frames)], names),
    )
