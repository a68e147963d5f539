"""Setting up PETSc's solvers, with defaults that yield to whatever PETSC_OPTIONS gives."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from epifem.arrays import TINY
from epifem.errors import StudyError

# Up to this many unknowns and ranks, each rank factorises its own copy of a whole matrix. That is
# fastest, but neither its time nor its memory falls with more ranks.
_MOST_COPIED_UNKNOWNS = 200_000
_MOST_COPYING_RANKS = 4
# PETSc's nested dissection beats minimum degree on rows with up to this many entries, as linear
# elements have. On the rows of cubic elements it is ten times slower.
_SHORT_ROW = 7
# MUMPS adds this percentage to its estimate of its workspace: memory, against running out of it.
_MUMPS_SPARE_WORKSPACE = 100

_OPTION_NAME = re.compile(r"(?<!\S)-([A-Za-z]\w*)")
_OF_SOLVERS = re.compile(r"(^|_)(ts|snes|ksp|pc)_")
# PETSc reads these options, but the stepper then sets the same things for each step.
_OVERRULED = {"ts_dt", "ts_time_step", "ts_init_time", "ts_max_time", "ts_max_steps"}
# With these options, two solves of different tolerances may agree although both are wrong.
_TAKING_CONTROL = {
    *("ts_type", "ts_adapt_type", "ts_rtol", "ts_atol"),
    *("snes_type", "snes_rtol", "snes_atol", "snes_stol", "eps_tol"),
}


def given_options() -> str:
    """Return the text of PETSC_OPTIONS, which is empty if that is not set."""
    return os.environ.get("PETSC_OPTIONS", "").strip()


def option_warnings() -> tuple[str, ...]:
    """Warn of each option in PETSC_OPTIONS that has had no effect, or that can spoil `error`."""
    warnings = []
    for name in _OPTION_NAME.findall(given_options()):
        if name in _OVERRULED or not PETSc.Options().used(name):
            warnings.append(f"-{name} in PETSC_OPTIONS has had no effect. Correct or remove it.")
        elif name in _TAKING_CONTROL:
            warnings.append(
                f"-{name} in PETSC_OPTIONS takes over the control of the error, so the result may "
                "be less accurate than it says. Remove it, and set solver.accuracy."
            )
    return tuple(warnings)


def has_solver_options() -> bool:
    """Return whether the user has set any option of PETSc's steppers or solvers."""
    return any(map(_OF_SOLVERS.search, PETSc.Options().getAll()))


def is_given(*names: str) -> bool:
    """Return whether the user has set any of the named PETSc options."""
    return any(PETSc.Options().hasName(name) for name in names)


@contextmanager
def defaults(options: Mapping[str, Any], prefix: str = "") -> Iterator[None]:
    """Within the block, set those of `options` that the user has not, each under `prefix`.

    PETSc has one database of options for the process, so they are taken out again afterwards. If
    PETSc refuses something in the block, any options of the user's are blamed.
    """
    database = PETSc.Options(prefix)
    added = [name for name in options if not database.hasName(name)]
    for name in added:
        database[name] = options[name]
    try:
        yield
    except PETSc.Error as error:
        if not given_options():
            raise
        reason = str(error).strip().splitlines()[-1].partition("] ")[2].rstrip(".")
        raise StudyError(
            f"PETSC_OPTIONS is {given_options()!r}, which cannot be honoured: {reason}. "
            "Correct that option, or remove it."
        ) from error
    finally:
        for name in added:
            del database[name]


def is_small(unknowns: int, ranks: int) -> bool:
    """Return whether each of so many ranks should factorise a whole matrix of so many unknowns."""
    return unknowns <= _MOST_COPIED_UNKNOWNS and ranks <= _MOST_COPYING_RANKS


def lu_options(matrix: Any) -> dict[str, str]:
    """Return the options of a sparse LU factorisation that suits an assembled matrix. Collective.

    It is PETSc's own on one rank, a copy of that on each rank for a small matrix, and else MUMPS.
    """
    unknowns = matrix.getSize()[0]
    ranks = matrix.comm.size
    entries = matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"]
    serial = {
        "pc_type": "lu",
        "pc_factor_mat_ordering_type": "nd" if entries <= _SHORT_ROW * unknowns else "amd",
        "pc_factor_zeropivot": str(TINY),
    }
    if ranks == 1:
        return serial
    if is_small(unknowns, ranks):
        copied = {f"redundant_{name}": value for name, value in serial.items()}
        return {"pc_type": "redundant"} | copied
    return {
        "pc_type": "lu",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_14": str(_MUMPS_SPARE_WORKSPACE),
    }


def preconditioner(matrix: Any, prefix: str, options: Mapping[str, Any]) -> Any:
    """Return a PETSc PC that is set up for `matrix`, for the caller to destroy. Collective.

    `options` are its defaults, which the user can override under `prefix`.
    """
    pc = PETSc.PC().create(matrix.comm)
    pc.setOptionsPrefix(prefix)
    pc.setOperators(matrix)
    with defaults(options, prefix):
        pc.setFromOptions()
        pc.setUp()
    return pc
