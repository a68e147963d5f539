"""Reading [roads]: where each road runs."""

import itertools
from dataclasses import dataclass

from epifem.study.domain import Domain, DomainFile, HalfPlane, Ring, read_point
from epifem.study.schema import LonLat, RoadSection, StudyFile, Written
from epifem.study.scope import Scope

_PLACES = ("side", "lines", "file", "group")
_HALF_PLANE_ROAD = "road"


@dataclass(frozen=True)
class Road:
    """A road follows a named `part` of the mesh, or else its own `lines`.

    `key` is the one that placed it in the study, and `size` is that of the cells beside it.
    """

    name: str
    key: str
    part: str | None = None
    lines: tuple[Ring, ...] = ()
    size: float | None = None

    @property
    def group(self) -> str:
        """The name of the group that holds its edges while it is meshed."""
        return self.part or f"road: {self.name}"


def read_roads(file: StudyFile, domain: Domain | None, scope: Scope) -> tuple[Road, ...]:
    """The roads of a study file, and the one that a half-plane comes with."""
    sections = dict(file.roads)
    if isinstance(domain, HalfPlane):
        own = sections.get(_HALF_PLANE_ROAD, RoadSection())
        for key in _PLACES:
            if getattr(own, key) not in (None, "bottom"):
                raise scope.document.error(
                    ("roads", _HALF_PLANE_ROAD, key),
                    "would move the road that a half-plane has on y = 0. Name this one otherwise.",
                )
        sections[_HALF_PLANE_ROAD] = RoadSection(side="bottom").model_copy(
            update={"size": own.size}
        )
    return tuple(_road(name, section, domain, scope) for name, section in sections.items())


def _road(name: str, section: RoadSection, domain: Domain | None, scope: Scope) -> Road:
    error = scope.document.error
    given = [key for key in _PLACES if getattr(section, key) is not None]
    if len(given) != 1:
        keys = ", ".join(f"`{key}`" for key in _PLACES)
        raise error(("roads", name), f"needs exactly one of {keys}, to say where it runs.")
    size = None if section.size is None else scope.positive(("roads", name, "size"), section.size)
    for key in ("crs", "where", "layer") if section.file is None else ():
        if getattr(section, key):
            raise error(("roads", name, key), "goes with `file`. Remove it.")
    if given[0] in ("side", "group"):
        return Road(name, given[0], part=section.side or section.group or "", size=size)
    if isinstance(domain, DomainFile):
        raise error(
            ("roads", name, given[0]),
            f"cannot be drawn into {domain.path.name}. Give the road a physical group there, and "
            "name that in `group`.",
        )
    if section.lines is None:
        return Road(name, "file", lines=scope.inputs.lines(("roads", name), section), size=size)
    return Road(name, "lines", lines=_lines(name, section.lines, scope), size=size)


def _lines(
    name: str, written: list[list[list[Written] | LonLat]], scope: Scope
) -> tuple[Ring, ...]:
    key = ("roads", name, "lines")
    example = "as in lines = [[[0, 0], [1, 1]], [[0, 1], [1, 0]]]"
    if not written or any(isinstance(p, list) and len(p) == 1 for line in written for p in line):
        raise scope.document.error(key, f"must be a list of lines, each of points, {example}.")
    lines = tuple(
        tuple(point for point, _ in itertools.groupby(read_point(key, p, scope) for p in line))
        for line in written
    )
    if min(map(len, lines)) < 2:
        raise scope.document.error(key, f"needs two different points in each line, {example}.")
    return lines
