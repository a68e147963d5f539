"""The command line, as a user meets it."""

import os
import pty
import shutil
import signal
import subprocess
import sys
import time

import pytest

import epifem
from cases import ROOT, answer, command


def test_help_does_not_import_the_solvers():
    done = command("--help", program=["-X", "importtime", "-m", "epifem"])
    assert "r0" in done.stdout
    assert not any(heavy in done.stderr for heavy in ("dolfinx", "petsc", "sympy", "mpi4py"))


def test_new_prints_a_study_that_runs_with_overrides(tmp_path):
    (tmp_path / "mine.toml").write_text(command("new", "rabies").stdout)
    settings = ["--set", "m=2*0.6", "--set", "domain.size=0.05", "--set", "output.probes.a=[0.1]"]
    printed = answer("r0", "mine.toml", *settings, cwd=tmp_path)
    assert printed["r0"] == pytest.approx(0.484432, abs=1e-6)
    assert (printed["error"], printed["regime"]) == (None, "steady")
    assert [file.name for file in tmp_path.iterdir()] == ["mine.toml"]


def test_json_stands_alone_while_petsc_and_warnings_talk():
    done = command("r0", "fisher_kpp", "--json", env={"PETSC_OPTIONS": "-eps_view"})
    assert done.stdout.startswith('{"r0": null')
    assert len(done.stdout.splitlines()) == 1
    assert "EPS Object" in done.stderr
    assert "Warning: R0 is not defined" in done.stderr


def test_bad_input_is_one_line_and_status_2_unless_debugging(tmp_path):
    done = command("run", "sir", "--set", "beta=2*gama", cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert (
        done.stderr
        == '--set: parameters.beta uses "gama", which is not defined. Did you mean "gamma"?\n'
    )
    assert "Traceback" in command("run", "sir", "--set", "beta=2*gama", "--debug").stderr
    assert not list(tmp_path.iterdir())


def test_missing_compiler_is_status_1(tmp_path):
    done = command("r0", "rabies", env={"EPIFEM_CACHE": str(tmp_path), "CC": "no-such-cc"})
    assert done.returncode == 1
    assert "C compiler" in done.stderr


def test_each_run_gets_a_new_folder(tmp_path):
    quick = ["run", "seir", "--set", "domain.size=2", "--set", "time.end=1"]
    assert [answer(*quick, cwd=tmp_path)["folder"] for _ in "12"] == [
        "results/seir",
        "results/seir-2",
    ]


def test_progress_bar_shows_on_a_terminal(tmp_path):
    screen, terminal = pty.openpty()
    arguments = [sys.executable, "-m", "epifem", "run", "fisher_kpp"]
    with subprocess.Popen(
        arguments,
        stderr=terminal,
        stdout=terminal,
        cwd=tmp_path,
        env=os.environ | {"TERM": "xterm"},
    ):
        os.close(terminal)
        shown = b""
        with pytest.raises(OSError, match="Input/output"):  # how a terminal says that it closed
            while chunk := os.read(screen, 4096):
                shown += chunk
    os.close(screen)
    assert b"Solving on" in shown
    assert b"Estimated relative error" in shown


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_interruption_has_its_status_and_keeps_the_outputs(number, status, tmp_path):
    long = ["--set", "time.end=1e5", "--set", "output.every=1", "--set", "domain.size=0.1"]
    arguments = [sys.executable, "-m", "epifem", "run", "sis_periodic", *long, "--out", tmp_path]
    with subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True) as running:
        while not (tmp_path / "fields/000002.pvtu").exists() and running.poll() is None:
            time.sleep(0.05)
        running.send_signal(number)
        assert running.communicate(timeout=30)[1].startswith("Interrupted.")
    assert running.returncode == status
    assert len((tmp_path / "totals.csv").read_text().splitlines()) > 3
    assert not (tmp_path / "summary.json").exists()


def test_launch_runs_the_code_of_its_own_clone_from_anywhere(tmp_path):
    clone = tmp_path / "a clone"
    for part in ("app", "bin"):
        shutil.copytree(ROOT / part, clone / part)
    for part in ("launch", "environment.yml"):
        shutil.copy(ROOT / part, clone)
    (clone / "app/epifem/version.py").write_text('__version__ = "of the clone"')
    done = subprocess.run(
        [clone / "launch", "epifem", "--version"],
        cwd=ROOT / "app",
        env=os.environ | {"EPIFEM_ENV": sys.prefix},
        capture_output=True,
        text=True,
    )
    assert done.stdout == "epifem of the clone\n"


def test_check_shows_the_transformed_equations_and_f_and_v():
    shown = epifem.check("rabies_growing")
    assert shown.equations["I"].startswith("∂I/∂t = (D/ρ^2) ΔI + E*sigma")
    assert shown.equations["I"].endswith("- (ρ'/ρ) I")
    assert (shown.infected, shown.F) == (["E", "I"], [["0", "beta*(K - W)"], ["0", "0"]])
    assert shown.V[1][0] == "-sigma"
    assert r"\frac{D}{\rho^{2}}\,\Delta I" in epifem.check("rabies_growing", latex=True).text


def test_check_needs_no_domain_and_spells_greek_for_latex():
    greek = {"parameters": {"β": 2}, "compartments": {"I": {"rate": "β*min(I, 1)*(x < 1)"}}}
    assert r"\beta" in epifem.check(greek, latex=True).equations["I"]
    assert "min(I, 1)" in epifem.check(greek).equations["I"]
