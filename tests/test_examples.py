"""Every study that the project ships runs as it is."""

import pytest

import epifem
from cases import ROOT

LIBRARY = [model["name"] for model in epifem.models().models]
# The papers' own runs are in test_run_references.py, which asks more of them.
PAPERS = ("meng_example_", "pu_lin_figure_", "wang_step")
CONFIGS = sorted(c for c in (ROOT / "configs").glob("*.toml") if not c.name.startswith(PAPERS))


@pytest.mark.parametrize("source", LIBRARY + CONFIGS, ids=lambda s: getattr(s, "stem", s))
def test_example_runs_to_three_digits_without_a_warning(source):
    assert epifem.check(source).infected
    result = epifem.run(source)
    assert result.error <= 1e-3
    assert not result.warnings
