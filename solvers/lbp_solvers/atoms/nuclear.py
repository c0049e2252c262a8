"""The nuclear norm."""

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.atoms.base import Atom, Structure

_MOST_ENTRIES = 3600  # of a matrix whose curvature is formed at any rank: that takes seconds, and grows as their cube
_ROUNDING = 1e-13  # of the largest singular value: what multiplying the factors leaves of a zero
_WIDEST_RANGE = 500.0  # of a matrix's norm over a threshold, whose square leaves a subgradient more than ten digits


class Nuclear(Atom):
    """``weight`` times the sum of the singular values of each run, which is a matrix of this ``shape``."""

    selects = False

    def value(self, z: Array) -> float:
        return float((self.weights * np.linalg.svd(z.reshape(-1, *self.shape), compute_uv=False)).sum())

    def step(self, v: Array, length: Array) -> Array:
        runs = zip(v.reshape(-1, *self.shape), length * self.weights[:, 0], strict=True)
        return np.concatenate([_shrunken(matrix, threshold).ravel() for matrix, threshold in runs])

    def is_held(self, z: Array, dual: Array) -> bool:
        return bool((np.linalg.matrix_rank(z.reshape(-1, *self.shape)) < min(self.shape)).any())

    def structure(self, z: Array, dual: Array) -> Structure:
        runs = zip(z.reshape(-1, *self.shape), dual.reshape(-1, *self.shape), self.weights[:, 0], strict=True)
        return Structure.joined([_of_fixed_rank(matrix, subgradient, weight) for matrix, subgradient, weight in runs])


def _shrunken(matrix: Array, threshold: float) -> Array:
    """The matrix with its singular values lowered by the threshold, or to zero.

    The eigenvectors of its Gram matrix cost a fraction of an SVD, and serve unless the squares would lose too much.
    """
    if len(matrix) < matrix.shape[1]:
        return _shrunken(matrix.T, threshold).T
    gram = matrix.T @ matrix
    if not np.isfinite(gram.trace()):
        raise np.linalg.LinAlgError("The matrix is not finite.")
    if gram.trace() >= (_WIDEST_RANGE * threshold) ** 2:
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
        rank = np.count_nonzero(values > threshold)
        return np.asarray(left[:, :rank] * (values[:rank] - threshold) @ right[:rank])
    squares, vectors = np.linalg.eigh(gram)
    kept = squares > threshold**2
    vectors = vectors[:, kept]
    return np.asarray(matrix @ vectors * (1 - threshold / np.sqrt(squares[kept])) @ vectors.T)


def _of_fixed_rank(z: Array, dual: Array, weight: float) -> Structure:
    """The structure of one matrix, which keeps its rank.

    The curvatures are divided differences of the dual's singular values over those of the matrix.
    """
    if not z.any():
        return Structure(np.full(z.size, np.inf))
    _require_few_directions(z)
    left, _, right = np.linalg.svd(z / np.abs(z).max() + dual / weight)
    k = min(z.shape)
    values, dual_values = (np.einsum("ik,ik->k", left[:, :k], matrix @ right[:k].T) for matrix in (z, dual))
    rank = int(np.count_nonzero(values > _ROUNDING * values.max()))
    values[rank:] = 0.0
    dual_values = dual_values.clip(0.0, weight)

    def outer(rows: Array, columns: Array) -> Array:
        return np.asarray(left.T[rows, :, None] * right[columns, None, :]).reshape(rows.size, z.size)

    i, j = np.nonzero(np.arange(rank)[:, None] < np.arange(k))
    spare, used = np.indices((max(z.shape) - k, rank)).reshape(2, -1)
    upper = outer(i, j) / np.sqrt(2)
    lower = outer(j, i) / np.sqrt(2)
    parts = [
        (outer(np.arange(rank), np.arange(rank)), np.zeros(rank)),
        (upper + lower, (weight - dual_values[j]) * (j >= rank) / values[i]),
        (upper - lower, (weight + dual_values[j]) / (values[i] + values[j])),
        (outer(k + spare, used) if len(z) > k else outer(used, k + spare), weight / values[used]),
    ]
    directions, along = map(np.concatenate, zip(*parts, strict=True))
    number, entry = np.indices(directions.shape).reshape(2, -1)
    return Structure(np.full(z.size, np.inf if rank < k else 0.0), along, number, entry, directions.ravel())


def _require_few_directions(z: Array) -> None:
    """Raise ValueError if the directions that keep the matrix's rank, each a dense matrix, are too many to list."""
    rank = int(np.linalg.matrix_rank(z)) if z.size > _MOST_ENTRIES else 0
    count = rank * (sum(z.shape) - rank)
    if count * z.size > _MOST_ENTRIES**2:
        raise ValueError(
            f"A {len(z):,} by {z.shape[1]:,} matrix of rank {rank} can move in {count:,} directions, which are too "
            "many for its sensitivity and its scores. Tune it by criterion='cv'. For H @ v, make the response a "
            "Parameter and call lc.derivative."
        )
