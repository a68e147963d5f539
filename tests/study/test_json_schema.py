"""The schema for editors accepts what epifem accepts, and catches slips."""

import json
import tomllib

import pytest

import epifem
from cases import ROOT

jsonschema = pytest.importorskip("jsonschema", reason=".ci/run installs jsonschema")

SHIPPED = sorted(
    path for folder in ("app", "configs", "benchmarks") for path in (ROOT / folder).rglob("*.toml")
)


@pytest.fixture(scope="module")
def accepts():
    schema = epifem.schema().schema
    jsonschema.Draft7Validator.check_schema(schema)

    def is_valid(text):
        as_json = json.dumps(tomllib.loads(text), default=str)  # which has dates as text
        return jsonschema.Draft7Validator(schema).is_valid(json.loads(as_json))

    return is_valid


@pytest.mark.parametrize("path", SHIPPED, ids=lambda path: path.stem)
def test_shipped_study_is_accepted(path, accepts):
    assert accepts(path.read_text("utf-8"))


@pytest.mark.parametrize(
    "text",
    [
        "growth = false",
        "growth.center = [1]",
        "output.probes = { middle = 0.5, edge = false }",
        "boundary.left.I = { outflow = 'k*I' }",
        "events = [{ at = 3, set = { S = 'S/2' } }]",
    ],
)
def test_override_and_shorthand_are_accepted(text, accepts):
    assert accepts(text)


@pytest.mark.parametrize(
    "text",
    [
        "compartments.I.difusion = 1",
        "domian.size = 1",
        "boundary.left.I = { outflwo = 1 }",
        "events = [{ evry = 3 }]",
        "compartments.I.infected = 'yes'",
        "compartments.I.rate = [1]",
        "time.end = true",
    ],
)
def test_misspelt_key_or_wrong_kind_is_caught(text, accepts):
    assert not accepts(text)
