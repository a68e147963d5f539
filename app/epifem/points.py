"""Points and straight edges as arrays. The last axis is the coordinate, and an edge is its ends."""

import numpy as np

from epifem.arrays import Floats


def box_around(points: Floats) -> Floats:
    """The lowest and the highest corner of the box that holds some points."""
    return np.array([points.min(axis=0), points.max(axis=0)])


def lengths(edges: Floats) -> Floats:
    return np.asarray(np.linalg.norm(edges[..., 1, :] - edges[..., 0, :], axis=-1))


def share_along(points: Floats, edges: Floats) -> Floats:
    """How far along each edge its point is nearest, from 0 to 1."""
    start, along = edges[..., 0, :], edges[..., 1, :] - edges[..., 0, :]
    share = ((points - start) * along).sum(-1) / np.maximum((along**2).sum(-1), 1e-300)
    return np.asarray(np.clip(share, 0, 1))


def foot(points: Floats, edges: Floats) -> Floats:
    """The point of each edge that is nearest to its point."""
    start, end = edges[..., 0, :], edges[..., 1, :]
    return np.asarray(start + share_along(points, edges)[..., None] * (end - start))
