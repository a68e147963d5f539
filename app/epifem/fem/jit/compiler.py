"""The compilation of C source and of UFL forms, through the cache on disk."""

import ctypes
import os
import platform
import shlex
import shutil
import subprocess
import sys
from functools import cache, partial
from pathlib import Path
from typing import Any

import dolfinx
import ffcx
from dolfinx import fem
from mpi4py import MPI

from epifem.errors import MachineError
from epifem.fem.jit.cache import cached
from epifem.parallel import Comm, together

# Without contraction, no multiplication and addition are fused, which would change their rounding.
# Without traps, a loop that has a guarded division can still work on several nodes at once.
_FLAGS = ("-O3", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=off", "-shared", "-fPIC")
# Beyond this many characters, as with many age classes, -O3 takes longer than it saves.
_LONG_SOURCE = 100_000
# Beyond this many, even -O1 takes half a minute over its loops, where -Og takes a second.
_VERY_LONG_SOURCE = 300_000
# The characters from the end of a compiler's report that an error quotes. More bury the advice.
_QUOTED_LENGTH = 300
_LIBRARY = "kernel.so"


def compile_c(source: str, comm: Comm) -> ctypes.CDLL:
    """Compile C `source`, or find it in the cache, and return the loaded library.

    This is collective over `comm`: a failure on any rank is raised on all.
    """
    with together(comm):
        # Each caller gets a handle of its own, on which it can declare the functions' types.
        return ctypes.CDLL(_library(source))


@cache
def source_beside(module_file: str) -> str:
    """Return the text of the C file that has the folder and the stem of a Python `module_file`."""
    return Path(module_file).with_suffix(".c").read_text()


@cache
def _library(source: str) -> str:
    """Load the shared library of some C source for the life of the process, and return its path."""
    key = (source, _FLAGS, platform.machine())
    path = cached("kernels", key, partial(_build_library, source)) / _LIBRARY
    try:
        ctypes.CDLL(str(path))
    except OSError as error:
        raise MachineError(
            f"{error}. Delete {path.parent}, or set EPIFEM_CACHE to a folder where code may run."
        ) from None
    return str(path)


def compile_form(form: Any, comm: Comm) -> Any:
    """Compile a UFL `form`, or find it in the cache, and return it ready for DOLFINx to assemble.

    This is collective over `comm`, which must be the communicator of the form's mesh.
    """
    toolchain = (dolfinx.__version__, ffcx.__version__, sys.version, sys.prefix, platform.machine())
    with together(comm):
        folder = cached("forms", (form.signature(), *toolchain), partial(_build_form, form))
    # This finds the compiled form. It communicates, so it must not wait for a lock.
    return fem.form(form, jit_options={"cache_dir": folder}, jit_comm=MPI.COMM_SELF)


def _build_form(form: Any, folder: Path) -> None:
    """Have FFCx compile a form into a folder, and drop what is not needed to load it."""
    _compiler()  # a missing compiler gets a plainer message here than from FFCx
    try:
        fem.compile_form(MPI.COMM_SELF, form, jit_options={"cache_dir": folder})
    except Exception as error:
        raise _failure(str(error)) from error
    for source in folder.glob("*.c"):  # FFCx only looks whether it is there
        source.write_bytes(b"")
    for leftover in folder.glob("*.o"):
        leftover.unlink()


def _build_library(source: str, folder: Path) -> None:
    """Compile C source to a shared library in a folder."""
    # Not through a pipe: if the compiler ended early, PETSc would take SIGPIPE for a crash.
    file = folder / "kernel.c"
    file.write_text(source)
    command = [*_compiler(), *_FLAGS, str(file), "-o", str(folder / _LIBRARY), "-lm"]
    if len(source) > _LONG_SOURCE:
        # The last level on the line counts.
        command.append("-Og" if len(source) > _VERY_LONG_SOURCE else "-O1")
    process = subprocess.run(command, text=True, capture_output=True, check=False)
    file.unlink()
    if process.returncode:
        raise _failure(process.stderr)


def _compiler() -> list[str]:
    """Return the command of the C compiler, which is CC or else cc, and check that it exists."""
    command = shlex.split(os.environ.get("CC", "")) or ["cc"]
    if not shutil.which(command[0]):
        raise MachineError(f'There is no C compiler "{command[0]}". Install one, or name it in CC.')
    return command


def _failure(report: str) -> MachineError:
    """Return the error for a failed compilation, which quotes the end of the compiler's report."""
    ending = " ".join(report.split())[-_QUOTED_LENGTH:]
    return MachineError(
        f"The C compiler failed ({ending}). Check that the disk has room, or name another "
        "compiler in CC."
    )
