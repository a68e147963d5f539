"""What shortens the start and the end of a command loads nothing needless, and loses nothing."""

import os
import resource

import pytest

from cases import ROOT, command
from epifem.cli.start_up import skip_unused_features, with_one_stack_block

SLOW_TO_IMPORT = {"gmsh", "matplotlib", "pandas", "pyproj", "pyvista", "scipy", "shapely"}
A_FRONT = ["--set", "output.front={compartment='M',level=0.05}", "--set", "initial.M=0.1*exp(-x)"]


@pytest.mark.parametrize(
    ("arguments", "needed"),
    [
        (["run", "benchmarks/studies/daily_series.toml", "--set", "time.end=1", *A_FRONT], set()),
        (["r0", "benchmarks/studies/l_shape.toml", "--set", "domain.size=1"], {"gmsh", "shapely"}),
    ],
    ids=["dates and a front on a line", "polygon"],
)
def test_command_imports_only_the_slow_libraries_that_it_needs(arguments, needed, tmp_path):
    program = ["-X", "importtime", "-m", "epifem"]
    done = command(*arguments, "--out", tmp_path, cwd=ROOT, program=program)
    assert done.returncode == 0, done.stderr
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert imported & SLOW_TO_IMPORT == needed


def test_petsc_is_finalised_and_its_last_words_are_flushed():
    done = command("r0", "rabies", env={"PETSC_OPTIONS": "-log_view"})
    assert done.returncode == 0
    assert "PETSc Performance Summary" in done.stderr
    assert "R0 = " in done.stdout


@pytest.mark.parametrize("launcher", ["PMI_RANK", "PMI_PORT", "PMIX_RANK", "SLURM_PROCID"])
def test_transports_are_left_alone_under_a_launcher(launcher, monkeypatch):
    monkeypatch.setattr(os, "environ", {launcher: "0"})
    skip_unused_features()
    assert not any(name.startswith(("UCX", "HWLOC")) for name in os.environ)


def test_lone_process_keeps_the_users_own_setting(monkeypatch):
    monkeypatch.setattr(os, "environ", {"UCX_TLS": "tcp"})
    skip_unused_features()
    assert (os.environ["UCX_TLS"], os.environ["UCX_MEM_EVENTS"]) == ("tcp", "no")


def test_no_depth_of_calls_asks_the_system_for_memory_again_and_again():
    """Each new block of the stack faults in a page. These frames fill several usual blocks."""
    calls = 2000

    def descend(depth):
        for _ in range(calls):
            leaf(depth)
        if depth:
            descend(depth - 1)

    def leaf(depth):
        first = second = third = fourth = fifth = sixth = depth  # to be the larger frame
        return first, second, third, fourth, fifth, sixth

    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    with_one_stack_block(lambda: descend(400))
    assert resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before < calls / 2
