"""What a checkpoint stores is format 1, whatever the classes call their fields."""

import dataclasses
import json
import math

import numpy as np
import pytest

import epifem
from cases import ROOT
from epifem.analyses.gauges import Snapshot
from epifem.analyses.simulation.watchers.saved import decode_snapshot, encode_snapshot
from epifem.geometry.mesh.mesh import Mesh
from epifem.output.checkpoints.encoders import decode_resolution, encode_mesh, encode_resolution
from epifem.output.checkpoints.pieces import read_mesh, write_mesh
from epifem.output.folder.identity import identity
from epifem.output.folder.resume import FREE
from epifem.refinement.meshes import Resolution

STORED = ROOT / "tests/stored/run"
INDEX = json.loads((STORED / "checkpoint/index.json").read_text())
(SOLVE,) = INDEX["solves"]
# The keys that are newer than that checkpoint, and that a reader must do without.
ADDED_KEYS = {"held", "highest", "fastest_reaction", "has_underflowed", "troughs", "differences"}
ADDED_KEYS |= {"arrivals", "cumulative"}

# No field of these has its default, so a field that is not stored cannot come back by chance.
RESOLUTION = Resolution(
    level=2,
    degree=3,
    tolerance=1e-7,
    parts=4,
    is_candidate=True,
    follows_troughs=True,
    panels=2,
    shuns_rivals=True,
)
SNAPSHOT = Snapshot(
    t=0.5,
    rho=1.5,
    totals={"I": 2.0},
    probes={"farm": {"I": 0.25}},
    integrals={"cases": 3.0},
    front=0.75,
    cumulative={"cases": 1.25},
    regions=np.array([[1.5, 0.5]]),
)
MESH = Mesh(
    points=np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]]),
    cells=np.array([[0, 1, 2]]),
    groups={"../côte": np.array([[0, 1]]), "points": np.array([[1, 2]])},
    roads={"lane": np.array([[0, 2]])},
    notes=("An islet was left out.",),
    regions={"wood": np.array([0])},
    parts=3,
    banks=np.array([0]),
    barriers={"river": np.array([[0, 2]])},
    periodic=(1,),
    anchors=np.array([[0.25, 0.5]]),
)


def through_json(value):
    return json.loads(json.dumps(value))


@pytest.mark.parametrize("example", [RESOLUTION, SNAPSHOT, MESH])
def test_examples_set_every_field(example):
    """A new field fails here until its example sets it, and then below until it is stored."""
    for field in dataclasses.fields(example):
        default = field.default
        if field.default_factory is not dataclasses.MISSING:
            default = field.default_factory()
        assert repr(getattr(example, field.name)) != repr(default), field.name


def test_resolution_comes_back_whole():
    assert decode_resolution(through_json(encode_resolution(RESOLUTION))) == RESOLUTION


@pytest.mark.parametrize("front", [0.75, None, math.nan])
def test_snapshot_comes_back_whole(front):
    snapshot = dataclasses.replace(SNAPSHOT, front=front)
    decoded = decode_snapshot(through_json(encode_snapshot(snapshot)))
    np.testing.assert_equal(dataclasses.asdict(decoded), dataclasses.asdict(snapshot))


def test_mesh_comes_back_whole(tmp_path):
    write_mesh(tmp_path / "mesh.npz", MESH, durable=False)
    decoded = read_mesh(tmp_path / "mesh.npz")
    np.testing.assert_equal(dataclasses.asdict(decoded), dataclasses.asdict(MESH))
    assert (list(decoded.groups), decoded.notes) == (list(MESH.groups), MESH.notes)


def test_stored_resolution_is_read_and_written_as_it_is():
    resolution = decode_resolution(SOLVE["resolution"])
    assert resolution == Resolution(level=0, degree=3, tolerance=1e-6, parts=1, is_candidate=True)
    assert encode_resolution(resolution) == SOLVE["resolution"]


def test_stored_snapshots_are_read_and_written_as_they_are():
    stored = SOLVE["numbers"]["snapshots"]
    snapshots = [decode_snapshot(snapshot) for snapshot in stored]
    assert [(snapshot.t, snapshot.rho) for snapshot in snapshots] == [(0, 1), (1, 1.05)]
    assert [encode_snapshot(snapshot) for snapshot in snapshots] == stored


def test_stored_mesh_is_read_and_written_as_it_is_with_one_part():
    path = STORED / "checkpoint/mesh_0.npz"
    with np.load(path) as file:
        stored = dict(file)
    written = encode_mesh(read_mesh(path))
    stored_layout = json.loads(str(stored.pop("layout")))
    assert json.loads(str(written.pop("layout"))) == stored_layout | {"parts": 1}
    np.testing.assert_equal(written, stored)


def test_new_checkpoint_has_the_keys_of_the_stored_one(tmp_path):
    def keys_in(folder):
        index = json.loads((folder / "checkpoint/index.json").read_text())
        (solve,) = index["solves"]
        numbers = solve["numbers"]
        with np.load(folder / f"checkpoint/{solve['serial']:06d}_0.npz") as piece:
            objects = [index, index["shown"], solve, solve["shapes"], numbers, numbers["front"]]
            return [set(keys) for keys in (*objects, *numbers["snapshots"], piece)]

    epifem.run(STORED / "study.toml", out=tmp_path)
    for new, stored in zip(keys_in(tmp_path), keys_in(STORED), strict=True):
        assert new - ADDED_KEYS == stored


def test_stored_study_has_the_stored_digests():
    assert identity(epifem.load(STORED / "study.toml"), FREE) == INDEX["study"]
