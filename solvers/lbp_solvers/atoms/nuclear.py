"""The nuclear norm."""

import numpy as np

from lbp_solvers.arrays import Array, require_room_for_hessian
from lbp_solvers.atoms.base import Atom, Structure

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
        runs = zip(z.reshape(-1, *self.shape), dual.reshape(-1, *self.shape), self.weights[:, 0], strict=True)
        return Structure.joined([_of_fixed_rank(matrix, subgradient, weight) for matrix, subgradient, weight in runs])


def _of_fixed_rank(z: Array, dual: Array, weight: float) -> Structure:
    """The structure of one matrix, which keeps its rank.

    The curvatures are divided differences of the dual's singular values over those of the matrix.
    """
    require_room_for_hessian(z.size)
    left, _, right = np.linalg.svd(z / (np.abs(z).max() or 1.0) + dual / weight)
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
