import os
import resource
import signal
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def petsc_options():
    """Sets PETSc options for one test, as PETSC_OPTIONS would."""
    from petsc4py import PETSc

    database, names = PETSc.Options(), []

    def give(**options):
        for name, value in options.items():
            database[name] = value
            names.append(name)

    yield give
    for name in names:
        del database[name]


@pytest.fixture
def data():
    """The folder of real maps and meshes, which are not part of the project."""
    folder = os.environ.get("EPIFEM_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("EPIFEM_TEST_DATA does not name a folder")
    return Path(folder)


@pytest.fixture
def capped():
    """A test, and whatever it starts, may take three minutes and 4 GB more of memory."""
    usual = resource.getrlimit(resource.RLIMIT_AS)
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + 2**32, usual[1]))
    handler = signal.signal(signal.SIGALRM, lambda *_: pytest.fail("It took too long."))
    signal.alarm(180)
    yield
    signal.alarm(0)
    signal.signal(signal.SIGALRM, handler)
    resource.setrlimit(resource.RLIMIT_AS, usual)
