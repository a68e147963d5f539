"""The keys of a study file as a JSON Schema, with which editors complete and check them."""

from typing import Any

from epifem.study import library
from epifem.study.schema import StudyFile

type Node = dict[str, Any]

_FORMULA = {"$ref": "#/$defs/Written"}
_REMOVED = {"const": False, "description": "Removes what `model.use` gave."}

# What an editor shows for a key, by the name of its table's class.
_HELP = {
    "StudyFile": {
        "format": "The version of this layout.",
        "model": "The study that this one builds on, and its title.",
        "parameters": "Numbers or formulas, in any order.",
        "compartments": "One table for each density that the model follows.",
        "domain": "The habitat at t = 0.",
        "roads": "Named lines on which compartments can live.",
        "layers": "Named points, lines or polygons, for inside(NAME) and distance(NAME).",
        "growth": "How the habitat grows or shrinks.",
        "boundary": "Fixed values or outflows, by part of the boundary. The default is no flux.",
        "initial": "Each compartment's density at t = 0. The default is 0.",
        "events": "Sudden changes, such as culls and vaccinations.",
        "time": "How long to run, and how finely.",
        "solver": "The elements, and the accuracy to reach.",
        "output": "What to record, and when.",
    },
    "ModelSection": {"use": "A library model's name, or the path of another study file."},
    "CompartmentSection": {
        "rate": "The whole local reaction.",
        "diffusion": "The diffusion coefficient. With 0 the compartment stays put.",
        "velocity": "The drift relative to the habitat: one formula for each dimension.",
        "new_infections": "The part of `rate` that R0 counts as new cases.",
        "infected": "Whether R0 counts it as infected. By default, if it has `new_infections`.",
        "on": "The road that it lives on.",
        "exchange": "The flux into it from each field compartment, per length of road.",
        "disease_free": "Its density with no disease, in place of the computed one.",
    },
    "DomainSection": {
        "shape": "A built-in shape. Give this or `file`.",
        "file": "A mesh, a .geo script or a map, relative to this file.",
        "size": "The mesh size. Without it, the mesh is refined until the answer is accurate.",
    },
    "RoadSection": {
        "side": "The part of the boundary that it follows.",
        "lines": "A list of lines, each a list of points.",
        "file": "GIS lines, relative to this file.",
        "group": "The mesh's group of lines that it follows.",
        "size": "The mesh size beside it.",
    },
    "LayerSection": {
        "file": "GIS points, lines or polygons, relative to this file.",
        "points": "The corners of a polygon, or one point.",
    },
    "RasterSection": {
        "raster": "A GeoTIFF or an ESRI ASCII grid, relative to this file.",
        "classes": "The value of each class of pixel.",
        "fill": 'The value where there are no data: a number, or "nearest".',
    },
    "SeriesSection": {
        "series": "A CSV file whose first column is the time.",
        "interpolate": '"linear" or "step".',
    },
    "GrowthSection": {
        "rho": "The factor on all lengths: a formula in t that starts at 1.",
        "center": "The point that stays put. The default is the origin.",
    },
    "EventSection": {
        "at": "The times at which it happens.",
        "every": "The time between repeats.",
        "start": "The time of the first repeat.",
        "set": "The new value of each compartment, from the values just before.",
    },
    "TimeSection": {
        "end": "The time at which a run stops.",
        "period": "The time after which growth, coefficients and events repeat.",
        "tolerance": "The relative error allowed in one step.",
        "step": "A fixed time step, in place of adaptive ones.",
    },
    "SolverSection": {
        "degree": "The degree of the elements: 1 or 3.",
        "accuracy": "The relative error to refine to.",
        "max_nodes": "The most nodes that refinement may use.",
    },
    "OutputSection": {
        "every": "The time between outputs.",
        "checkpoint": "The seconds of wall-clock time between checkpoints.",
        "times": "The times of the outputs.",
        "probes": "Named points at which to record every compartment.",
        "integrals": "Named formulas to integrate over the habitat.",
        "front": "The compartment and the level whose arrival is tracked.",
        "fields": "Whether to write files for ParaView.",
    },
}


def json_schema() -> Node:
    """A schema for one study file, which may leave any key to the study that it uses."""
    # In this mode a key with a validator of its own is described by its annotation.
    schema = StudyFile.model_json_schema(mode="serialization")
    for name, table in {"StudyFile": schema, **schema["$defs"]}.items():
        if "properties" in table:
            _describe_table(table, _HELP.get(name, {}))
    schema["$defs"]["ModelSection"]["properties"]["use"]["examples"] = library.names()
    about = {"$schema": "http://json-schema.org/draft-07/schema#", "title": "epifem study"}
    return about | schema


def _describe_table(table: Node, help: dict[str, str]) -> None:
    for unwanted in ("required", "title", "description"):
        table.pop(unwanted, None)
    table["additionalProperties"] = False
    for name, key in table["properties"].items():
        default = key.pop("default", None)
        key.pop("title", None)
        table["properties"][name] = described = _removable(key)
        if name in help:
            described["description"] = help[name]
        if isinstance(default, bool | int | float):
            described["default"] = default


def _removable(node: Node) -> Node:
    return {"anyOf": [*_forms(node), _REMOVED]}


def _forms(node: Node) -> list[Node]:
    """The ways in which a value may be written in TOML."""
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
