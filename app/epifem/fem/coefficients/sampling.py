"""The values of coefficients at nodes and at quadrature points, with their jumps averaged.

A value sampled on a jump belongs to one side, which costs an error of first order. So each cell
gives a node its own side's value, and the node takes the mean. Where a jump crosses a cell, a
comparison becomes a volume fraction: the share of the node's surroundings in which it holds. That
share changes continuously as a jump moves through a growing habitat, which the time steps need.
"""

import numpy as np
from sympy import Expr

from epifem.arrays import Floats, Indices, Mask
from epifem.fem.coefficients.averaging import around_nodes, over_cells, ranges_in_cells
from epifem.fem.space.element import Element
from epifem.fem.space.space import Space
from epifem.fem.space.twins import sampling_points
from epifem.formulas.coefficient import Coefficient
from epifem.formulas.evaluate import Values, evaluate
from epifem.formulas.functions import Comparison, Floor, Mod
from epifem.formulas.lookups import Stored
from epifem.formulas.switches import level

# A node is moved this share of the way to its cell's centre, to be read on that cell's side of a
# jump. It must outweigh the rounding of coordinates, and barely change a smooth formula.
_NUDGE = 1e-9
# A node is on a jump if its level is below this share of the levels' range in the cell. More
# forgives a mesh that follows the jump less exactly, and moves the jump by as much.
_ON_JUMP = 1e-8
# A cell spans a strip if the levels at its nodes are all below this share of that at its centre.
_ON_BANKS = 0.1
# A volume fraction this close to 1 is made exactly 1, which undoes the rounding of its sum.
_FRACTION_ROUNDING = 1e-14
# On an obstacle's bank, a mean that is within this share of the cell's range of its centre's value
# holds only a trace of the other side. More forgives a looser cut, and drops more of real patches.
_TRACE = 0.02
_CENTRE = np.array([[1 / 3, 1 / 3]])  # of the reference triangle


def at_nodes(space: Space, coefficient: Coefficient, t: float, road: str | None = None) -> Floats:
    """Evaluate a `coefficient` at time `t` at the owned nodes of a `space`. This is collective.

    Jumps, rasters and polygons are averaged around each node. So is any formula on a periodic
    habitat, since it may jump at a seam. If a `road` is named, the mean is taken along that road,
    and only the values on it have a meaning.
    """
    has_jumping_field = coefficient.has_jumping_field
    may_jump_at_seam = space.mesh.periodic and coefficient.varies_in_space
    if not (coefficient.jumps_in_space or has_jumping_field or may_jump_at_seam):
        return sampled(space, coefficient, t)
    values = seen_from_cells(space, coefficient, t, mixes_values=has_jumping_field)
    if road is not None:
        return _mean_along(space, space.regions[road].facets, values)
    return mean_at_nodes(space, values)


def seen_from_cells(
    space: Space, coefficient: Coefficient, t: float, mixes_values: bool = False
) -> Floats:
    """Return the value of a `coefficient` that each cell (rows) gives to each of its nodes.

    A comparison that changes within a cell becomes a volume fraction. If the function
    `mixes_values`, the whole coefficient is taken on both sides instead, and those are averaged.
    """
    points = space.all_points[space.cell_nodes]
    means = {**around_nodes(space, coefficient, t), **_stored_fields(coefficient, t, points)}
    parts, is_crossed = _jumping_parts(space, coefficient, t, points, means)
    values = np.array(coefficient.at(t, points, parts))
    if np.isnan(values).any():  # as in `sampled`
        values = np.where(np.isnan(values), coefficient.at(t, nudged_inward(points), parts), values)
    if mixes_values and is_crossed.any():
        fractions = {p: v for p, v in parts.items() if isinstance(p, Comparison) and p not in means}
        fraction, if_true, if_false = _both_sides(coefficient, t, points, parts, fractions)
        mean = fraction * if_true + (1 - fraction) * if_false
        values = np.where(is_crossed[:, None] & np.isfinite(mean), mean, values)
    # A mixture must not leave the range of the values that the formula really takes in the cell.
    crossed_means = {patch: mean[is_crossed] for patch, mean in means.items()}
    unmixed = coefficient.at(t, points[is_crossed], crossed_means)
    lowest, highest = np.fmin.reduce(unmixed, axis=1), np.fmax.reduce(unmixed, axis=1)
    values[is_crossed] = np.clip(values[is_crossed], lowest[:, None], highest[:, None])
    return values


def _stored_fields(coefficient: Coefficient, t: float, points: Floats) -> dict[Expr, Floats]:
    """Read any stored fields in a `coefficient` just within the cells that have some `points`.

    Such a field has two values on a barrier, and where a motility jumps.
    """
    fields = coefficient.body.atoms(Stored)
    if not fields:
        return {}
    within = coefficient.arguments(t, nudged_inward(points))
    return {field: evaluate(field, within) for field in fields}


def mean_at_nodes(space: Space, by_cell: Floats | Mask) -> Floats:
    """Average what the cells (rows) give their nodes, by their weights. This is collective."""
    weights = space.cell_weights
    return space.sum_at_nodes(weights * by_cell) / space.sum_at_nodes(weights)


def sampled(space: Space, coefficient: Coefficient, t: float) -> Floats:
    """Evaluate a `coefficient` at time `t` at the owned nodes of a `space`. This is collective.

    Unlike `at_nodes`, this averages only a coefficient that reads rasters, polygons, or a stored
    density that jumps.
    """
    if coefficient.patches or coefficient.has_jumping_field:
        return at_nodes(space, coefficient, t)
    values = np.array(coefficient.at(t, sampling_points(space)))
    if np.isnan(values).any():  # rounding can put a node just outside the domain of sqrt(1 - x)
        inside = np.empty_like(space.all_points)
        inside[space.cell_nodes] = nudged_inward(space.all_points[space.cell_nodes])
        values = np.where(np.isnan(values), coefficient.at(t, inside[: space.owned]), values)
    return values


def in_cells(
    space: Space,
    coefficient: Coefficient,
    t: float,
    reference: Floats,
    state: Values,
    harmonic: bool,
) -> Floats:
    """Evaluate a coefficient at the same quadrature points in each of this rank's cells.

    The mesh is cut along obstacles. A cell that any other jump crosses takes a mean of both sides.

    Args:
        space: The space whose cells these are.
        coefficient: The coefficient to evaluate.
        t: The time.
        reference: The quadrature points, in the reference cell.
        state: The values at those points of the compartments that the coefficient depends on.
        harmonic: Whether the mean across a comparison is harmonic, as a jump that moves through
            the cells needs. That is exact for diffusion across it, whose sides act in series,
            and understates diffusion along it.

    Returns:
        The values, with a row for each cell and a column for each point.
    """
    if not coefficient.varies_in_space:  # so any points will do
        return coefficient.at(t, np.empty((len(space.cell_nodes), len(reference), 0)), state)
    means = over_cells(space, coefficient, t)
    points = space.place(reference)
    if not coefficient.jumps:
        return coefficient.at(t, points, {**state, **_one_sided(space, coefficient, t, means)})
    fractions, is_crossed = _cell_fractions(space, coefficient, t, means)
    known = {**state, **_one_sided(space, coefficient, t, means | fractions)}
    values = coefficient.at(t, points, known)
    if harmonic and is_crossed.any():
        fractions = {comparison: known[comparison] for comparison in fractions}
        fraction, if_true, if_false = _both_sides(coefficient, t, points, known, fractions)
        with np.errstate(all="ignore"):
            mean = if_true * if_false / (fraction * if_false + (1 - fraction) * if_true)
        values = np.where(is_crossed[:, None] & (if_true > 0) & (if_false > 0), mean, values)
    return values


def _one_sided(
    space: Space, coefficient: Coefficient, t: float, means: dict[Expr, Floats]
) -> dict[Expr, Floats]:
    """Give each cell on an obstacle's bank its own side's value, in place of the `means` over it.

    The cut follows a curve only closely, and the least trace of the other side would open a sealed
    obstacle. So such a cell is read at its centre, and a plug at its anchor.
    """
    mesh = space.mesh
    if not len(mesh.banks):
        return means
    anchors = np.full((len(mesh.cells), 2), np.nan) if mesh.anchors is None else mesh.anchors
    is_plug = np.isfinite(anchors[space.parents, 0])
    cells = np.flatnonzero(np.isin(space.parents, mesh.banks) | is_plug)
    centres = space.place(_CENTRE)[cells, 0]
    places = np.where(is_plug[cells, None], anchors[space.parents[cells]], centres)
    arguments = coefficient.arguments(t, places)
    corrected = dict(means)
    for part in filter(coefficient.is_steady, means):
        mean, value = means[part][cells, 0], evaluate(part, arguments)
        if part in coefficient.patches:  # other pixels or polygons may really share the cell
            trace = _TRACE * ranges_in_cells(space, coefficient, part)[cells]
            value = np.where(is_plug[cells] | (np.abs(mean - value) <= trace), value, mean)
        corrected[part] = means[part].copy()
        corrected[part][cells, 0] = value
    return corrected


def _mean_along(space: Space, facets: Indices, by_cell: Floats) -> Floats:
    """Average what the cells give their nodes over the facets at each node. This is collective."""
    cells, sides = space.sides(facets)
    nodes = space.facet_nodes(facets)
    if space.dimension == 1:  # a facet is a point
        lengths = np.ones(len(facets))
    else:
        ends = space.all_points[nodes[:, [0, -1]]]
        lengths = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
    weights = lengths[:, None] * space.element.side_weights
    values = by_cell[cells[:, None], space.element.side_nodes[sides]]
    node_weights = space.sum_at_nodes(weights, nodes)
    return space.sum_at_nodes(weights * values, nodes) / np.where(node_weights > 0, node_weights, 1)


def _cell_fractions(
    space: Space, coefficient: Coefficient, t: float, means: Values
) -> tuple[dict[Expr, Floats], Mask]:
    """Return the share of each cell in which each comparison holds, and which cells are crossed.

    `means` holds the mean of each of the coefficient's patches over each cell. Like those, the
    shares are columns.
    """
    nodes = space.all_points[space.cell_nodes]
    nodal_means = {patch: np.broadcast_to(mean, nodes.shape[:-1]) for patch, mean in means.items()}
    parts, is_crossed = _jumping_parts(space, coefficient, t, nodes, nodal_means)
    fractions = {}
    for part, nodal in parts.items():
        if isinstance(part, Comparison) and part not in means:
            varies = np.ptp(nodal, axis=1) > 0  # elsewhere the share stays exactly 0 or 1
            fractions[part] = np.where(varies, nodal @ space.element.weights, nodal[:, 0])[:, None]
    return fractions, is_crossed


def _both_sides(
    coefficient: Coefficient, t: float, points: Floats, known: Values, fractions: dict[Expr, Floats]
) -> tuple[Floats, Floats, Floats]:
    """Return the share in which each cell's comparison holds, and the values if it does and if not.

    Where several jumps cross a cell, the one that divides it most evenly counts, and the others
    keep their volume fractions.
    """
    stacked = np.array(list(fractions.values()))
    most_even = np.abs(stacked - 0.5).argmin(axis=0)
    is_chosen = np.arange(len(fractions))[:, None, None] == most_even
    fraction = np.where(is_chosen, stacked, 0.0).sum(axis=0)

    def on_side(truth: float) -> Floats:
        comparisons = dict(zip(fractions, np.where(is_chosen, truth, stacked), strict=True))
        return coefficient.at(t, points, {**known, **comparisons})

    return fraction, on_side(1.0), on_side(0.0)


def _jumping_parts(
    space: Space, coefficient: Coefficient, t: float, points: Floats, means: Values
) -> tuple[dict[Expr, Floats], Mask]:
    """Evaluate each part of a coefficient that jumps, as each cell sees it at its nodes.

    `points` are the nodes of each cell, and `means` are the values of the patches there. Return
    those together with the parts' values, and which cells the jump of a comparison crosses.
    """
    parts = dict(means)
    is_crossed = np.zeros(len(points), bool)
    if not coefficient.jumps:
        return parts, is_crossed
    on_nodes = coefficient.arguments(t, points)
    inside_cells = coefficient.arguments(t, nudged_inward(points))
    for jump in coefficient.jumps:  # inner ones come first, and outer ones use their values
        if isinstance(jump, Floor | Mod):
            parts[jump] = evaluate(jump, {**inside_cells, **means})
        else:
            levels = evaluate(level(jump), on_nodes | parts)
            if space.degree == 1:  # all of a cell's nodes may lie on the banks of a thin strip
                central = {part: np.mean(v, axis=1, keepdims=True) for part, v in parts.items()}
                centres = coefficient.arguments(t, points.mean(axis=1, keepdims=True))
                middle = evaluate(level(jump), centres | central)
                is_spanned = (np.abs(levels) < _ON_BANKS * np.abs(middle)).all(1, keepdims=True)
                levels = np.where(is_spanned, middle, levels)
            parts[jump], is_cut = _volume_fractions(space.element, jump, levels)
            is_crossed |= is_cut
    return parts, is_crossed


def _volume_fractions(element: Element, comparison: Expr, levels: Floats) -> tuple[Floats, Mask]:
    """Return the share around each node in which a comparison holds, and which cells it cuts.

    `levels` holds a level-set function at the nodes (columns) of each cell (rows), which is
    positive where the comparison holds. It is taken to be linear on each of the element's pieces.
    """
    with np.errstate(invalid="ignore"):
        spread = np.ptp(levels, axis=1, keepdims=True)
        levels = np.where(np.abs(levels) < _ON_JUMP * spread, 0.0, levels)
        is_cut = (levels.min(axis=1) < 0) & (levels.max(axis=1) > 0) & np.isfinite(spread[:, 0])
        # An uncut cell gives its own side to all its nodes, even to those on the jump. The
        # comparison of 0 with the level tells that side, and is strict if the original is.
        by_cell = comparison.numeric(0.0, levels.mean(axis=1, keepdims=True))
    fractions = np.where(np.isfinite(spread), by_cell, comparison.numeric(0.0, levels))
    fractions[is_cut] = _positive_share(levels[is_cut][:, element.pieces]) @ element.piece_shares.T
    return np.where(fractions > 1 - _FRACTION_ROUNDING, 1.0, fractions), is_cut


def nudged_inward(points: Floats, share: float = _NUDGE) -> Floats:
    """Move the `points` (columns) of each cell a small `share` of the way to its centre."""
    return points + share * (points.mean(axis=1, keepdims=True) - points)


def _positive_share(corners: Floats) -> Floats:
    """Return the share of a segment or a triangle in which a linear function is positive.

    The last axis of `corners` holds the function's values at the two or three corners.
    """
    ordered = np.sort(corners, axis=-1)
    low, middle, high = ordered[..., 0], ordered[..., -2], ordered[..., -1]
    with np.errstate(all="ignore"):
        if corners.shape[-1] == 2:
            share = high / (high - low)
        else:
            # The zero line cuts a small triangle off the one corner whose sign is different.
            one_above = high**2 / ((high - low) * (high - middle))
            one_below = low**2 / ((high - low) * (middle - low))
            share = np.where(middle <= 0, one_above, 1 - one_below)
    return np.where(high <= 0, 0.0, np.where(low >= 0, 1.0, share))
