"""The `epifem` command. The solvers are imported only by the commands that need them."""

from pathlib import Path
from typing import Annotated

import typer

import epifem
from epifem.cli import summaries
from epifem.cli.session import Session, silence_other_ranks

app = typer.Typer(
    help="Spatial epidemic models on growing habitats, from one TOML file.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

StudyName = Annotated[
    str, typer.Argument(metavar="STUDY", help="A study file, or a library model's name.")
]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a parameter or a dotted key."),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="The results folder.")]
Force = Annotated[bool, typer.Option("--force", help="Replace the results that are in it.")]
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
    study: StudyName,
    settings: Settings = None,
    out: Out = None,
    force: Force = False,
    accuracy: Accuracy = None,
    json: Json = False,
    debug: Debug = False,
) -> None:
    """Simulate a study, and write its results folder."""
    with Session(json, debug) as session:
        loaded = session.load(study, settings, accuracy)
        with session.results_folder(out, study) as folder, session.progress() as progress:
            result = epifem.run(loaded, out=folder, force=force, progress=progress)
        session.report(result, summaries.run(loaded, result))


@app.command()
def r0(
    study: StudyName,
    settings: Settings = None,
    at: At = None,
    out: Out = None,
    force: Force = False,
    accuracy: Accuracy = None,
    json: Json = False,
    debug: Debug = False,
) -> None:
    """Compute R0 and the growth rate of a small outbreak."""
    with Session(json, debug) as session:
        loaded = session.load(study, settings, accuracy)
        result = epifem.r0(loaded, at=at, out=out, force=force)
        session.report(result, summaries.r0(loaded, result))


@app.command()
def check(
    study: StudyName,
    settings: Settings = None,
    latex: Annotated[bool, typer.Option("--latex", help="Print them for a paper.")] = False,
    out: Out = None,
    force: Force = False,
    accuracy: Accuracy = None,
    json: Json = False,
    debug: Debug = False,
) -> None:
    """Validate a study, and print its transformed equations, F and V."""
    with Session(json, debug) as session:
        loaded = session.load(study, settings, accuracy)
        result = epifem.check(loaded, latex=latex, out=out, force=force)
        session.report(result, result.text if latex else f"{study} is valid.\n{result.text}")


@app.command()
def mesh(
    study: StudyName,
    settings: Settings = None,
    out: Out = None,
    force: Force = False,
    accuracy: Accuracy = None,
    json: Json = False,
    debug: Debug = False,
) -> None:
    """Mesh a study's habitat, and measure it."""
    with Session(json, debug) as session:
        result = epifem.mesh(session.load(study, settings, accuracy), out=out, force=force)
        session.report(result, summaries.mesh(result))


@app.command()
def models(json: Json = False, debug: Debug = False) -> None:
    """List the library's models."""
    with Session(json, debug) as session:
        result = epifem.models()
        session.report(result, summaries.models(result))


@app.command()
def new(
    model: Annotated[str, typer.Argument(help="A library model's name.")],
    json: Json = False,
    debug: Debug = False,
) -> None:
    """Print a commented study file to start from."""
    with Session(json, debug) as session:
        result = epifem.new(model)
        session.report(result, result.text.rstrip())


def main() -> None:
    silence_other_ranks()
    app(prog_name="epifem")
