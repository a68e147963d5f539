"""Ranks on several hosts, as far as one can stand for them. docker/hosts-trial makes real ones."""

import os
import subprocess
import sys

import pytest

from cases import ROOT, command

STUDY = (ROOT / "docker/cluster.toml").read_text("utf-8")
# The message has arrived before the receive is posted.
RECEIVE_FROM_ANY_SOURCE = """
import time, epifem
from mpi4py import MPI
comm, message = MPI.COMM_WORLD, bytearray(5)
assert comm.Split_type(MPI.COMM_TYPE_SHARED).size == 1
if comm.rank == 1:
    comm.Send(b"hello", 0)
else:
    comm.Probe(1)
    request, deadline = comm.Irecv(message, MPI.ANY_SOURCE), time.monotonic() + 2
    while not request.Test():
        if time.monotonic() > deadline:
            comm.Abort(1)
    print(message.decode())
"""


def mpirun(*arguments):
    return subprocess.run(
        ["timeout", "150", "mpirun", *map(str, arguments)],
        capture_output=True,
        text=True,
        stdin=subprocess.DEVNULL,
        env=os.environ | {"FI_TCP_IFACE": "lo"},
    )


def on_own_disks(folder, studies, *arguments):
    """Give each rank a working folder of its own, with one of the studies as mine.toml."""
    line = []
    for rank, text in enumerate(studies):
        disk = folder / str(rank)
        (disk / "out").mkdir(parents=True)
        (disk / "mine.toml").write_text(text, "utf-8")
        line += [":", "-n", 1, "-wdir", disk, sys.executable, "-m", "epifem", *arguments]
    return mpirun(*line[1:])


def test_message_from_another_host_is_received_from_any_source():
    hosts = ["-launcher", "fork", "-hosts", "127.0.0.1,127.0.0.2", "-localhost", "127.0.0.1"]
    done = mpirun(*hosts, "-n", 2, sys.executable, "-c", RECEIVE_FROM_ANY_SOURCE)
    assert (done.returncode, done.stdout) == (0, "hello\n"), done.stderr


@pytest.mark.parametrize(
    ("env", "module"),
    [
        ({}, "None"),
        ({"MPI_LOCALNRANKS": "2", "PMI_SIZE": "2"}, "None"),
        ({"SLURM_STEP_NUM_NODES": "2"}, "ofi"),
        ({"SLURM_STEP_NUM_NODES": "2", "MPIR_CVAR_CH4_NETMOD": "ucx"}, "ucx"),
    ],
)
def test_network_module_is_changed_only_between_hosts_and_not_against_the_user(env, module):
    script = "import epifem, os; print(os.environ.get('MPIR_CVAR_CH4_NETMOD'))"
    assert command(program=("-c", script), env=env).stdout == f"{module}\n"


def test_script_that_starts_mpi_first_is_warned():
    script = "from mpi4py import MPI; import epifem"
    done = command(program=("-c", script), env={"SLURM_STEP_NUM_NODES": "2"})
    assert "Import epifem first" in done.stderr


def test_folder_that_the_ranks_do_not_share_is_refused_before_anything_is_written(tmp_path):
    done = on_own_disks(tmp_path, [STUDY, STUDY], "run", "mine.toml", "--out", "out")
    assert done.returncode == 1
    assert done.stderr.startswith("out: is not the same folder for all ranks")
    assert not list(tmp_path.glob("*/out/*"))


def test_copies_of_a_study_that_differ_are_refused(tmp_path):
    stale = STUDY.replace("gamma = 0.3", "gamma = 0.6")
    done = on_own_disks(tmp_path, [STUDY, stale], "r0", "mine.toml")
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.startswith("mine.toml: is not the same for all ranks")
