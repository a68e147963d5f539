"""What a run saves, and what it needs from whoever keeps its checkpoints."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from epifem.analyses.gauges import Snapshot
from epifem.analyses.products import Fields
from epifem.arrays import Floats, Mask
from epifem.fem.space.space import Space
from epifem.geometry.mesh.mesh import Mesh
from epifem.refinement.meshes import Resolution


@dataclass(frozen=True, eq=False)
class SavedPart:
    """One watcher's part of a checkpoint. Its keys are stored, so they must never be renamed.

    Attributes:
        nodal: Arrays whose last axis is this rank's nodes. A mask comes back as zeros and ones.
        numbers: Values of the types of JSON, which are the same on all ranks. They are written
            again with later checkpoints, so they must not change once they are handed over.
    """

    nodal: Mapping[str, Floats | Mask] = field(default_factory=dict)
    numbers: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Saved:
    """A solve at the time `t`, after the events and outputs of that time.

    `nodal` and `numbers` join those of the stepper and of every watcher; see `SavedPart`.
    """

    t: float
    nodal: Mapping[str, Any]
    numbers: Mapping[str, Any]

    @property
    def last_output_time(self) -> float:
        """The latest output time that the solve had passed, which is that of its last snapshot."""
        return decode_snapshot(self.numbers["snapshots"][-1]).t


class Checkpoints:
    """The latest state of each solve of a run. This base class keeps nothing.

    Automatic accuracy makes several solves. A resumed run asks for the same ones again, and each
    goes on from its own state, so the error estimate holds for a later end too. Every method is
    collective.

    Attributes:
        keeps: Whether anything that is saved is kept.
        shown: The resolution of the solve whose outputs the user has, if any.
        meshes: The mesh of each level on which a state has been saved.
        first_end: The end of the run for which those meshes were planned.
        follows_troughs: Whether the run that is resumed had found that it must follow troughs.
        allows_half_levels: Whether its ladder may be short, which that of an older release was not.
    """

    keeps = False

    def __init__(self) -> None:
        self.shown: Resolution | None = None
        self.meshes: Mapping[float, Mesh] = {}
        self.first_end: float | None = None
        self.follows_troughs = False
        self.allows_half_levels = True

    def __contains__(self, resolution: Resolution) -> bool:
        """Say whether a state is kept for the solve at a `resolution`."""
        return False

    def load(self, resolution: Resolution, space: Space) -> Saved | None:
        """Return the state kept for a `resolution`, on this rank's nodes of a `space`, or None."""
        return None

    def watching(self, resolution: Resolution, is_shown: bool) -> AbstractContextManager[None]:
        """Return the context within which the solve at a `resolution` steps and is saved.

        A solve that `is_shown` takes over the outputs.
        """
        return nullcontext()

    def is_due(self) -> bool:
        """Say whether to save after this step."""
        return False

    def save(self, space: Space, saved: Saved) -> None:
        """Keep `saved`, which is on the nodes of a `space`, as the state of the present solve."""

    def show_failure(self, t: float, fields: Fields) -> None:
        """Let the user see the `fields` at `t`, the last good time of the solve that is shown."""


def encode_snapshot(snapshot: Snapshot) -> dict[str, Any]:
    """Return the JSON object that stands for a snapshot in a checkpoint of format 1.

    The keys are written out, so that the class may change while the format stays.
    """
    return {
        "t": snapshot.t,
        "rho": snapshot.rho,
        "totals": snapshot.totals,
        "probes": snapshot.probes,
        "integrals": snapshot.integrals,
        "front": snapshot.front,
        **({"cumulative": snapshot.cumulative} if snapshot.cumulative else {}),
        **({} if snapshot.regions is None else {"regions": snapshot.regions.tolist()}),
    }


def decode_snapshot(stored: Mapping[str, Any]) -> Snapshot:
    """Return the snapshot that a `stored` JSON object stands for."""
    return Snapshot(
        t=stored["t"],
        rho=stored["rho"],
        totals=stored["totals"],
        probes=stored["probes"],
        integrals=stored["integrals"],
        front=stored["front"],
        cumulative=stored.get("cumulative", {}),
        regions=np.array(stored["regions"]) if "regions" in stored else None,
    )
