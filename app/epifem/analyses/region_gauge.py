"""The totals of a state within each of a study's regions.

A region's total is Σ U_i ∫ φ_i, where the integrals of the basis functions are over that region of
the reference habitat. The amounts U hold the stretching of the land, so the region moves with it.
A density that jumps with its motility is taken on each side of a node, as in an integral.
"""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from sympy import Expr, S

from epifem.analyses.products import Columns
from epifem.arrays import Floats
from epifem.fem.coefficients.nodal import NodalFormulas, on_road
from epifem.fem.coefficients.sides import jumping_factor
from epifem.fem.coefficients.zones import as_integrand
from epifem.fem.system import System
from epifem.formulas.symbols import T
from epifem.model.model import Model
from epifem.parallel import total
from epifem.points import box_around
from epifem.study.class_names import with_sums
from epifem.study.regions import Regions
from epifem.study.study import Study

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# There is a warning if a simplified coast changes a region's area by more than this share. Less
# would warn of nearly every coastal district at the usual sizes of cells.
_NOTICEABLE = 0.05
_MOST_NAMED = 3  # regions in one warning
# A region's outline is drawn to within this share of the habitat's extent. Less needs more points.
_DRAWN_DETAIL = 5e-4


class RegionGauge:
    """A reader of a `study`'s regions from the states of a `system`. All of it is collective.

    Attributes:
        names: The names of the regions.
        moments: For the field (None) and each road, the integrals of the basis functions (columns)
            over the regions (rows).
    """

    def __init__(self, system: System, study: Study) -> None:
        assert study.output.regions
        self._system, self._regions = system, study.output.regions
        self._land = study.inputs.land.outline if study.inputs.land else None
        self.names = self._regions.names
        self._study = study
        self._rows = np.flatnonzero(~system.is_hidden).tolist()
        roads = [None, *(system.regions[row].road for row in self._rows)]
        self.moments = {road: self._moments_on(road) for road in dict.fromkeys(roads)}

    def read(self, t: float, densities: Floats) -> Floats:
        """Return the total in each region (rows) of each compartment, and then of each tally."""
        system = self._system
        amounts = system.volumes(t, densities) * densities
        by_row = {
            row: self.moments[system.regions[row].road] @ system.space.with_ghosts(amounts[row])
            for row in self._rows
        }
        if system.sides:
            by_row |= self._of_jumping(t, amounts)
        local = [by_row[row] for row in self._rows]
        names = self._study.model.names
        totals = with_sums(dict(zip(names, local, strict=False)), self._study.families)
        return total(system.comm, [*totals.values(), *local[len(names) :]]).T

    def measures(self) -> tuple[Floats, Floats]:
        """Return each region's length or area on the mesh, and that within any true coast."""
        meshed = total(self._system.comm, self.moments[None].sum(axis=1))
        true = meshed if self._land is None or not self._regions.polygons else self._true_areas()
        return meshed, true

    def warnings(self) -> tuple[str, ...]:
        """Name the regions that miss the habitat, and those that the mesh's coast has changed."""
        meshed, true = self.measures()
        warnings = []
        if (outside := np.flatnonzero(true == 0)).size:
            warnings.append(
                f"Of output.regions, {self._listed(outside)} no part in the habitat, and so only "
                "zeros. Check the coordinates, or choose among the features with `where`."
            )
        changes = np.abs(meshed - true) / np.where(true > 0, true, np.inf)
        if (changed := np.flatnonzero(changes > _NOTICEABLE)).size:
            worst_first = changed[np.argsort(-changes[changed])]
            warnings.append(
                f"Of output.regions, {self._listed(worst_first)} an area that the mesh's "
                f"simplified coast changes by up to {changes.max():.0%}, and the totals with it. "
                "If that matters, lower domain.size."
            )
        return tuple(warnings)

    def products(self) -> dict[str, Columns]:
        """Return the table "region_outlines", with the corners of any polygons, for their map."""
        if not self._regions.polygons:
            return {}
        import shapely  # slow to import, and only layers need it

        from epifem.gis.attributes import simple_parts

        box = box_around(self._system.space.mesh.points)
        within = shapely.box(*box.ravel()) if self._land is None else self._land
        clipped = shapely.intersection(self._polygons, within)
        parts, region = simple_parts(
            shapely.simplify(clipped, _DRAWN_DETAIL * np.ptp(box, 0).max())
        )
        rings, part = shapely.get_rings(shapely.orient_polygons(parts), return_index=True)
        corners, ring = shapely.get_coordinates(rings, return_index=True)
        names: Any = np.array(self.names)[region[part[ring]]]
        table = {"region": names, "ring": ring + 1, "x": corners[:, 0], "y": corners[:, 1]}
        return {"region_outlines": table} if len(corners) else {}

    def _of_jumping(self, t: float, amounts: Floats) -> dict[int, Floats]:
        """Return this rank's part of the regions' totals of each row whose density jumps."""
        system = self._system
        if self._regions.conditions:
            weights = system.space.weights
            return {row: own.values(t, amounts) @ weights for row, own in self._integrands.items()}
        by_cell = system.sides.by_cell(t, amounts)
        return {row: self._cell_moments @ own.ravel() for row, own in by_cell.items()}

    @cached_property
    def _integrands(self) -> dict[int, NodalFormulas]:
        """For each row whose density jumps, that density where each condition holds."""
        system, model = self._system, self._system.model
        conditions = _at_start(model, self._regions)
        return {
            row: system.formulas([as_integrand(c.symbol * holds, model) for holds in conditions])
            for row, c in enumerate(model.compartments)
            if jumping_factor(model, c)
        }

    @cached_property
    def _cell_moments(self) -> "csr_array":
        """The integral of each cell's own basis functions (columns) over each polygon (rows)."""
        from epifem.fem.coefficients.polygon_moments import polygon_moments  # imports Shapely

        return polygon_moments(self._system.space, self._polygons, None, self._land, by_cell=True)

    @property
    def _polygons(self) -> Any:
        return np.array(list(self._regions.polygons.values()), object)

    def _true_areas(self) -> Floats:
        import shapely  # slow to import, and only layers need it

        return np.asarray(shapely.area(shapely.intersection(self._polygons, self._land)))

    def _listed(self, numbers: Any) -> str:
        """Name the first of some regions, with the verb "has" or "have"."""
        named = ", ".join(self.names[number] for number in numbers[:_MOST_NAMED])
        if len(numbers) > _MOST_NAMED:
            named += f" and {len(numbers) - _MOST_NAMED} more"
        return f"{named} {'has' if len(numbers) == 1 else 'have'}"

    def _moments_on(self, road: str | None) -> "csr_array":
        """Integrate each node's or ghost's basis function (columns) over each region (rows)."""
        if self._regions.conditions:
            return _moments_of_conditions(self._system, self._regions, road)
        from epifem.fem.coefficients.polygon_moments import polygon_moments  # imports Shapely

        return polygon_moments(self._system.space, self._polygons, road, self._land)


def _moments_of_conditions(system: System, regions: Regions, road: str | None) -> "csr_array":
    """Integrate each basis function (columns) over where each condition (rows) holds at t = 0."""
    from scipy.sparse import csr_array  # slow to import

    space, model = system.space, system.model
    if model.motion.unknowns:
        model = model.at_rest()
    # A formula lies on a road if it uses one of that road's compartments, which is 1 here.
    one: Expr = next(c.symbol for c in model.compartments if c.road == road) if road else S.One
    at_start = _at_start(model, regions)
    integrands = [on_road(as_integrand(one * condition, model), road) for condition in at_start]
    ones = np.ones((len(model.state), space.owned))
    moments = csr_array(
        NodalFormulas(space, model, integrands).values(0.0, ones) * space.regions[road].weights
    )
    moments.resize((len(integrands), len(space.all_points)))
    return moments


def _at_start(model: Model, regions: Regions) -> list[Expr]:
    """Return the condition of each region as it is at t = 0."""
    return [model.explicit(c).xreplace({T: S.Zero}) for c in regions.conditions.values()]
