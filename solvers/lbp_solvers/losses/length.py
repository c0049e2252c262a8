"""The square-root lasso's loss: the length of the residuals."""

from dataclasses import dataclass

import numpy as np

from lbp_solvers.arrays import Array, norm
from lbp_solvers.designs.blocks import Block

_KEPT = 1e-8  # of the curvature along the residuals, where the loss is straight; it keeps Newton steps finite


@dataclass(frozen=True)
class Length:
    """``weight * |f + shift|_2``. It has a kink at an exact fit, where Newton's method stalls."""

    weight: float
    shift: Array

    def at(self, predictor: Array) -> "LengthPoint":
        residuals = predictor + self.shift
        length = norm(residuals)
        direction = residuals / (length or 1.0)
        diagonal = np.full(residuals.size, self.weight / (length or 1.0))
        return LengthPoint(float(self.weight * length), self.weight * direction, self.weight, diagonal, direction)


@dataclass(slots=True)
class LengthPoint:
    """The Hessian is ``diagonal`` across the residuals' ``direction``, and zero along it."""

    value: float
    gradient: Array
    magnitude: float
    diagonal: Array
    direction: Array

    def curvature(self, block: Block, *, exact: bool = True) -> Array:
        along = block.correlate(self.direction)
        return np.asarray(block.gram(self.diagonal) - (1 - _KEPT) * self.diagonal[0] * np.outer(along, along))

    def apply(self, columns: Array) -> Array:
        return np.asarray(self.diagonal[0] * (columns - np.outer(self.direction, self.direction @ columns)))

    def influence(self, block: Block) -> Array:
        return block.by_row(self.gradient)
