"""A quantile of any numbers, by the pinball loss."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self, cast

import cvxpy as cp
import numpy as np

from lbp_cvx.families.base import Response
from lbp_cvx.families.location import ConeLocationFamily
from lbp_cvx.families.rowwise import ConeFamily, LossTerm
from lbp_cvx.families.scale import gap_of_ties
from lbp_solvers.arrays import Array
from lbp_solvers.losses.base import Point
from lbp_solvers.losses.pinball import Pinball

# The width is _WIDTH scale n^_RATE, at the rate of He, Pan, Tan and Zhou (2023). On simulations of 200 and 1,000
# rows, held-out loss is level for factors from 1.3 to 4.5; a wider one takes noise that varies for an effect.
_WIDTH = 2.0
_RATE = -0.4
_BLURRED = 0.3  # of the gap: at this width the smooth loss no longer shows the single values
_ON_THE_FIT = 1e-6  # of the residuals' scale


@dataclass(frozen=True)
class Quantile(ConeLocationFamily):
    """The smooth loss is the pinball loss averaged over logistic noise of scale ``width``.

    It has the curvature that scores and tests need. A tied response has a ``gap`` between its usual values.
    """

    name = "quantile"
    atoms = (cp.abs,)
    quantile: float = 0.5
    spread: float = 1.0
    width: float = 1.0
    gap: float = 0.0

    def __post_init__(self) -> None:
        if isinstance(self.quantile, bool) or not isinstance(self.quantile, Real) or not 0 < self.quantile < 1:
            raise ValueError(
                f"quantile must lie strictly between 0 and 1, not {self.quantile!r}. For the 90th percentile, pass 0.9."
            )

    def with_scale(self, scale: float, n_rows: float) -> Self:
        return replace(self, spread=scale, width=_WIDTH * scale * n_rows**_RATE)

    def scaled(self, response: Response, values: Array, categorical: list[bool]) -> Response:
        family = cast(Quantile, super().scaled(response, values, categorical).family)
        gap = gap_of_ties(response.y - response.offset, response.weights)
        return replace(response, family=replace(family, gap=gap, width=max(family.width, _BLURRED * gap)))

    @property
    def counts_signs(self) -> bool:
        return True

    @property
    def is_tied(self) -> bool:
        return self.gap > 0

    def resolution(self, response: Response, point: Point) -> float:
        """Enough for a 95% interval of a difference to reach a gap away; or the width, if one value holds the fit."""
        if not self.is_tied:
            return 0.0
        curvatures = np.bincount(np.unique(response.y - response.offset, return_inverse=True)[1], point.diagonal)
        return float(max(self.gap / np.sqrt(8), self.width * curvatures.max() / max(curvatures.sum(), 1e-300)))

    def terms(self, y: Any) -> list[LossTerm]:
        """``quantile (y - f) + width log(1 + e^((f - y) / width))``, as two terms that do not cancel."""
        width = self.width
        level = self.quantile
        return [
            LossTerm("logistic", (1 - level) * width, scale=1 / width, shift=-y / width),
            LossTerm("logistic", level * width, scale=-1 / width, shift=y / width),
        ]

    def cones(self, residuals: cp.Expression) -> cp.Expression:
        return cp.maximum(self.quantile * residuals, (self.quantile - 1) * residuals)

    def exact_loss(self, response: Response) -> Pinball:
        return Pinball(response.weights, response.y - response.offset, self.quantile, response.loss, self.spread)

    def stand_in(self) -> "Quantile | None":
        return _Smoothed(self.quantile, self.spread, self.width, self.gap)

    def working_dispersion(self, response: Response, f: Array, df: float) -> float:
        """A fit that passes through most rows, as it can where they repeat, would otherwise see no noise at all.

        The exact loss's slope has the variance ``quantile (1 - quantile)``, and no curvature is above ``1 / 4 width``.
        """
        return max(super().working_dispersion(response, f, df), 4 * self.width * self.quantile * (1 - self.quantile))

    def _shows_density(self, residuals: Array) -> Array:
        """An exact fit passes through some rows, whatever the density is."""
        return np.abs(residuals) > _ON_THE_FIT * self.spread


class _Smoothed(Quantile):
    def declare(self, response: Response, y: cp.Parameter, f: cp.Expression) -> cp.Expression:
        return ConeFamily.declare(self, response, y, f)

    def stand_in(self) -> None:
        return None
