"""Which files of a folder are epifem's. Only those are ever replaced or removed.

A file is epifem's if the command that last wrote in the folder declares it. The heading of
study.toml says which command that was, and a finished summary.json lists what it did write.
"""

import json
import re
from collections.abc import Mapping
from contextlib import suppress
from os.path import lexists
from pathlib import Path
from typing import Any

from epifem.decoding import decoded
from epifem.output.declaration import COMMANDS
from epifem.output.folder.writing import final_name, partial_path

STUDY = "study.toml"
SUMMARY = "summary.json"
CHECKPOINT = "checkpoint"
SCENARIO_FOLDERS = "scenarios"  # which holds a results folder for each scenario of a comparison
STARTING = ".starting.toml"  # the study of a command that has not come to its first solve

# The names of the pieces of NAME.pvd, which are in NAME/, and those of the files in checkpoint/.
_PARAVIEW_PIECE = re.compile(r"\d{6,}(_\d+)?\.p?vtu")
_CHECKPOINT_FILE = re.compile(r"index\.json|rows\.jsonl|mesh_\d+\.npz|\d{6,}_\d+\.npz")
_SCENARIO_FOLDER = re.compile(r"\d+-\w*")
# The first line of a study.toml that epifem wrote, and the start of its second.
_FIRST_LINE = "# The study as epifem resolved it.\n"
_REQUEST_PREFIX = "# Asked: "
# What reading raises if a file is missing or is not as epifem wrote it.
_UNREADABLE = (OSError, ValueError, LookupError, TypeError)

# A command's name under "command", and whatever else it takes to give it again.
type Request = Mapping[str, Any]


def heading(request: Request) -> str:
    """Return the first lines of study.toml, which mark it as epifem's and record the `request`."""
    return f"{_FIRST_LINE}{_REQUEST_PREFIX}{json.dumps(request, default=str)}\n"


def read_text(path: Path) -> str:
    """Read a text file that an editor may have saved again, in its own encoding and line ends."""
    return decoded(path.read_bytes()).replace("\r\n", "\n").replace("\r", "\n")


def is_resolved_study(path: Path) -> bool:
    """Say whether the study file at a `path` starts as those that epifem writes do."""
    return read_text(path).startswith(_FIRST_LINE)


def earlier_request(folder: Path, study_name: str = STUDY) -> Request | None:
    """Return the request that gave the results in a `folder`, or None if epifem wrote none there.

    It is read from the heading of the file `study_name`. If the heading does not record it, only
    the command is known: from the summary, or failing that by a guess.
    """
    is_ours = False
    with suppress(*_UNREADABLE):
        text = read_text(folder / study_name)
        is_ours = text.startswith(_FIRST_LINE)
        if is_ours:
            request = dict(json.loads(text.split("\n")[1].removeprefix(_REQUEST_PREFIX)))
            if isinstance(request["command"], str):
                return request
    with suppress(*_UNREADABLE):
        summary = json.loads((folder / SUMMARY).read_bytes())
        if summary["versions"]["epifem"]:
            return {"command": str(summary["command"])}
    if not is_ours:
        return None
    # This is an old folder that was left unfinished, and only these two write as they go.
    return {"command": "sweep" if (folder / "sweep.csv").exists() else "run"}


def written(folder: Path) -> list[Path]:
    """List the files of the command that last wrote in a `folder`."""
    earlier = earlier_request(folder)
    if earlier is None:
        return []
    candidates = files_of(folder, earlier["command"])
    try:
        listed = {SUMMARY, *json.loads((folder / SUMMARY).read_bytes())["files"]}
    except _UNREADABLE:
        return candidates
    # The summary lists neither the pieces in inner folders nor hidden, half-written files.
    return [
        file
        for file in candidates
        if file.name in listed or file.parent != folder or file.name.startswith(".")
    ]


def files_of(folder: Path, command: str) -> list[Path]:
    """List the files in a `folder` that the named `command` may write, whole or half written.

    A file that names others comes before them. So removing them in this order, even if it is
    interrupted, never leaves a file that names a missing one.
    """
    declared = COMMANDS[command].files if command in COMMANDS else ()
    paths = []
    for name in (SUMMARY, *declared):
        for file in _files_behind(folder, name):
            paths += [file, partial_path(file)]
    return [path for path in dict.fromkeys(paths) if lexists(path)]


def _files_behind(folder: Path, name: str) -> list[Path]:
    """List what a declared name stands for: a file, a .pvd with its pieces, or the checkpoints."""
    path = folder / name
    if name == CHECKPOINT:
        return _matching(path, _CHECKPOINT_FILE)
    if name == SCENARIO_FOLDERS:
        return [
            file for inner in inner_folders(folder) for file in (*written(inner), inner / STUDY)
        ]
    if path.suffix == ".pvd":
        return [path, *_matching(path.with_suffix(""), _PARAVIEW_PIECE)]
    return [path]


def inner_folders(folder: Path) -> list[Path]:
    """List the results folders that epifem wrote for the scenarios in a `folder`."""
    return [
        inner
        for inner in sorted((folder / SCENARIO_FOLDERS).glob("*"))
        if _SCENARIO_FOLDER.fullmatch(inner.name)
        and not (inner.is_symlink() or inner.parent.is_symlink())
        and (inner / STUDY).is_file()
        and is_resolved_study(inner / STUDY)
    ]


def _matching(inner_folder: Path, pattern: re.Pattern[str]) -> list[Path]:
    """List the files whose final names fit a pattern, with the indexes before the data."""
    names = filter(pattern.fullmatch, map(final_name, inner_folder.glob("*")))
    in_order = sorted(names, key=lambda name: name.endswith((".vtu", ".npz")))
    return [inner_folder / name for name in in_order]
