"""The look that all figures share. It needs no display, and leaves the user's rcParams alone."""

import io
import math
import re
import textwrap
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.ticker import ScalarFormatter
from numpy.typing import ArrayLike

PAGE_WIDTH = 7.0  # inches across a journal's page
COLUMN_WIDTH = 4.6  # inches across one wide column
DPI = 300  # dots an inch for print; fewer would give smaller files
_SCREEN_DPI = 110  # for a figure that shows itself in a notebook
# Both colour maps are perceptually uniform.
AMOUNTS = "viridis"  # for densities and other amounts
TIMES = "plasma"
# Okabe and Ito's colours, which readers with any colour vision can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
# The style of a line that guides the eye, such as R0 = 1.
GUIDE: dict[str, Any] = {"color": "0.35", "linewidth": 0.8, "linestyle": "--"}

# A PNG takes nearly twice as long to write at zlib's usual level of 6, and is a tenth smaller.
_FILE_OPTIONS: dict[str, dict[str, Any]] = {
    "png": {"pil_kwargs": {"compress_level": 3}},
    "pdf": {"metadata": {"CreationDate": None}},
}
# A label is cut to the first number of characters and wrapped at the second, to leave room to plot.
_LONGEST_LABEL = 48
_LABEL_WIDTH = 28
# Values that are all smaller than this are shown as zero, since a scale for them could underflow.
_NEGLIGIBLE = 1e-280
# Values whose relative spread is below this are shown as constant. Less would magnify rounding.
_CONSTANT = 1e-6
# A constant's range reaches these shares of its size below and above it. They differ, since the
# very middle of a range lies between two colours, and rounding would speckle a map with both.
_BELOW_CONSTANT = 0.05
_ABOVE_CONSTANT = 0.0504
# A range starts at zero if that lengthens it by less than about this share.
_NEAR_ZERO = 0.02

_RC = {
    "font.family": ["STIXGeneral", "DejaVu Sans"],
    "font.size": 10,
    "mathtext.fontset": "stix",
    "axes.prop_cycle": cycler(linestyle=["-", "--", ":"]) * cycler(color=COLOURS),
    "axes.titlesize": 10,
    "axes.linewidth": 0.6,
    "axes.formatter.limits": (-3, 5),
    "axes.formatter.use_mathtext": True,
    "axes.xmargin": 0.02,
    "lines.linewidth": 1.4,
    "lines.markersize": 3.5,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "image.cmap": AMOUNTS,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "savefig.dpi": DPI,
    "xtick.labelsize": 9,
    "ytick.labelsize": 9,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
}
_GREEK = (
    "alpha|beta|gamma|delta|epsilon|zeta|eta|theta|iota|kappa|lambda|mu|nu|xi|pi|rho|sigma|tau|phi"
    "|chi|psi|omega|Gamma|Delta|Theta|Lambda|Xi|Pi|Sigma|Phi|Psi|Omega"
)
# A Greek letter's name or a single letter, with perhaps an index, as in beta_1 or d2.
_SYMBOL = re.compile(rf"(?:({_GREEK})|([A-Za-zα-ω]))(?:_([A-Za-z0-9]{{1,8}})|([0-9]{{1,3}}))?")


@contextmanager
def styled() -> Iterator[None]:
    """Apply epifem's style to the figures that are made or saved within this context."""
    with matplotlib.style.context(["default", _RC]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        # Matplotlib also projects the unset padding of a surface's faces, which it never draws.
        warnings.filterwarnings("ignore", category=RuntimeWarning, module="mpl_toolkits.mplot3d")
        yield


class Chart(Figure):
    """A chart is a Matplotlib figure that keeps its style when saved, and shows in a notebook."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        """Save the figure in epifem's style. The arguments are those of Matplotlib's `savefig`."""
        with styled():
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        return rendered(self, "png", dpi=_SCREEN_DPI)


def rendered(figure: Figure, kind: str, dpi: float = DPI) -> bytes:
    """Return `figure` as the bytes of a file of the `kind` "png" or "pdf", at `dpi` dots an inch.

    They hold no date, so the same figure always gives the same bytes.
    """
    file = io.BytesIO()
    figure.savefig(file, format=kind, dpi=dpi, **_FILE_OPTIONS[kind])
    return file.getvalue()


def lay_out(figure: Figure, dpi: float = DPI) -> None:
    """Fix the layout of a finished `figure`, for saving at `dpi` dots an inch.

    Otherwise Matplotlib would lay it out anew for each file, and draw it twice to do so.
    """
    with styled():
        figure.set_dpi(dpi)
        FigureCanvasAgg(figure)  # which keeps its renderer, and so the sizes of the texts
        set_plain_ticks(figure)
        if engine := figure.get_layout_engine():
            engine.execute(figure)
        figure.set_layout_engine(None)


def set_plain_ticks(figure: Figure) -> None:
    """Have the numbers on a `figure`'s axes set as text, unless they need a power of ten.

    They look the same as mathematics, which takes many times as long to set.
    """
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            formatter = axis.get_major_formatter()
            if isinstance(formatter, ScalarFormatter):
                formatter.set_locs(axis.get_majorticklocs().tolist())
                formatter.set_useMathText(bool(formatter.get_offset()))


def chart(width: float = COLUMN_WIDTH, height: float = 3.1) -> Chart:
    """Return an empty figure whose `width` and `height` are in inches."""
    return Chart(figsize=(width, height), layout="constrained")


def panels(count: int, height: float = 2.1, most: int = 3) -> tuple[Chart, list[Axes]]:
    """Return a figure and its `count` axes, in rows of up to `most` that are `height` inches tall.

    Four axes make a square, and a single one has the size of `chart()`.
    """
    columns = 2 if count == 4 else min(count, most)
    rows = math.ceil(count / columns)
    if columns == 2:
        height += 0.4  # since these axes are wider
    figure = chart() if count == 1 else chart(PAGE_WIDTH, rows * height)
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def label(text: str) -> str:
    """Return a user's name or `text` in a form that Matplotlib can safely draw.

    A symbol, such as beta_1, is set as mathematics. Any other text is cut, wrapped and escaped.
    """
    if symbol := _SYMBOL.fullmatch(text):
        greek, letter, named_index, digits = symbol.groups()
        base = f"\\{greek}" if greek else letter
        index = named_index or digits
        return f"${base}_{{{index}}}$" if index else f"${base}$"
    printable = "".join(c if c.isprintable() else " " for c in text)
    if len(printable) > _LONGEST_LABEL:
        printable = printable[: _LONGEST_LABEL - 1] + "…"
    return "\n".join(textwrap.wrap(printable, _LABEL_WIDTH)).replace("$", r"\$")


def value_range(arrays: Iterable[ArrayLike]) -> tuple[float, float]:
    """Return the ends of a scale that holds all the finite values in `arrays`.

    It is wide enough not to show their rounding, and starts at zero if they come near that.
    """
    finite = [a[np.isfinite(a)] for a in map(np.asarray, arrays)]
    low = min((float(a.min()) for a in finite if a.size), default=0.0)
    high = max((float(a.max()) for a in finite if a.size), default=0.0)
    size = max(abs(low), abs(high))
    if size < _NEGLIGIBLE:
        return 0.0, 1.0
    if high - low < _CONSTANT * size:
        return low - _BELOW_CONSTANT * size, high + _ABOVE_CONSTANT * size
    if 0 < low < _NEAR_ZERO * high:
        return 0.0, high
    return low, high
