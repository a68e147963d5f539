"""The keys of classes: indices, and the parameters that have a value for each class."""

from typing import Annotated, Any

from pydantic import Field, PlainValidator

from epifem.study.schema.kinds_of_value import StudySection, checked_formula, described, fault


def _index(value: Any) -> Any:
    """Accept the names of some classes, their number, or the name of another index."""
    is_names = isinstance(value, list) and all(isinstance(item, str) for item in value)
    if isinstance(value, float) and value.is_integer():  # as a sweep sets it
        return int(value)
    if isinstance(value, bool) or not (is_names or isinstance(value, int | str)):
        raise fault(
            'must be a list of names in quotes, as in ["child", "adult"], a whole number of '
            f"classes or another index, but is {described(value)}."
        )
    return value


def _over(value: Any) -> list[str]:
    """Accept a list of indices, or one index as a list of one."""
    items = value if isinstance(value, list) else [value]
    if not items or not all(isinstance(item, str) for item in items):
        raise fault('must be an index in quotes, or a list of them, as in ["age", "other"].')
    return items


def _nested(value: Any) -> Any:
    """Accept a formula, or lists of them within each other."""
    return list(map(_nested, value)) if isinstance(value, list) else checked_formula(value)


Index = Annotated[list[str] | int | str, PlainValidator(_index)]
Over = Annotated[list[str] | str, PlainValidator(_over)]


class ByClassSection(StudySection):
    """A parameter of this kind has a value for each class."""

    over: Over = Field(description="Its index, or a list of its indices.")
    values: Annotated[list[Any], PlainValidator(_nested)] | None = Field(
        default=None,
        description="A number or a formula for each class. With two indices, a list of rows.",
    )
    file: str | None = Field(
        default=None, description="In place of `values`: a CSV file, relative to this file."
    )
