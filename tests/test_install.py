"""The package works when it is installed, away from its source."""

import json
import math
import os
import re
import shutil
import subprocess
import sys

import pytest

import epifem
from cases import ROOT, command

OFFLINE = ["--quiet", "--no-index", "--no-build-isolation", "--no-cache-dir"]


def execute(*arguments, cwd, **variables):
    """Run a program that cannot see the clone."""
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(
        ["timeout", "300", *map(str, arguments)],
        capture_output=True,
        text=True,
        cwd=cwd,
        env=environment | variables,
        stdin=subprocess.DEVNULL,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def contents(package):
    files = (path for path in package.rglob("*") if "__pycache__" not in path.parts)
    return {path.relative_to(package) for path in files if path.is_file()}


def wheel(source):
    execute(sys.executable, "-m", "pip", "wheel", *OFFLINE, "--no-deps", ".", cwd=source)
    return next(source.glob("epifem-*.whl"))


def git_url(source):
    if not shutil.which("git"):
        pytest.skip("git is not installed")
    author = ["-c", "user.name=test", "-c", "user.email=test@localhost"]
    for step in (["init"], ["add", "."], [*author, "commit", "--no-gpg-sign", "-m", "All"]):
        execute("git", *step, cwd=source)
    return f"git+{source.as_uri()}"


@pytest.mark.parametrize("package", [wheel, git_url])
def test_installed_package_has_every_file_and_runs_from_another_folder(package, tmp_path):
    source, venv, work = tmp_path / "source", tmp_path / "venv", tmp_path / "work"
    shutil.copytree(ROOT / "app", source / "app", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, source)
    execute(sys.executable, "-m", "venv", "--system-site-packages", "--without-pip", venv, cwd=ROOT)
    # With no index, pip also fails if the environment lacks a declared dependency.
    install = ["-m", "pip", "install", *OFFLINE, "--no-compile", package(source)]
    execute(venv / "bin/python", *install, cwd=tmp_path)
    shutil.rmtree(source)
    assert contents(next(venv.glob("lib/*/site-packages/epifem"))) == contents(ROOT / "app/epifem")

    work.mkdir()
    program = venv / "bin/epifem"
    (work / "mine.toml").write_text(execute(program, "new", "sir", cwd=work))
    settings = ["domain.size=5", "initial.I=0.01", "beta=0", "time.end=2", "growth.rho=1+t"]
    flags = [word for setting in settings for word in ("--set", setting)]
    # An empty cache makes it compile the C files that it was installed with.
    cache = {"EPIFEM_CACHE": str(tmp_path / "cache")} if package is wheel else {}
    flags += ["--report", "--set", f"output.fields={str(package is wheel).lower()}"]
    printed = json.loads(execute(program, "run", "mine.toml", *flags, "--json", cwd=work, **cache))
    assert printed["totals"]["I"] == pytest.approx(math.exp(-0.2), rel=1e-4)
    assert (work / printed["folder"] / "fields.pvd").exists() == (package is wheel)
    assert "data:image/png" in (work / printed["report"]).read_text("utf-8")


def test_citation_and_command_give_the_package_version():
    cited = re.search(r"^version: (.*)$", (ROOT / "CITATION.cff").read_text(), re.MULTILINE)
    assert cited[1] == epifem.__version__
    assert command("--version").stdout == f"epifem {epifem.__version__}\n"
