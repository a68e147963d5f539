"""What the shell offers when Tab is pressed."""

import pytest

from cases import command


@pytest.mark.parametrize(
    ("typed", "offered"),
    [
        ("epifem cri", ["critical"]),
        ("epifem r0 sir --sens", ["--sensitivity"]),
        ("epifem run sei", ["seir", "seir_ages", "seine.toml"]),
    ],
)
def test_bash_completes_commands_flags_and_studies(typed, offered, tmp_path):
    (tmp_path / "seine.toml").touch()
    (tmp_path / "seine.csv").touch()
    request = {
        "_EPIFEM_COMPLETE": "complete_bash",
        "COMP_WORDS": typed,
        "COMP_CWORD": str(typed.count(" ")),
    }
    assert command(cwd=tmp_path, env=request).stdout.split() == offered
