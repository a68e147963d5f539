"""Every key of a study file has help, which editors get from the JSON Schema."""

import epifem
from epifem.study.schema.habitat_keys import RoadSection
from epifem.study.schema.kinds_of_value import StudySection
from epifem.study.schema.run_keys import TimeSection


def descendants(table):
    return [found for child in table.__subclasses__() for found in (child, *descendants(child))]


def test_no_key_lacks_help():
    tables = descendants(StudySection)
    assert RoadSection in tables
    keys = [(table, name, key) for table in tables for name, key in table.model_fields.items()]
    assert [f"{table.__name__}.{name}" for table, name, key in keys if not key.description] == []


def test_help_reaches_the_json_schema():
    key = epifem.schema().schema["$defs"]["TimeSection"]["properties"]["end"]
    assert key["description"] == TimeSection.model_fields["end"].description
