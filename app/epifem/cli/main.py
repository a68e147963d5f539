"""The `epifem` command, which Typer builds from the declarations of the commands."""

import gc
from collections.abc import Callable
from inspect import Parameter, Signature
from typing import Annotated, Any

import typer

from epifem.cli.completion import COMPLETERS
from epifem.cli.dispatch import carry_out
from epifem.cli.session import silence_other_ranks
from epifem.cli.start_up import (
    keep_freed_memory,
    leave_memory_to_system,
    skip_unused_features,
    with_one_stack_block,
)
from epifem.commands.flags import DEBUG, JSON, SET
from epifem.output.declaration import COMMANDS, Command, Flag
from epifem.version import __version__

# Every command that takes --set takes this too.
SCENARIO = Flag(
    "scenario", str, "Apply one of the study's scenarios first.", metavar="NAME", is_passed=False
)


def main() -> None:
    """Read the command line, carry it out, and exit with its status."""
    gc.disable()  # until the session has loaded the libraries
    skip_unused_features()
    keep_freed_memory()
    silence_other_ranks()
    try:
        with_one_stack_block(lambda: application()(prog_name="epifem"))
    finally:
        leave_memory_to_system()


def application() -> typer.Typer:
    """Return the Typer application, which has a subcommand for each registered command."""
    app = typer.Typer(
        help="Spatial epidemic models on growing habitats, from one TOML file.",
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_options_before_command)
    for command in COMMANDS.values():
        app.command(command.name, help=command.help)(_subcommand(command))
    return app


def _show_version(is_asked: bool) -> None:
    if is_asked:
        print(f"epifem {__version__}")
        raise typer.Exit


def _options_before_command(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version."),
    ] = False,
) -> None:
    """Declare --version to Typer. Its callback does the work."""


def _subcommand(command: Command) -> Callable[..., None]:
    """Return the function that Typer calls, with the value of each flag, for a command."""

    def subcommand(**flags: Any) -> None:
        carry_out(command, flags)

    # Typer learns of flags only from a function's signature, so the function is given one.
    shared = (SCENARIO, JSON, DEBUG) if SET in command.flags else (JSON, DEBUG)
    parameters = [_parameter(flag) for flag in (*command.flags, *shared)]
    subcommand.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
    subcommand.__annotations__ = {}
    return subcommand


def _parameter(flag: Flag) -> Parameter:
    """Write a flag as Typer reads it: `name: kind = typer.Option(default, ...)`."""
    default: Any = None
    if flag.is_required:
        default = ...  # which is how Typer says that there is none
    elif flag.kind is bool:
        default = False
    details: dict[str, Any] = {
        "help": flag.help if isinstance(flag.help, str) else flag.help(),
        "metavar": flag.metavar,
        "autocompletion": COMPLETERS[flag.completes] if flag.completes else None,
    }
    if flag.is_positional:
        declared = typer.Argument(default, **details)
    else:
        spelling = flag.spelling or "--" + flag.name.replace("_", "-")
        declared = typer.Option(default, spelling, **details)
    return Parameter(flag.name, Parameter.KEYWORD_ONLY, default=declared, annotation=flag.kind)
