"""The quantile loss, which has a kink in every row, and losses whose bend is almost as sharp."""

from dataclasses import dataclass, replace

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.losses.base import Loss, Point


@dataclass(frozen=True)
class Pinball:
    """``sum_i weight_i max_u (u r_i - rounding u^2 / 2)``, with ``r = target - f`` and ``level - 1 <= u <= level``.

    Without ``rounding`` that is the quantile loss; with it, Huber's. ``smooth`` is a loss close to it with a wide
    enough bend for Newton's method, and ``scale`` is the size of a typical residual.
    """

    weights: Array
    target: Array
    level: float
    smooth: Loss
    scale: float
    rounding: float = 0.0

    def minorant(self, slopes: Array, predictor: Array) -> float:
        """The sum with ``u = slopes`` in place of the maximum, which is a lower bound on the loss."""
        return float(self.weights * slopes @ (self.target - predictor - self.rounding * slopes / 2))

    def value(self, predictor: Array) -> float:
        residuals = self.target - predictor
        slopes = residuals / self.rounding if self.rounding else np.sign(residuals)
        return self.minorant(slopes.clip(self.level - 1, self.level), predictor)

    def at(self, predictor: Array) -> Point:
        """The exact value, with the derivatives of the smooth loss, which serve only to choose steps."""
        return replace(self.smooth.at(predictor), value=self.value(predictor))  # type: ignore[type-var]
