"""The results folder."""

import json
import re
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

from epifem.errors import StudyError
from epifem.output.report.files import report_files
from epifem.parallel import Comm, on_root
from epifem.study.domain import DomainFile
from epifem.study.study import Study, resolved_toml
from epifem.version import __version__

FORMAT = 1
_SERIES = ("fields", "roads", "arrival")  # each is NAME.pvd, with its pieces in NAME/
_FILES = (
    "summary.json",
    "study.toml",
    "totals.csv",
    "probes.csv",
    *(f"{name}.pvd" for name in _SERIES),
    "critical.csv",
    "front.csv",
    "dispersion.csv",
    "profile.csv",
    "mesh.msh",
    "sweep.csv",
)
_PIECE = re.compile(r"\d{6,}(_\d+)?\.p?vtu")
_HEADING = "# The study as epifem resolved it."


class Folder:
    """Where a command writes. Nothing there is touched before `begin`. All is collective."""

    def __init__(self, path: Path, study: Study, force: bool, comm: Comm) -> None:
        self.path, self.study, self.comm = path, study, comm
        on_root(comm, lambda: self._check(force))

    def begin(self) -> None:
        """Remove any earlier results, and write the study."""
        on_root(self.comm, self._begin)

    def finish(self, command: str, fields: Mapping[str, Any]) -> None:
        """Write summary.json, which is what marks a result as complete."""
        about = {"command": command, "versions": _versions(), "ranks": self.comm.size}
        text = json.dumps({"format": FORMAT, **about, **fields}, indent=2, ensure_ascii=False)
        on_root(self.comm, lambda: write_whole(self.path / "summary.json", text + "\n"))

    def _earlier(self) -> list[Path]:
        """The results that are there, other than any which the study reads."""
        inside = (file for name in _SERIES for file in self.path.glob(f"{name}/*"))
        pieces = (file for file in inside if _PIECE.fullmatch(file.name))
        found = [*(self.path / name for name in _FILES), *pieces, *report_files(self.path)]
        read = self.study.domain.path if isinstance(self.study.domain, DomainFile) else None
        return [
            file
            for file in found
            if file.is_symlink() or (file.exists() and file.resolve() != read)
        ]

    def _check(self, force: bool) -> None:
        if any(part.exists() and not part.is_dir() for part in (self.path, *self.path.parents)):
            raise StudyError(f"{self.path}: a file is in the way. Give --out a folder.")
        own = self.path / "study.toml"
        if own.is_file() and not own.read_bytes().startswith(_HEADING.encode()):
            raise StudyError(
                f"{own}: was not written by epifem, and the results would replace it. "
                "Give --out another folder."
            )
        if self._earlier() and not force:
            raise StudyError(
                f"{self.path}: already holds results. Give --out another folder, or replace them "
                "with --force."
            )

    def _begin(self) -> None:
        self.path.mkdir(parents=True, exist_ok=True)
        for file in self._earlier():
            if file.name != "study.toml":
                file.unlink()
        write_whole(self.path / "study.toml", f"{_HEADING}\n{resolved_toml(self.study, self.path)}")


def write_whole(path: Path, text: str) -> None:
    """Write a file so that it is never seen half written."""
    partial = path.with_name(f".{path.name}.partial")
    partial.write_text(text, encoding="utf-8")
    partial.replace(path)


def claim_new_folder(parent: Path, name: str) -> Path:
    """Make a folder that no other run has: parent/name, parent/name-2, and so on."""
    parent.mkdir(exist_ok=True)
    path, count = parent / name, 1
    while True:
        try:
            path.mkdir()
        except FileExistsError:
            count += 1
            path = parent / f"{name}-{count}"
        else:
            return path


def _versions() -> dict[str, str]:
    from importlib.metadata import version

    found = {"epifem": __version__, "gmsh": version("gmsh")}
    modules = {"dolfinx": "dolfinx", "petsc": "petsc4py", "slepc": "slepc4py", "numpy": "numpy"}
    return found | {name: import_module(module).__version__ for name, module in modules.items()}
