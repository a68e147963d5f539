"""The figures and the HTML of a result in memory, which need no folder."""

from collections.abc import Iterator, Mapping

from matplotlib.figure import Figure

from epifem.errors import StudyError, suggestion
from epifem.output.report.answer import answer
from epifem.output.report.model_sections import model_sections
from epifem.output.report.page import Picture, Text, fragment
from epifem.output.report.pictures import pictures
from epifem.output.report.results import Results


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


def _still_pictures(results: Results) -> list[Picture]:
    return [picture for picture in pictures(results) if isinstance(picture, Picture)]
