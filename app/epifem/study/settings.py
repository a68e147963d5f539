"""Reading the settings of a study: its sections [time], [solver] and [output]."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import MAXYEAR, UTC, datetime

from sympy import Expr

from epifem.ceilings import MAX_CONDITIONS, MAX_ENTRIES, MAX_OUTPUTS, MAX_STEPS
from epifem.data.calendar import DAYS, MONTHS_IN_YEAR, Calendar
from epifem.errors import suggestion
from epifem.formulas.parser import NAME
from epifem.formulas.symbols import SAME_TIME
from epifem.keys import Key
from epifem.study.domain import Point
from epifem.study.regions import Regions, read_regions
from epifem.study.schema.kinds_of_value import Written
from epifem.study.schema.run_keys import OutputSection
from epifem.study.schema.study_file import StudyFile
from epifem.study.scope import Scope

DEFAULT_OUTPUTS = 50  # intervals between outputs: more give smoother curves and larger folders
DEFAULT_ACCURACY = 1e-3  # relative error to refine to: a smaller one costs finer meshes
TIGHTEST_TOLERANCE = 1e-13  # least `time.tolerance`, which leaves room above rounding
FINEST_ACCURACY = 1e-10  # least `solver.accuracy`, which leaves room above that tolerance
_LAST_DATE = datetime(MAXYEAR, 12, 30, tzinfo=UTC)
_MONTHS_IN = {"month": 1, "year": MONTHS_IN_YEAR}  # the units whose lengths vary
_OVERSHOOT = 1e-9  # of an interval: a multiple that rounding puts this far past the end counts


@dataclass(frozen=True)
class Time:
    """These are the values of [time]. One that the study leaves out is None.

    Attributes:
        end: The time at which a run stops.
        period: The time after which growth, coefficients and events repeat.
        tolerance: The relative error allowed in one step.
        step: A fixed time step, in place of adaptive ones.
        calendar: How times are dates.
    """

    end: float | None
    period: float | None
    tolerance: float
    step: float | None
    calendar: Calendar = field(default_factory=Calendar)


@dataclass(frozen=True)
class Solver:
    """These are the values of [solver], and `domain.size`. One that the study leaves out is None.

    Attributes:
        size: The length of a cell.
        degree: The degree of the elements, 1 or 3.
        accuracy: The relative error to refine to.
        max_nodes: The most nodes that refinement may use.
    """

    size: float | None
    degree: int
    accuracy: float | None
    max_nodes: int | None

    @property
    def goal(self) -> float:
        """The accuracy to reach wherever a mesh is refined: the study's, or else the default."""
        return self.accuracy or DEFAULT_ACCURACY


@dataclass(frozen=True)
class Front:
    """A front is where the density of a `compartment`, or else a map, first reaches a `level`."""

    compartment: str
    level: float


@dataclass(frozen=True)
class Output:
    """These are the values of [output].

    Attributes:
        times: The times of the outputs, in order, from 0 to the end.
        after_end: The times that were asked for but come after the end.
        probes: The points of the reference habitat at which densities are recorded, by name.
        integrals: The formulas that are integrated over the habitat, by name.
        fields: Whether files are written for ParaView.
        checkpoint: The seconds of wall-clock time between checkpoints, if the study gives them.
        front: The front to track, if any.
        regions: The regions within which totals and integrals are added up too, if any.
        maps: The formulas that are shown beside the compartments, by name.
        has_clock: Whether the dates of the outputs need a time of day, as not all are at midnight.
    """

    times: tuple[float, ...]
    after_end: tuple[float, ...]
    probes: Mapping[str, Point]
    integrals: Mapping[str, Expr]
    fields: bool
    checkpoint: float | None
    front: Front | None
    regions: Regions | None
    maps: Mapping[str, Expr]
    has_clock: bool = False


def read_time(file: StudyFile, scope: Scope) -> Time:
    """Return the values of [time] in a study `file`, whose formulas `scope` reads."""
    section = file.time
    end = _optional_positive(("time", "end"), section.end, scope)
    step = _optional_positive(("time", "step"), section.step, scope)
    if end and step and end / step > MAX_STEPS:
        raise scope.document.error(
            ("time", "step"), f"gives more than {MAX_STEPS:.0e} steps. Raise it or remove it."
        )
    calendar = scope.inputs.calendar
    if calendar.start and end and end > calendar.time_of(_LAST_DATE):
        raise scope.document.error(("time", "end"), "is after the year 9999. Remove time.start.")
    return Time(
        end=end,
        period=_optional_positive(("time", "period"), section.period, scope),
        tolerance=_relative_error(
            ("time", "tolerance"), section.tolerance, TIGHTEST_TOLERANCE, scope
        ),
        step=step,
        calendar=calendar,
    )


def read_solver(file: StudyFile, scope: Scope) -> Solver:
    """Return the values of [solver] in a study `file`, whose formulas `scope` reads."""
    section = file.solver
    degree = scope.number(("solver", "degree"), section.degree)
    if degree not in (1, 3):
        raise scope.document.error(("solver", "degree"), f"is {degree:g}, but must be 1 or 3.")
    accuracy = None
    if section.accuracy is not None:
        accuracy = _relative_error(("solver", "accuracy"), section.accuracy, FINEST_ACCURACY, scope)
    max_nodes = _optional_positive(("solver", "max_nodes"), section.max_nodes, scope)
    return Solver(
        size=_optional_positive(
            ("domain", "size"), file.domain.size if file.domain else None, scope
        ),
        degree=int(degree),
        accuracy=accuracy,
        max_nodes=None if max_nodes is None else math.ceil(max_nodes),
    )


def read_output(file: StudyFile, scope: Scope, end: float | None) -> Output:
    """Return the values of [output] in a study `file`, whose formulas `scope` reads.

    `end` is the time at which a run stops, if the study has one.
    """
    section = file.output
    probes = _probes(section, scope)
    _check_column_names(probes, section, scope)
    last = end or 0.0
    wanted = _output_times(section, scope, last)
    times = (*sorted({0.0, *(t for t in wanted if t < last * (1 - SAME_TIME))}), last)
    calendar = scope.inputs.calendar
    return Output(
        times=times,
        after_end=tuple(t for t in wanted if t > last * (1 + SAME_TIME)),
        probes=probes,
        integrals={
            name: scope.formula(("output", "integrals", name), written)
            for name, written in section.integrals.items()
        },
        fields=section.fields,
        checkpoint=_optional_positive(("output", "checkpoint"), section.checkpoint, scope),
        front=_front(section, scope),
        regions=read_regions(section, scope, len(times)),
        maps=_maps(section, scope),
        has_clock=calendar.start is not None and not all(map(calendar.is_midnight, times)),
    )


def _probes(section: OutputSection, scope: Scope) -> dict[str, Point]:
    """Read the probes, which are a table of points or else the name of a layer."""
    key = ("output", "probes")
    if not isinstance(section.probes, str):
        return {n: scope.inputs.probe((*key, n), point) for n, point in section.probes.items()}
    if len(scope.inputs.features(key, section.probes)) > MAX_ENTRIES:
        raise scope.document.error(key, f"gives over {MAX_ENTRIES} probes. Choose with `where`.")
    return scope.inputs.probes(key, section.probes)


def _check_column_names(probes: Mapping[str, Point], section: OutputSection, scope: Scope) -> None:
    """Refuse a probe or an integral whose name cannot head a column of a CSV file."""
    error = scope.document.error
    for kind, names in (("probes", probes), ("integrals", section.integrals)):
        for name in names:
            # A spreadsheet would run a name such as "=…".
            if not (name[:1].isalnum() or name[:1] == "_") or not name.isprintable():
                raise error(("output", kind, name), "needs a name that starts with a letter.")
    for name in section.integrals:
        if name in ("t", "rho") or name in scope.state:
            raise error(("output", "integrals", name), "is also a column of totals.csv. Rename it.")
    if scope.inputs.calendar.start and "date" in (*section.integrals, *scope.state):
        table = ("compartments",) if "date" in scope.state else ("output", "integrals")
        raise error((*table, "date"), "is also a column of totals.csv. Rename it.")


def _maps(section: OutputSection, scope: Scope) -> dict[str, Expr]:
    """Read output.maps, whose names become those of fields and of figures."""
    error = scope.document.error
    if len(section.maps) > MAX_CONDITIONS:
        raise error(("output", "maps"), f"has over {MAX_CONDITIONS} formulas. Remove some.")
    maps = {}
    for name, written in section.maps.items():
        key = ("output", "maps", name)
        if not NAME.fullmatch(name):
            raise error(key, "needs a name of letters, digits and _ that starts with a letter.")
        if name in scope.state or name == "arrival":
            raise error(key, "is also the name of another field. Rename it.")
        maps[name] = scope.formula(key, written)
    return maps


def _front(section: OutputSection, scope: Scope) -> Front | None:
    """Read [output.front], if there is one."""
    if section.front is None:
        return None
    name, names = section.front.compartment, [*scope.state, *section.maps]
    if name not in names:
        raise scope.document.error(
            ("output", "front", "compartment"),
            f'is "{name}", which is not one. {suggestion(name, names, "compartments")}',
        )
    return Front(name, scope.positive(("output", "front", "level"), section.front.level))


def multiples(start: float, every: float, end: float) -> list[float]:
    """List `start`, `start + every`, … up to `end`, rounded so that 3 × 0.1 is 0.3."""
    count = math.floor((end - start) / every + _OVERSHOOT) + 1
    return [float(f"{start + k * every:.15g}") for k in range(count)]


def _output_times(section: OutputSection, scope: Scope, end: float) -> list[float]:
    """List the times that `times` or `every` asks for, or else the default ones."""
    error = scope.document.error
    if section.times is not None:
        if section.every is not None:
            raise error(("output", "times"), "cannot be used together with `every`. Remove one.")
        times = scope.numbers(("output", "times"), section.times)
        if min(times, default=0) < 0:
            raise error(("output", "times"), "has a negative time. Runs start at t = 0.")
        return list(times)
    written, calendar = section.every, scope.inputs.calendar
    if (
        isinstance(written, str) and written in DAYS and written not in scope
    ):  # a parameter hides the word
        if not calendar.unit:
            raise error(
                ("output", "every"), f'is "{written}", but [time] has no `start` or `unit`.'
            )
        if calendar.start and written in _MONTHS_IN:
            firsts = itertools.takewhile(lambda t: t < end, calendar.firsts(_MONTHS_IN[written]))
            return [t for t in firsts if t > 0]
        written = DAYS[written] / DAYS[calendar.unit]
    every = _optional_positive(("output", "every"), written, scope) or end / DEFAULT_OUTPUTS
    if end > every * MAX_OUTPUTS:
        raise error(("output", "every"), f"gives more than {MAX_OUTPUTS} outputs. Raise it.")
    return [t for t in multiples(0.0, every, end) if t < end] if end else []


def _optional_positive(key: Key, written: Written | None, scope: Scope) -> float | None:
    """Read a positive number that may be left out."""
    return None if written is None else scope.positive(key, written)


def _relative_error(key: Key, written: Written, least: float, scope: Scope) -> float:
    """Read a relative error, which must be at least `least` and below 1."""
    value = scope.number(key, written)
    if not least <= value < 1:
        raise scope.document.error(
            key, f"is {value:g}, but is a relative error: give it from {least:g} to below 1."
        )
    return value
