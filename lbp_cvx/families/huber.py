"""Any numbers, by Huber's loss: half the squared residual up to a threshold, and straight beyond it."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import cvxpy as cp

from lbp_cvx.checks import positive
from lbp_cvx.families.base import Response
from lbp_cvx.families.location import LocationFamily
from lbp_cvx.families.rowwise import LossTerm
from lbp_cvx.families.scale import HUBER
from lbp_cvx.plugin.internals import KnownLoss, LossRule
from lbp_solvers.arrays import Array
from lbp_solvers.losses.base import Loss


@dataclass(frozen=True)
class Huber(LocationFamily):
    """``shape`` is the threshold, in the response's units."""

    name = "huber"
    shape: float | None = None

    def __post_init__(self) -> None:
        if self.shape is not None:
            positive("shape", self.shape)

    def with_scale(self, scale: float, n_rows: float) -> Self:
        return replace(self, shape=self.shape or HUBER * scale)

    def terms(self, y: Any) -> list[LossTerm]:
        threshold = self.shape or HUBER
        return [LossTerm("huber", threshold**2 / 2, scale=1 / threshold, shift=-y / threshold)]

    def declare(self, response: Response, y: cp.Parameter, f: cp.Expression) -> cp.Expression:
        return KnownLoss(
            f, y, LossRule(self.name, partial(self._fast, response), partial(self._cones, response), (cp.huber, cp.abs))
        )

    def _fast(self, response: Response, y: Array, offset: Array, factor: float) -> Loss:
        return self.loss(replace(response, y=y, offset=offset, weights=factor * response.weights / response.total))

    def _cones(self, response: Response, f: cp.Expression, y: cp.Expression) -> tuple[cp.Expression, list[Any]]:
        return super().declare(response, y, f), []
