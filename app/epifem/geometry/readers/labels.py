"""The naming of a mesh's parts by the arrays of labels that its file gives its cells."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from epifem.arrays import Indices
from epifem.geometry.mesh.cells import Block

# Cells of one kind, and the number that each has in the arrays of its file.
type Numbered = tuple[Block, Indices]

# This is meshio's name for the array of Gmsh's physical groups.
_PHYSICAL = "gmsh:physical"
# An array labels regions if it has at most this many values. More would take the cells' own
# numbers for labels in larger meshes.
_MOST_LABELS = 500


def labelled_blocks(
    cells: list[Numbered], arrays: Mapping[str, Any], legend: Mapping[str, Any]
) -> Iterator[Block]:
    """Yield a named block for the `cells` of each kind that share a label in one of the `arrays`.

    A label is a whole number or a text. It goes by the name under which the file's `legend` lists
    it with its dimension, or else by itself. If there are several arrays of labels, it follows the
    name of its array.
    """
    labels = {name: np.ravel(data) for name, data in arrays.items() if _holds_labels(name, data)}
    if _PHYSICAL in arrays:  # Gmsh's groups take the place of all other labels
        labels = {name: data for name, data in labels.items() if name == _PHYSICAL}
    names = {tuple(np.ravel(key).tolist()): name for name, key in legend.items()}
    for array, data in labels.items():
        prefix = f"{array}_" if len(labels) > 1 else ""
        for block, numbers in cells:
            values = data[numbers] if _is_text(data) else data[numbers].astype(np.int64)
            for label in np.unique(values).tolist():
                if label == "" or (array == _PHYSICAL and label == 0):  # Gmsh's 0 is no group
                    continue
                name = names.get((label, block.dimension), f"{prefix}{label}")
                yield replace(block, nodes=block.nodes[values == label], names=(name,))


def _holds_labels(name: str, data: Any) -> bool:
    """Tell whether an array has one whole number or text for each cell, and few that differ."""
    if name.startswith("vtk") or data.size != len(data):
        return False
    if not _is_text(data) and not (np.isfinite(data).all() and (data == data // 1).all()):
        return False
    return name == _PHYSICAL or len(np.unique(data)) <= _MOST_LABELS


def _is_text(data: Any) -> bool:
    return bool(data.dtype.kind == "U")
