"""From the flags of a command to a call of its Python function, and on to the printed result."""

import re
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from epifem.cli.session import Session
from epifem.output.declaration import COMMANDS, Command, Invocation

_LONGEST_SCENARIO = 60  # characters of its name in that of a results folder


def carry_out(command: Command, flags: Mapping[str, Any]) -> None:
    """Call a `command` with the values of its `flags`, and print its result. Collective.

    A failure prints one message and raises SystemExit with the status.
    """
    with Session(flags["json"], flags["debug"]) as session:
        study = None
        folder_name = command.folder_name
        if "study" in flags:
            source, earlier_command = session.study_source(flags["study"], flags.get("resume"))
            scenario = flags.get("scenario")
            study = session.load(source, scenario, flags.get("settings"), flags.get("accuracy"))
            folder_name = Path(source).stem
            if scenario:
                folder_name += "-" + re.sub(r"\W", "_", scenario)[:_LONGEST_SCENARIO]
            if earlier_command and command.resumption and command.resumption.hands_over:
                command = COMMANDS[earlier_command]
        if flags.get("report") or command.name == "report":
            session.load_drawing()
        arguments = _arguments(command, flags)
        if study is not None:
            arguments["study"] = study
        with ExitStack() as stack:
            if _needs_new_folder(command, flags):
                arguments["out"] = stack.enter_context(session.new_folder(folder_name))
            if command.shows_progress:
                arguments["progress"] = stack.enter_context(session.progress())
            result = command.function(**arguments)
        session.print_result(result, command.summary(result, Invocation(flags, arguments)))


def _arguments(command: Command, flags: Mapping[str, Any]) -> dict[str, Any]:
    """Pick the flags that the command's function takes. One handed a folder may lack some."""
    arguments = {}
    for flag in command.flags:
        if flag.is_passed and flag.name in flags:
            value = flags[flag.name]
            arguments[flag.name] = flag.convert(value) if flag.convert else value
    return arguments


def _needs_new_folder(command: Command, flags: Mapping[str, Any]) -> bool:
    """Say whether there is something to write, and no folder was named for it."""
    if flags.get("out") or flags.get("resume"):
        return False
    values = (flags[flag.name] for flag in command.flags if flag.needs_folder)
    return command.needs_folder or any(value is not None and value is not False for value in values)
