"""How a checkpoint of format 1 spells a resolution and a mesh.

Every stored key is written out here as a string, so the classes may change while the format stays.
A key that is added must be optional to its decoder, since earlier checkpoints lack it. A snapshot's
encoder is in analyses/simulation/watchers/saved.py, because the analysis saves those itself.
"""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from epifem.arrays import Indices
from epifem.geometry.mesh.mesh import Mesh
from epifem.refinement.meshes import Resolution


def encode_resolution(resolution: Resolution) -> dict[str, Any]:
    """Return the JSON object that stands for a resolution."""
    stored = {
        "level": resolution.level,
        "degree": resolution.degree,
        "tolerance": resolution.tolerance,
        "parts": resolution.parts,
        "is_candidate": resolution.is_candidate,
    }
    if resolution.follows_troughs:
        stored["follows_troughs"] = True
    if resolution.panels > 1:
        stored["panels"] = resolution.panels
    if resolution.shuns_rivals:
        stored["shuns_rivals"] = True
    return stored


def decode_resolution(stored: Mapping[str, Any]) -> Resolution:
    """Return the resolution that a `stored` JSON object stands for."""
    return Resolution(
        level=stored["level"],
        degree=stored["degree"],
        tolerance=stored["tolerance"],
        parts=stored["parts"],
        is_candidate=stored["is_candidate"],
        follows_troughs=stored.get("follows_troughs", False),
        panels=stored.get("panels", 1),
        shuns_rivals=stored.get("shuns_rivals", False),
    )


def encode_mesh(mesh: Mesh) -> dict[str, Any]:
    """Return the named arrays that stand for a mesh in an .npz file.

    The array "layout" is a JSON text. It holds what is not an array, and says which array belongs
    to each group, road and region. So no name that a user chose becomes a file name in the zip.
    """
    arrays: dict[str, Any] = {"points": mesh.points, "cells": mesh.cells}
    if len(mesh.banks):
        arrays["banks"] = mesh.banks
    if mesh.anchors is not None:
        arrays["anchors"] = mesh.anchors

    def add_arrays(prefix: str, members: Mapping[str, Indices]) -> dict[str, str]:
        """Store each member as a numbered array, and return the array's name under the user's."""
        array_names = {name: f"{prefix}_{number}" for number, name in enumerate(members)}
        arrays.update({array_names[name]: indices for name, indices in members.items()})
        return array_names

    layout = {
        "groups": add_arrays("groups", mesh.groups),
        "roads": add_arrays("roads", mesh.roads),
        "notes": list(mesh.notes),
        "regions": add_arrays("regions", mesh.regions),
        "parts": mesh.parts,
    }
    if mesh.barriers:
        layout["barriers"] = add_arrays("barriers", mesh.barriers)
    if mesh.periodic:
        layout["periodic"] = list(mesh.periodic)
    return arrays | {"layout": np.array(json.dumps(layout))}


def decode_mesh(arrays: Mapping[str, Any]) -> Mesh:
    """Return the mesh that the named arrays of an .npz file stand for."""
    layout = json.loads(str(arrays["layout"]))

    def members(key: str) -> dict[str, Indices]:
        return {name: arrays[array_name] for name, array_name in layout[key].items()}

    return Mesh(
        points=arrays["points"],
        cells=arrays["cells"],
        groups=members("groups"),
        roads=members("roads"),
        notes=tuple(layout["notes"]),
        regions=members("regions"),
        parts=layout.get("parts", 1),  # some checkpoints of format 1 lack it
        banks=arrays.get("banks", np.empty(0, int)),
        anchors=arrays.get("anchors"),
        barriers=members("barriers") if "barriers" in layout else {},
        periodic=tuple(layout.get("periodic", ())),
    )
