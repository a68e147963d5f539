"""The figures and the HTML of a result in memory, which need no folder."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Protocol

from matplotlib.figure import Figure

from epifem.analyses.frames import Frames, gathered_series
from epifem.analyses.products import Fields, fields_among, tables_among
from epifem.analyses.result import Result
from epifem.errors import StudyError, suggestion
from epifem.geometry.mesh.division import fine_mesh
from epifem.geometry.mesh.mesh import Mesh
from epifem.output.declaration import COMMANDS, OverlayProduct
from epifem.output.report.answer import answer
from epifem.output.report.model_sections import model_sections
from epifem.output.report.page import Picture, Text, fragment
from epifem.output.report.pictures import pictures
from epifem.output.report.results import Results
from epifem.study.study import Study


class ResultOrigin(Protocol):
    """Where a result came from, as `output.view.ResultView` remembers it."""

    @property
    def command(self) -> str:
        """The name of the command."""

    @property
    def study(self) -> Study:
        """The study that it was given."""

    @property
    def earlier_fields(self) -> Sequence[Fields]:
        """The fields at times before those of the result, in order."""


class Gallery(Mapping[str, Figure]):
    """The figures of some `results` by name, each drawn on first use. A notebook shows them all."""

    def __init__(self, results: Results) -> None:
        self._pictures = {picture.name: picture for picture in _still_pictures(results)}
        self._drawn: dict[str, Figure] = {}

    def __getitem__(self, name: str) -> Figure:
        if name not in self._drawn:
            self._drawn[name] = self._pictures[name].figure()
        return self._drawn[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._pictures)

    def __len__(self) -> int:
        return len(self._pictures)

    def __repr__(self) -> str:
        return f"<Figures: {', '.join(self) or 'none'}>"

    def _repr_html_(self) -> str | None:
        return fragment(list(self._pictures.values())) or None


def plot(results: Results, name: str | None) -> Gallery | Figure:
    """Return the figure of some `results` that has the `name`, or else the gallery of them all."""
    gallery = Gallery(results)
    if name is None:
        return gallery
    if name not in gallery:
        raise StudyError(f'There is no figure "{name}". {suggestion(name, gallery, "figures")}')
    return gallery[name]


def html(results: Results) -> str:
    """Return HTML with the numbers of some `results`, their first figure and the others' names."""
    blocks = list(answer(results.summary, results.outline))
    if results.outline.shows_equations:
        blocks += model_sections(results)[0].blocks
    if stills := _still_pictures(results):
        names = ", ".join(picture.name for picture in stills)
        blocks += [stills[0], Text(f".plot() draws: {names}.")]
    return fragment(blocks)


def gathered(origin: ResultOrigin, result: Result, alone: bool = False) -> Results:
    """Return what the folder of a `result` would hold, made from its products and its `origin`.

    It is collective, since it gathers the fields from all ranks. With `alone` it is not, and
    leaves out any fields that are shared between ranks.
    """
    summary = {"command": origin.command, **result.as_dict()}
    all_fields = fields_among(result.products)
    series: dict[str, Frames] = {}
    fields = all_fields.get("fields")
    if fields and not (alone and fields.space.comm.size > 1):
        series = gathered_series([*origin.earlier_fields, fields])
        for declared in COMMANDS[origin.command].products:
            if isinstance(declared, OverlayProduct) and declared.name in all_fields:
                overlay = all_fields[declared.name]
                place = "roads" if overlay.roads.get(declared.name) else "fields"
                series[declared.name] = gathered_series([overlay])[place]
    mesh = result.products.get("mesh")
    return Results(
        summary,
        origin.study.document.content,
        tables_among(result.products),
        series,
        fine_mesh(mesh) if isinstance(mesh, Mesh) else None,
    )


def _still_pictures(results: Results) -> list[Picture]:
    return [picture for picture in pictures(results) if isinstance(picture, Picture)]
