"""The keys of a study file as a JSON Schema, with which editors complete and check them.

Pydantic's schema of `StudyFile` describes a study after its sources are merged. One file may hold
less, since it can leave any key to the study that it uses, and more, since `false` removes a key.
"""

from typing import Any

from epifem.study import library
from epifem.study.schema.study_file import StudyFile

type Node = dict[str, Any]  # the schema of one value

_FORMULA = {"$ref": "#/$defs/Written"}
_REMOVED = {"const": False, "description": "Removes what `model.use` gave."}


def json_schema() -> Node:
    """Return the JSON Schema (draft 7) of one study file, with the help on every key."""
    # In this mode a key with a validator of its own is described by its annotation.
    schema = StudyFile.model_json_schema(mode="serialization")
    for table in (schema, *schema["$defs"].values()):
        if "properties" in table:
            _adapt_table(table)
    schema["$defs"]["ModelSection"]["properties"]["use"]["examples"] = library.names()
    about = {"$schema": "http://json-schema.org/draft-07/schema#", "title": "epifem study"}
    return about | schema


def _adapt_table(table: Node) -> None:
    """Change a table's schema in place, so that it requires no key and refuses unknown ones."""
    for unwanted in ("required", "title", "description"):
        table.pop(unwanted, None)
    table["additionalProperties"] = False
    table["properties"] = {name: _adapted_key(key) for name, key in table["properties"].items()}


def _adapted_key(key: Node) -> Node:
    """Return a key's schema with all the forms of its value, its help and any plain default."""
    value = {name: key[name] for name in key if name not in ("default", "title", "description")}
    adapted = _removable(value) | {"description": key["description"]}
    if isinstance(key.get("default"), bool | int | float):
        adapted["default"] = key["default"]
    return adapted


def _removable(node: Node) -> Node:
    """Return the schema of a value that may also be `false`."""
    return {"anyOf": [*_forms(node), _REMOVED]}


def _forms(node: Node) -> list[Node]:
    """List the ways in which a value may be written in TOML, which has no null."""
    if "anyOf" in node:
        return [form for option in node["anyOf"] for form in _forms(option)]
    if node.get("type") == "null":
        return []
    if node.get("items") == _FORMULA:  # one number stands for a list of one
        return [node, _FORMULA]
    if isinstance(node.get("items"), dict):
        return [node | {"items": {"anyOf": _forms(node["items"])}}]
    if isinstance(node.get("additionalProperties"), dict):
        return [node | {"additionalProperties": _removable(node["additionalProperties"])}]
    return [node]
