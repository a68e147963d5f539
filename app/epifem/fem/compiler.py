"""Compiling C and weak forms, into a cache that any number of runs can share."""

import ctypes
import fcntl
import hashlib
import os
import platform
import shlex
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from dolfinx import fem
from mpi4py import MPI

from epifem.errors import MachineError
from epifem.parallel import Comm, together

_FLAGS = ("-O3", "-fno-math-errno", "-ffp-contract=off", "-shared", "-fPIC")


def cache_folder(kind: str) -> Path:
    """A folder for compiled code, which is safe to delete."""
    base = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "epifem"
    folder = Path(os.environ.get("EPIFEM_CACHE") or base) / kind
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise MachineError(
            f"{folder}: {error.strerror}. Set EPIFEM_CACHE to a folder that you can write to."
        ) from None
    return folder


def compile_c(source: str, comm: Comm) -> ctypes.CDLL:
    """The library that some C source compiles to. Collective."""
    with together(comm):
        return _library(source)


@cache
def _library(source: str) -> ctypes.CDLL:
    name = hashlib.sha256(repr((source, _FLAGS, platform.machine())).encode()).hexdigest()[:32]
    path = cache_folder("kernels") / f"{name}.so"
    if not path.exists():
        with _taking_turns(path.parent):
            if not path.exists():
                _build(source, path)
    return ctypes.CDLL(str(path))


def compile_form(form: Any, comm: Comm) -> Any:
    """A UFL form, ready to assemble. Collective."""
    with together(comm):
        folder = cache_folder("forms")
        with _taking_turns(folder) as alone:
            # What a killed compilation left behind would make FFCx wait for it.
            for source in folder.glob("*.c") if alone else ():
                if not source.with_suffix(".c.cached").exists():
                    source.unlink()
            options = {"cache_dir": folder, "timeout": 120}
            try:
                fem.compile_form(MPI.COMM_SELF, form, jit_options=options)
            except Exception as error:
                raise MachineError(
                    f"A weak form did not compile: {error}. Check that there is a C compiler, "
                    f"and that {folder} can be written to."
                ) from error
    # This finds the compiled form. It communicates, so it must not wait for the lock.
    return fem.form(form, jit_options=options, jit_comm=MPI.COMM_SELF)


@contextmanager
def _taking_turns(folder: Path) -> Iterator[bool]:
    """Hold a folder's lock, which ends with the process. Yields whether the lock could be had."""
    with (folder / "lock").open("a") as lock:
        held = False
        with suppress(OSError):  # some cluster file systems have no locks
            fcntl.flock(lock, fcntl.LOCK_EX)
            held = True
        yield held


def _build(source: str, path: Path) -> None:
    compiler = shlex.split(os.environ.get("CC") or "cc")
    with TemporaryDirectory(dir=path.parent) as folder:
        built = Path(folder, path.name)
        command = [*compiler, *_FLAGS, "-x", "c", "-", "-o", str(built), "-lm"]
        try:
            subprocess.run(command, input=source, text=True, capture_output=True, check=True)
        except FileNotFoundError:
            raise MachineError(
                f'There is no C compiler "{compiler[0]}". Install one, or name it in CC.'
            ) from None
        except subprocess.CalledProcessError as error:
            raise MachineError(f"The C compiler failed: {error.stderr.strip()[-500:]}") from None
        built.replace(path)
