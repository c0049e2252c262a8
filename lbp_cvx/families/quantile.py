"""A quantile of any numbers, by the pinball loss."""

import os
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, Self

import cvxpy as cp
import numpy as np

from lbp_cvx.families.base import Response
from lbp_cvx.families.location import LocationFamily
from lbp_cvx.families.rowwise import LossTerm
from lbp_cvx.plugin.internals import KnownLoss, LossRule
from lbp_solvers.arrays import Array
from lbp_solvers.losses.base import Point
from lbp_solvers.losses.pinball import Pinball

# The kernel's width is _WIDTH scale n^_RATE: the rate of He, Pan, Tan and Zhou (2023), for 20 columns or so.
_WIDTH, _RATE = float(os.environ.get("QW", 2.0)), -0.4
_ON_THE_FIT = 1e-6  # of the residuals' scale


@dataclass(frozen=True)
class SmoothedQuantile(LocationFamily):
    """The pinball loss averaged over logistic noise of scale ``width``. It has the curvature that scores need."""

    name = "quantile"
    quantile: float = 0.5
    scale: float = 1.0
    width: float = 1.0

    def __post_init__(self) -> None:
        if isinstance(self.quantile, bool) or not isinstance(self.quantile, Real) or not 0 < self.quantile < 1:
            raise ValueError(
                f"quantile must lie strictly between 0 and 1, not {self.quantile!r}. For the 90th percentile, pass 0.9."
            )

    def with_scale(self, scale: float, n_rows: float) -> Self:
        return replace(self, scale=scale, width=_WIDTH * scale * n_rows**_RATE)

    def terms(self, y: Any) -> list[LossTerm]:
        """``quantile (y - f) + width log(1 + e^((f - y) / width))``, as two terms that do not cancel."""
        width, level = self.width, self.quantile
        return [
            LossTerm("logistic", (1 - level) * width, scale=1 / width, shift=-y / width),
            LossTerm("logistic", level * width, scale=-1 / width, shift=y / width),
        ]

    def pinball(self, response: Response) -> Pinball:
        return Pinball(response.weights, response.y - response.offset, self.quantile, self.loss(response), self.scale)

    def held_out(self, response: Response, f: Array, rows: Array) -> float:
        return (
            self.pinball(replace(response, weights=response.weights * rows)).value(f - response.offset) / response.total
        )


class Quantile(SmoothedQuantile):
    """The declared loss is the pinball loss itself. The smoothed one steers, and stands in while lambdas are chosen."""

    def declare(self, response: Response, y: cp.Parameter, f: cp.Expression) -> cp.Expression:
        return KnownLoss(
            f, y, LossRule(self.name, partial(self._fast, response), partial(self._cones, response), (cp.abs,))
        )

    def _fast(self, response: Response, y: Array, offset: Array, factor: float) -> Pinball:
        return self.pinball(replace(response, y=y, offset=offset, weights=factor * response.weights / response.total))

    def _cones(self, response: Response, f: cp.Expression, y: cp.Expression) -> tuple[cp.Expression, list[Any]]:
        rows = np.flatnonzero(response.weights)
        residuals = (y - f)[rows]
        losses = cp.maximum(self.quantile * residuals, (self.quantile - 1) * residuals)
        return response.weights[rows] / response.total @ losses, []

    def exact_loss(self, response: Response) -> Pinball:
        return self.pinball(response)

    def stand_in(self) -> SmoothedQuantile:
        return SmoothedQuantile(self.quantile, self.scale, self.width)

    def information(self, response: Response, f: Array) -> Point:
        """The rows that an exact fit passes through say nothing of the density there."""
        point, off = self.point(response.y, f, response.weights), np.abs(response.y - f) > _ON_THE_FIT * self.scale
        off |= not response.weights[off].any()
        return replace(point, diagonal=response.weights * point.diagonal[off].sum() / response.weights[off].sum())
