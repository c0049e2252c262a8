"""Generalised least squares: a Gaussian loss whose random effects have been taken out once and for all."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dsymv

from lbp_solvers.arrays import Array, norm
from lbp_solvers.designs.blocks import Block
from lbp_solvers.methods.evidence import covariance_of


def precision_of(covariance: Array, weights: Array) -> Array:
    """The inverse of ``covariance + diag(1 / weights)``, in which a row without weight has no part."""
    roots = np.sqrt(weights)
    return np.asarray(covariance_of(covariance * roots * roots[:, None], np.ones(roots.size)) * roots * roots[:, None])


@dataclass(frozen=True)
class CorrelatedLoss:
    """``factor (f - target)' precision (f - target) / 2``."""

    precision: Array
    target: Array
    factor: float = 1.0

    def at(self, predictor: Array) -> "CorrelatedPoint":
        residual, diagonal = predictor - self.target, self.factor * self.precision.diagonal()
        gradient = dsymv(self.factor, self.precision.T, residual)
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
        return np.asarray(self.loss.factor * (columns.T @ self.loss.precision).T)

    def influence(self, block: Block) -> Array:
        return block.by_row(self.gradient)
