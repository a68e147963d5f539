"""Settings of the command line's own process, which shorten the start and the end of a command.

They belong to whoever owns the process, so `import epifem` makes none of them.
"""

import ctypes
import gc
import os
import sys
from collections.abc import Callable
from types import ModuleType

# Pydantic would read the metadata of every installed package, in search of plugins.
_ALWAYS = {"PYDANTIC_DISABLE_PLUGINS": "1"}
# MPI would prepare for messages to other processes: UCX by opening every transport and hooking the
# allocation of memory, and hwloc by listing the machine's devices.
_IF_ALONE = {"UCX_TLS": "self", "UCX_MEM_EVENTS": "no", "HWLOC_COMPONENTS": "-pci,-linuxio"}
# A launcher tells MPI how to reach the other ranks, in variables whose names start like this.
_OF_LAUNCHERS = ("PMI", "OMPI_COMM_", "SLURM_PROCID")

# The words of stack that `with_one_stack_block` claims. The next power of two is allocated, which
# leaves as many for the calls. More serve deeper calls, and cost only addresses until used.
_STACK_WORDS = 2**16

# Two settings of glibc's allocator, by their numbers and in bytes. They are the size from which
# a block is mapped by itself, and the free space that is kept. glibc would reach them only slowly.
_ALLOCATOR = {-3: 2**25, -1: 2**26}


def keep_freed_memory() -> None:
    """Let temporary arrays use the same pages again, and not fetch new ones from the system."""
    if sys.platform == "linux":
        for setting, size in _ALLOCATOR.items():
            ctypes.CDLL(None).mallopt(setting, size)


def skip_unused_features() -> None:
    """Tell the libraries, before they load, what not to prepare. The user's own settings win."""
    is_alone = not any(name.startswith(_OF_LAUNCHERS) for name in os.environ)
    for name, value in (_ALWAYS | _IF_ALONE if is_alone else _ALWAYS).items():
        os.environ.setdefault(name, value)


def with_one_stack_block(task: Callable[[], object]) -> None:
    """Call a `task` with room for all its frames in one block of the interpreter's stack.

    CPython 3.12 keeps frames in blocks of 16 kB. It asks the system for a block when a call does
    not fit, and gives it back on return, so a loop at the end of a block pays two system calls for
    each of its own calls (CPython's issue 142183). That happened 15,000 times while SymPy loaded.
    A frame that is too large for such a block gets a larger one, and later frames fill the rest.
    """

    def large_frame() -> None:
        task()

    large_frame.__code__ = large_frame.__code__.replace(co_stacksize=_STACK_WORDS)
    large_frame()


def leave_memory_to_system() -> None:
    """Spare the interpreter from freeing the libraries' objects one by one as it ends.

    They are put in a cycle of references that the collector is told to ignore. The exit is still
    the ordinary one, which flushes the streams and finalises PETSc and MPI.
    """
    modules = [module for module in sys.modules.copy().values() if type(module) is ModuleType]
    kept: list[object] = [vars(module).copy() for module in modules]
    kept.append(kept)
    gc.freeze()
