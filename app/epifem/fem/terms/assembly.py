"""Assembling a weak form, or its derivative by a compartment, into a matrix on the nodes.

A model's formulas never enter a form. They are evaluated at the quadrature points by NumPy, and
handed over as functions. So each form is compiled once, and serves every model.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx.fem import petsc
from petsc4py import PETSc
from sympy import Expr

from epifem.arrays import Floats
from epifem.fem.coefficients.sampling import in_cells
from epifem.fem.operator import State
from epifem.fem.sparse import NodeMatrix
from epifem.fem.terms.discretisation import Discretisation
from epifem.fem.terms.form_inputs import FormInputs, inputs_on
from epifem.fem.terms.forms import Deformation, WeakForm
from epifem.formulas.coefficient import Coefficient
from epifem.model.motion import SIZE
from epifem.parallel import anywhere

# The matrices that are kept for reuse have about this many entries on each rank, which is 120 MB.
# However small, each takes the room of the second number.
_KEPT_ENTRIES = 1e7
_ENTRIES_OF_OVERHEAD = 1000


class FormMatrix(NodeMatrix):
    """The matrix of a weak form, with each row divided by its node's weight.

    Args:
        discretisation: The model and the space.
        weak_form: The form to assemble.
        road: The road along which it acts, or None for the field.
        formulas: The form's coefficients, as explicit formulas.
        column: The compartment that it acts on.
        axes: If these are given, it is the form on land at rest, with its derivatives along these
            axes alone. It acts on amounts, and is to be scaled afterwards. Otherwise it is the
            form on the land as it is, and acts on the amounts in the row `column`.
        moved: If this is a compartment's row, the matrix is not the form but its derivative. The
            form then moves that compartment's density, and `formulas` are the slopes of its
            coefficients by some compartment.

    Attributes:
        unusable_at: A point at which a coefficient could not be used when it was last assembled.
    """

    def __init__(
        self,
        discretisation: Discretisation,
        weak_form: WeakForm,
        road: str | None,
        formulas: Sequence[Expr],
        column: int,
        axes: frozenset[int] | None = None,
        moved: int | None = None,
    ) -> None:
        super().__init__(discretisation.workspace)
        self._space, self._model = discretisation.space, discretisation.model
        self._weak_form, self._road = weak_form, road
        self._stretch, self._column = discretisation.stretch, column
        self._axes, self._moved = axes, moved
        self._coefficients = [self._model.coefficient(formula) for formula in formulas]
        used = set().union(*(c.expression.free_symbols for c in self._coefficients))
        self._rows_used = [row for row, u in enumerate(self._model.state) if u in used]
        self._rows_followed = self._rows_used + ([] if moved is None else [moved])
        if self._stretch.size_row is not None:
            self._rows_followed.append(self._stretch.size_row)
        self._time: float | None = None
        # Invaders are taken through the same times in every period, so their matrices are kept.
        self._keeps = bool(discretisation.absent) and axes is None and not self._rows_followed
        self._kept: dict[float, tuple[Any, Floats]] = {}
        self._followed = np.empty(0)  # the densities of those rows at the last assembly
        self.unusable_at: Floats | None = None

    def update(self, state: State) -> None:
        """Assemble it again if the state or the time has changed it. Collective."""
        is_out_of_date = self._axes is None and state.t != self._time
        if is_out_of_date and state.t in self._kept:
            matrix, self.diagonal = self._kept[state.t]
            matrix.copy(self.petsc, PETSc.Mat.Structure.SAME)
            self._time, self.version = state.t, self.version + 1
        elif self._time is None or is_out_of_date or self._has_changed(state):
            is_first = self._time is None
            self._assemble(state)
            if self._keeps and not is_first:
                self._keep(state.t)

    def close(self) -> None:
        """Free the PETSc matrices. It may be called more than once."""
        self._forget()
        super().close()

    def _keep(self, t: float) -> None:
        """Keep a copy of the matrix of the time t, in place of all others if they are too many."""
        space = self._space
        entries = space.node_count * space.cell_nodes.shape[1] * space.dimension / space.comm.size
        if len(self._kept) * (entries + _ENTRIES_OF_OVERHEAD) > _KEPT_ENTRIES:
            self._forget()
        self._kept[t] = self.petsc.copy(), self.diagonal

    def _forget(self) -> None:
        for matrix, _ in self._kept.values():
            matrix.destroy()
        self._kept.clear()

    def _has_changed(self, state: State) -> bool:
        """Tell whether any density that it follows differs from that of the last assembly."""
        if not self._rows_followed:
            return False
        return anywhere(self._space.comm, state.densities[self._rows_followed] != self._followed)

    def _assemble(self, state: State) -> None:
        space, inputs = self._space, inputs_on(self._space, self._road)
        if self._moved is not None:
            space.fill(inputs.moved, self._moved_values(state))
        densities = {
            self._model.state[row]: inputs.interpolated(state.densities[row])
            for row in self._rows_used
        }
        self.unusable_at = None
        functions = inputs.coefficients(len(self._coefficients))
        for function, coefficient in zip(functions, self._coefficients, strict=True):
            values = self._values(coefficient, state.t, densities, inputs)
            function.x.array[function.function_space.dofmap.list] = values
        land = self._deformation(state, inputs)
        form = inputs.compiled(self._weak_form, len(functions), land, self._moved is not None)
        if self.petsc is None:
            self.petsc = space.numbering.empty_matrix(form)
        self.petsc.zeroEntries()
        petsc.assemble_matrix(self.petsc, form)
        self.petsc.assemble()
        per_volume = 1 / state.volumes[self._column] if self._axes is None else None
        self.finish(space.regions[self._road].per_weight(1.0), per_volume)
        self._time = state.t
        if self._rows_followed:
            self._followed = state.densities[self._rows_followed]

    def _moved_values(self, state: State) -> Floats:
        """Return the nodal values that a derivative's form moves."""
        return np.asarray(state.densities[self._moved])

    def _deformation(self, state: State, inputs: FormInputs) -> Deformation:
        """Put the deformation of the land at a state into some `inputs`, and return it."""
        stretch, dimension = self._stretch, self._space.dimension
        if self._axes is not None:
            return inputs.even(np.diag([float(k in self._axes) for k in range(dimension)]), 1.0)
        if not self._model.motion.moves:
            return inputs.even(np.eye(dimension), 1.0)
        if stretch.is_even(None):
            gradient = stretch.gradient(state.t, np.zeros(dimension))
            return inputs.even(np.linalg.inv(gradient), stretch.volume(None, state.t, None))
        known = {}
        if stretch.size_row is not None:
            known[SIZE] = inputs.interpolated(state.densities[stretch.size_row])
        return inputs.uneven(stretch.gradient(state.t, inputs.places, known))

    def _values(
        self,
        coefficient: Coefficient,
        t: float,
        densities: dict[Expr, Floats],
        inputs: FormInputs,
    ) -> Floats:
        """Evaluate a coefficient at the points of each cell.

        A slope that is not finite becomes 0, which only slows Newton's method. A coefficient that
        cannot be used becomes NaN, so that the rate fails and the fault is reported.
        """
        is_slope = self._moved is not None
        is_diffusion = self._weak_form.is_diffusive and not is_slope
        values = in_cells(self._space, coefficient, t, inputs.points, densities, is_diffusion)
        if inputs.is_used is not None:
            values = np.where(inputs.is_used, values, 0.0)
        is_unusable = ~np.isfinite(values)
        if is_slope:
            return np.where(is_unusable, 0.0, values)
        if is_diffusion:
            is_unusable |= values < 0
        if is_unusable.any():
            self.unusable_at = inputs.places[is_unusable][0]
        return np.where(is_unusable, np.nan, values)
