"""The checkpoints of a run, in checkpoint/ of its folder. docs/failures.md has their layout.

Each rank writes its piece of a state under a new name. Only then is index.json replaced, and only
then do the earlier pieces go. So the index names whole states, whenever the run is killed.
"""

import json
import shlex
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from epifem.analyses.products import Fields
from epifem.analyses.simulation.watchers.saved import Checkpoints, Saved
from epifem.arrays import Floats
from epifem.errors import Interrupted, NumericalError, StudyError
from epifem.fem.space.space import Space
from epifem.output.checkpoints import pieces
from epifem.output.checkpoints.encoders import decode_resolution, encode_resolution
from epifem.output.checkpoints.signals import Signals
from epifem.output.folder.contents import CHECKPOINT
from epifem.output.folder.folder import Folder
from epifem.output.folder.identity import identity
from epifem.output.folder.resume import FREE, require_format, require_same
from epifem.output.folder.writing import write_whole
from epifem.output.formats.paraview import write_failure
from epifem.parallel import largest, on_root, together
from epifem.refinement.meshes import Resolution
from epifem.solvers.time.stepper import is_reached

FORMAT = 2
# The format before had only whole levels. A run that began in it goes on in it, by the same solves.
_FORMAT_OF_WHOLE_LEVELS = 1
# Checkpoints are at least this many seconds apart, unless the study sets output.checkpoint. A
# shorter time loses less work when a run is killed, and spends more on saving.
_LEAST_INTERVAL = 5.0
# They are further apart if saving would take more than this share of the run's time.
_GREATEST_SHARE = 0.01
# This matches the name of a piece, which is its serial number and its rank.
_PIECE_PATTERN = "[0-9][0-9][0-9][0-9][0-9][0-9]*_[0-9]*.npz"


class FolderCheckpoints(Checkpoints):
    """The checkpoints in a results `folder`, which start as its earlier run's if it is resumed.

    Making them is collective, and refuses the checkpoints of a different study. While a solve is
    being watched, a signal to stop is held back until the state has been saved. The base class
    explains the methods' arguments.
    """

    keeps = True

    def __init__(self, folder: Folder) -> None:
        super().__init__()
        self.first_end = folder.study.time.end
        self._folder = folder
        self._comm = folder.comm
        self._path = folder.path / CHECKPOINT
        self._identity = on_root(self._comm, lambda: identity(folder.study, FREE))
        self._solves: dict[Resolution, dict[str, Any]] = {}  # each one's entry in the index
        self._serial = 0  # of the latest save, which names its pieces
        self._began = self._saved_at = time.monotonic()
        self._interval = folder.study.output.checkpoint or _LEAST_INTERVAL
        self._signals = Signals()
        self._anchors: Floats | None = None  # of the present solve, once it has been saved
        self._has_shown_failure = False
        if folder.is_resumed and (index := on_root(self._comm, self._read_index)):
            with pieces.reading(self._path / "index.json"):
                self._adopt(index)

    def __contains__(self, resolution: Resolution) -> bool:
        return resolution in self._solves

    def load(self, resolution: Resolution, space: Space) -> Saved | None:
        solve = self._solves.get(resolution)
        if solve is None:
            return None
        places = pieces.anchors(space)
        with together(self._comm):
            stored = [
                (self._piece_path(solve["serial"], rank), box)
                for rank, box in enumerate(solve["boxes"])
                if box  # a rank without nodes wrote no piece
            ]
            nodal = pieces.gather_nodal(stored, places, solve["shapes"])
        return Saved(solve["t"], nodal, solve["numbers"])

    @contextmanager
    def watching(self, resolution: Resolution, is_shown: bool) -> Iterator[None]:
        self._resolution = resolution
        self._anchors = None
        self._folder.begin()
        if is_shown and resolution != self.shown:
            self._solves.pop(resolution, None)  # it starts again from t = 0, to make its outputs
            self.shown = resolution
            self._has_shown_failure = False
            if self._serial:  # the index must say so before the outputs of another solve go
                on_root(self._comm, lambda: self._commit(durable=False))
        with self._signals:
            yield

    def is_due(self) -> bool:
        signals = self._signals
        is_late = time.monotonic() > self._saved_at + self._interval
        return bool(largest(self._comm, signals.stop or signals.save or is_late))

    def save(self, space: Space, saved: Saved) -> None:
        """Keep the state, and then raise `Interrupted` if any rank has had a signal to stop."""
        began, comm = time.monotonic(), self._comm
        # Waiting for the disk would cost a short run more than it could lose.
        durable = began > self._began + _LEAST_INTERVAL
        if self._anchors is None:
            self._anchors = pieces.anchors(space)
        self._serial += 1
        self._signals.save = False
        self._write_pieces(space, saved, durable)
        self._solves[self._resolution] = {
            "t": saved.t,
            "serial": self._serial,
            "boxes": comm.allgather(pieces.box_of(self._anchors)),
            "shapes": {name: values.shape[:-1] for name, values in saved.nodal.items()},
            "numbers": saved.numbers,
        }
        on_root(comm, lambda: self._commit(durable))
        self._saved_at = time.monotonic()
        if self._folder.study.output.checkpoint is None:
            self._interval = max(_LEAST_INTERVAL, (self._saved_at - began) / _GREATEST_SHARE)
        if signal_number := int(largest(comm, self._signals.stop)):
            raise Interrupted(
                f"Interrupted. The state at t = {saved.t:.6g} is saved. "
                f"To go on: epifem run --resume {shlex.quote(str(self._folder.path))}",
                signal_number,
            )

    def show_failure(self, t: float, fields: Fields) -> None:
        self._has_shown_failure = True
        if self._folder.study.output.fields:
            write_failure(self._folder.path, t, fields)

    @contextmanager
    def telling_of_failure(self) -> Iterator[None]:
        """Add to the message of a numerical failure where its last good state is."""
        try:
            yield
        except NumericalError as failure:
            if self._has_shown_failure:
                name = "failure.pvd" if self._folder.study.output.fields else CHECKPOINT
                failure.args = (f"{failure} The last good state is in {self._folder.path / name}.",)
            raise

    def _piece_path(self, serial: int, rank: int) -> Path:
        return self._path / f"{serial:06d}_{rank}.npz"

    def _mesh_path(self, level: float) -> Path:
        return self._path / f"mesh_{level}.npz"

    def _write_pieces(self, space: Space, saved: Saved, durable: bool) -> None:
        """Write each rank's nodal values, and the mesh if its level is new. Collective."""
        rank, level = self._comm.rank, self._resolution.level
        with together(self._comm):
            self._path.mkdir(exist_ok=True)
            if rank == 0 and level not in self.meshes:
                pieces.write_mesh(self._mesh_path(level), space.mesh, durable)
            if space.owned:
                arrays = {"anchors": self._anchors, **saved.nodal}
                pieces.write_arrays(self._piece_path(self._serial, rank), arrays, durable)
        self.meshes = {**self.meshes, level: space.mesh}

    def _commit(self, durable: bool) -> None:
        """Replace the index, and then delete the pieces that it no longer names. For rank 0."""
        index = {
            "format": FORMAT if self.allows_half_levels else _FORMAT_OF_WHOLE_LEVELS,
            "study": self._identity,
            "first_end": self.first_end,
            "serial": self._serial,
            "levels": list(self.meshes),
            "shown": encode_resolution(self.shown) if self.shown else None,
            "solves": [
                {"resolution": encode_resolution(resolution), **solve}
                for resolution, solve in self._solves.items()
            ],
        }
        write_whole(self._path / "index.json", json.dumps(index), durable)
        needed = {solve["serial"] for solve in self._solves.values()}
        for file in self._path.glob(_PIECE_PATTERN):
            serial = file.name.partition("_")[0]
            if serial.isdecimal() and int(serial) not in needed:
                file.unlink()

    def _read_index(self) -> Any:
        """Return the contents of index.json, or None if the run had saved nothing."""
        path = self._path / "index.json"
        with pieces.reading(path):
            return json.loads(path.read_bytes()) if path.exists() else None

    def _adopt(self, index: dict[str, Any]) -> None:
        """Take over the solves and meshes of an index, if this study can go on from them."""
        require_format(self._path, index["format"], FORMAT)
        require_same(self._folder.path, index["study"], self._identity, FREE)
        self.allows_half_levels = index["format"] > _FORMAT_OF_WHOLE_LEVELS
        self.first_end = index["first_end"]
        self._serial = index["serial"]
        for solve in index["solves"]:
            resolution = decode_resolution(solve.pop("resolution"))
            self._solves[resolution] = solve
        self.follows_troughs = any(resolution.follows_troughs for resolution in self._solves)
        self.shown = decode_resolution(index["shown"]) if index["shown"] else None
        reached = self._solves[self.shown]["t"] if self.shown in self._solves else 0.0
        end = self._folder.study.time.end or 0.0
        if not is_reached(reached, end):
            raise StudyError(
                f"{self._folder.path}: has reached t = {reached:.6g}, which is after time.end = "
                f"{end:.6g}. Give a later end, or run the study again without --resume."
            )
        self.meshes = {
            level: on_root(self._comm, partial(pieces.read_mesh, self._mesh_path(level)))
            for level in index["levels"]
        }
