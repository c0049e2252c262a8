"""The nuclear norm."""

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.atoms.base import Atom, Structure
from lbp_solvers.memory import require_room_for_hessian

_ROUNDING = 1e-13  # of the largest singular value: what multiplying the factors leaves of a zero


class Nuclear(Atom):
    """``weight`` times the sum of the singular values of each run, which is a matrix of this ``shape``."""

    selects = False

    def value(self, z: Array) -> float:
        return float((self.weights * np.linalg.svd(z.reshape(-1, *self.shape), compute_uv=False)).sum())

    def step(self, v: Array, length: Array) -> Array:
        left, values, right = np.linalg.svd(v.reshape(-1, *self.shape), full_matrices=False)
        return np.ravel(left * np.maximum(values - length[:, None] * self.weights, 0.0)[:, None] @ right)

    def structure(self, z: Array, dual: Array) -> Structure:
        matrices = zip(z.reshape(-1, *self.shape), dual.reshape(-1, *self.shape), self.weights[:, 0], strict=True)
        return Structure.joined([_of_fixed_rank(*own) for own in matrices])


def _of_fixed_rank(z: Array, dual: Array, weight: float) -> Structure:
    """The matrix keeps its rank. The curvatures are divided differences of the dual's singular values over its own."""
    require_room_for_hessian(z.size)
    left, _, right = np.linalg.svd(z / (np.abs(z).max() or 1.0) + dual / weight)
    k = min(z.shape)
    own, pull = (np.einsum("ik,ik->k", left[:, :k], matrix @ right[:k].T) for matrix in (z, dual))
    rank = int(np.count_nonzero(own > _ROUNDING * own.max()))
    own[rank:] = 0.0
    pull = pull.clip(0.0, weight)

    def outer(rows: Array, columns: Array) -> Array:
        return np.asarray(left.T[rows, :, None] * right[columns, None, :]).reshape(rows.size, z.size)

    i, j = np.nonzero(np.arange(rank)[:, None] < np.arange(k))
    spare, used = np.indices((max(z.shape) - k, rank)).reshape(2, -1)
    upper = outer(i, j) / np.sqrt(2)
    lower = outer(j, i) / np.sqrt(2)
    parts = [
        (outer(np.arange(rank), np.arange(rank)), np.zeros(rank)),
        (upper + lower, (weight - pull[j]) * (j >= rank) / own[i]),
        (upper - lower, (weight + pull[j]) / (own[i] + own[j])),
        (outer(k + spare, used) if len(z) > k else outer(used, k + spare), weight / own[used]),
    ]
    directions, along = map(np.concatenate, zip(*parts, strict=True))
    number, entry = np.indices(directions.shape).reshape(2, -1)
    return Structure(np.full(z.size, np.inf if rank < k else 0.0), along, number, entry, directions.ravel())
