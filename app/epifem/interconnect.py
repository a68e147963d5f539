"""The choice of MPICH's network module for ranks on several hosts, made before MPI starts.

With UCX, the default of conda-forge's build, MPICH 5.0.1 and 5.0.2 never complete a nonblocking
receive from any source whose message has already come from another host. PETSc posts such receives
whenever it assembles a matrix, so a job hangs at random. With libfabric (OFI) they complete. Ranks
on one host talk through shared memory, which does not have the fault.
"""

import os
import sys
import warnings

from epifem.errors import EpifemWarning

_MODULE = "MPIR_CVAR_CH4_NETMOD"


def choose_network_module() -> None:
    """Have MPICH use libfabric if the ranks span hosts, unless the user has chosen a module."""
    if _MODULE in os.environ or not _spans_hosts():
        return
    if "mpi4py.MPI" in sys.modules:
        warnings.warn(
            "MPI was started before epifem was imported, so ranks on several hosts may hang. "
            f"Import epifem first, or set {_MODULE}=ofi.",
            EpifemWarning,
            stacklevel=2,
        )
    else:
        os.environ[_MODULE] = "ofi"


def _spans_hosts() -> bool:
    """Tell whether the launcher has put ranks on several hosts. All ranks get the same answer."""
    if ranks_here := os.environ.get("MPI_LOCALNRANKS"):  # from MPICH's mpirun
        return ranks_here != os.environ.get("PMI_SIZE", ranks_here)
    return os.environ.get("SLURM_STEP_NUM_NODES", "1") != "1"  # from srun
