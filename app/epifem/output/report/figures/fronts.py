"""Pictures of fronts: where a simulated one is and when it arrives, and the linear theory's."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.ticker import MaxNLocator

from epifem.output.report.figures import curves, line, maps
from epifem.output.report.figures.backdrop import backdrop_of
from epifem.output.report.figures.fields import LARGE_MAP_PIXELS, last_roads
from epifem.output.report.page import Picture
from epifem.output.report.results import Results
from epifem.output.report.style import COLOURS, GUIDE, TIMES, Chart, label

# A front counts as still moving until it has come this share of its farthest distance. This only
# places the dashed line of the fitted speed: nearer to 1, it could end where the front has stopped.
_STILL_MOVING = 0.99
_BESIDE_CURVE = 0.08  # the share of the axis by which that line is moved off the front's curve
# A map of arrival times has at most about so many contours. More would hide its colours.
_MOST_CONTOURS = 10


def front_pictures(results: Results) -> Iterator[Picture]:
    """Yield the position and the arrival times of a run's front, if its `results` have one."""
    front = results.study.get("output", {}).get("front", {})
    reaches = f"{front.get('compartment')} reaches {front.get('level')}"
    if "front" not in results.tables or np.isnan(results.tables["front"]["position"]).all():
        return
    caption = f"How far the front has come. It is where {reaches}."
    yield Picture("front", caption, partial(_position, results))
    if "arrival" in results.series:
        caption = f"The time at which {reaches}. Where it never does, there is no colour."
        yield Picture("arrival", caption, partial(_arrival, results))


def speed_pictures(results: Results) -> Iterator[Picture]:
    """Yield the travelling wave and the dispersion relation, from the `results` of `speed`."""
    if "profile" in results.tables:
        table = dict(results.tables["profile"])
        x = table.pop("x")
        groups = {label(name): {"": values} for name, values in table.items()}
        caption = "The travelling wave, with the disease-free state to its right."
        yield Picture("wave", caption, partial(curves.curve_panels, x, groups, "$x - ct$"))
    if "dispersion" in results.tables:
        caption = "The speed of a leading edge that decays as exp(−kx). A front takes the least."
        yield Picture("dispersion", caption, partial(_dispersion, results))


def _position(results: Results) -> Chart:
    """Draw the front's distance over time, with a line whose slope is the fitted speed."""
    t = results.tables["front"]["t"]
    position = results.tables["front"]["position"]
    y_label = "Distance (km)" if results.in_km else "Distance"
    figure = curves.curves(t, {"": position}, "$t$", y_label)
    if (speed := results.summary.get("front_speed")) is not None:
        # A front that has crossed the habitat stands still, and is fitted up to then.
        is_moving = position < _STILL_MOVING * np.nanmax(position)
        ends = np.flatnonzero(is_moving & (t > 0))
        last = ends[-1] if ends.size else np.flatnonzero(np.isfinite(position))[-1]
        late = np.array([t[last] / 2, t[last]])
        # The line runs beside the curve, on the side that has more room. On it, it would not show.
        low, high = figure.axes[0].get_ylim()
        shift = np.copysign(_BESIDE_CURVE * (high - low), (low + high) / 2 - position[last])
        fitted = position[last] + shift + speed * (late - t[last])
        axes = figure.axes[0]
        axes.set_ylim(low, high)  # so that the line does not widen the axis
        axes.legend(axes.plot(late, fitted, **GUIDE), [f"Slope of the fitted speed, {speed:.4g}"])
    return figure


def _arrival(results: Results) -> Chart:
    """Draw the time of arrival: as a curve on a line, and otherwise as a map with contours."""
    frame = results.series["arrival"].last
    roads = last_roads(results)
    if frame.dimension == 1 and roads and "fields" in results.series:
        # The front was tracked on a road, which is drawn in colour on a blank habitat.
        roads = frame
        frame = replace(results.series["fields"].last, values={})
    if frame.dimension == 1:
        figure = line.profiles([frame], ["arrival"])
        figure.axes[0].set(ylabel="Time of arrival", xlim=frame.bounds[:, 0])
        return figure
    window = maps.window_around(frame.points, results.in_km, backdrop_of(results))
    scene = maps.scene(frame, roads, window, LARGE_MAP_PIXELS)
    figure, (axes,) = maps.map_panels(1, window, bars=False)
    colours = maps.common_colours([scene], "arrival", TIMES)
    times = scene.pixels.get("arrival")
    maps.draw_field(axes, scene, "arrival", window, colours)
    bar = maps.colour_bar(figure, [axes], colours, "Time of arrival")
    first, last = scene.ranges["arrival"]
    if times is not None and first < last:
        round_times = MaxNLocator(_MOST_CONTOURS).tick_values(first, last)
        levels = [t for t in round_times if first < t < last]
        lines = axes.contour(times, levels, origin="lower", extent=window.extent, colors="white")
        lines.set(linewidth=0.5, zorder=1.5)
        bar.add_lines(lines)
    return figure


def _dispersion(results: Results) -> Chart:
    """Draw the speed against the decay rate, and mark the least speed."""
    table = results.tables["dispersion"]
    least = results.summary.get("speed")
    speeds = {"": table["speed"]}
    figure = curves.curves(table["decay_rate"], speeds, "Decay rate $k$", "Speed $c(k)$")
    axes = figure.axes[0]
    if least is not None and (decay := results.summary.get("decay_rate")):
        axes.plot(decay, least, "o", color=COLOURS[1], ms=5, label=f"Least speed, {least:.5g}")
        if (without := results.summary.get("speed_without_road")) is not None:
            axes.axhline(without, **GUIDE, label=f"Without the road, {without:.5g}")
        # The curve may rise steeply at its ends, so the axis shows only its lowest part.
        top = min(axes.get_ylim()[1], 3 * abs(least))
        axes.set_ylim(min(0, 1.5 * least), top if top != 0 else None)
        axes.legend(loc="upper center")
    return figure
