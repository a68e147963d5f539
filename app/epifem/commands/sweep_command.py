"""`epifem sweep`: another command, repeated over a grid of values."""

import math
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from epifem.commands import flags
from epifem.errors import StudyError, suggestion
from epifem.output.arguments import Comm, Out, Progress, StudyLike
from epifem.output.declaration import (
    COMMANDS,
    Command,
    Flag,
    Invocation,
    Outline,
    Resumption,
    Summary,
)
from epifem.output.folder.contents import CHECKPOINT

if TYPE_CHECKING:
    from epifem.analyses.sweep import Row, SweepResult
    from epifem.output.report.page import Table
    from epifem.output.report.pictures import Pictures
    from epifem.output.report.results import Results

_DEFAULT_COMMAND = "r0"
# The most points in the report's table. More make a longer page, and sweep.csv has them all.
_MOST_ROWS = 100


def sweep(
    study: StudyLike | None = None,
    vary: Mapping[str, str | Iterable[Any]] | Iterable[Mapping[str, Any]] | None = None,
    of: str | None = None,
    *,
    at: float | None = None,
    nonlinear: bool = False,
    out: Out = None,
    force: bool = False,
    resume: Out = None,
    report: bool = False,
    accuracy: float | None = None,
    progress: Progress | None = None,
    comm: Comm | None = None,
) -> "SweepResult":
    """Repeat a command at every combination of some values. Each rank solves whole points.

    Args:
        study: A `Study`, or a path, a library model's name or a dict that `load` takes.
        vary: The values of each parameter or dotted key, as a sequence or as text. "1:4:10" is ten
            values from 1 to 4, "1:100:5:log" spaces five geometrically, and "1,2,5" lists them.
            Or else the points themselves, as a list of dicts or a DataFrame. A key that a point
            leaves out keeps the study's value.
        of: The name of the command to repeat, such as "steady" or "run". The default is "r0".
        at: A time at which to freeze the habitat and the coefficients, in place of the long run.
        nonlinear: With `of="speed"`, whether to find the real speed of each front too.
        out: A folder in which to write sweep.csv as the points are solved, and the summary.
        force: Whether to replace the results that are already in `out`.
        resume: The folder of an earlier sweep, which is continued. No other argument is needed.
        report: Whether to write report.html and its figures in `out` too.
        accuracy: The relative error to refine to, in place of the study's `solver.accuracy`.
        progress: A function that is told what is being done, and the share of it that is done.
        comm: The MPI communicator, by default MPI.COMM_WORLD. The call is collective over it.

    Returns:
        The `rows`, one for each point, with the last key varying fastest. A row holds the values
        of the varied `keys`, the fields of the command's result, and why it `failed`, or None.
    """
    # These load the solvers, which `epifem --help` must not.
    from epifem.analyses.sweep import listed, listed_points
    from epifem.analyses.sweep import sweep as analysis
    from epifem.output.checkpoints.journal import Journal
    from epifem.output.delivery import prepare
    from epifem.refinement.problem import Problem

    values: Any = None
    if isinstance(vary, Mapping):
        values = {k: v if isinstance(v, str) else listed(v) for k, v in vary.items()}
    elif vary is not None:
        values = listed_points(vary)
    if resume is None:
        of = of or _DEFAULT_COMMAND
    recorded: dict[str, Any] = {"vary": values or None, "of": of, "at": at}
    if nonlinear:
        recorded["nonlinear"] = True
    job = prepare(
        SWEEP,
        study,
        out=out,
        force=force,
        resume=resume,
        report=report,
        accuracy=accuracy,
        comm=comm,
        recorded=recorded,
    )
    asked = job.folder.request if job.folder else recorded  # a resumed folder has the earlier ones
    with job.holding_folder():
        journal = Journal(job.folder) if job.folder else None

        def observe(rows: "list[Row]", count: int) -> None:
            if journal:
                journal.update(rows, is_final=len(rows) == count)
            if progress:
                progress(f"{len(rows)} of {count} points", len(rows) / count)

        swept = swept_command(asked["of"], asked["at"])
        assert swept.sweeping
        problem = Problem(job.study, job.comm, swept.is_long_run, asked["at"])
        done = journal.done if journal else ()
        solve, result_class = swept.sweeping.load()
        switches = {"nonlinear": True} if asked.get("nonlinear") else {}
        if not switches.keys() <= set(swept.sweeping.switches):
            raise StudyError(f"--nonlinear does not apply to {swept.name}. Add --of speed.")
        sweepable = partial(solve, **switches), result_class
        result = analysis(problem, asked["vary"], swept.name, sweepable, observe, done)
        return job.deliver(result)


def _sweepable_names() -> list[str]:
    """List the commands that can be swept, with those about the long run first."""
    names = [name for name, command in COMMANDS.items() if command.sweeping]
    return sorted(names, key=lambda name: not COMMANDS[name].is_long_run)


def swept_command(name: str, at: float | None) -> Command:
    """Return the named command, unless it cannot be swept or cannot be frozen `at` a time."""
    names = _sweepable_names()
    if name not in names:
        raise StudyError(f'--of is "{name}". {suggestion(name, names, "commands that it takes")}')
    if at is not None and not COMMANDS[name].is_long_run:
        raise StudyError(f"--at does not apply to a {name}. Set time.end instead.")
    return COMMANDS[name]


def help_for_of(default: str = _DEFAULT_COMMAND) -> str:
    """Return the help of --of, which lists the commands that it takes after its `default`."""
    *others, last = (name for name in _sweepable_names() if name != default)
    return f"{default} (the default), {', '.join(others)} or {last}."


def _varied_values(texts: list[str] | None) -> dict[str, str]:
    return dict(flags.assignment(text, "--vary") for text in texts or ())


def _summary(result: "SweepResult", invocation: Invocation) -> str:
    """Return the CSV itself, unless it is in a folder."""
    from epifem.output.formats.csv_files import as_csv  # imports the solvers

    if result.folder is None:
        return as_csv(result.rows).rstrip("\n")
    return f"{len(result.rows)} points in {result.seconds:.1f} s: {result.folder}/sweep.csv"


def _table_of_points(summary: Summary) -> "Iterator[Table]":
    """Yield the table of each point's varied values, totals, headline fields and failure."""
    from epifem.output.report.page import Table  # imports Matplotlib

    labels = {}
    swept = COMMANDS.get(summary["of"])
    if swept and swept.sweeping:
        labels = {name: swept.outline.labels.get(name, name) for name in swept.sweeping.headlines}
    labels["failed"] = "Failure"
    rows = [
        {key: point[key] for key in summary["keys"]}
        | {f"Total {name}": value for name, value in (point.get("totals") or {}).items()}
        | {label: point.get(name) for name, label in labels.items()}
        for point in summary["rows"][:_MOST_ROWS]
    ]
    filled = (heading for row in rows for heading, value in row.items() if value is not None)
    header = list(dict.fromkeys(filled))
    count = len(summary["rows"])
    caption = f"The first {_MOST_ROWS} of {count} points" if count > _MOST_ROWS else ""
    yield Table(header, [[row.get(heading) for heading in header] for row in rows], caption)


def _is_grid(summary: Summary) -> bool:
    """Tell whether a sweep has every combination of its keys' values, as a list may not."""
    points = {tuple(repr(row[key]) for key in summary["keys"]) for row in summary["rows"]}
    axes = [set(values) for values in zip(*points, strict=True)]
    return len(points) == math.prod(map(len, axes)) and not any("None" in axis for axis in axes)


def _figures(results: "Results") -> "Pictures":
    from epifem.output.report.figures.sweeps import sweep_pictures  # imports Matplotlib

    summary = results.summary
    if not _is_grid(summary):
        rows = [row | {"point": number} for number, row in enumerate(summary["rows"], 1)]
        summary = {**summary, "keys": ["point"], "rows": rows}
    swept = COMMANDS.get(summary["of"])
    return sweep_pictures(summary, swept.sweeping.drawn if swept and swept.sweeping else {})


SWEEP = Command(
    function=sweep,
    help="Repeat a command at every combination of some values.",
    flags=(
        flags.STUDY_UNLESS_RESUMED,
        Flag(
            "vary",
            list[str],
            "N values from A to B; A:B:N:log; or a,b,c. Repeatable.",
            metavar="KEY=A:B:N",
            convert=_varied_values,
        ),
        Flag("of", str, help_for_of, metavar="COMMAND"),
        flags.SET,
        flags.AT,
        Flag("nonlinear", bool, "With --of speed, also find the real speed of each front."),
        flags.OUT,
        flags.FORCE,
        flags.RESUME,
        flags.REPORT,
        flags.ACCURACY,
    ),
    summary=_summary,
    result_class="epifem.analyses.sweep:SweepResult",
    other_files=("sweep.csv", CHECKPOINT),
    outline=Outline(blocks=_table_of_points, figures=_figures),
    resumption=Resumption(arguments=("vary", "of", "at")),
    shows_progress=True,
)
