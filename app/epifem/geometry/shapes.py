"""The meshes of polygons and discs."""

import math
from dataclasses import replace

import gmsh
import numpy as np

from epifem.arrays import Floats
from epifem.geometry.mesh import Circle, Cut, Line, Mesh, Plan
from epifem.geometry.session import MeshingError, extract, generate, is_tangled, session
from epifem.study.domain import SIDES, Disc, Polygon


def mesh_shape(shape: Polygon | Disc, bounds: Floats, plan: Plan) -> Mesh:
    """Triangles that follow the plan's cuts, if Gmsh can make them do so."""
    # Gmsh's tolerances are absolute, so it is given a shape of about unit size.
    origin, unit = bounds[0], 2.0 ** round(math.log2(np.ptp(bounds, axis=0).max()))
    spots = tuple(tuple(((spot - np.r_[origin, 0]) / unit).tolist()) for spot in plan.spots)
    try:
        with session():
            _draw(shape, origin, unit, plan.cuts)
            _name_boundaries(shape, origin, unit)
            generate(replace(plan, size=plan.size / unit, spots=spots))
            if is_tangled():
                raise MeshingError("Its curved cells are tangled. Give a smaller `size`.")
            mesh = extract()
    except MeshingError:
        if not plan.cuts:
            raise
        return mesh_shape(shape, bounds, replace(plan, cuts=()))
    return replace(mesh, points=origin + unit * mesh.points)


def _draw(shape: Polygon | Disc, origin: Floats, unit: float, cuts: tuple[Cut, ...]) -> None:
    occ = gmsh.model.occ

    def point(place: Floats) -> int:
        return int(occ.addPoint(*place, 0))

    def circle(round_shape: Disc | Circle) -> int:
        center = (round_shape.center - origin) / unit
        return int(occ.addCircle(*center, 0, round_shape.radius / unit))

    def line(cut: Line) -> int:
        normal = np.array(cut.normal)
        foot = normal * (cut.offset - normal @ origin) / unit
        along = 3 * np.array([-normal[1], normal[0]])
        return int(occ.addLine(point(foot - along), point(foot + along)))

    if isinstance(shape, Disc):
        loops = [[circle(shape)]]
    else:
        rings = [[point((p - origin) / unit) for p in r] for r in (shape.outline, *shape.holes)]
        loops = [[occ.addLine(ring[i - 1], end) for i, end in enumerate(ring)] for ring in rings]
    surfaces = [(2, occ.addPlaneSurface([occ.addCurveLoop(loop)])) for loop in loops]
    habitat = occ.cut(surfaces[:1], surfaces[1:])[0] if len(surfaces) > 1 else surfaces
    if cuts:
        curves = [(1, line(cut) if isinstance(cut, Line) else circle(cut)) for cut in cuts]
        occ.fragment(habitat, curves)
    occ.synchronize()


def _name_boundaries(shape: Polygon | Disc, origin: Floats, unit: float) -> None:
    """Name the edges on each side of the bounding box, and those of the outline and each hole."""
    if isinstance(shape, Disc):
        return
    rings = [(np.array(ring) - origin) / unit for ring in (shape.outline, *shape.holes)]
    box = [(0, 0.0), (0, rings[0][:, 0].max()), (1, 0.0), (1, rings[0][:, 1].max())]
    named: dict[str, list[int]] = {name: [] for name in SIDES}
    for _, curve in gmsh.model.getBoundary(gmsh.model.getEntities(2), oriented=False):
        (start,), (end,) = gmsh.model.getParametrizationBounds(1, curve)
        along = gmsh.model.getValue(1, curve, [start, (start + end) / 2, end]).reshape(3, 3)[:, :2]
        names = [n for n, (i, at) in zip(SIDES, box, strict=True) if _level(along[:, i], at)]
        if shape.holes:
            ring = int(np.argmin([_distance(along[1], ring) for ring in rings]))
            names += ["holes", f"hole_{ring}"] if ring else ["outer"]
        for name in names:
            named.setdefault(name, []).append(curve)
    for name, curves in named.items():
        if curves:
            gmsh.model.addPhysicalGroup(1, curves, name=name)


def _level(values: Floats, at: float) -> bool:
    return bool(np.abs(values - at).max() < 1e-9)


def _distance(point: Floats, ring: Floats) -> float:
    edges = np.roll(ring, -1, axis=0) - ring
    along = np.clip(((point - ring) * edges).sum(axis=1) / (edges**2).sum(axis=1), 0, 1)
    return float(np.linalg.norm(ring + along[:, None] * edges - point, axis=1).min())
