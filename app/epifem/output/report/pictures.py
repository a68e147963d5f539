"""The pictures of a command's results. None is drawn until it is asked for."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from epifem.output.report.figures import fields
from epifem.output.report.figures.time_axes import drawn_by
from epifem.output.report.page import Animation, Picture
from epifem.output.report.results import Results

type Pictures = Iterator[Picture | Animation]


def pictures(results: Results) -> list[Picture | Animation]:
    """List the pictures that the command of some `results` declares, the most telling first."""
    figures = results.outline.figures
    declared: list[Any] = list(figures(results)) if figures else []
    return [replace(p, draw=partial(drawn_by, results.calendar, p.draw)) for p in declared]


def state_pictures(results: Results, name: str, caption: str) -> Pictures:
    """Yield the pictures of all the last fields in some `results`, under a `name` and `caption`."""
    if field_names := fields.field_names(results):
        yield from fields.state_pictures(results, name, dict.fromkeys(field_names, caption))
