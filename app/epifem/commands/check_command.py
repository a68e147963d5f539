"""`epifem check`: validate a study without solving it, and show its equations."""

from typing import TYPE_CHECKING

from epifem.commands import flags
from epifem.output.arguments import Comm, Out, StudyLike
from epifem.output.declaration import (
    Command,
    Flag,
    Invocation,
    Outline,
)

if TYPE_CHECKING:
    from epifem.analyses.check import CheckResult


def check(
    study: StudyLike,
    *,
    latex: bool = False,
    out: Out = None,
    force: bool = False,
    report: bool = False,
    comm: Comm | None = None,
) -> "CheckResult":
    """Validate a study without solving it, and write out its equations on the reference habitat.

    Args:
        study: A `Study`, or a path, a library model's name or a dict that `load` takes.
        latex: Whether to write the formulas in LaTeX, and not as plain text.
        out: A folder in which to write the resolved study and the summary.
        force: Whether to replace the results that are already in `out`.
        report: Whether to write report.html and its figures in `out` too.
        comm: The MPI communicator, by default MPI.COMM_WORLD. The call is collective over it.

    Returns:
        The `compartments`, the values of the `parameters`, the transformed `equations`, and the
        matrices `F` of new infections and `V` of removals over the `infected`. `text` is what the
        command line prints.
    """
    # These load the solvers, which `epifem --help` must not.
    from epifem.analyses.check import check as analysis
    from epifem.output.delivery import prepare

    job = prepare(CHECK, study, out=out, force=force, report=report, comm=comm)
    return job.deliver(analysis(job.problem(), latex))


def _summary(result: "CheckResult", invocation: Invocation) -> str:
    if invocation.flags["latex"]:
        return result.text
    return f"{invocation.flags['study']} is valid.\n{result.text}"


CHECK = Command(
    function=check,
    help="Validate a study, and print its transformed equations, F and V.",
    flags=(
        flags.STUDY,
        flags.SET,
        Flag("latex", bool, "Print them for a paper."),
        flags.OUT,
        flags.FORCE,
        flags.REPORT,
        flags.ACCURACY,
    ),
    summary=_summary,
    result_class="epifem.analyses.check:CheckResult",
    outline=Outline(
        lead=lambda summary: "The study is valid.",
        labels={"infected": "Infected compartments"},
        shows_equations=True,
    ),
)
