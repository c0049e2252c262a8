"""Any numbers, by Huber's loss: half the squared residual up to a threshold, and straight beyond it."""

from dataclasses import dataclass, replace
from typing import Any, Self

import cvxpy as cp
import numpy as np

from lbp_cvx.checks import positive
from lbp_cvx.families.base import Response
from lbp_cvx.families.location import NARROWEST, ConeLocationFamily
from lbp_cvx.families.rowwise import LossTerm
from lbp_cvx.families.scale import HUBER, LEAST_SCALE, spread
from lbp_solvers.arrays import Array
from lbp_solvers.losses.base import Loss
from lbp_solvers.losses.pinball import Pinball


@dataclass(frozen=True)
class Huber(ConeLocationFamily):
    """``shape`` is the threshold in the response's units. If ``widened``, the declared loss is the smooth one."""

    name = "huber"
    atoms = (cp.huber, cp.abs)
    shape: float | None = None
    spread: float = 1.0
    widened: bool = False

    def __post_init__(self) -> None:
        if self.shape is not None:
            positive("shape", self.shape)

    @property
    def _threshold(self) -> float:
        return self.shape or HUBER * self.spread

    @property
    def _bend(self) -> float:
        """The half width of the smooth loss's bend. Its straight ends have the slope of Huber's."""
        return max(self._threshold, NARROWEST * self.spread)

    def bend_in(self, response: Response) -> float:
        return self._threshold

    def with_scale(self, scale: float, n_rows: float) -> Self:
        return replace(self, shape=self.shape or HUBER * scale, spread=scale)

    def with_shape(self, response: Response, f: Array, df: float) -> "Huber":
        """With the threshold set by the fit's residuals, enlarged for the degrees of freedom that it used."""
        n = response.n_observations
        scale = spread(response.y - f, response.weights) * np.sqrt(n / max(n - df, 1.0))
        least = LEAST_SCALE * spread(response.y - response.offset, response.weights)
        return Huber().with_scale(max(scale, least) or self.spread, n)

    def terms(self, y: Any) -> list[LossTerm]:
        return [LossTerm("huber", self._threshold * self._bend / 2, scale=1 / self._bend, shift=-y / self._bend)]

    def cones(self, residuals: cp.Expression) -> cp.Expression:
        bend = self._bend if self.widened else self._threshold
        return self._threshold / bend * self.spread**2 / 2 * cp.huber(residuals / self.spread, bend / self.spread)

    def stand_in(self) -> "Huber | None":
        return None if self.widened or self._bend == self._threshold else replace(self, widened=True)

    def exact_loss(self, response: Response) -> Loss:
        if self.stand_in() is None:
            return response.loss
        width = 2 * self._threshold
        return Pinball(width * response.weights, response.y - response.offset, 0.5, response.loss, self.spread, width)
