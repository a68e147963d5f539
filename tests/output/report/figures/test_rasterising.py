"""Pixels are sampled, coloured, scaled and animated as the general libraries would do it."""

import io

import numpy as np
import pytest
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.image import AxesImage
from PIL import Image

from epifem.analyses.frames import Frame
from epifem.output.report.figures import maps
from epifem.output.report.figures.animation import animation
from epifem.output.report.figures.rasterising import OpaqueImage, as_bytes, coloured, rasterised
from epifem.output.report.style import chart, rendered, styled

CORNERS = np.array([[0, 0], [1, 0], [1, 1], [0, 1]], float)
HALVES = np.array([[0, 1, 2], [0, 3, 2]])  # which turn in opposite senses


def test_triangles_past_the_image_leave_no_hole_and_flat_ones_no_mark():
    """Their common edge passes through the centres of pixels."""
    points = np.vstack([20 * CORNERS - 5, [[np.nan, 0]]])
    cells = np.vstack([HALVES, [[0, 2, 2], [0, 1, 4]]])
    (image,) = rasterised(points, cells, np.array([points @ [1, 10]]), across=7, up=4)
    assert image == pytest.approx(np.arange(7) + 10 * np.arange(4)[:, None])


def test_colours_are_matplotlibs_with_grey_land_and_white_paper():
    colours = ScalarMappable(Normalize(-1, 2), "plasma")
    values = np.random.default_rng(0).uniform(-2, 3, (30, 30))
    expected = colours.to_rgba(values, bytes=True)
    land = np.ones_like(values)
    values[0, :2], land[0, 0] = np.nan, np.nan
    expected[0, :2] = [(255, 255, 255, 255), (232, 232, 228, 255)]
    assert np.array_equal(as_bytes(coloured(land, values, colours)), expected)


@pytest.mark.parametrize("limits", [(0, 7), (1.3, 4.1), (9, -2)], ids=["whole", "zoomed", "turned"])
def test_image_is_scaled_as_matplotlib_scales_it(limits):
    pixels = np.random.default_rng(0).integers(0, 256, (5, 7, 4), np.uint8)
    pixels[..., 3] = 255
    drawings = []
    for kind in (OpaqueImage, AxesImage):
        figure = chart(2, 2)
        axes = figure.add_subplot(xlim=limits, ylim=(0, 5), xticks=[], yticks=[])
        image = kind(axes, extent=(0, 7, 0, 5), origin="lower", interpolation="none")
        image.set_data(pixels)
        axes.add_image(image)
        drawings.append(np.asarray(Image.open(io.BytesIO(rendered(figure, "png"))), int))
    assert (np.abs(drawings[0] - drawings[1]).max(axis=2) > 1).mean() < 0.01


def test_each_frame_of_an_animation_has_its_own_colours():
    """A GIF holds only the pixels that change, so a colour that stays or returns must show too."""
    levels = [0, 1, 1, 0, 0.5]
    window = maps.window_around(CORNERS, in_km=False)
    frames = [Frame(t, CORNERS, HALVES, {"u": np.full(4, u)}) for t, u in enumerate(levels)]
    with styled():
        gif = animation([maps.scene(f, None, window, 1e4) for f in frames], ["u"], window)
    with Image.open(io.BytesIO(gif)) as film:
        for number, level in enumerate(levels):
            film.seek(number)
            middle = film.convert("RGB").getpixel((film.width // 2, film.height // 2))
            expected = 255 * np.array(colormaps["viridis"](float(level))[:3])
            assert middle == pytest.approx(expected, abs=8)
