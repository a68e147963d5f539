"""The layout of a state: which rows it has, where each lives, and measurements row by row."""

import numpy as np

from epifem.arrays import Floats
from epifem.fem.space.space import Space
from epifem.model.model import Model
from epifem.parallel import largest, total


class Layout:
    """The unknowns of a `model` on a `space`. Every method is collective unless it says otherwise.

    A state is a flat array of this rank's unknowns, with one row after another, and each row has an
    unknown at every node. The study's compartments come first. Further rows are tallies, which add
    up an output, or are hidden and hold the past or the state of the land. An unknown that has no
    place, as a driven ρ, is a hidden row that is the same at all nodes. So no solver, checkpoint or
    transfer needs a second kind of unknown.

    Attributes:
        shape: The numbers of rows and of this rank's nodes, whose product is `size`.
        regions: Where each row lives.
        is_tally: Which rows only add up an output.
        is_hidden: Which rows no output shows.
        is_population: Which rows are neither.
        is_memory: Which hidden rows hold the past of a population, for a stage or a delay.
        is_land: Which hold the state of the land.
        kin: For each row, the first row of its stage or its delay, or else the row itself.
        is_on_road: Which rows live on a road.
        is_away: Which unknowns lie away from their row's road.
    """

    def __init__(self, model: Model, space: Space) -> None:
        self.model, self.space, self.comm = model, space, space.comm
        self.shape = (len(model.compartments), space.owned)
        self.size = self.shape[0] * space.owned
        self.regions = [space.regions[c.road] for c in model.compartments]
        self.is_tally = np.array([c.is_tally for c in model.compartments], bool)
        self.is_hidden = np.array([c.is_hidden for c in model.compartments], bool)
        self.is_population = ~(self.is_tally | self.is_hidden)
        self.is_memory = np.array([c.memory is not None for c in model.compartments], bool)
        self.is_land = self.is_hidden & ~self.is_memory
        self.kin = np.array([model.labels.index(label) for label in model.labels], int)
        self.is_on_road = np.array([c.road is not None for c in model.compartments], bool)
        self.is_away = ~np.array([region.holds for region in self.regions]).reshape(self.shape)
        road_rows = np.flatnonzero(self.is_on_road).tolist()
        self._road_nodes = {row: np.flatnonzero(self.regions[row].holds) for row in road_rows}

    def rows(self, values: Floats) -> Floats:
        """Return a view of a state with a row for each compartment. It is local."""
        return values.reshape(self.shape)

    def spread(self, by_row: Floats) -> Floats:
        """Return the state in which every unknown has its row's value. It is local."""
        return np.repeat(by_row, self.shape[1])

    def sums(self, values: Floats) -> Floats:
        """Integrate each row over its region of the reference habitat, as gives amounts' totals."""
        pairs = zip(self.rows(values), self.regions, strict=True)
        return total(self.comm, [row @ region.weights for row, region in pairs])

    def ranges(self, values: Floats) -> Floats:
        """Return each row's least value (first row) and greatest, where it lives."""
        rows = self.rows(values)
        # The least values are negated, so that one reduction finds both.
        local = np.array([-rows.min(axis=1, initial=np.inf), rows.max(axis=1, initial=-np.inf)])
        for row, nodes in self._road_nodes.items():
            along_road = rows[row, nodes]
            local[:, row] = -along_road.min(initial=np.inf), along_road.max(initial=-np.inf)
        return largest(self.comm, local) * [[-1], [1]]

    def peaks(self, values: Floats) -> Floats:
        """Return the largest magnitude in each row."""
        return largest(self.comm, np.abs(self.rows(values)).max(axis=1, initial=0.0))
