"""`epifem critical`: the value of a parameter at which R0 = 1."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

from epifem.commands import flags
from epifem.commands.summaries import error_estimate, lines, whereabouts
from epifem.errors import StudyError
from epifem.output.arguments import Comm, Out, StudyLike
from epifem.output.declaration import (
    Command,
    Flag,
    Invocation,
    Outline,
    Summary,
    TableProduct,
)

if TYPE_CHECKING:
    from epifem.analyses.invasion.critical import CriticalResult
    from epifem.output.report.pictures import Pictures
    from epifem.output.report.results import Results
    from epifem.output.report.style import Chart

# The figure's axis is logarithmic if the values tried span more than this factor. On a linear one
# the small values would crowd together.
_WIDEST_LINEAR_SPAN = 100


def critical(
    study: StudyLike,
    key: str,
    between: Sequence[float],
    *,
    of: str | None = None,
    at: float | None = None,
    out: Out = None,
    force: bool = False,
    report: bool = False,
    accuracy: float | None = None,
    comm: Comm | None = None,
) -> "CriticalResult":
    """Find the value of a parameter, or of another key of a study, at which R0 = 1.

    Args:
        study: A `Study`, or a path, a library model's name or a dict that `load` takes.
        key: The name of a parameter, or a dotted key such as "compartments.I.diffusion".
        between: The two ends of the range in which to look.
        of: "r0", which is the default, or "spreading" for the value between those at which a
            range spreads and vanishes.
        at: A time at which to freeze the habitat and the coefficients, in place of the long run.
        out: A folder in which to write the values that were tried, and the summary.
        force: Whether to replace the results that are already in `out`.
        report: Whether to write report.html and its figures in `out` too.
        accuracy: The relative error to refine to, in place of the study's `solver.accuracy`.
        comm: The MPI communicator, by default MPI.COMM_WORLD. The call is collective over it.

    Returns:
        The critical `value`, its estimated relative `error`, and whether the disease `invades`
        "above" or "below" it.
    """
    # These load the solvers, which `epifem --help` must not.
    from epifem.analyses.invasion.critical import critical as analysis
    from epifem.analyses.invasion.spreading import spreading_threshold
    from epifem.output.delivery import prepare

    analyses = {None: analysis, "r0": analysis, "spreading": spreading_threshold}
    if of not in analyses:
        raise StudyError(f'--of is "{of}", but must be r0 or spreading.')
    job = prepare(
        CRITICAL, study, out=out, force=force, report=report, accuracy=accuracy, comm=comm
    )
    low, high = between
    return job.deliver(analyses[of](job.problem(at), key, (low, high)))


def _summary(result: "CriticalResult", invocation: Invocation) -> str:
    return lines(
        invocation.study.title,
        _sentences(result.as_dict(), "R0", f"{result.value:.6g}"),
        f"{result.seconds:.1f} s. {error_estimate(result.error)}",
        whereabouts(result.folder),
    )


def _lead(summary: Summary) -> str:
    from epifem.output.report.page import cell  # imports Matplotlib

    return _sentences(summary, "R₀", cell(summary["value"]))


def _sentences(summary: Summary, r0: str, value: str) -> str:
    """Say what the threshold in a `summary` is, with this spelling of R0 and of its `value`."""
    key, side = summary["key"], summary["invades"]
    if summary.get("of") == "spreading":
        return f"The range spreads {side} {key} = {value}, and otherwise vanishes."
    return f"{r0} = 1 at {key} = {value}. The disease invades {side} that."


def _figures(results: "Results") -> "Pictures":
    from epifem.output.report.page import Picture  # imports Matplotlib

    if "critical" in results.tables:
        caption = "The growth rate at the values that the search tried."
        if results.summary.get("of"):
            caption = "The growth rate within the range once it had spread or vanished."
        yield Picture("critical", caption, partial(_draw_search, results))


def _draw_search(results: "Results") -> "Chart":
    """Draw the growth rate against the values tried, with lines that cross at the critical one."""
    # These load Matplotlib, which only a command that draws may.
    from epifem.output.report.figures.curves import curves
    from epifem.output.report.style import GUIDE, label

    tried = results.tables["critical"]
    key_label = label(str(results.summary.get("key")))
    figure = curves(tried["value"], {"": tried["growth_rate"]}, key_label, "Growth rate")
    axes = figure.axes[0]
    axes.lines[0].set_marker("o")
    axes.axhline(0, **GUIDE)
    axes.axvline(results.summary["value"], **GUIDE)
    what = "Threshold of spreading" if results.summary.get("of") else "$R_0$ = 1"
    axes.set_title(f"{what} at {results.summary['value']:.5g}")
    if 0 < _WIDEST_LINEAR_SPAN * tried["value"].min() < tried["value"].max():
        axes.set_xscale("log")
    return figure


CRITICAL = Command(
    function=critical,
    help="Find the value of a parameter or a key at which R0 = 1.",
    flags=(
        flags.STUDY,
        flags.FOR,
        flags.BETWEEN,
        Flag("of", str, "What to find the threshold of: r0 or spreading.", metavar="WHAT"),
        flags.SET,
        flags.AT,
        flags.OUT,
        flags.FORCE,
        flags.REPORT,
        flags.ACCURACY,
    ),
    summary=_summary,
    result_class="epifem.analyses.invasion.critical:CriticalResult",
    products=(TableProduct("critical", ("value", "growth_rate")),),
    outline=Outline(lead=_lead, figures=_figures),
    is_long_run=True,
)
