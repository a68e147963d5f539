"""The names that classes have once a study's indices are written out, such as `I_child`.

A compartment or a parameter that runs over indices is a *family*, and has a *member* for each of
their classes. What is here works on a study's plain keys, so it serves before they are validated,
and for the study in a results folder. It passes over whatever validation would refuse.
"""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from epifem.ceilings import MAX_CLASSES, MAX_MEMBERS

type Families = Mapping[str, Sequence[str]]  # the members of each family


def member_name(family: str, labels: Iterable[str]) -> str:
    """Return the name of the member of a `family` whose classes have some `labels`."""
    return "_".join([family, *labels])


def labels_of(indices: Mapping[str, Any], index: str) -> list[str]:
    """List the classes of an `index`, given the table [indices]. An invalid one has none."""
    classes = indices.get(index)
    if isinstance(classes, str):
        classes = indices.get(classes)
    if isinstance(classes, int) and classes <= MAX_CLASSES:
        return [str(number) for number in range(1, classes + 1)]
    return [str(label) for label in classes] if isinstance(classes, list) else []


def compartment_families(content: Mapping[str, Any]) -> dict[str, list[str]]:
    """Return the members of each compartment that has classes, given a study's `content`."""
    compartments = content.get("compartments", {})
    members = {name: list(_positions(content, name, keys)) for name, keys in compartments.items()}
    return {name: names for name, names in members.items() if names}


def entry_key(content: Mapping[str, Any], name: str) -> list[str] | None:
    """Return the key of the item of `values` that the parameter of some `name` is, if it is one."""
    parameters = content.get("parameters")
    if not isinstance(parameters, dict) or name in parameters:
        return None
    for family, keys in parameters.items():
        if name.startswith(f"{family}_") and isinstance(keys, dict) and "values" in keys:
            position = _positions(content, family, keys).get(name)
            if position is not None:
                return ["parameters", family, "values", *map(str, position)]
    return None


def with_sums(values: Mapping[str, Any], families: Families) -> dict[str, Any]:
    """Return some named `values`, and after them the sum of each family whose members they hold."""
    sums = {
        family: sum(values[name] for name in members)
        for family, members in families.items()
        if all(name in values for name in members)
    }
    return {**values, **sums}


def _positions(content: Mapping[str, Any], family: str, keys: Any) -> dict[str, tuple[int, ...]]:
    """Return the place of each member along the indices in a family's `keys`, counted from 0."""
    indices = content.get("indices")
    if not (isinstance(indices, dict) and isinstance(keys, dict) and keys.get("over")):
        return {}
    over = keys["over"] if isinstance(keys["over"], list) else [keys["over"]]
    labels = [labels_of(indices, str(index)) for index in over]
    if math.prod(map(len, labels)) > MAX_MEMBERS:
        return {}
    names = (member_name(family, chosen) for chosen in itertools.product(*labels))
    positions = itertools.product(*(range(len(some)) for some in labels))
    return dict(zip(names, positions, strict=True))
