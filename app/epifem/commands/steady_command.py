"""`epifem steady`: the state that a study settles in, and its stability."""

from typing import TYPE_CHECKING

from epifem.commands import flags
from epifem.commands.by_region import REGION_OUTLINES, region_blocks, regions_table
from epifem.commands.summaries import (
    at_probes,
    error_estimate,
    extent,
    lines,
    table,
    unprinted,
    whereabouts,
)
from epifem.output.arguments import Comm, Out, StudyLike
from epifem.output.declaration import (
    Command,
    FieldsProduct,
    Flag,
    Invocation,
    Outline,
    Sweeping,
)

if TYPE_CHECKING:
    from epifem.analyses.long_run.steady import SteadyResult
    from epifem.analyses.sweep import Sweepable
    from epifem.output.report.pictures import Pictures
    from epifem.output.report.results import Results


def steady(
    study: StudyLike,
    *,
    at: float | None = None,
    disease_free: bool = False,
    out: Out = None,
    force: bool = False,
    report: bool = False,
    accuracy: float | None = None,
    comm: Comm | None = None,
) -> "SteadyResult":
    """Find the endemic steady state or periodic orbit of a study, and its stability.

    If no endemic state is found, the result is the disease-free one.

    Args:
        study: A `Study`, or a path, a library model's name or a dict that `load` takes.
        at: A time at which to freeze the habitat and the coefficients, in place of the long run.
        disease_free: Whether to find the disease-free state, even if there is an endemic one.
        out: A folder in which to write the state for ParaView, and the summary.
        force: Whether to replace the results that are already in `out`.
        report: Whether to write report.html and its figures in `out` too.
        accuracy: The relative error to refine to, in place of the study's `solver.accuracy`.
        comm: The MPI communicator, by default MPI.COMM_WORLD. The call is collective over it.

    Returns:
        The state's `totals`, `probes` and `integrals`, and whether it is `endemic` and `stable`.
        A steady state has its leading `eigenvalue`. An orbit is given at t = 0, with its leading
        Floquet `multiplier` and its `mean_totals`. `error` is the estimated relative error, and
        `field(name)` gives a compartment's density.
    """
    # These load the solvers, which `epifem --help` must not.
    from epifem.analyses.long_run.steady import steady as analysis
    from epifem.output.delivery import prepare

    job = prepare(STEADY, study, out=out, force=force, report=report, accuracy=accuracy, comm=comm)
    return job.deliver(analysis(job.problem(at), disease_free))


def _sweepable() -> "Sweepable":
    from epifem.analyses.long_run.steady import SteadyResult, steady

    return steady, SteadyResult


def _summary(result: "SteadyResult", invocation: Invocation) -> str:
    study = invocation.study
    is_orbit = result.multiplier is not None
    if result.endemic:
        which = "An endemic"
    elif study.model.infected:
        which = "The disease-free"
    else:
        which = "A"
    real, imaginary = result.multiplier or result.eigenvalue or (0, 0)
    leading = f"{real:.6g} ± {imaginary:.6g}i" if imaginary else f"{real:.6g}"
    means = {"mean total": result.mean_totals} if result.mean_totals else {}
    return lines(
        study.title,
        f"{which} periodic orbit, at t = 0:" if is_orbit else f"{which} steady state:",
        table({"total": result.totals, **means, **at_probes(result.probes)}),
        table({"integral": result.integrals}),
        unprinted(result.probes, "probes"),
        regions_table(result.regions),
        extent("Habitat", result.habitat),
        f"It is {'stable' if result.stable else 'unstable'}: "
        f"the leading {'multiplier' if is_orbit else 'eigenvalue'} is {leading}.",
        f"{result.nodes} nodes, {result.seconds:.1f} s. {error_estimate(result.error)}",
        whereabouts(result.folder, study.output.fields),
    )


def _figures(results: "Results") -> "Pictures":
    # These load Matplotlib, which only a command that draws may.
    from epifem.output.report.figures.districts import region_pictures
    from epifem.output.report.pictures import state_pictures

    is_orbit = "multiplier" in results.summary
    caption = "The periodic orbit at t = 0." if is_orbit else "The steady state."
    yield from state_pictures(results, "state", caption)
    yield from region_pictures(results)


STEADY = Command(
    function=steady,
    help="Find the endemic steady state or periodic orbit, and its stability.",
    flags=(
        flags.STUDY,
        flags.SET,
        flags.AT,
        Flag("disease_free", bool, "Give the disease-free state."),
        flags.OUT,
        flags.FORCE,
        flags.REPORT,
        flags.ACCURACY,
    ),
    summary=_summary,
    result_class="epifem.analyses.long_run.steady:SteadyResult",
    products=(FieldsProduct(), REGION_OUTLINES),
    outline=Outline(
        labels={
            "endemic": "Endemic",
            "stable": "Stable",
            "eigenvalue": "Leading eigenvalue (real, imaginary)",
            "multiplier": "Leading multiplier (real, imaginary)",
            "residual": "Residual",
            "regime": "Regime",
            "at": "Frozen at time",
        },
        tables={
            "Compartment": {"totals": "Total", "mean_totals": "Mean total"},
            "Integral": {"integrals": "Value"},
            "Extent": {"habitat": "Habitat"},
        },
        blocks=region_blocks,
        figures=_figures,
    ),
    is_long_run=True,
    sweeping=Sweeping(
        _sweepable, headlines=("stable",), drawn={"totals": "Total {}", "integrals": "{}"}
    ),
)
