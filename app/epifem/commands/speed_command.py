"""`epifem speed`: the speed of an invading front, and its travelling wave."""

from typing import TYPE_CHECKING

from epifem.commands import flags
from epifem.commands.summaries import error_estimate, lines, rounded, whereabouts
from epifem.output.arguments import Comm, Out, StudyLike
from epifem.output.declaration import (
    Command,
    Flag,
    Invocation,
    Outline,
    Sweeping,
    TableProduct,
)

if TYPE_CHECKING:
    from epifem.analyses.fronts.speed_result import SpeedResult
    from epifem.analyses.sweep import Sweepable
    from epifem.output.report.pictures import Pictures
    from epifem.output.report.results import Results

# The fields of the result that the summary prints, where they apply.
_PRINTED = (
    "speed",
    "front_speed",
    "decay_rate",
    "speed_left",
    "speed_without_road",
    "speed_without_edge",
    "growth_rate",
    "wave_speed",
)


def speed(
    study: StudyLike,
    *,
    at: float | None = None,
    profile: bool = False,
    speed: float | None = None,
    nonlinear: bool = False,
    out: Out = None,
    force: bool = False,
    report: bool = False,
    accuracy: float | None = None,
    comm: Comm | None = None,
) -> "SpeedResult":
    """Compute the linear speed at which a front invades the disease-free state, towards +x.

    Args:
        study: A `Study`, or a path, a library model's name or a dict that `load` takes.
        at: A time at which to freeze the habitat and the coefficients, in place of the long run.
        profile: Whether to compute the travelling wave of that speed too.
        speed: A higher speed, whose travelling wave is computed instead.
        nonlinear: Whether to simulate a front from a step too, on the line without a period.
        out: A folder in which to write dispersion.csv, the wave's profile.csv and the summary.
        force: Whether to replace the results that are already in `out`.
        report: Whether to write report.html and its figures in `out` too.
        accuracy: The relative error to refine to, in place of the study's `solver.accuracy`.
        comm: The MPI communicator, by default MPI.COMM_WORLD. The call is collective over it.

    Returns:
        The front's `speed` and `decay_rate`, which are None if the disease does not invade, the
        `growth_rate`, a `verdict` in words and the estimated relative `error`. `speed_left` and
        `speed_without_road` are there where they apply. A wave adds `wave_speed` and the columns
        of its `profile`. `dispersion` holds the speed at other decay rates. `nonlinear` adds
        the `front_speed` that a front really takes, and its `kind`: "pulled", "pushed" or
        "bistable". Both are None if even a large outbreak dies out. With a range, `speed` is that
        of its edge, and `speed_without_edge` is the linear speed.
    """
    # These load the solvers, which `epifem --help` must not.
    from epifem.analyses.fronts.speed import speed as analysis
    from epifem.output.delivery import prepare

    job = prepare(SPEED, study, out=out, force=force, report=report, accuracy=accuracy, comm=comm)
    result = analysis(
        job.problem(at), with_curve=True, profile=profile, wave_speed=speed, nonlinear=nonlinear
    )
    return job.deliver(result)


def _sweepable() -> "Sweepable":
    from epifem.analyses.fronts.speed import speed
    from epifem.analyses.fronts.speed_result import SpeedResult

    return speed, SpeedResult


def _summary(result: "SpeedResult", invocation: Invocation) -> str:
    fields = result.as_dict()
    values = (
        f"{name.replace('_', ' ')} = {rounded(fields[name])}" for name in _PRINTED if name in fields
    )
    wave = f"The wave is in {result.folder}/profile.csv"
    return lines(
        invocation.study.title,
        ", ".join(values).capitalize(),
        result.verdict,
        f"{result.seconds:.1f} s. {error_estimate(result.error)}",
        wave if result.profile else whereabouts(result.folder),
    )


def _figures(results: "Results") -> "Pictures":
    from epifem.output.report.figures import fronts  # imports Matplotlib

    return fronts.speed_pictures(results)


SPEED = Command(
    function=speed,
    help="Compute the speed of a front that invades the disease-free state.",
    flags=(
        flags.STUDY,
        flags.SET,
        flags.AT,
        Flag("profile", bool, "Also compute the travelling wave, as a CSV.", needs_folder=True),
        Flag("speed", float, "Compute the wave of this speed.", metavar="C", needs_folder=True),
        Flag("nonlinear", bool, "Also find the real speed of a pushed or bistable front."),
        flags.OUT,
        flags.FORCE,
        flags.REPORT,
        flags.ACCURACY,
    ),
    summary=_summary,
    result_class="epifem.analyses.fronts.speed:SpeedResult",
    products=(
        TableProduct("dispersion", ("decay_rate", "speed")),
        TableProduct("profile", ("x",)),
    ),
    outline=Outline(
        lead=lambda summary: summary.get("verdict", ""),
        labels={
            "growth_rate": "Growth rate",
            "speed": "Speed",
            "front_speed": "Speed of a front from a step",
            "kind": "Kind of front",
            "speed_left": "Speed to the left",
            "speed_without_road": "Speed without the road",
            "speed_without_edge": "Speed without the edge",
            "decay_rate": "Decay rate",
            "wave_speed": "Speed of the wave shown",
            "regime": "Regime",
            "at": "Frozen at time",
        },
        figures=_figures,
    ),
    is_long_run=True,
    sweeping=Sweeping(
        _sweepable,
        switches=("nonlinear",),
        headlines=("growth_rate", "speed", "decay_rate", "front_speed", "kind"),
        drawn={
            "growth_rate": "Growth rate",
            "speed": "Speed",
            "front_speed": "Speed of a front from a step",
            "speed_left": "Speed to the left",
            "decay_rate": "Decay rate",
        },
    ),
)
