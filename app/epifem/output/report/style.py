"""The look that all figures share. It needs no display, and leaves the user's rcParams alone."""

import io
import re
import textwrap
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from numpy.typing import ArrayLike

# In inches: the width of a journal's page, and of one wide column.
PAGE_WIDTH, COLUMN_WIDTH = 7.0, 4.6
DPI = 300
# Perceptually uniform: for densities and other amounts, and for times.
AMOUNTS, TIMES = "viridis", "plasma"
# Okabe and Ito's colours, which readers with any colour vision can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
GUIDE: dict[str, Any] = {"color": "0.35", "linewidth": 0.8, "linestyle": "--"}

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
    **{
        f"{axis}tick.{key}": v
        for axis in "xy"
        for key, v in (("labelsize", 9), ("major.width", 0.6))
    },
}
_GREEK = (
    "alpha|beta|gamma|delta|epsilon|zeta|eta|theta|iota|kappa|lambda|mu|nu|xi|pi|rho|sigma|tau|phi"
    "|chi|psi|omega|Gamma|Delta|Theta|Lambda|Xi|Pi|Sigma|Phi|Psi|Omega"
)
_SYMBOL = re.compile(rf"(?:({_GREEK})|([A-Za-zα-ω]))(?:_([A-Za-z0-9]{{1,8}})|([0-9]{{1,3}}))?")
_LONGEST_LABEL = 48


@contextmanager
def styled() -> Iterator[None]:
    """Make and save figures within this."""
    with matplotlib.style.context(["default", _RC]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        # Matplotlib also projects the unset padding of a surface's faces, which it never draws.
        warnings.filterwarnings("ignore", category=RuntimeWarning, module="mpl_toolkits.mplot3d")
        yield


class Chart(Figure):
    """A Matplotlib figure that keeps its style when saved, and shows itself in a notebook."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with styled():
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        return rendered(self, "png", dpi=110)


def rendered(figure: Figure, kind: str, dpi: float = DPI) -> bytes:
    """A figure as the bytes of a "png" or a "pdf", which hold no date."""
    file = io.BytesIO()
    figure.savefig(
        file, format=kind, dpi=dpi, metadata={"CreationDate": None} if kind == "pdf" else {}
    )
    return file.getvalue()


def chart(width: float = COLUMN_WIDTH, height: float = 3.1) -> Chart:
    """An empty figure of a size in inches."""
    return Chart(figsize=(width, height), layout="constrained")


def panels(count: int, height: float = 2.1, most: int = 3) -> tuple[Chart, list[Axes]]:
    """A figure with some axes, up to `most` in a row."""
    columns = 2 if count == 4 else min(count, most)
    rows = -(-count // columns)
    figure = chart() if count == 1 else chart(PAGE_WIDTH, rows * (height + 0.4 * (columns == 2)))
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def label(text: str) -> str:
    """A user's name or text, safe to draw. One that is a symbol, such as beta_1, is set as one."""
    if symbol := _SYMBOL.fullmatch(text):
        greek, letter, index = symbol[1], symbol[2], symbol[3] or symbol[4]
        return "$" + (f"\\{greek}" if greek else letter) + f"_{{{index}}}" * bool(index) + "$"
    shown = "".join(c if c.isprintable() else " " for c in text)
    if len(shown) > _LONGEST_LABEL:
        shown = shown[: _LONGEST_LABEL - 1] + "…"
    return "\n".join(textwrap.wrap(shown, 28)).replace("$", r"\$")


def value_range(arrays: Iterable[ArrayLike]) -> tuple[float, float]:
    """A range that holds all the finite values, and is wide enough not to show their rounding."""
    finite = [a[np.isfinite(a)] for a in map(np.asarray, arrays)]
    low = min((float(a.min()) for a in finite if a.size), default=0.0)
    high = max((float(a.max()) for a in finite if a.size), default=0.0)
    size = max(abs(low), abs(high))
    if size < 1e-280:
        return 0.0, 1.0
    if high - low < 1e-6 * size:
        return low - 0.05 * size, high + 0.0504 * size  # the very middle is between two colours
    return 0.0 if 0 < low < 0.02 * high else low, high
