"""Maps of a 2D habitat, with its outline, its roads, its layers and, if it is in km, a scale bar.

The fields are sampled at the pixels, and Matplotlib draws the rest as vectors. Unlike a rendering
through OpenGL, that cannot crash for want of a display or a driver.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colorbar import Colorbar
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from epifem.analyses.frames import Frame
from epifem.arrays import Floats
from epifem.output.report.figures.backdrop import Backdrop, add_legend, draw_layers, mark_degrees
from epifem.output.report.figures.rasterising import OpaqueImage, as_bytes, coloured, rasterised
from epifem.output.report.figures.time_axes import when
from epifem.output.report.style import AMOUNTS, PAGE_WIDTH, Chart, label, value_range
from epifem.points import box_around, lengths

_THINNEST = 8  # a habitat that is more times longer than wide is stretched
_TALLEST = 7.5  # inches, so that a figure fits on a page
_BARE = Backdrop()


@dataclass(frozen=True)
class Window:
    """A window is the rectangle of the plane that a map shows, given by its four sides.

    `in_km` says that lengths are in km, so that the map has units and a scale bar. The
    `backdrop` is what it shows besides a field.
    """

    left: float
    right: float
    bottom: float
    top: float
    in_km: bool
    backdrop: Backdrop = _BARE

    @property
    def extent(self) -> tuple[float, float, float, float]:
        """Return the four sides, in the order that Matplotlib's `imshow` takes."""
        return self.left, self.right, self.bottom, self.top

    @property
    def true_shape(self) -> float:
        """Return the height over the width, in the plane."""
        return (self.top - self.bottom) / (self.right - self.left)

    @property
    def shape(self) -> float:
        """Return the height over the width as drawn, which differs only if the window is thin."""
        return float(np.clip(self.true_shape, 1 / _THINNEST, _THINNEST))


@dataclass(frozen=True, eq=False)
class Scene:
    """A scene is a frame at the time `t`, sampled at the pixels of a window.

    `pixels` has an image of each field of the habitat, whose first row is the lowest. `land` is
    such an image, of 1 in the habitat. All are NaN outside it. `ranges` has the least and the
    greatest nodal value of each field, the roads' included. `outline` has the ends of the
    boundary's edges, and `roads` is the roads' own frame, if there are any.
    """

    t: float
    pixels: Mapping[str, Floats]
    ranges: Mapping[str, tuple[float, float]]
    land: Floats
    outline: Floats
    roads: Frame | None


def window_around(points: Floats, in_km: bool, backdrop: Backdrop = _BARE) -> Window:
    """Return a window on a `backdrop` around `points`, with room for a scale bar if `in_km`."""
    low, high = points.min(axis=0), points.max(axis=0)
    sides = high - low
    margin = np.minimum(0.03 * sides.max(), 0.1 * sides)
    bottom = low[1] - margin[1]
    if in_km:
        bottom -= min(0.1 * sides.max(), 0.4 * sides[1])
    return Window(
        low[0] - margin[0], high[0] + margin[0], bottom, high[1] + margin[1], in_km, backdrop
    )


def _pixel_counts(window: Window, pixels: float) -> tuple[int, int]:
    """Return how many of about so many pixels go across a window, and how many up it."""
    across = round((pixels / window.shape) ** 0.5)
    return across, round(across * window.shape)


def pixel_centres(window: Window, pixels: float) -> Floats:
    """Return the centres of about so many `pixels` of a `window`, by row, column and axis."""
    across, up = _pixel_counts(window, pixels)
    x = np.linspace(window.left, window.right, 2 * across + 1)[1::2]
    y = np.linspace(window.bottom, window.top, 2 * up + 1)[1::2]
    return np.stack(np.meshgrid(x, y), axis=-1)


def scene(frame: Frame, roads: Frame | None, window: Window, pixels: float) -> Scene:
    """Sample `frame` at about `pixels` pixels of `window`, and return it with its `roads`."""
    across, up = _pixel_counts(window, pixels)
    dx, dy = (window.right - window.left) / across, (window.top - window.bottom) / up
    in_pixels = (frame.points - (window.left, window.bottom)) / (dx, dy) - 0.5
    nodal = np.array([np.ones(len(frame.points)), *frame.values.values()])
    images = rasterised(in_pixels, frame.cells, nodal, across, up)
    images.flags.writeable = False  # several figures may share a scene
    land, sampled = images[0], dict(zip(frame.values, images[1:], strict=True))
    on_roads = {n: v for n, v in roads.values.items() if n not in sampled} if roads else {}
    ranges = {
        name: (np.fmin.reduce(values), np.fmax.reduce(values))
        for name, values in (on_roads | dict(frame.values)).items()
    }
    return Scene(
        frame.t, MappingProxyType(sampled), MappingProxyType(ranges), land, frame.outline, roads
    )


def map_panels(
    count: int, window: Window, bars: bool, columns: int | None = None
) -> tuple[Chart, list[Axes]]:
    """Return a figure, and its labelled axes for `count` maps of `window`.

    With `bars`, each map has room for a colour bar. Otherwise there is room for one in all. The
    number of `columns` is by default what fits best.
    """
    columns = columns or _most_columns(count, window, bars)
    rows = math.ceil(count / columns)
    width, height = panel_inches(count, window, bars, columns)
    size = (columns * width + _beside(columns, bars), rows * (height + 0.3) + 0.45)
    figure = Chart(figsize=size, layout="compressed")
    all_axes = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    unit = " (km)" if window.in_km else ""
    for k, axes in enumerate(all_axes):
        is_left = k % columns == 0
        is_lowest = k + columns >= count
        axes.set(xlim=(window.left, window.right), ylim=(window.bottom, window.top))
        axes.set(xlabel=f"$x${unit}" if is_lowest else "", ylabel=f"$y${unit}" if is_left else "")
        _skip_measuring(axes)
        axes.set_aspect(window.shape / window.true_shape)
        axes.tick_params(labelleft=is_left, labelbottom=is_lowest)
        for axis, inches in ((axes.xaxis, width), (axes.yaxis, height)):
            axis.set_major_locator(MaxNLocator(int(2.5 + 1.5 * inches), steps=[1, 2, 5, 10]))
        plane = window.backdrop.plane
        if plane and mark_degrees(axes, plane, window.extent, (width, height)):
            axes.set(xlabel="Longitude" if is_lowest else "", ylabel="Latitude" if is_left else "")
    add_legend(figure, window.backdrop)
    if window.in_km:
        _draw_scale_bar(all_axes[(rows - 1) * columns], window)
    return figure, all_axes


def _skip_measuring(axes: Axes) -> None:
    """Spare each layout from measuring the axes for the title, empty labels and bare sides."""
    axes.spines[["top", "right"]].set_in_layout(False)
    axes.set_title("", y=1)
    for axis in (axes.xaxis, axes.yaxis):
        if not axis.get_label_text():
            axis.set_label_coords(0.5, 0.5)


def panel_inches(
    count: int, window: Window, bars: bool, columns: int | None = None
) -> tuple[float, float]:
    """Return about the width and the height of each map from `map_panels`, in inches."""
    columns = columns or _most_columns(count, window, bars)
    most_height = min(3.8, _TALLEST / math.ceil(count / columns) - 0.3)
    width = min((PAGE_WIDTH - _beside(columns, bars)) / columns, most_height / window.shape)
    return width, width * window.shape


def _beside(columns: int, bars: bool) -> float:
    """Return the inches across a figure that its labels, its colour bars and its gaps take."""
    return 0.6 + (0.7 * columns if bars else 0.85 + 0.1 * columns)


def _most_columns(count: int, window: Window, bars: bool) -> int:
    """Return how many maps go side by side: few if they are wide, and many if they are tall."""
    if window.shape < 0.2:
        return 1
    if window.shape >= 2:
        return min(count, 3 if bars else 6)
    return min(count, 2 if window.shape < 0.62 or count == 4 else 3)


def draw_field(
    axes: Axes, scene: Scene, name: str, window: Window, colours: ScalarMappable
) -> None:
    """Draw the field `name` of `scene` on `axes`, with the outline, the layers and the roads.

    The field may be one of the habitat or of its roads. `window` is the one in which the scene was
    sampled, and `colours` is the scale.
    """
    image = OpaqueImage(axes, extent=window.extent, origin="lower", interpolation="none")
    image.set_data(as_bytes(coloured(scene.land, scene.pixels.get(name), colours)))
    axes.add_image(image)
    draw_landmarks(axes, scene, window)
    draw_on_roads(axes, scene, name, window, colours)


def draw_land(axes: Axes, scene: Scene, window: Window) -> None:
    """Draw the habitat of a `scene` with its outline and its roads, and no field."""
    draw_field(axes, scene, "", window, ScalarMappable())


def draw_landmarks(axes: Axes, scene: Scene, window: Window) -> list[Artist]:
    """Draw the outline, the layers and the roads of a `scene`. Return them from the bottom up."""
    artists: list[Artist] = [draw_lines(axes, scene.outline, "black", 0.6)]
    artists += draw_layers(axes, window.backdrop, box_around(scene.outline.reshape(-1, 2)))
    if roads := scene.roads:
        # Roads have a dark edge, so that they show on any colour.
        segments, width = roads.points[roads.cells], _road_width(roads, window)
        artists.append(draw_lines(axes, segments, "0.15", 1.8 * width))
        artists.append(draw_lines(axes, segments, "white", width))
    return sorted(artists, key=Artist.get_zorder)


def draw_on_roads(
    axes: Axes, scene: Scene, name: str, window: Window, colours: ScalarMappable
) -> list[Artist]:
    """Draw the field `name` as a band of colour with a dark edge, if it lives on a road.

    The arguments are those of `draw_field`. Return what was drawn, from the bottom up.
    """
    roads = scene.roads
    if roads is None or name in scene.pixels or name not in roads.values:
        return []
    cells, width = roads.segments(name), _road_width(roads, window)
    segments = roads.points[cells]
    shades = colours.to_rgba(roads.values[name][cells].mean(axis=1))
    band = LineCollection(list(segments), colors=shades, linewidths=3.2 * width, capstyle="round")
    band.set_zorder(3)
    edge = draw_lines(axes, segments, "0.15", 4 * width)
    return [edge, axes.add_collection(band, autolim=False)]


def _road_width(roads: Frame, window: Window) -> float:
    """Return the width in points at which some `roads` are drawn. Dense ones are thinner."""
    length = lengths(roads.points[roads.cells]).sum()
    return float(np.clip(4 * (window.right - window.left) / length, 0.35, 0.8))


def draw_lines(axes: Axes, lines: Floats, colour: Any, width: float) -> Line2D:
    """Draw `lines` on `axes` in a `colour` and a `width` in points, and return the artist.

    `lines` is indexed by line, point and coordinate. They are drawn as one line that NaNs break,
    which is far faster than drawing each.
    """
    broken = np.pad(lines, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2)
    line = Line2D(*broken.T, color=colour, linewidth=width, solid_capstyle="round", snap=False)
    axes.add_artist(line)  # `add_line` would also look for its limits
    return line


def common_colours(scenes: Sequence[Scene], name: str, colours: str = AMOUNTS) -> ScalarMappable:
    """Return one scale for the field `name` in all the `scenes`, on the colour map `colours`."""
    return ScalarMappable(Normalize(*value_range(s.ranges[name] for s in scenes)), colours)


def colour_bar(
    figure: Chart, beside: Sequence[Axes], colours: ScalarMappable, text: str
) -> Colorbar:
    """Add a bar for `colours` to `figure`, labelled `text`, and return it.

    It stands to the right of the axes `beside`, and is equally thick however tall they are.
    """
    top = beside[0].get_position(original=True).y1
    bottom = beside[-1].get_position(original=True).y0
    height = figure.get_figheight() * (top - bottom)
    return figure.colorbar(colours, ax=beside, label=text, aspect=8 * height, pad=0.025)


def snapshots(scenes: Sequence[Scene], name: str, window: Window) -> Chart:
    """Return a figure of the field `name` in each of `scenes`, in one `window` and one scale."""
    figure, all_axes = map_panels(len(scenes), window, bars=False)
    colours = common_colours(scenes, name)
    for axes, scene in zip(all_axes, scenes, strict=True):
        draw_field(axes, scene, name, window, colours)
        axes.set_title(when(scene.t), pad=3)
    colour_bar(figure, all_axes, colours, label(name))
    return figure


def field_map(scene: Scene, name: str, window: Window) -> Chart:
    """Return a figure of the field `name` in one `scene`, which was sampled in `window`."""
    figure, (axes,) = map_panels(1, window, bars=False)
    colours = common_colours([scene], name)
    draw_field(axes, scene, name, window, colours)
    colour_bar(figure, [axes], colours, label(name))
    return figure


def _draw_scale_bar(axes: Axes, window: Window) -> None:
    """Draw a bar of a round length, up to a quarter of the window's width."""
    longest = (window.right - window.left) / 4
    power = 10 ** np.floor(np.log10(longest))
    length = max(step * power for step in (1, 2, 5) if step * power <= longest)
    bar = AnchoredSizeBar(
        axes.transData,
        length,
        f"{length:g} km",
        "lower left",
        frameon=False,
        label_top=True,
        sep=1,
        borderpad=0.35,
        size_vertical=0.006 * (window.top - window.bottom) / min(window.shape, 1),
        fontproperties={"size": 8},
    )
    axes.add_artist(bar)
