"""The kinds of value that keys take, and what all tables have in common."""

import math
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, PlainValidator, model_validator
from pydantic_core import PydanticCustomError

from epifem.errors import suggestion

_LARGEST_NUMBER = 1e308  # about the largest float; TOML's whole numbers have no bound
_LONGEST_SHOWN = 40  # characters of a wrong value in a message


def fault(text: str, key: str | None = None) -> PydanticCustomError:
    """Return a fault in our own words, about the value in hand or about a `key` within it."""
    return PydanticCustomError("study", "{text}", {"text": text, "key": key})


def checked_formula(value: Any) -> float | str:
    """Accept a text or a finite number."""
    if isinstance(value, str):
        return value
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise fault(f"must be a number or a formula in quotes, but is {described(value)}.")
    if abs(value) > _LARGEST_NUMBER or math.isnan(value):
        raise fault("must be a finite number.")
    return float(value)


def checked_vector(value: Any) -> list[float | str]:
    """Accept a list of formulas, or one formula as a list of one."""
    items = value if isinstance(value, list) else [value]
    return [checked_formula(item) for item in items]


def described(value: Any) -> str:
    """Return the words for a wrong value in a message."""
    kinds: dict[type, str] = {list: "a list", dict: "a table", str: "text"}
    return kinds.get(type(value), str(value).lower()[:_LONGEST_SHOWN])


type Written = float | str  # a number, or the text of a formula
Formula = Annotated[Written, PlainValidator(checked_formula)]
Vector = Annotated[list[Written], PlainValidator(checked_vector)]


class StudySection(BaseModel):
    """Every table of a study file is frozen, converts no kinds, and refuses unknown keys."""

    # A validator is built on first use, since most tables are only checked as part of the whole.
    model_config = ConfigDict(frozen=True, strict=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, content: Any) -> Any:
        if not isinstance(content, dict):
            return content
        for name in content:
            if name not in cls.key_names():
                hint = suggestion(name, cls.key_names(), "keys here")
                raise fault(f"is not a known key. {hint}", name)
        return content

    @classmethod
    def key_names(cls) -> list[str]:
        """List the keys of this table, as a study file spells them."""
        return [field.alias or name for name, field in cls.model_fields.items()]


class LonLat(StudySection):
    """A place on a map may be given by its longitude and latitude."""

    lon: Formula = Field(description="The longitude, in degrees east.")
    lat: Formula = Field(description="The latitude, in degrees north.")


def _place(value: Any) -> Any:
    """Accept a list of coordinates, or a table with a longitude and a latitude."""
    return LonLat.model_validate(value) if isinstance(value, dict) else checked_vector(value)


Place = Annotated[list[Written] | LonLat, PlainValidator(_place)]
