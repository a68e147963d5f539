"""A basis of patterns in space for each compartment, and the Galerkin projections on it.

Each compartment has patterns of its own. The projection then does not depend on the compartments'
units, and cannot make a coupling between two of them stronger than it is anywhere.
"""

from collections.abc import Callable, Hashable

import numpy as np

from epifem.arrays import Floats
from epifem.fem.blocks import Blocks
from epifem.parallel import Comm, total

# A new pattern is dropped if a second orthogonalisation leaves less than this of its square. It was
# then nothing but rounding.
_LEAST_LEFT = 0.5


# A linear map, as the product of itself, or of its transpose if that is asked for, with a vector.
type Product = Callable[[Floats, bool], Floats]


class Subspace:
    """An orthonormal basis that grows and shrinks. It is at first empty, and is collective.

    Vectors and their coordinates come in stacks, one in each row.

    Args:
        comm: The ranks that share the vectors.
        weights: The weight of each node (columns) of each compartment in the inner product.

    Attributes:
        owners: The compartment of each of the basis vectors.
    """

    def __init__(self, comm: Comm, weights: Floats) -> None:
        self._comm, self._weights = comm, weights
        self._patterns = [np.empty((0, weights.shape[1])) for _ in weights]
        self.owners = np.empty(0, int)
        self._projections: dict[Hashable, Floats] = {}

    def __len__(self) -> int:
        return len(self.owners)

    def vectors(self, coordinates: Floats) -> Floats:
        """Return the vectors that have some `coordinates`. It is local."""
        parts = [coordinates[:, self.owners == k] @ own for k, own in enumerate(self._patterns)]
        return np.concatenate(parts, axis=1)

    def coordinates(self, vectors: Floats) -> Floats:
        """Return the coordinates of the orthogonal projections of some `vectors`."""
        return self._dot_products(vectors * self._weights.ravel())

    def complement(self, vectors: Floats) -> Floats:
        """Return the parts of some `vectors` that are orthogonal to the basis."""
        return vectors - self.vectors(self.coordinates(vectors))

    def norm(self, vectors: Floats) -> float:
        """Return the Frobenius norm of some `vectors`."""
        return float(np.sqrt(total(self._comm, (vectors**2 @ self._weights.ravel()).sum())))

    def sizes(self, coordinates: Floats) -> Floats:
        """Return each compartment's norm (columns) in the vectors with some `coordinates`."""
        return np.sqrt(coordinates**2 @ np.eye(len(self._patterns))[self.owners])

    def extend(self, vectors: Floats, least: float, least_share: float) -> None:
        """Add the principal components of some `vectors` that are orthogonal to the basis.

        A component is added if its singular value is over both `least`, and the `least_share` of
        the largest.
        """
        lacking = self._fields(vectors)
        components = [
            self._principal_components(lacking[:, k], k) for k in range(len(self._patterns))
        ]
        values = np.concatenate([own for own, _ in components])
        least = max(least, least_share * values.max(initial=0.0))
        for k, (own, patterns) in enumerate(components):
            new = patterns[own > least] / own[own > least, None]
            old = self._patterns[k]
            new -= total(self._comm, (new * self._weights[k]) @ old.T) @ old
            left, new = self._principal_components(new, k)
            is_sound = left**2 > _LEAST_LEFT
            self._patterns[k] = np.concatenate([old, new[is_sound] / left[is_sound, None]])
            self.owners = np.append(self.owners, np.full(is_sound.sum(), k))

    def shrink(self, coordinates: Floats, least: float) -> None:
        """Keep only the principal components over `least` of the vectors with some `coordinates`.

        It is local.
        """
        columns, owners = [], []
        for k, patterns in enumerate(self._patterns):
            is_own = self.owners == k
            _, values, directions = np.linalg.svd(coordinates[:, is_own], full_matrices=False)
            kept = directions[values > least]
            self._patterns[k] = kept @ patterns
            columns.append(np.eye(len(self))[:, is_own] @ kept.T)
            owners += [k] * len(kept)
        change = np.concatenate(columns, axis=1)
        self._projections = {
            name: change.T @ matrix @ change
            for name, matrix in self._projections.items()
            if len(matrix) == len(self)
        }
        self.owners = np.array(owners, int)

    def projection(self, name: Hashable, product: Product) -> Floats:
        """Return the Galerkin projection of a map that is known by its `product`.

        It is kept under a `name`, so that only the rows and columns of new vectors are computed.
        """
        matrix, count = self._enlarged(name)
        for k, patterns in enumerate(self._patterns):
            places = count + np.flatnonzero(self.owners[count:] == k)
            if not len(places):
                continue
            new = np.zeros((len(places), self._weights.size))
            self._fields(new)[:, k] = patterns[-len(places) :]
            matrix[:, places] = self.coordinates(np.array([product(x, False) for x in new])).T
            if count:
                products = np.array([product(x, True) for x in new * self._weights.ravel()])
                matrix[places, :count] = self._dot_products(products)[:, :count]
        return matrix

    def projection_of_blocks(self, name: Hashable, blocks: Blocks) -> Floats:
        """Do as `projection` does for some `blocks`, with all the new vectors at once."""
        matrix, count = self._enlarged(name)
        places = [np.flatnonzero(self.owners == k) for k in range(blocks.size)]
        old = np.bincount(self.owners[:count], minlength=blocks.size)
        new_entries = np.zeros_like(matrix)
        for (i, j), values in zip(blocks.entries, blocks.values, strict=True):
            if not values.any():
                continue
            left, right, weighted = self._patterns[i], self._patterns[j], self._weights[i] * values
            columns = left @ (weighted * right[old[j] :]).T
            rows = (weighted * left[old[i] :]) @ right[: old[j]].T
            new_entries[places[i][:, None], places[j][old[j] :]] = columns
            new_entries[places[i][old[i] :, None], places[j][: old[j]]] = rows
        matrix += total(self._comm, new_entries)
        return matrix

    def _enlarged(self, name: Hashable) -> tuple[Floats, int]:
        """Pad a kept projection with zeros for the new vectors. Return it, and its former size."""
        known = self._projections.get(name, np.empty((0, 0)))
        matrix = self._projections[name] = np.zeros((len(self), len(self)))
        matrix[: len(known), : len(known)] = known
        return matrix, len(known)

    def _fields(self, vectors: Floats) -> Floats:
        return vectors.reshape(len(vectors), *self._weights.shape)

    def _dot_products(self, vectors: Floats) -> Floats:
        """Return the unweighted dot product of some `vectors` with each of the basis (columns)."""
        fields, products = self._fields(vectors), np.empty((len(vectors), len(self)))
        for k, patterns in enumerate(self._patterns):
            products[:, self.owners == k] = fields[:, k] @ patterns.T
        return total(self._comm, products)

    def _principal_components(self, patterns: Floats, compartment: int) -> tuple[Floats, Floats]:
        """Return the singular values of some `patterns`, and orthogonal ones with those norms."""
        gram = total(self._comm, (patterns * self._weights[compartment]) @ patterns.T)
        squares, mixtures = np.linalg.eigh(gram)
        return np.sqrt(np.maximum(squares, 0)), mixtures.T @ patterns
