"""The quadratic model of a family with a random effect for every row, on which a long search is affordable.

Its response is the working response at one fit, as in Chen and others (2016). For least squares it is exact.
"""

from typing import Any

import cvxpy as cp
import numpy as np

from lbp_cvx.families.base import Family, Residuals, Response
from lbp_cvx.families.mixed import Mixed
from lbp_cvx.plugin.internals import KnownLoss, LossRule
from lbp_solvers.arrays import Array, cholesky
from lbp_solvers.losses.correlated import CorrelatedLoss, Precision

_VAGUE = 100.0  # a variance, in units of the linear predictor


class Working(Family):
    """A row of weight one has this ``curvature``, and the rows' effects have this ``covariance``."""

    name = "working"
    merges_rows = False

    def __init__(self, like: Response, curvature: Array, covariance: Array) -> None:
        self.curvature = curvature
        # Where the loss takes off a constant by itself, the rows share a random one with a vague prior.
        self.covariance = covariance if like.family.has_intercept else covariance + _VAGUE
        traits = {name: getattr(like.family, name) for name in ("estimates_scale", "has_intercept")}
        vars(self).update(traits, fixes_variance=like.fixes_variance)
        self._latest: tuple[Array, Precision] | None = None

    @classmethod
    def at(cls, response: Response, family: Mixed, f: Array, covariance: Array) -> Response:
        point = family.information(response, f)
        weights = np.where(response.weights > 0, response.weights, np.inf)
        y = family.conditional(response, f)[1] - point.gradient / np.where(point.diagonal > 0, point.diagonal, np.inf)
        working = cls(response, point.diagonal / weights, covariance)
        return Response(working, y, response.weights, response.offset, response.repeated, response.sampled)

    @property
    def profiles(self) -> bool:
        return True

    def _precision(self, weights: Array) -> Precision:
        if (latest := self._latest) is None or not np.array_equal(latest[0], weights):
            self._latest = latest = weights, Precision(self.covariance, weights * self.curvature)
        return latest[1]

    def loss(self, response: Response) -> CorrelatedLoss:
        return CorrelatedLoss(self._precision(response.weights), response.y - response.offset)

    def declare(self, response: Response, y: cp.Parameter, f: cp.Expression) -> cp.Expression:
        precision = self._precision(response.weights)

        def expand(f: cp.Expression, y: cp.Expression) -> tuple[cp.Expression, list[Any]]:
            rows = np.flatnonzero(precision.matrix.diagonal())
            return cp.sum_squares(np.tril(cholesky(precision.matrix[rows][:, rows])).T @ (f - y)[rows]) / 2, []

        rule = LossRule(
            self.name, lambda y, at, factor: CorrelatedLoss(precision, y - at, factor), expand, (cp.square,)
        )
        return KnownLoss(f, y, rule) / response.total

    def dispersion(self, response: Response, f: Array, df: float) -> float:
        if self.fixes_variance:  # early or rare events make the sum of squares far too large
            return 1.0
        return 2 * response.at(f).value / max(response.n_observations - df, 1e-9)

    def sample(self, rng: np.random.Generator, f: Array, weights: Array, residuals: Residuals) -> Array:
        raise ValueError("With kinship, responses are drawn by scramble alone.")

    def response_slope(self, response: Response, f: Array) -> Array:
        return np.full(f.size, np.nan)  # a row's response moves those of its relatives
