"""A pytest plugin that shares the cores between pytest-xdist's workers and the tests' MPI jobs.

MPI ranks spin while they wait for each other, so a job crawls if other work takes one of its
cores. A test that starts `mpirun` therefore has the machine to itself until it ends.
"""

import fcntl
import os
import sys
from pathlib import Path

import pytest

MAX_WORKERS = 8


class Turns:
    """A lock that workers share, or that one holds alone. Whoever waits at the gate goes next."""

    def __init__(self, folder):
        self._gate, self._cores = (open(folder / name, "w") for name in ("gate", "cores"))  # noqa: SIM115
        self._held = fcntl.LOCK_UN

    def take(self, kind):
        if kind != self._held:
            self.release()
            fcntl.flock(self._gate, fcntl.LOCK_EX)
            fcntl.flock(self._cores, kind)
            fcntl.flock(self._gate, fcntl.LOCK_UN)
            self._held = kind

    def release(self):
        fcntl.flock(self._cores, fcntl.LOCK_UN)
        self._held = fcntl.LOCK_UN

    def see(self, event, arguments):
        if event == "subprocess.Popen" and "mpirun" in str(arguments[1]):
            self.take(fcntl.LOCK_EX)


_TURNS = pytest.StashKey[Turns]()


@pytest.hookimpl(tryfirst=True)
def pytest_xdist_auto_num_workers(config):
    """Workers take seconds to start, so there are none for files or tests that are named."""
    if config.option.keyword or any(not Path(arg).is_dir() for arg in config.args):
        return 0
    return min(len(os.sched_getaffinity(0)), MAX_WORKERS)


def pytest_configure(config):
    if hasattr(config, "workerinput"):
        turns = config.stash[_TURNS] = Turns(Path(config.option.basetemp).parent)
        sys.addaudithook(turns.see)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    if _TURNS not in item.config.stash:
        return (yield)
    item.config.stash[_TURNS].take(fcntl.LOCK_SH)
    try:
        return (yield)
    finally:
        item.config.stash[_TURNS].release()
