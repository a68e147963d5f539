"""`epifem branch`: a bifurcation diagram of the steady states."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from epifem.commands import flags
from epifem.commands.summaries import error_estimate, lines, table, whereabouts
from epifem.output.arguments import Comm, Out, StudyLike
from epifem.output.declaration import (
    Command,
    FieldsProduct,
    Invocation,
    Outline,
    Summary,
    TableProduct,
)

if TYPE_CHECKING:
    from epifem.analyses.branches.bifurcation import BranchResult
    from epifem.output.report.page import Table
    from epifem.output.report.pictures import Pictures
    from epifem.output.report.results import Results

# The fields that list special points, with the name of each kind.
_KINDS = {"transcritical": "Transcritical", "fold": "Fold", "hopf": "Hopf", "turing": "Turing"}


def branch(
    study: StudyLike,
    key: str,
    between: Sequence[float],
    *,
    at: float | None = None,
    out: Out = None,
    force: bool = False,
    report: bool = False,
    accuracy: float | None = None,
    comm: Comm | None = None,
) -> "BranchResult":
    """Follow the steady states of a study through their folds, while one value runs over a range.

    Args:
        study: A `Study`, or a path, a library model's name or a dict that `load` takes.
        key: The name of a parameter, or a dotted key such as "compartments.I.diffusion".
        between: The two ends of the range.
        at: A time at which to freeze the habitat and the coefficients, in place of the long run.
        out: A folder in which to write branch.csv, the special points' states and the summary.
        force: Whether to replace the results that are already in `out`.
        report: Whether to write report.html and its figures in `out` too.
        accuracy: The relative error to refine to, in place of the study's `solver.accuracy`.
        comm: The MPI communicator, by default MPI.COMM_WORLD. The call is collective over it.

    Returns:
        The lists `transcritical`, `fold`, `hopf` and `turing`, whose points each have a `value`,
        `totals` and `probes`, and their estimated relative `error`. `rows` runs along each branch,
        with its stability. The `verdict` says whether the disease can persist below R0 = 1, and
        `field("I at fold 1")` gives a density at a special point.
    """
    # These load the solvers, which `epifem --help` must not.
    from epifem.analyses.branches.bifurcation import branch as analysis
    from epifem.output.delivery import prepare

    job = prepare(BRANCH, study, out=out, force=force, report=report, accuracy=accuracy, comm=comm)
    low, high = between
    return job.deliver(analysis(job.problem(at), key, (low, high)))


def _special_points(summary: Summary) -> dict[str, dict[str, float | None]]:
    """Lay out the numbers of the special points as columns, with a row for each point."""
    points = {
        f"{name} {number}": point
        for kind, name in _KINDS.items()
        for number, point in enumerate(summary[kind], start=1)
    }
    columns: dict[str, dict[str, float | None]] = {"value": {}}
    for name in sorted(points, key=lambda name: points[name]["value"]):
        columns["value"][name] = points[name]["value"]
        for compartment, total in points[name]["totals"].items():
            columns.setdefault(f"total {compartment}", {})[name] = total
        for extra in ("frequency", "wavenumber"):
            if extra in points[name]:
                columns.setdefault(extra, {})[name] = points[name][extra]
    return columns


def _stretches(summary: Summary) -> Iterator[str]:
    """Say, for each branch, over which values it is stable and over which it is not."""
    for number in dict.fromkeys(row["branch"] for row in summary["rows"]):
        rows = [row for row in summary["rows"] if row["branch"] == number]
        parts: list[tuple[bool, float]] = []
        for first, second in zip(rows, rows[1:] or rows, strict=False):
            is_stable = first["stable"] and second["stable"]
            if parts and parts[-1][0] == is_stable:
                parts.pop()
            parts.append((is_stable, second["value"]))
        course = ", then ".join(f"{'' if s else 'un'}stable to {end:.6g}" for s, end in parts)
        yield f"Branch {number}, from {summary['key']} = {rows[0]['value']:.6g}, is {course}."


def _summary(result: "BranchResult", invocation: Invocation) -> str:
    summary = result.as_dict()
    points = table(_special_points(summary))
    return lines(
        invocation.study.title,
        points or "There is no special point in this range.",
        *_stretches(summary),
        result.verdict,
        f"{result.nodes} nodes, {result.seconds:.1f} s. {error_estimate(result.error)}",
        whereabouts(result.folder, bool(points) and invocation.study.output.fields),
    )


def _table_of_special_points(summary: Summary) -> "Iterator[Table]":
    from epifem.output.report.page import Table  # imports Matplotlib

    columns = _special_points(summary)
    rows = [[name, *(column.get(name) for column in columns.values())] for name in columns["value"]]
    if rows:
        yield Table(["Point", summary["key"], *list(columns)[1:]], rows)
    yield Table((), [[stretch] for stretch in _stretches(summary)])


def _figures(results: "Results") -> "Pictures":
    from epifem.output.report.figures.diagrams import branch_pictures  # imports Matplotlib

    return branch_pictures(results, _KINDS)


BRANCH = Command(
    function=branch,
    help="Follow the steady states over a range of values, and find their bifurcations.",
    flags=(
        flags.STUDY,
        flags.FOR,
        replace(flags.BETWEEN, help="The range of its values."),
        flags.SET,
        flags.AT,
        flags.OUT,
        flags.FORCE,
        flags.REPORT,
        flags.ACCURACY,
    ),
    summary=_summary,
    result_class="epifem.analyses.branches.bifurcation:BranchResult",
    products=(TableProduct("branch", ("branch", "value", "stable")), FieldsProduct()),
    outline=Outline(
        lead=lambda summary: summary.get("verdict", ""),
        labels={"at": "Frozen at time"},
        blocks=_table_of_special_points,
        figures=_figures,
    ),
    is_long_run=True,
)
