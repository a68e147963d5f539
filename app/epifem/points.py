"""The geometry of points and straight edges that are held in arrays.

The last axis of an array is the coordinate. In an array of edges, the axis before it runs over the
two ends. All other axes broadcast, so points and edges are paired as NumPy pairs them.
"""

from collections.abc import Callable

import numpy as np

from epifem.arrays import TINY, Floats


def box_around(points: Floats) -> Floats:
    """Return the lowest and the highest corner of the smallest box that holds the `points`."""
    return np.array([points.min(axis=0), points.max(axis=0)])


def lengths(edges: Floats) -> Floats:
    """Return the length of each of the `edges`."""
    return np.asarray(np.linalg.norm(edges[..., 1, :] - edges[..., 0, :], axis=-1))


def share_along(points: Floats, edges: Floats) -> Floats:
    """Return where each of the `edges` comes nearest to its one of the `points`.

    The result runs from 0 at the edge's start to 1 at its end, and is 0 if the edge has no length.
    """
    start = edges[..., 0, :]
    direction = edges[..., 1, :] - start
    share = ((points - start) * direction).sum(-1) / np.maximum((direction**2).sum(-1), TINY)
    return np.asarray(np.clip(share, 0, 1))


def foot(points: Floats, edges: Floats) -> Floats:
    """Return the point on each of the `edges` that is nearest to its one of the `points`."""
    start, end = edges[..., 0, :], edges[..., 1, :]
    return np.asarray(start + share_along(points, edges)[..., None] * (end - start))


def nearest_on_edges(point: Floats, edges: Floats) -> Floats:
    """Return the place on any of the `edges` that is nearest to one `point`."""
    feet = foot(point, edges)
    return np.asarray(feet[np.linalg.norm(feet - point, axis=1).argmin()])


def distances_from(places: Floats) -> Callable[[Floats], Floats]:
    """Return a function that gives each point's distance from the nearest of some `places`."""
    if places.shape[1] > 1:
        from scipy.spatial import KDTree  # slow to import

        tree = KDTree(places)
        return lambda points: tree.query(points)[0]
    ordered = np.sort(places[:, 0])
    halfway = (ordered[1:] + ordered[:-1]) / 2
    return lambda points: np.abs(points[:, 0] - ordered[np.searchsorted(halfway, points[:, 0])])
