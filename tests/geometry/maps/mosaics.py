"""Meshes random mosaics of patches, one for each seed given, and prints each one's errors as JSON.

It is a program of its own, since nothing in Python can interrupt Gmsh.
"""

import json
import sys
from dataclasses import replace

import numpy as np
import shapely

from epifem.geometry.maps.map_mesh import mesh_map
from epifem.geometry.mesh.mesh import Plan
from epifem.gis.plane import Plane
from epifem.gis.selection import Land
from epifem.study.roads import Road

EXTENT = 20


def mosaic(random):
    """Fields, pixels or round woods, with gaps from a hair to a lane and none of a set width."""
    frame = shapely.box(0, 0, EXTENT, EXTENT)
    count = random.integers(3, 25)
    centres = shapely.points(random.uniform(0, EXTENT, (count, 2)))
    kind = random.integers(4)
    if kind == 0:
        patches = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(centres)))
    elif kind == 1:
        x, y = 2 * random.integers(0, 6, (2, count))
        patches = shapely.box(x, y, x + 2, y + 2)
    else:
        woods = shapely.buffer(
            centres, random.uniform(1, 6, count), quad_segs=random.integers(1, 6)
        )
        patches = [wood - shapely.union_all(woods[:k]) for k, wood in enumerate(woods)]
    gaps = 10 ** random.uniform(-4.5, -0.5, count) * (random.random(count) < 0.85)
    patches = shapely.buffer(shapely.intersection(patches, frame), -gaps, join_style="mitre")
    land = shapely.union_all(patches)
    if kind == 3:  # the patches are lakes
        land = frame.buffer(0.01, join_style="mitre") - land
    return shapely.multipolygons([p for p in shapely.get_parts(land) if p.area > 1e-9])


def meshed(seed):
    random = np.random.default_rng(seed)
    outline = mosaic(random)
    plan = Plan(10 ** random.uniform(-0.3, 0.5))
    if random.random() < 0.3:
        lines = tuple(tuple(map(tuple, line)) for line in random.uniform(0, EXTENT, (4, 3, 2)))
        plan = replace(plan, roads=(Road("road", "lines", lines=lines),))
    mesh = mesh_map(Land(outline, Plane(0, 0), ()), "mosaic", plan)
    a, b, c = (mesh.points @ [1, 1j])[mesh.cells.T]
    areas = np.abs(((b - a) * (c - a).conj()).imag) / 2
    return {"area": areas.sum() / outline.area, "least": areas.min(), "cells": len(areas)}


if __name__ == "__main__":
    for seed in sys.argv[1:]:
        print(json.dumps(meshed(int(seed))), flush=True)
