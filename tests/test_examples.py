"""Every study that the project ships runs as it is."""

import pytest

import epifem
from cases import ROOT

LIBRARY = [model["name"] for model in epifem.models().models]
CONFIGS = sorted((ROOT / "configs").glob("*.toml"))


@pytest.mark.parametrize("source", LIBRARY + CONFIGS, ids=lambda s: getattr(s, "stem", s))
def test_example_runs_to_three_digits_without_a_warning(source):
    assert epifem.check(source).infected
    result = epifem.run(source)
    assert result.error <= 1e-3
    assert not result.warnings
