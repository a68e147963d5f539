"""LaTeX as inline SVG outlines, which need no script, font or network."""

import re
from collections.abc import Iterator
from functools import lru_cache

from markupsafe import Markup
from matplotlib.font_manager import FontProperties
from matplotlib.path import Path
from matplotlib.textpath import TextPath

from epifem.output.report.style import styled

_EM = 100
_LONGEST = 2000  # characters of one term; Matplotlib's parser is slow
_COMMANDS = {Path.MOVETO: "M", Path.LINETO: "L", Path.CURVE3: "Q", Path.CURVE4: "C"}
_NESTING = re.compile(r"\\left|\\right|[{}]| [-+=] ")
# What Matplotlib spells otherwise than LaTeX.
_SPELLINGS = {r"\\frac\b": r"\\dfrac", r"\\le\b": r"\\leq", r"\\rho'": r"\\rho\\!\\prime "}
# The space between two factors, which keeps names of several letters apart.
_FACTORS = re.compile(r"(\\text\{[^}]*}|\\partial |\\Delta )|(?<=[\w}]) (?=\w|\\(?!right|cdot))")
_NO_GLYPH = re.compile("[^ -ɏͰ-ϿЀ-џ]")  # the font has Latin, Greek and Cyrillic


def typeset(latex: str) -> Markup:
    """A formula as HTML that can break between its terms."""
    terms = _terms(latex.replace("&", ""))
    return Markup('<span class="math" role="math" aria-label="{}">{}</span>').format(
        latex.replace("&", ""), Markup("<wbr>").join(map(_drawn, terms))
    )


def _terms(latex: str) -> Iterator[str]:
    depth = start = 0
    for found in _NESTING.finditer(latex):
        depth += (found[0] in ("{", r"\left")) - (found[0] in ("}", r"\right"))
        if depth == 0 and found[0].startswith(" ") and not latex[: found.start()].endswith("="):
            yield latex[start : found.start()]
            start = found.start()
    yield latex[start:]


@lru_cache(maxsize=1024)
def _drawn(term: str) -> Markup:
    source = Markup("<code>{}</code>").format(term)
    if len(term) > _LONGEST or not term.strip() or _NO_GLYPH.search(term):
        return source
    # A sign between terms needs something on its left to be spaced as one.
    spelt = re.sub(r"^ ([-+=]) ", r"\\;{\1}\\;", term)
    spelt = _FACTORS.sub(lambda found: found[1] or r"\,", spelt)
    for ours, theirs in _SPELLINGS.items():
        spelt = re.sub(ours, theirs, spelt)
    try:
        with styled():
            font = FontProperties(family="STIXGeneral", math_fontfamily="stix")
            path = TextPath((0, 0), f"${spelt}$", size=_EM, prop=font)
    except (ValueError, RecursionError):
        return source
    steps = [(_COMMANDS.get(code), xy) for xy, code in path.iter_segments(simplify=False)]
    points = [xy.reshape(-1, 2) for command, xy in steps if command]
    if not points:
        return source
    outline = "".join(
        command + " ".join(f"{value:.1f}" for value in xy) if command else "Z"
        for command, xy in steps
    )
    width = max(p[:, 0].max() for p in points) + 4
    low, high = min(p[:, 1].min() for p in points) - 2, max(p[:, 1].max() for p in points) + 2
    return Markup(
        f'<svg viewBox="-2 {-high:.1f} {width:.1f} {high - low:.1f}" style="width:'
        f"{width / _EM:.3f}em;height:{(high - low) / _EM:.3f}em;vertical-align:{low / _EM:.3f}em"
        f'"><path transform="scale(1,-1)" d="{outline}"/></svg>'
    )
