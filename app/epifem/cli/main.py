"""The `epifem` command. The solvers are imported only by the commands that need them."""

import gc
from pathlib import Path
from typing import Annotated, Any

import typer

import epifem
from epifem.cli import completion, summaries
from epifem.cli.session import Session, assignment, silence_other_ranks

app = typer.Typer(
    help="Spatial epidemic models on growing habitats, from one TOML file.",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

_STUDY = typer.Argument(
    metavar="STUDY",
    help="A study file, or a library model's name.",
    autocompletion=completion.studies,
)
StudyName = Annotated[str, _STUDY]
Resume = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="Continue the run or the sweep in this folder."),
]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a parameter or a dotted key."),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="The results folder.")]
Force = Annotated[bool, typer.Option("--force", help="Replace the results that are in it.")]
Report = Annotated[
    bool, typer.Option("--report", help="Also write report.html and the figures in it.")
]
Accuracy = Annotated[
    float | None,
    typer.Option(metavar="REL", help="Refine until the relative error is below this."),
]
At = Annotated[
    float | None,
    typer.Option(metavar="T", help="Freeze the habitat and the coefficients at this time."),
]
Debug = Annotated[bool, typer.Option("--debug", help="Show the traceback of a failure.")]


def _show_version(asked: bool) -> None:
    if asked:
        print(f"epifem {epifem.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version."),
    ] = False,
) -> None:
    pass


@app.command()
def run(
    study: Annotated[str | None, _STUDY] = None,
    settings: Settings = None,
    out: Out = None,
    force: Force = False,
    resume: Resume = None,
    report: Report = False,
    accuracy: Accuracy = None,
    json: Json = False,
    debug: Debug = False,
) -> None:
    """Simulate a study, and write its results folder."""
    with Session(json, debug) as session:
        name, command = session.resumed(study, resume)
        loaded = session.load(name, settings, accuracy)
        with session.results_folder(out, name, not resume) as out, session.progress() as progress:
            result: Any = (epifem.sweep if command == "sweep" else epifem.run)(
                loaded, out=out, force=force, resume=resume, report=report, progress=progress
            )
        summary = summaries.sweep(result) if command == "sweep" else summaries.run(loaded, result)
        session.report(result, summary)


@app.command()
def r0(
    study: StudyName,
    settings: Settings = None,
    at: At = None,
    sensitivity: Annotated[
        bool, typer.Option("--sensitivity", help="Also give dR0/dp for each parameter.")
    ] = False,
    out: Out = None,
    force: Force = False,
    report: Report = False,
    accuracy: Accuracy = None,
    json: Json = False,
    debug: Debug = False,
) -> None:
    """Compute R0 and the growth rate of a small outbreak."""
    with Session(json, debug) as session, session.results_folder(out, study, report) as out:
        loaded = session.load(study, settings, accuracy)
        result = epifem.r0(
            loaded, at=at, sensitivity=sensitivity, out=out, force=force, report=report
        )
        session.report(result, summaries.r0(loaded, result))


@app.command()
def steady(
    study: StudyName,
    settings: Settings = None,
    at: At = None,
    disease_free: Annotated[
        bool, typer.Option("--disease-free", help="Give the disease-free state.")
    ] = False,
    out: Out = None,
    force: Force = False,
    report: Report = False,
    accuracy: Accuracy = None,
    json: Json = False,
    debug: Debug = False,
) -> None:
    """Find the endemic steady state or periodic orbit, and its stability."""
    with Session(json, debug) as session, session.results_folder(out, study, report) as out:
        loaded = session.load(study, settings, accuracy)
        result = epifem.steady(
            loaded, at=at, disease_free=disease_free, out=out, force=force, report=report
        )
        session.report(result, summaries.steady(loaded, result))


@app.command()
def speed(
    study: StudyName,
    settings: Settings = None,
    at: At = None,
    profile: Annotated[
        bool, typer.Option("--profile", help="Also compute the travelling wave, as a CSV.")
    ] = False,
    wave_speed: Annotated[
        float | None, typer.Option("--speed", metavar="C", help="Compute the wave of this speed.")
    ] = None,
    out: Out = None,
    force: Force = False,
    report: Report = False,
    accuracy: Accuracy = None,
    json: Json = False,
    debug: Debug = False,
) -> None:
    """Compute the speed of a front that invades the disease-free state."""
    needs_folder = report or profile or wave_speed is not None
    with Session(json, debug) as session, session.results_folder(out, study, needs_folder) as out:
        loaded = session.load(study, settings, accuracy)
        result = epifem.speed(
            loaded, at=at, profile=profile, speed=wave_speed, out=out, force=force, report=report
        )
        session.report(result, summaries.speed(loaded, result))


@app.command()
def critical(
    study: StudyName,
    key: Annotated[str, typer.Option("--for", metavar="KEY", help="A parameter or a dotted key.")],
    between: Annotated[tuple[float, float], typer.Option(metavar="A B", help="Where to look.")],
    settings: Settings = None,
    at: At = None,
    out: Out = None,
    force: Force = False,
    report: Report = False,
    accuracy: Accuracy = None,
    json: Json = False,
    debug: Debug = False,
) -> None:
    """Find the value of a parameter or a key at which R0 = 1."""
    with Session(json, debug) as session, session.results_folder(out, study, report) as out:
        loaded = session.load(study, settings, accuracy)
        result = epifem.critical(loaded, key, between, at=at, out=out, force=force, report=report)
        session.report(result, summaries.critical(loaded, result))


@app.command()
def sweep(
    study: Annotated[str | None, _STUDY] = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=A:B:N", help="N values from A to B; A:B:N:log; or a,b,c. Repeatable."
        ),
    ] = None,
    of: Annotated[
        str | None, typer.Option(metavar="COMMAND", help="r0 (the default), steady, speed or run.")
    ] = None,
    settings: Settings = None,
    at: At = None,
    out: Out = None,
    force: Force = False,
    resume: Resume = None,
    report: Report = False,
    accuracy: Accuracy = None,
    json: Json = False,
    debug: Debug = False,
) -> None:
    """Repeat a command at every combination of some values."""
    with Session(json, debug) as session:
        name, _ = session.resumed(study, resume)
        loaded = session.load(name, settings, accuracy)
        values = dict(assignment(text, "--vary") for text in vary or ())
        with (
            session.results_folder(out, name, report and not resume) as out,
            session.progress() as progress,
        ):
            result = epifem.sweep(
                loaded,
                values,
                of,
                at=at,
                out=out,
                force=force,
                resume=resume,
                report=report,
                progress=progress,
            )
        session.report(result, summaries.sweep(result))


@app.command()
def check(
    study: StudyName,
    settings: Settings = None,
    latex: Annotated[bool, typer.Option("--latex", help="Print them for a paper.")] = False,
    out: Out = None,
    force: Force = False,
    report: Report = False,
    accuracy: Accuracy = None,
    json: Json = False,
    debug: Debug = False,
) -> None:
    """Validate a study, and print its transformed equations, F and V."""
    with Session(json, debug) as session, session.results_folder(out, study, report) as out:
        loaded = session.load(study, settings, accuracy)
        result = epifem.check(loaded, latex=latex, out=out, force=force, report=report)
        session.report(result, result.text if latex else f"{study} is valid.\n{result.text}")


@app.command()
def mesh(
    study: StudyName,
    settings: Settings = None,
    out: Out = None,
    force: Force = False,
    report: Report = False,
    accuracy: Accuracy = None,
    json: Json = False,
    debug: Debug = False,
) -> None:
    """Mesh a study's habitat, and measure it."""
    with Session(json, debug) as session, session.results_folder(out, study, report) as out:
        result = epifem.mesh(
            session.load(study, settings, accuracy), out=out, force=force, report=report
        )
        session.report(result, summaries.mesh(result))


@app.command()
def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A results folder.")],
    json: Json = False,
    debug: Debug = False,
) -> None:
    """Write report.html and the figures of a results folder."""
    with Session(json, debug) as session:
        session.report(epifem.report(folder), "")


@app.command()
def reproduce(
    paper: Annotated[
        str | None, typer.Argument(help="meng, pu_lin, wang or bao_tian. The default is all.")
    ] = None,
    out: Out = None,
    force: Force = False,
    report: Report = False,
    json: Json = False,
    debug: Debug = False,
) -> None:
    """Recompute the four papers, and set printed against computed. --out adds a report."""
    with Session(json, debug) as session, session.results_folder(out, "papers", report) as out:
        with session.progress() as progress:
            result = epifem.reproduce(paper, out=out, force=force, progress=progress)
        session.report(result, summaries.reproduce(result))


@app.command()
def models(json: Json = False, debug: Debug = False) -> None:
    """List the library's models."""
    with Session(json, debug) as session:
        result = epifem.models()
        session.report(result, summaries.models(result))


@app.command()
def new(
    model: Annotated[
        str, typer.Argument(help="A library model's name.", autocompletion=completion.models)
    ],
    json: Json = False,
    debug: Debug = False,
) -> None:
    """Print a commented study file to start from."""
    with Session(json, debug) as session:
        result = epifem.new(model)
        session.report(result, result.text.rstrip())


@app.command()
def schema(json: Json = False, debug: Debug = False) -> None:
    """Print a JSON Schema of the study file, for editors."""
    with Session(json, debug) as session:
        result = epifem.schema()
        session.report(result, str(result))


def main() -> None:
    gc.disable()  # until the libraries are loaded
    silence_other_ranks()
    app(prog_name="epifem")
