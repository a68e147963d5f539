"""The animation of a 2D run, as a GIF."""

import io
from collections.abc import Sequence

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from epifem.output.report.figures.maps import (
    Scene,
    Window,
    colour_bar,
    common_colours,
    draw_field,
    map_panels,
)
from epifem.output.report.figures.time_axes import when
from epifem.output.report.style import label

_DPI = 140  # more would be sharper, but the page embeds every frame
# These are in milliseconds. A frame lasts in proportion to the time that it stands for.
_WHOLE_RUN = 6000
_SHORTEST_FRAME = 30  # so that no frame flashes by unseen
_LONGEST_FRAME = 1000  # so that none seems to hang
_LAST_FRAME = 1200  # a pause before the run starts again
# A colour of the palette whose channels all exceed this becomes white, to keep the paper clean.
_NEARLY_WHITE = 240


def animation(scenes: Sequence[Scene], names: Sequence[str], window: Window) -> bytes:
    """Return the bytes of a GIF with a frame for each of `scenes`, and a map for each of `names`.

    The `window` and the colour scales are the same in all frames, so that growth is seen.
    """
    first, *rest = _with_one_palette(_images(scenes, names, window))
    times = np.array([scene.t for scene in scenes])
    durations = _WHOLE_RUN * np.diff(times) / np.ptp(times)
    milliseconds = [*np.clip(durations, _SHORTEST_FRAME, _LONGEST_FRAME).tolist(), _LAST_FRAME]
    file = io.BytesIO()
    first.save(file, "GIF", save_all=True, append_images=rest, duration=milliseconds, loop=0)
    return file.getvalue()


def _images(scenes: Sequence[Scene], names: Sequence[str], window: Window) -> list[Image.Image]:
    """Draw each scene by blitting: the axes and colour bars are drawn once, and then copied."""
    figure, all_axes = map_panels(len(names), window, bars=True)
    figure.set_dpi(_DPI)
    scales = [common_colours(scenes, name) for name in names]
    for axes, name, colours in zip(all_axes, names, scales, strict=True):
        axes.set_title(label(name), pad=3)
        colour_bar(figure, [axes], colours, "")
    figure.set_figheight(figure.get_figheight() + 0.25)
    clock = figure.suptitle("$t$ = 0", alpha=0)  # unseen as yet, but the layout makes room for it
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    background = canvas.copy_from_bbox(figure.bbox)
    images = []
    for scene in scenes:
        canvas.restore_region(background)
        for axes, name, colours in zip(all_axes, names, scales, strict=True):
            for artist in draw_field(axes, scene, name, window, colours):
                axes.draw_artist(artist)
                artist.remove()
            # The field has covered the axes' frame and the scale bar.
            for fixture in (*axes.spines.values(), *axes.artists):
                axes.draw_artist(fixture)
        clock.set(text=when(scene.t), alpha=1)
        figure.draw_artist(clock)
        images.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    return images


def _with_one_palette(images: Sequence[Image.Image]) -> list[Image.Image]:
    """Reduce all the images to the same 256 colours, so that nothing flickers.

    The colour bars put every colour in every image, so the palette of the middle one serves.
    """
    palette = images[len(images) // 2].quantize(256, Image.Quantize.MAXCOVERAGE)
    colours = np.reshape(palette.getpalette() or [], (-1, 3))
    colours[colours.min(axis=1) > _NEARLY_WHITE] = 255
    palette.putpalette(colours.ravel().tolist())
    return [image.quantize(palette=palette, dither=Image.Dither.NONE) for image in images]
