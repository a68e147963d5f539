"""The list of all commands, in the order of `epifem --help`, and the libraries that they need."""

import sys
from importlib import import_module

from epifem.commands.branch_command import BRANCH
from epifem.commands.check_command import CHECK
from epifem.commands.compare_command import COMPARE
from epifem.commands.critical_command import CRITICAL
from epifem.commands.fit_command import FIT
from epifem.commands.library_commands import MODELS, NEW, SCHEMA
from epifem.commands.mesh_command import MESH
from epifem.commands.optimize_command import OPTIMIZE
from epifem.commands.outbreak_command import OUTBREAK
from epifem.commands.r0_command import R0
from epifem.commands.report_command import REPORT
from epifem.commands.run_command import RUN
from epifem.commands.speed_command import SPEED
from epifem.commands.steady_command import STEADY
from epifem.commands.sweep_command import SWEEP
from epifem.interconnect import choose_network_module
from epifem.output.declaration import register
from epifem.papers.reproduce_command import REPRODUCE

# PETSc is to read no .petscrc, which would change results unseen, and to print no banner of its own
# on a signal or about an unused option.
_PETSC_ARGUMENTS = ["epifem", "-skip_petscrc", "-no_signal_handler", "-options_left", "0"]

choose_network_module()  # on import, since a script may start MPI itself before its first command

register(
    RUN,
    R0,
    STEADY,
    SPEED,
    CRITICAL,
    BRANCH,
    OUTBREAK,
    SWEEP,
    COMPARE,
    FIT,
    OPTIMIZE,
    CHECK,
    MESH,
    REPORT,
    REPRODUCE,
    MODELS,
    NEW,
    SCHEMA,
)


def load_libraries() -> None:
    """Start MPI, PETSc and SLEPc, and import what all analyses share. It takes about a second.

    The first call is collective over MPI.COMM_WORLD. It therefore comes before a command is called,
    since a script may then call the command on only some ranks.
    """
    import_module("mpi4py.MPI")
    # Each `init` adds a collective call at exit, so ranks that made unequal numbers would hang.
    if "petsc4py.PETSc" not in sys.modules:
        import_module("petsc4py").init(_PETSC_ARGUMENTS)
    for module in ("petsc4py.PETSc", "slepc4py.SLEPc", "epifem.output.delivery"):
        import_module(module)
