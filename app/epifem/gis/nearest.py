"""The nearest point of many edges, for many points at once."""

import numpy as np
from scipy.spatial import KDTree

from epifem.arrays import Floats

_FEW = 12  # so many edges are all tried
_CANDIDATES = 6
_PIECES = 20_000
_BATCH = 50_000


class Nearest:
    """Edges, each as its two ends. Many are cut short, so that their middles show the nearest."""

    def __init__(self, edges: Floats) -> None:
        self._tree = None
        if len(edges) > _FEW:
            edges = in_pieces(edges, lengths(edges).sum() / _PIECES or 1.0)
            # Boxes that are not shrunk to their points are much faster from afar.
            self._tree = KDTree(edges.mean(axis=1), balanced_tree=False, compact_nodes=False)
        self._edges = edges

    def points(self, places: Floats) -> Floats:
        """The point of the edges that is nearest to each place."""
        found = np.empty(places.shape)
        for start in range(0, len(places), _BATCH):
            some = places[start : start + _BATCH]
            near = self._tree.query(some, _CANDIDATES)[1] if self._tree else slice(None)
            feet = foot(some[:, None], self._edges[near])
            best = ((feet - some[:, None]) ** 2).sum(axis=2).argmin(axis=1)
            found[start : start + _BATCH] = feet[np.arange(len(some)), best]
        return found


def lengths(edges: Floats) -> Floats:
    return np.asarray(np.linalg.norm(edges[..., 1, :] - edges[..., 0, :], axis=-1))


def foot(points: Floats, edges: Floats) -> Floats:
    """The point of each edge that is nearest to its point."""
    start, along = edges[..., 0, :], edges[..., 1, :] - edges[..., 0, :]
    share = ((points - start) * along).sum(-1) / np.maximum((along**2).sum(-1), 1e-300)
    return np.asarray(start + np.clip(share, 0, 1)[..., None] * along)


def in_pieces(edges: Floats, longest: float) -> Floats:
    """Edges cut into equal pieces of at most some length."""
    counts = np.maximum(np.ceil(lengths(edges) / longest), 1).astype(int)
    owners = np.repeat(np.arange(len(edges)), counts)
    numbers = np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]
    shares = ((numbers[:, None] + [0, 1]) / counts[owners, None])[..., None]
    return np.asarray((1 - shares) * edges[owners, :1] + shares * edges[owners, 1:])
