"""Meshing ends, and keeps the area, on random patches with gaps of any width between them."""

import json
from pathlib import Path

import pytest

from cases import command

# These have patches that touch, or that only rounding parts.
HARD = (1, 18, 59, 96, 179, 494)


@pytest.mark.parametrize(
    "seeds", [(*HARD, *range(2, 8)), pytest.param(range(100, 200), marks=pytest.mark.slow)]
)
def test_every_mosaic_is_meshed_with_its_area(seeds):
    done = command(*seeds, program=[str(Path(__file__).with_name("mosaics.py"))])
    meshes = list(map(json.loads, done.stdout.splitlines()))
    assert done.returncode == 0, f"seed {seeds[len(meshes)]}: {done.stderr}"
    # Specks of up to 0.02% of the area may be dropped.
    assert [mesh["area"] for mesh in meshes] == pytest.approx([1] * len(seeds), abs=3e-4)
    assert min(mesh["least"] for mesh in meshes) > 0
