"""The commands, studies and code that the docs show work, and give the figures beside them."""

import re
import shlex
import tomllib

import pytest

import epifem
from cases import ROOT, command


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize("line", "".join(blocks("docs/thresholds.md", "sh")).splitlines())
def test_worked_example_prints_what_its_comment_says(line):
    typed, _, expected = line.partition("# ")
    done = command(*shlex.split(typed)[1:], cwd=ROOT)
    assert expected in done.stdout, done.stderr


def test_study_in_the_readme_invades_and_keeps_its_population():
    study = epifem.load(tomllib.loads(blocks("README.md", "toml")[0]))
    history = epifem.run(study).history.totals
    assert epifem.r0(study).r0 > 1
    assert history["S"] + history["I"] == pytest.approx(history["S"][0] + history["I"][0])


def test_python_example_runs():
    done = command(program=["-c", blocks("docs/commands.md", "python")[0]])
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) == pytest.approx(4 / (1.05 * (9.8696044 / 4 + 1.01)))
