"""The quantile loss, which has a kink in every row."""

from dataclasses import dataclass, replace

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.losses.base import Loss, Point


@dataclass(frozen=True)
class Pinball:
    """``sum_i weight_i max(level r_i, (level - 1) r_i)``, with ``r = target - f``.

    ``smooth`` is a loss close to it that has curvature, and ``scale`` is the size of a typical residual.
    """

    weights: Array
    target: Array
    level: float
    smooth: Loss
    scale: float

    def value(self, predictor: Array) -> float:
        residuals = self.target - predictor
        return float(self.weights @ np.maximum(self.level * residuals, (self.level - 1) * residuals))

    def at(self, predictor: Array) -> Point:
        """The exact value, with the derivatives of the smooth loss. They only steer."""
        return replace(self.smooth.at(predictor), value=self.value(predictor))  # type: ignore[type-var]
