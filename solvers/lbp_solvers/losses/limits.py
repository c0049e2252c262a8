"""Linear constraints in the place of a loss, as in basis pursuit, the Dantzig selector and the hard margin."""

from dataclasses import dataclass

import numpy as np

from lbp_solvers.arrays import Array, norm
from lbp_solvers.losses.rowwise import FLATTEST, RowPoint


@dataclass(frozen=True)
class Limits:
    """The constraints ``low <= f <= high``. As a loss it is their augmented Lagrangian, but for a constant.

    That is ``stiffness / 2`` times the squared distance of ``f + dual / stiffness`` from the limits.
    """

    low: Array
    high: Array
    stiffness: float = 1.0
    dual: Array | float = 0.0

    def at(self, predictor: Array) -> RowPoint:
        shifted = predictor + self.dual / self.stiffness
        nearest = shifted.clip(self.low, self.high)
        excess = shifted - nearest
        binds = (shifted <= self.low) | (shifted >= self.high)
        magnitude = self.stiffness * (norm(excess) + norm(nearest * binds))
        diagonal = self.stiffness * np.where(binds, 1.0, FLATTEST)
        return RowPoint(self.stiffness * float(excess @ excess) / 2, self.stiffness * excess, magnitude, diagonal)
