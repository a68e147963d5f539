"""The animation of a 2D run, as a GIF."""

import io
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text
from matplotlib.transforms import Bbox
from numpy.typing import NDArray
from PIL import Image

from epifem.output.report.figures.maps import (
    Scene,
    Window,
    colour_bar,
    common_colours,
    draw_landmarks,
    draw_on_roads,
    map_panels,
    panel_inches,
)
from epifem.output.report.figures.rasterising import as_bytes, coloured, nearest_pixels
from epifem.output.report.figures.time_axes import when
from epifem.output.report.style import label, set_plain_ticks

_DPI = 140  # more would be sharper, but the page embeds every frame
_MOST_PIXELS = 1e5  # of a map; more are sharper, and take longer to sample
# These are in milliseconds. A frame lasts in proportion to the time that it stands for.
_WHOLE_RUN = 6000
_SHORTEST_FRAME = 30  # so that no frame flashes by unseen
_LONGEST_FRAME = 1000  # so that none seems to hang
_LAST_FRAME = 1200  # a pause before the run starts again
# A colour of the palette whose channels all exceed this becomes white, to keep the paper clean.
_NEARLY_WHITE = 240
_UNCHANGED = 255  # the last of a GIF's 256 colours, which is clear
_FRAME_WIDTH = 1  # the pixels inside a map that the frame of its axes covers


def pixels_of_map(count: int, window: Window) -> float:
    """Return how many pixels are worth sampling for each of `count` animated maps of a `window`."""
    return min(math.prod(panel_inches(count, window, bars=True)) * _DPI**2, _MOST_PIXELS)


def animation(scenes: Sequence[Scene], names: Sequence[str], window: Window) -> bytes:
    """Return the bytes of a GIF with a frame for each of `scenes`, and a map for each of `names`.

    The `window` and the colour scales are the same in all frames, so that growth is seen.
    """
    first, *rest = _as_changes(_images(scenes, names, window))
    times = np.array([scene.t for scene in scenes])
    durations = _WHOLE_RUN * np.diff(times) / np.ptp(times)
    milliseconds = [*np.clip(durations, _SHORTEST_FRAME, _LONGEST_FRAME).tolist(), _LAST_FRAME]
    file = io.BytesIO()
    first.save(
        file,
        "GIF",
        save_all=True,
        append_images=rest,
        duration=milliseconds,
        loop=0,
        transparency=_UNCHANGED,
        optimize=False,  # Pillow would look for the unchanged pixels again, one by one
    )
    return file.getvalue()


def _images(scenes: Sequence[Scene], names: Sequence[str], window: Window) -> Iterator[Image.Image]:
    """Draw each scene by blitting: what stays as it is gets drawn once, and is then copied.

    From the bottom up, a frame has the axes with their colour bars, the fields, the landmarks, and
    any fields on roads. The landmarks are drawn anew only if the habitat has moved.
    """
    figure, all_axes = map_panels(len(names), window, bars=True)
    figure.set_dpi(_DPI)
    scales = [common_colours(scenes, name) for name in names]
    for axes, name, colours in zip(all_axes, names, scales, strict=True):
        axes.set_title(label(name), pad=3)
        colour_bar(figure, [axes], colours, "")
    figure.set_figheight(figure.get_figheight() + 0.25)
    # The title is not seen, but the layout makes room for it.
    title = figure.suptitle(max((when(scene.t) for scene in scenes), key=len), alpha=0)
    canvas = FigureCanvasAgg(figure)
    set_plain_ticks(figure)
    canvas.draw()
    clock, symbol = _split_title(title)
    background = canvas.copy_from_bbox(figure.bbox)
    renderer = canvas.get_renderer()
    # All the maps have one size, so what is made for the first can be moved to each of them.
    first = all_axes[0].bbox
    inside = Bbox(np.round(first.padded(-_FRAME_WIDTH).get_points()))
    corners = [inside.p0 + np.round(axes.bbox.p0 - first.p0) for axes in all_axes]
    rows, columns = nearest_pixels(scenes[0].land.shape, first, inside)
    for number, scene in enumerate(scenes):
        if number == 0 or _has_moved(scene, scenes[number - 1]):
            landmarks = _landmarks(canvas, all_axes[0], inside, scene, window)
        canvas.restore_region(background)
        land = scene.land[rows][:, columns]
        for axes, corner, name, colours in zip(all_axes, corners, names, scales, strict=True):
            values = scene.pixels[name][rows][:, columns] if name in scene.pixels else None
            for sheet in (as_bytes(coloured(land, values, colours)), landmarks):
                renderer.draw_image(renderer.new_gc(), *corner, sheet)
            _stamp(axes, draw_on_roads(axes, scene, name, window, colours))
            for scale_bar in axes.artists:
                axes.draw_artist(scale_bar)
        clock.set_text(when(scene.t).removeprefix(symbol))
        figure.draw_artist(clock)
        yield Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")


def _split_title(title: Text) -> tuple[Text, str]:
    """Draw the mathematics at the start of an unseen title. Return a place for the rest, and it.

    Mathematics is slow to set, and is the same in every frame.
    """
    figure, box = title.get_figure(root=True), title.get_window_extent()
    assert figure
    mathematics = "".join(title.get_text().rpartition("$")[:2])
    style: dict[str, Any] = {"transform": None, "va": "bottom", "size": title.get_fontsize()}
    start = figure.text(box.x0, box.y0, mathematics, **style)
    figure.draw_artist(start)
    return figure.text(start.get_window_extent().x1, box.y0, "", **style), mathematics


def _has_moved(scene: Scene, earlier: Scene) -> bool:
    """Tell whether the outline or the roads of a scene are not where they were earlier."""
    roads, earlier_roads = scene.roads, earlier.roads
    if roads and earlier_roads and not np.array_equal(roads.points, earlier_roads.points):
        return True
    return not np.array_equal(scene.outline, earlier.outline)


def _landmarks(
    canvas: FigureCanvasAgg, axes: Axes, box: Bbox, scene: Scene, window: Window
) -> NDArray[np.uint8]:
    """Return a clear sheet with a scene's landmarks in a box of some axes, lowest row first."""
    canvas.get_renderer().clear()
    _stamp(axes, draw_landmarks(axes, scene, window))
    left, bottom, right, top = map(int, box.extents)
    return np.asarray(canvas.buffer_rgba())[::-1][bottom:top, left:right].copy()


def _stamp(axes: Axes, artists: Sequence[Artist]) -> None:
    """Draw some artists on the canvas, and take them off their axes."""
    for artist in artists:
        axes.draw_artist(artist)
        artist.remove()


def _as_changes(images: Iterator[Image.Image]) -> Iterator[Image.Image]:
    """Reduce all the images to the same colours, and clear each pixel that is as it was before.

    With one palette nothing flickers. The colour bars put every colour in every image, so that of
    the first one serves. Clear pixels keep the file small.
    """
    first = next(images)
    palette = first.quantize(_UNCHANGED, Image.Quantize.MAXCOVERAGE)
    colours = np.reshape(palette.getpalette() or [], (-1, 3)).astype(np.uint8)
    colours[colours.min(axis=1) > _NEARLY_WHITE] = 255
    palette.putpalette(colours.tobytes())
    before = np.full((first.height, first.width), _UNCHANGED, np.uint8)
    for image in itertools.chain([first], images):
        numbers = np.asarray(image.quantize(palette=palette, dither=Image.Dither.NONE))
        change = Image.fromarray(np.where(numbers == before, _UNCHANGED, numbers))
        change.putpalette(colours.tobytes().ljust(3 * 256, b"\xff"))
        yield change
        before = numbers
