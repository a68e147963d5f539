"""A self-contained page, built from sections of text, tables, formulas and pictures.

Every string is shown as text. Only `typeset` makes markup, which a table's cell may hold too.
"""

import base64
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from epifem.output.folder.report_files import FIGURES, replace_report
from epifem.output.report.style import lay_out, rendered, styled

# A notebook stores its pictures, so they are coarser than those of a report.
_NOTEBOOK_DPI = 150
# A figure's name is cut to so many characters, to keep its file's name within any system's limit.
_LONGEST_STEM = 50


@dataclass(frozen=True)
class Text:
    """A paragraph shows its `text` in the style `kind`: "plain", "lead", "warning" or "code"."""

    text: str
    kind: str = "plain"


@dataclass(frozen=True)
class Table:
    """A table has `rows` of text, numbers, truth values or None, which `cell` turns into text.

    `header` names the columns, and `caption` stands above them. Either is left out if it is empty.
    """

    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    caption: str = ""


@dataclass(frozen=True)
class Matrix:
    """A matrix shows its `rows` in brackets after its `name`. All of them come from `typeset`."""

    name: str
    rows: Sequence[Sequence[str]]


@dataclass(frozen=True)
class Formulas:
    """A block of formulas shows `lines` that come from `typeset`, one below another."""

    lines: Sequence[str]


@dataclass(frozen=True)
class Picture:
    """A picture is a figure with a `caption`, which is drawn only when it is needed.

    `draw` makes the figure, and `name` names its files.
    """

    name: str
    caption: str
    draw: Callable[[], Figure]

    def figure(self) -> Figure:
        """Draw the figure in epifem's style, and return it."""
        with styled():
            return self.draw()


@dataclass(frozen=True)
class Animation:
    """An animation is like a `Picture`, but its `draw` returns the bytes of a GIF."""

    name: str
    caption: str
    draw: Callable[[], bytes]


type Block = Text | Table | Matrix | Formulas | Picture | Animation


@dataclass(frozen=True)
class Section:
    """A section shows its `blocks` under a `title`, and is left out if it has none.

    One that is `folded` shows only its title until that is clicked.
    """

    title: str
    blocks: Sequence[Block]
    folded: bool = False


def write_page(
    folder: Path, title: str, subtitle: str, sections: Sequence[Section]
) -> tuple[Path, list[Path]]:
    """Write report.html in `folder`, with `title` and `subtitle` above its `sections`.

    The page embeds its pictures. Each is also written in figures/, as PNG and PDF, or as a GIF.
    Return the path of the page, and the paths of those files.
    """
    figures: dict[str, bytes] = {}

    def show(block: Picture | Animation) -> dict[str, Any]:
        """Draw a block, add its files to `figures`, and return what the template needs of it."""
        stem = _free_stem(block.name, figures)
        if isinstance(block, Animation):
            with styled():
                images = {"gif": block.draw()}
            source = _embedded("gif", images["gif"])
            width = None
        else:
            figure = block.figure()
            lay_out(figure)
            images = {kind: rendered(figure, kind) for kind in ("png", "pdf")}
            source = _embedded("png", images["png"])
            width = figure.get_figwidth()
        figures.update({f"{stem}.{kind}": data for kind, data in images.items()})
        links = {kind.upper(): f"{FIGURES}/{stem}.{kind}" for kind in images}
        return {"source": source, "width": width, "links": links}

    filled = [section for section in sections if section.blocks]
    page = _template("page.html").render(title=title, subtitle=subtitle, sections=filled, show=show)
    return replace_report(folder, page, figures), [folder / FIGURES / name for name in figures]


def fragment(blocks: Sequence[Block]) -> str:
    """Return `blocks` as HTML with no style of its own, for a notebook. No file is written."""

    def show(picture: Picture) -> dict[str, Any]:
        figure = picture.figure()
        lay_out(figure, _NOTEBOOK_DPI)
        source = _embedded("png", rendered(figure, "png", dpi=_NOTEBOOK_DPI))
        return {"source": source, "width": figure.get_figwidth(), "links": {}}

    return _template("blocks.html").render(blocks=blocks, show=show)


def cell(value: Any) -> str:
    """Return the text that shows `value` in a table. Numbers have six digits."""
    if isinstance(value, str):
        return value
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list | tuple):
        return ", ".join(map(cell, value))
    if isinstance(value, float):
        return f"{value:.6g}".replace("-", "−")
    return "—" if value is None else str(value)


def _template(name: str) -> jinja2.Template:
    """Load one of the Jinja templates that lie beside this file."""
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(lambda n: files(__package__).joinpath(n).read_text("utf-8")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"cell": cell, "kind": lambda block: type(block).__name__}
    return environment.get_template(name)


def _embedded(kind: str, data: bytes) -> str:
    """Return an image as a data URL, so that the page needs no other file."""
    return f"data:image/{kind};base64,{base64.b64encode(data).decode()}"


def _free_stem(name: str, taken: Collection[str]) -> str:
    """Return a plain stem that none of the files `taken` has, even if case is ignored."""
    stems = {file.rpartition(".")[0].casefold() for file in taken}
    stem = plain = re.sub(r"\W+", "-", name).strip("-")[:_LONGEST_STEM] or "figure"
    count = 1
    while stem.casefold() in stems:
        count += 1
        stem = f"{plain}-{count}"
    return stem
