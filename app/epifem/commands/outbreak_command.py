"""`epifem outbreak`: the probability that one case starts a major outbreak."""

from collections.abc import Iterator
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
    Sweeping,
)

if TYPE_CHECKING:
    from epifem.analyses.introductions.establishment import OutbreakResult
    from epifem.analyses.sweep import Sweepable
    from epifem.output.report.page import Table
    from epifem.output.report.pictures import Pictures
    from epifem.output.report.results import Results

_READING = "The rates were read as these events. If one is wrong, correct it with `offspring`."


def outbreak(
    study: StudyLike,
    *,
    at: float | None = None,
    out: Out = None,
    force: bool = False,
    report: bool = False,
    accuracy: float | None = None,
    comm: Comm | None = None,
) -> "OutbreakResult":
    """Map the probability that the descendants of one case never die out.

    With a period, the case arrives at t = 0, after any events of that time.

    Args:
        study: A `Study`, or a path, a library model's name or a dict that `load` takes.
        at: A time at which to freeze the habitat and the coefficients, in place of the long run.
        out: A folder in which to write the maps for ParaView and a GIS, and the summary.
        force: Whether to replace the results that are already in `out`.
        report: Whether to write report.html and its figures in `out` too.
        accuracy: The relative error to refine to, in place of the study's `solver.accuracy`.
        comm: The MPI communicator, by default MPI.COMM_WORLD. The call is collective over it.

    Returns:
        For a case in each infected compartment, its mean `probability` and that at the `probes`.
        `events` says which births, moves and deaths the rates were read as, and `error` is the
        estimated relative error. `field(name)` gives the probability at every place.
    """
    # These load the solvers, which `epifem --help` must not.
    from epifem.analyses.introductions.establishment import outbreak as analysis
    from epifem.output.delivery import prepare

    job = prepare(
        OUTBREAK, study, out=out, force=force, report=report, accuracy=accuracy, comm=comm
    )
    return job.deliver(analysis(job.problem(at)))


def _sweepable() -> "Sweepable":
    from epifem.analyses.introductions.establishment import OutbreakResult, outbreak

    return outbreak, OutbreakResult


def _summary(result: "OutbreakResult", invocation: Invocation) -> str:
    when = ", for a case that arrives at t = 0" if result.regime == "periodic" else ""
    return lines(
        invocation.study.title,
        f"The probability of a major outbreak{when}:",
        table({"mean": result.probability, **result.probes}),
        result.verdict,
        _READING,
        *(f"  One {name} {events}." for name, events in result.events.items()),
        f"{result.nodes} nodes, {result.seconds:.1f} s. {error_estimate(result.error)}",
        whereabouts(result.folder, invocation.study.output.fields),
    )


def _table_of_events(summary: Summary) -> "Iterator[Table]":
    from epifem.output.report.page import Table  # imports Matplotlib

    yield Table(("Individual", "Events"), list(summary["events"].items()), _READING)


def _figures(results: "Results") -> "Pictures":
    from epifem.output.report.pictures import state_pictures  # imports Matplotlib

    when = " at t = 0" if results.summary["regime"] == "periodic" else ""
    caption = f"The probability that one case, introduced here{when}, starts a major outbreak."
    return state_pictures(results, "probability", caption)


OUTBREAK = Command(
    function=outbreak,
    help="Map the probability that one case starts a major outbreak.",
    flags=(flags.STUDY, flags.SET, flags.AT, flags.OUT, flags.FORCE, flags.REPORT, flags.ACCURACY),
    summary=_summary,
    result_class="epifem.analyses.introductions.establishment:OutbreakResult",
    products=(FieldsProduct(geotiff="probability.tif"),),
    outline=Outline(
        lead=lambda summary: summary.get("verdict", ""),
        labels={"regime": "Regime", "at": "Frozen at time"},
        tables={"First case": {"probability": "Mean probability"}},
        at_probes="The probability from a first case at each probe",
        blocks=_table_of_events,
        figures=_figures,
    ),
    is_long_run=True,
    sweeping=Sweeping(
        _sweepable,
        drawn={"probability": "Probability from one {}"},
        about_fields="It is the probability that one case here starts a major outbreak.",
    ),
)
