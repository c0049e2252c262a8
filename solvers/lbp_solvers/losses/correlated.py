"""Generalised least squares: a Gaussian loss whose random effects have been taken out once and for all."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dsymv

from lbp_solvers.arrays import Array, norm
from lbp_solvers.designs.blocks import Block
from lbp_solvers.methods.evidence import covariance_of

_MOST_KEPT = 1000  # columns


class Precision:
    """The inverse of ``covariance + diag(1 / weights)``, in which a row without weight has no part.

    A search multiplies it by the same few columns again and again, so it keeps their products.
    """

    def __init__(self, covariance: Array, weights: Array) -> None:
        roots = np.sqrt(weights)
        scale = np.outer(roots, roots)
        self.matrix = covariance_of(covariance * scale, np.ones(roots.size))
        self.matrix *= scale
        self._products: dict[bytes, Array] = {}

    def times(self, columns: Array) -> Array:
        if not 0 < columns.shape[1] <= _MOST_KEPT / 4:
            return np.asarray((columns.T @ self.matrix).T)
        rows = np.ascontiguousarray(columns.T, dtype=float)
        keys = [row.tobytes() for row in rows]
        products = self._products if len(self._products) < _MOST_KEPT else {}
        if new := [k for k, key in enumerate(keys) if key not in products]:
            products.update(zip([keys[k] for k in new], rows[new] @ self.matrix, strict=True))
        self._products = products
        return np.array([products[key] for key in keys]).T


@dataclass(frozen=True)
class CorrelatedLoss:
    """``factor (f - target)' precision (f - target) / 2``."""

    precision: Precision
    target: Array
    factor: float = 1.0

    def at(self, predictor: Array) -> "CorrelatedPoint":
        residual = predictor - self.target
        diagonal = self.factor * self.precision.matrix.diagonal()
        gradient = dsymv(self.factor, self.precision.matrix.T, residual)
        magnitude = norm(diagonal * predictor) + norm(diagonal * self.target)
        return CorrelatedPoint(float(residual @ gradient / 2), gradient, magnitude, diagonal, self)


@dataclass(slots=True)
class CorrelatedPoint:
    value: float
    gradient: Array
    magnitude: float
    diagonal: Array
    loss: CorrelatedLoss

    def curvature(self, block: Block, *, exact: bool = True) -> Array:
        columns = block.toarray()
        gram = columns.T @ self.apply(columns)
        return np.asarray(gram + gram.T) / 2

    def apply(self, columns: Array) -> Array:
        return np.asarray(self.loss.factor * self.loss.precision.times(columns))

    def influence(self, block: Block) -> Array:
        return block.by_row(self.gradient)
