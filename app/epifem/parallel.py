"""Collective operations, so that all ranks take the same decisions and fail together."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from epifem.arrays import Floats
from epifem.errors import EpifemError, explained

type Comm = MPI.Intracomm


@contextmanager
def together(comm: Comm) -> Iterator[None]:
    """Raise on all ranks an error that any of them meets. The block must not be collective."""
    failure: EpifemError | None = None
    try:
        yield
    except Exception as error:
        if comm.size == 1 and not isinstance(error, EpifemError | OSError | MemoryError):
            raise
        failure = explained(error)
    first = next((error for error in comm.allgather(failure) if error), None)
    if first:
        raise first from (failure.__cause__ or failure if failure else None)


def on_root[T](comm: Comm, task: Callable[[], T]) -> T:
    """Do a task on rank 0, and give its value or its error to all. Collective."""
    with together(comm):
        value = task() if comm.rank == 0 else None
    shared: T = comm.bcast(value)
    return shared


def total(comm: Comm, local: ArrayLike) -> Floats:
    """The sum over the ranks. Collective."""
    return _reduce(comm, local, MPI.SUM)


def largest(comm: Comm, local: ArrayLike) -> Floats:
    """The maximum over the ranks, in which a NaN counts as infinite. Collective."""
    return _reduce(comm, np.where(np.isnan(local), np.inf, local), MPI.MAX)


def anywhere(comm: Comm, condition: ArrayLike) -> bool:
    """Whether any entry is true on any rank. Collective."""
    return bool(comm.allreduce(bool(np.any(condition)), MPI.LOR))


def _reduce(comm: Comm, local: ArrayLike, operation: MPI.Op) -> Floats:
    values = np.array(local, dtype=float, order="C")
    comm.Allreduce(MPI.IN_PLACE, values, operation)
    return values
