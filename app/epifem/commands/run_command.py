"""`epifem run`: the course of an epidemic from t = 0."""

from functools import partial
from typing import TYPE_CHECKING

from epifem.commands import flags
from epifem.commands.by_region import REGION_OUTLINES, region_blocks, regions_table
from epifem.commands.summaries import (
    at_probes,
    error_estimate,
    extent,
    few,
    lines,
    rounded,
    table,
    unprinted,
    whereabouts,
)
from epifem.output.arguments import Comm, Out, Progress, StudyLike
from epifem.output.declaration import (
    Command,
    FieldsProduct,
    Invocation,
    Outline,
    OverlayProduct,
    Resumption,
    Sweeping,
    TableProduct,
)
from epifem.output.folder.contents import CHECKPOINT

if TYPE_CHECKING:
    from epifem.analyses.result import Result
    from epifem.analyses.simulation.course import Observer
    from epifem.analyses.simulation.run import RunResult
    from epifem.analyses.sweep import Sweepable
    from epifem.arrays import Floats
    from epifem.output.report.page import Picture
    from epifem.output.report.pictures import Pictures
    from epifem.output.report.results import Results


def run(
    study: StudyLike | None = None,
    *,
    start: "Result | Out" = None,
    out: Out = None,
    force: bool = False,
    resume: Out = None,
    report: bool = False,
    accuracy: float | None = None,
    progress: Progress | None = None,
    comm: Comm | None = None,
) -> "RunResult":
    """Simulate a study from t = 0 to its end.

    Args:
        study: A `Study`, or a path, a library model's name or a dict that `load` takes.
            With `resume` it is needed only to give the run a later end or other output times.
        start: The result of `run` or `steady`, or its folder, in place of [start]'s `from`.
        out: A folder in which to write the tables, the fields and checkpoints as the run goes.
        force: Whether to replace the results that are already in `out`.
        resume: The folder of an earlier run, which is continued from its last checkpoint.
        report: Whether to write report.html and its figures in `out` too.
        accuracy: The relative error to refine to, in place of the study's `solver.accuracy`.
        progress: A function that is told what is being done, and the share of it that is done.
        comm: The MPI communicator, by default MPI.COMM_WORLD. The call is collective over it.

    Returns:
        The `totals`, `probes` and `integrals` at the final time `t`, each compartment's `minimum`
        and `maximum` over the run, and the estimated relative `error`. A tracked front adds
        `front_position`, `front_speed` and the probes' `arrivals`, and output.regions adds
        `regions`. A habitat that moves adds `habitat`, and a range
        adds `range`. `history` holds arrays over the output times, and
        `field(name)` gives a compartment's final density.
    """
    # These load the solvers, which `epifem --help` must not.
    from epifem.analyses.simulation.run import run as analysis
    from epifem.output.checkpoints.checkpoint import FolderCheckpoints
    from epifem.output.delivery import prepare
    from epifem.output.given_start import GivenStart, require_other_folder
    from epifem.output.recorder import Recorder, Reporter
    from epifem.output.view import Album

    given = None if start is None else GivenStart.of(start, out)
    job = prepare(
        RUN,
        study,
        out=out,
        force=force,
        resume=resume,
        report=report,
        accuracy=accuracy,
        comm=comm,
        overrides={"start.from": str(given.folder)} if given else {},
    )
    album = Album(job.study)
    observers: list[Observer] = [album]
    if job.folder:
        require_other_folder(job.study, job.folder)
        observers.append(Recorder(job.folder))
    if progress:
        observers.append(Reporter(progress, job.study.output.times[-1]))
    with job.holding_folder():
        earlier = given.state(job.folder) if given else None
        if job.folder:
            checkpoints = FolderCheckpoints(job.folder)
            with checkpoints.telling_of_failure():
                result = analysis(job.problem(), observers, checkpoints, earlier)
        else:
            result = analysis(job.problem(), observers, start=earlier)
        return job.deliver(result, tuple(album.fields))


def _sweepable() -> "Sweepable":
    from epifem.analyses.simulation.run import RunResult, run

    return run, RunResult


def _summary(result: "RunResult", invocation: Invocation) -> str:
    extremes = {"lowest density": result.minimum, "highest density": result.maximum}
    front = f"Front: position {rounded(result.front_position)}, speed {rounded(result.front_speed)}"
    return lines(
        invocation.study.title,
        f"At t = {result.t:g}:",
        table({"total": result.totals, **at_probes(result.probes), **extremes}),
        table({"integral": result.integrals, "over time": result.cumulative}),
        table({"arrival": few(result.arrivals or {})}),
        unprinted(result.probes, "probes"),
        regions_table(result.regions),
        extent("Habitat", result.habitat),
        extent("Range", result.range),
        front if result.front_position else "",
        f"{result.nodes} nodes, {result.steps} steps, {result.seconds:.1f} s. "
        + error_estimate(result.error),
        whereabouts(result.folder, invocation.study.output.fields),
    )


def _figures(results: "Results") -> "Pictures":
    """Yield the totals, the fields, the front and the probes, as far as the run has written any."""
    # These load Matplotlib, which only a command that draws may.
    from epifem.output.report.figures import districts, edges, fields, fronts
    from epifem.output.report.pictures import state_pictures

    if not results.tables.get("totals"):
        return
    rho = results.tables["totals"]["rho"]
    grows = bool(rho.max() != rho.min())
    yield _totals_picture(results, grows)
    if "fields" in results.series:
        times = results.series["fields"].times
        if len(times) > 1:
            yield from fields.run_pictures(results)
        else:
            yield from state_pictures(results, "state", f"The state at t = {times[0]:g}.")
    yield from districts.region_pictures(results)
    yield from edges.range_pictures(results)
    yield from fronts.front_pictures(results)
    if len(results.tables.get("probes", {})) > 1:  # it has more columns than t
        yield _probes_picture(results, grows)


def _totals_picture(results: "Results", grows: bool) -> "Picture":
    """Return a picture with a panel for each total and integral, and for ρ if the habitat grows."""
    # These load Matplotlib, which only a command that draws may.
    from epifem.output.report.class_sections import worth_drawing
    from epifem.output.report.figures.curves import curve_panels
    from epifem.output.report.page import Picture
    from epifem.output.report.style import label

    columns = dict(results.tables["totals"])
    t = columns.pop("t")
    rho = columns.pop("rho")
    integrals = results.study.get("output", {}).get("integrals", {})
    panels = {}
    for name in worth_drawing(results.study, list(columns)):
        title = label(name) if name in integrals else f"Total {label(name)}"
        if name.removeprefix("cumulative.") in columns.keys() - {name}:
            title = f"Cumulative {label(name.removeprefix('cumulative.'))}"
        panels[title] = {"": columns[name]}
    if grows:
        panels[r"Growth $\rho$"] = {"": rho}
    caption = "Each compartment's total over the physical habitat"
    if integrals:
        caption += ", and each integral"
    return Picture("totals", f"{caption}.", partial(curve_panels, t, panels, "$t$"))


def _probes_picture(results: "Results", grows: bool) -> "Picture":
    """Return a picture with a panel for each compartment, and in it a curve for each probe."""
    # These load Matplotlib, which only a command that draws may.
    from epifem.output.report.class_sections import worth_drawing
    from epifem.output.report.figures.curves import curve_panels
    from epifem.output.report.page import Picture
    from epifem.output.report.style import label

    columns = dict(results.tables["probes"])
    t = columns.pop("t")
    panels: dict[str, dict[str, Floats]] = {}
    drawn = worth_drawing(results.study, [heading.rpartition(".")[2] for heading in columns])
    for heading, values in columns.items():
        probe, _, compartment = heading.rpartition(".")
        if compartment in drawn:
            panels.setdefault(label(compartment), {})[probe] = values
    caption = "The densities at the probes"
    if grows:
        caption += ", which growth carries along"
    return Picture("probes", f"{caption}.", partial(curve_panels, t, panels, "$t$"))


RUN = Command(
    function=run,
    help="Simulate a study, and write its results folder.",
    flags=(
        flags.STUDY_UNLESS_RESUMED,
        flags.SET,
        flags.OUT,
        flags.FORCE,
        flags.RESUME,
        flags.REPORT,
        flags.ACCURACY,
    ),
    summary=_summary,
    result_class="epifem.analyses.simulation.run:RunResult",
    products=(
        TableProduct("totals", ("t", "rho"), is_streamed=True),
        TableProduct("probes", ("t",), is_streamed=True),
        TableProduct("front", ("t", "position"), is_streamed=True),
        TableProduct(
            "regions", ("region", "start", "end"), is_streamed=True, texts=("region", "start_date")
        ),
        REGION_OUTLINES,
        TableProduct("range", ("t", "measure")),
        FieldsProduct(is_streamed=True),
        OverlayProduct("arrival", label="arrival time"),
    ),
    other_files=("failure.pvd", CHECKPOINT),
    outline=Outline(
        labels={
            "t": "Final time",
            "front_position": "Front position",
            "front_speed": "Front speed",
        },
        tables={
            "Compartment": {
                "totals": "Total",
                "minimum": "Lowest density ever",
                "maximum": "Highest density ever",
            },
            "Integral": {"integrals": "Value", "cumulative": "Over time"},
            "Probe": {"arrivals": "Time of arrival"},
            "Extent": {"habitat": "Habitat", "range": "Range"},
        },
        blocks=region_blocks,
        figures=_figures,
    ),
    sweeping=Sweeping(
        _sweepable,
        headlines=("front_speed",),
        drawn={
            "front_speed": "Front speed",
            "totals": "Total {}",
            "integrals": "{}",
            "cumulative": "Cumulative {}",
            "range": "Range: {}",
        },
    ),
    resumption=Resumption(can_be_extended=True, hands_over=True),
    shows_progress=True,
    needs_folder=True,
)
