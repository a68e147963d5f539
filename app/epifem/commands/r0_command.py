"""`epifem r0`: whether a small outbreak grows, and how fast."""

from functools import partial
from typing import TYPE_CHECKING

from epifem.commands import flags
from epifem.commands.summaries import error_estimate, lines, rounded, table, whereabouts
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
    from epifem.analyses.invasion.r0 import R0Result
    from epifem.analyses.sweep import Sweepable
    from epifem.output.report.pictures import Pictures
    from epifem.output.report.results import Results


def r0(
    study: StudyLike,
    *,
    at: float | None = None,
    sensitivity: bool = False,
    out: Out = None,
    force: bool = False,
    report: bool = False,
    accuracy: float | None = None,
    comm: Comm | None = None,
) -> "R0Result":
    """Compute the basic reproduction number R0 of a study, and the growth rate of an outbreak.

    Args:
        study: A `Study`, or a path, a library model's name or a dict that `load` takes.
        at: A time at which to freeze the habitat and the coefficients, in place of the long run.
        sensitivity: Whether to differentiate R0 by each parameter, and to map where a change in
            transmission moves it the most.
        out: A folder in which to write the principal mode for ParaView, and the summary.
        force: Whether to replace the results that are already in `out`.
        report: Whether to write report.html and its figures in `out` too.
        accuracy: The relative error to refine to, in place of the study's `solver.accuracy`.
        comm: The MPI communicator, by default MPI.COMM_WORLD. The call is collective over it.

    Returns:
        `r0`, the `growth_rate`, a `verdict` in words and the estimated relative `error`. `r0` is
        None if nothing removes the infected, and `growth_rate` if an event removes them all. If
        asked for, `sensitivity` and `elasticity` hold a value for each parameter. `field(name)`
        gives the mode of an infected compartment.
    """
    # These load the solvers, which `epifem --help` must not.
    from epifem.analyses.invasion.r0 import r0 as analysis
    from epifem.output.delivery import prepare

    job = prepare(R0, study, out=out, force=force, report=report, accuracy=accuracy, comm=comm)
    return job.deliver(analysis(job.problem(at), sensitivity))


def _sweepable() -> "Sweepable":
    from epifem.analyses.invasion.r0 import R0Result, r0

    return r0, R0Result


def _summary(result: "R0Result", invocation: Invocation) -> str:
    name = "Periodic R0" if result.regime == "periodic" else "R0"
    value = "not defined" if result.r0 is None else rounded(result.r0)
    frozen = "" if result.at is None else f", frozen at t = {result.at:g}"
    return lines(
        invocation.study.title,
        f"{name} = {value}, growth rate = {rounded(result.growth_rate)}{frozen}",
        result.verdict,
        table({"dR0/dp": result.sensitivity or {}, "elasticity": result.elasticity or {}}),
        f"{result.nodes} nodes, {result.seconds:.1f} s. {error_estimate(result.error)}",
        whereabouts(result.folder, invocation.study.output.fields),
    )


def _figures(results: "Results") -> "Pictures":
    """Yield the ranking of the elasticities, and then each kind of field that there is."""
    # These load the solvers and Matplotlib.
    from epifem.analyses.invasion.r0 import LEVERAGE
    from epifem.output.report.figures import curves, fields
    from epifem.output.report.page import Picture

    elasticities = results.summary.get("elasticity") or {}
    if known := {name: value for name, value in elasticities.items() if value is not None}:
        yield Picture(
            "sensitivity",
            "The parameters, ranked by the percentage by which R0 changes when each rises by 1%.",
            partial(curves.ranked, known, "Elasticity of $R_0$"),
        )
    names = fields.field_names(results)
    background = [name for name in names if name.endswith("(disease-free)")]
    leverage = [name for name in names if name == LEVERAGE]
    modes = [name for name in names if name not in background + leverage]
    kinds = (
        ("mode", modes, "The principal mode, scaled so that its highest compartment peaks at 1."),
        ("disease-free", background, "The disease-free state, which the infection meets."),
        ("leverage", leverage, "Where a change in transmission moves R0 the most."),
    )
    for kind, members, caption in kinds:
        if members:
            yield from fields.state_pictures(results, kind, dict.fromkeys(members, caption))


R0 = Command(
    function=r0,
    help="Compute R0 and the growth rate of a small outbreak.",
    flags=(
        flags.STUDY,
        flags.SET,
        flags.AT,
        Flag("sensitivity", bool, "Also give dR0/dp for each parameter."),
        flags.OUT,
        flags.FORCE,
        flags.REPORT,
        flags.ACCURACY,
    ),
    summary=_summary,
    result_class="epifem.analyses.invasion.r0:R0Result",
    products=(FieldsProduct(geotiff="mode.tif"),),
    outline=Outline(
        lead=lambda summary: summary.get("verdict", ""),
        labels={
            "r0": "R₀",
            "growth_rate": "Growth rate",
            "regime": "Regime",
            "at": "Frozen at time",
        },
        tables={"Parameter": {"sensitivity": "dR₀/dp", "elasticity": "Elasticity"}},
        figures=_figures,
    ),
    is_long_run=True,
    sweeping=Sweeping(
        _sweepable,
        headlines=("r0", "growth_rate"),
        drawn={"r0": "$R_0$", "growth_rate": "Growth rate"},
        about_fields="An infected compartment shows its principal mode, scaled to a peak of 1.",
    ),
)
