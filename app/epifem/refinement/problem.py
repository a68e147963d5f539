"""A study made ready to solve, which is what every analysis is given."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI
from sympy import Symbol

from epifem.arrays import Floats
from epifem.fem.space.space import Space
from epifem.fem.system import System
from epifem.formulas.symbols import PHYSICAL, REFERENCE
from epifem.geometry.habitat import Habitat, open_habitat
from epifem.geometry.initial_edge import InitialEdge
from epifem.geometry.mesh.division import fine_mesh
from epifem.geometry.mesh.mesh import Mesh
from epifem.geometry.survey import lattice
from epifem.model.folds import check_folds
from epifem.model.life_history.rewriting import with_memory
from epifem.model.model import Model
from epifem.model.motion import PrescribedMap
from epifem.model.regime import Regime, regime_of, require_time, settling_time
from epifem.model.stand_ins.absorbing_layer import with_frozen_layer, with_layer
from epifem.model.stand_ins.mixing import diffusion_ceiling, with_ceiling
from epifem.model.stand_ins.unbounded import grows_without_bound, limit_of_growth
from epifem.model.timeline import Timeline
from epifem.parallel import Comm
from epifem.refinement.carrying import with_totals_kept
from epifem.refinement.frozen_land import frozen_land, state_at
from epifem.refinement.meshes import Meshes, Resolution
from epifem.refinement.narrow_places import narrow_notes
from epifem.refinement.placement import model_on_habitat, model_on_mesh, model_without_habitat
from epifem.refinement.planning.edge_layer import with_layer_on
from epifem.refinement.planning.features import FormulaFeatures
from epifem.refinement.warm_starts import WarmStarts
from epifem.solvers.time.stepper import Control
from epifem.study.study import Study, from_document, output_formulas

# Whether the formulas settle or repeat is tested at this many points along each axis.
_LATTICE_POINTS = 16
# A map is searched for folds at the points of at least this many cells. More find a smaller fold.
_FOLD_CELLS = 1000


@dataclass(frozen=True, eq=False)
class Problem:
    """A study on a communicator, either as a run from t = 0 or in its long run.

    Making one costs nothing. Its habitat, data and meshes are prepared on first use, so every
    method and property is collective over `comm`.

    Attributes:
        study: The study as it was loaded. Its model only names its rasters and roads, so evaluate
            the formulas of `model` instead.
        comm: The ranks that solve it together.
        is_long_run: Whether the question is about the `regime` that the study ends in.
        at: The time at which the long run is frozen, if it is.
        starts: The warm starts, which it shares with the problems that `changed` makes from it.
        stored_meshes: The mesh of each level that a resumed run had made, and must use again.
        planned_end: The end of the run for which those meshes were chosen.
        first_axis: The user's axis that messages name first: 0 for x, or 1 for y. It is 1 for the
            cross-section of a front, whose only coordinate is the habitat's y.
        allows_unbounded: Whether the long run of a habitat that grows without bound is its limit.
            Otherwise such a habitat has none.
        shared_meshes: The meshes of another problem, if it is asked about a state on one of those.
        panels: The number of panels in the grid of each exact duration or delay.
        follows_individuals: Whether each of the infected must be in just one row of its stage.
    """

    study: Study
    comm: Comm
    is_long_run: bool = False
    at: float | None = None
    starts: WarmStarts = field(default_factory=WarmStarts)
    stored_meshes: Mapping[float, Mesh] = field(default_factory=dict)
    planned_end: float | None = None
    first_axis: int = 0
    allows_unbounded: bool = False
    shared_meshes: Meshes | None = None
    panels: int = 1
    follows_individuals: bool = False

    def changed(
        self, values: Mapping[str, Any], source: str = "with_values", *, warm: bool = True
    ) -> "Problem":
        """Return the same question about a study in which some parameters or keys are set.

        An error about the `values` names their `source`, such as a flag. The new problem shares
        this one's warm starts, unless `warm` is false. Then its solves leave them untouched.
        """
        study = from_document(self.study.document.with_values(values, source))
        starts = self.starts if warm else WarmStarts()
        changed = Problem(study, self.comm, self.is_long_run, self.at, starts)
        return replace(changed, allows_unbounded=self.allows_unbounded, panels=self.panels)

    def with_panels(self, panels: int) -> "Problem":
        """Return the same problem on the same meshes, with so many `panels` in each delay."""
        if panels == self.panels:
            return self
        return replace(self, panels=panels, shared_meshes=self.meshes)

    def alone(self) -> "Problem":
        """Return the same problem for this rank to solve on its own. It is not collective."""
        if self.comm.size == 1:
            return self
        return Problem(self.study, MPI.COMM_SELF, self.is_long_run, self.at, panels=self.panels)

    def system(self, resolution: Resolution, model: Model | None = None) -> System:
        """Discretise the problem's model, or a `model` made from it. Use it in a `with` block."""
        space = self.meshes.space(resolution.level, resolution.degree)
        edge_width = self.meshes.edge_width(resolution.level)
        return self.system_on(space, model, edge_width, resolution.tolerance)

    def system_on(
        self,
        space: Space,
        model: Model | None = None,
        edge_width: float | None = None,
        tolerance: float | None = None,
    ) -> System:
        """Discretise as `system` does, but on a given space.

        The layer of any range has the `edge_width`, by default that of the first mesh. Any run of
        the `lead_up` has steps of the `tolerance`, by default the study's.
        """
        if self.lead_up is None:
            model = self.model_on(space, model)
            if self.has_layer:
                edge_width = edge_width or self.meshes.edge_width(0)
                assert edge_width
                model = with_layer_on(space, model, self.edge, edge_width)
            return System(model, space)
        assert self.at is not None and model is None
        with self.lead_up.system_on(space, edge_width=edge_width) as moving:
            control = Control(tolerance or self.study.time.tolerance, self.study.time.step)
            amounts = state_at(moving, self.initial(moving), self.at, control)
            return System(frozen_land(moving, self.at, amounts), space)

    def model_on(self, space: Space, model: Model | None = None) -> Model:
        """Bind the problem's model, or one made from it, to the roads and regions of a space.

        Its diffusion is held to any `diffusion_ceiling`, and any stored start keeps its totals.
        """
        model = model or self.model
        if self.diffusion_ceiling:
            model = with_ceiling(model, self.diffusion_ceiling)
        return with_totals_kept(self.study, model_on_mesh(self.study, model, space.mesh), space)

    def control(self, resolution: Resolution) -> Control:
        """Return how the steps of a run at a `resolution` are chosen."""
        return Control(
            resolution.tolerance,
            self.study.time.step,
            resolution.parts,
            follows_troughs=resolution.follows_troughs,
            is_unchecked=not self.meshes.is_refined,
            has_rivals=not self.meshes.is_refined,
        )

    def initial(self, system: System) -> Floats:
        """Return the unknowns of one of the problem's systems at t = 0."""
        return system.initial(self.meshes.averages_initial)

    @cached_property
    def model(self) -> Model:
        """The study's model, whose formulas can be evaluated anywhere on the habitat.

        The layer of a range is added only on a space. If there is a `lead_up`, this is the model
        on land at rest, and within any range.
        """
        model = self._placement[0]
        if self.is_unbounded:
            return with_memory(limit_of_growth(model, self.lattice), self.panels)
        model = with_memory(
            model, self.panels, output_formulas(self.study), self.follows_individuals
        )
        if self.lead_up is None:
            return model.with_unknowns()
        if model.range:  # within it the layer does nothing, so any width will do
            return with_frozen_layer(with_layer(model, width=1.0))
        return model.at_rest()

    @cached_property
    def placed_study(self) -> Study:
        """The study with `model` in place of its own, for the search for its features.

        Where driven growth will take those is not known, so they are sought on land at rest.
        """
        model = self.model
        return replace(self.study, model=model.at_rest() if model.motion.unknowns else model)

    @cached_property
    def is_unbounded(self) -> bool:
        """Whether the question is about the limit of a habitat that grows without bound."""
        is_limit = self.is_long_run and self.at is None and self.study.time.period is None
        return (
            self.allows_unbounded
            and is_limit
            and grows_without_bound(self.study.model, self.bounds.shape[1])
        )

    @cached_property
    def lead_up(self) -> "Problem | None":
        """The run that must find the land at the time at which it is frozen, if one must."""
        model = self.study.model
        if not (
            self.is_long_run and self.at is not None and (model.motion.unknowns or model.range)
        ):
            return None
        require_time(self.at)
        study = replace(self.study, time=replace(self.study.time, end=self.at))
        return Problem(study, self.comm, starts=self.starts, panels=self.panels)

    @property
    def has_layer(self) -> bool:
        """Whether its systems have the layer of a range. The long run is that of the whole land."""
        return self.study.model.range is not None and (not self.is_long_run or self.at is not None)

    @cached_property
    def edge(self) -> InitialEdge:
        """The edge of the range at t = 0."""
        return InitialEdge(self.model, self.bounds)

    def check_motion(self, end: float) -> None:
        """Refuse a prescribed motion that vanishes, folds or tears between t = 0 and an `end`."""
        model = self.study.model
        Timeline(model).check_growth(end)
        if isinstance(model.motion, PrescribedMap) and self.study.domain:
            mesh = self.meshes.first
            parts = math.ceil((_FOLD_CELLS / len(mesh.cells)) ** (1 / mesh.dimension))
            fine = fine_mesh(replace(mesh, parts=parts))
            edges = fine.corners if mesh.dimension == 1 else fine.facets
            check_folds(self.model, fine.points, edges, end)

    @cached_property
    def habitat(self) -> Habitat:
        """The reference habitat. A study that has no [domain] is refused."""
        study = self.study
        habitat = self.starts.reuse("habitat", study.domain, lambda: open_habitat(study, self.comm))
        return replace(habitat, study=study)

    @property
    def bounds(self) -> Floats:
        """The lowest and highest corner of the habitat's box, or of [0, 1] if there is none."""
        return self.habitat.bounds if self.study.domain else np.array([[0.0], [1.0]])

    @cached_property
    def lattice(self) -> Floats:
        """Some points that are spread evenly over `bounds`, which need no mesh."""
        return lattice(self.bounds, _LATTICE_POINTS).reshape(-1, self.bounds.shape[1])

    @cached_property
    def regime(self) -> Regime:
        """The long run of the study. One that neither settles nor repeats is refused."""
        regime = self._regime
        if isinstance(self.model.motion, PrescribedMap):
            end = regime.t + (regime.period or 0.0)
            self.check_motion(end if end < math.inf else settling_time(self.model, self.lattice))
        return regime

    @cached_property
    def _regime(self) -> Regime:
        return regime_of(self.model, self.study.time.period, self.lattice, self.at)

    @cached_property
    def diffusion_ceiling(self) -> float | None:
        """The diffusion that mixes the habitat in the long run, if the study has more than that."""
        if not self.is_long_run or self.lead_up:
            return None
        return diffusion_ceiling(self.model, self.regime, self.lattice, self.habitat.extent)

    @cached_property
    def meshes(self) -> Meshes:
        """The sequence of meshes on which it is solved."""
        if self.shared_meshes:
            return self.shared_meshes
        if self.lead_up:
            return self.lead_up.meshes
        habitat, study = self.habitat, self.placed_study
        if self.planned_end:
            study = replace(study, time=replace(study.time, end=self.planned_end))
        regime = self._regime if self.is_long_run else None
        return Meshes(study, habitat, regime, self.comm, self.starts, self.stored_meshes)

    @cached_property
    def features(self) -> FormulaFeatures:
        """The features of its formulas up to the true end, which may be after the `planned_end`."""
        planned = self.meshes.features
        if self.lead_up or planned.study.time.end == self.study.time.end:
            return planned
        return replace(planned, study=self.placed_study)

    @property
    def axes(self) -> Sequence[Symbol]:
        """The user's names for the coordinates of the reference habitat."""
        return (REFERENCE if self.study.model.motion.moves else PHYSICAL)[self.first_axis :]

    @cached_property
    def data_notes(self) -> tuple[str, ...]:
        """What the user should know about the study's files, such as gaps and early ends."""
        if not self.is_long_run:
            end = self.study.time.end or 0.0
        else:
            end = math.inf if self.at is None else self.at
        inputs = self.study.inputs
        early_ends = (
            note for series in inputs.series.values() for note in series.coverage_notes(end)
        )
        return (*inputs.notes, *self._placement[1], *early_ends)

    def notes(self, level: float) -> tuple[str, ...]:
        """Say what was changed in the habitat and the data to solve on the mesh of a level."""
        notes = self.meshes.notes(level) + self.data_notes
        meshes = self.meshes
        if self.study.barriers and self.habitat.dimension == 2:
            from epifem.geometry.barrier_checks import gap_notes  # imports Shapely

            first = meshes.first
            notes += self.starts.reuse("gaps", first, lambda: gap_notes(self.study, first))
        if level > 0 or not meshes.is_refined or meshes.finest == 0:  # it may give the answer
            notes += narrow_notes(meshes, level, self.model_on(meshes.space(level)))
        return tuple(dict.fromkeys(notes))

    @cached_property
    def _placement(self) -> tuple[Model, tuple[str, ...]]:
        if self.study.domain is None:
            return model_without_habitat(self.study), ()
        return model_on_habitat(self.habitat, self.comm, self.starts)
