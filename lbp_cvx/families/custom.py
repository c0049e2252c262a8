"""The user's own ``loss(y, f)``, which returns a CVXPY expression with one entry a row."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from lbp_cvx.families.base import Family, Residuals, Response
from lbp_solvers.arrays import Array, norm
from lbp_solvers.losses.base import Loss
from lbp_solvers.losses.rowwise import RowPoint

_STEP = 0.25  # of the median residual: wide enough to smooth a kink


@dataclass(frozen=True)
class Custom(Family):
    name = "custom"
    criterion = group_criterion = "cv"
    has_curvature = False
    function: Callable[[Any, Any], cp.Expression]

    def rows(self, y: cp.Expression, f: cp.Expression) -> cp.Expression:
        rows = self.function(y, f)
        if getattr(rows, "shape", None) != f.shape:
            raise ValueError(
                "A loss given as family= must return a CVXPY expression with one entry a row; do not sum it."
            )
        return rows

    def declare(self, response: Response, y: cp.Parameter, f: cp.Expression) -> cp.Expression:
        rows = np.flatnonzero(response.weights)
        return response.weights[rows] / response.total @ self.rows(y[rows], f[rows])

    def loss(self, response: Response) -> Loss:
        return _Differenced(self, response)

    def start(self, response: Response) -> Array:
        return np.asarray(response.offset + np.median(response.y - response.offset))

    def sample(self, rng: np.random.Generator, f: Array, weights: Array, residuals: Residuals) -> Array:
        return np.asarray(f + rng.choice(residuals.values, f.size, p=residuals.shares))


@dataclass(frozen=True)
class _Differenced:
    """Derivatives over a wide step. They only steer a search."""

    family: Custom
    response: Response

    def at(self, predictor: Array) -> RowPoint:
        y, f, weights = self.response.y, predictor + self.response.offset, self.response.weights
        step = _STEP * (float(np.median(np.abs(y - f))) or 1.0)
        rows = (self.family.rows(cp.Constant(y), cp.Constant(f + shift)).value for shift in (-step, 0.0, step))
        low, middle, high = (weights * np.where(weights > 0, values, 0.0) for values in rows)
        gradient, curvature = (high - low) / (2 * step), np.maximum(high - 2 * middle + low, 0.0) / step**2
        return RowPoint(float(middle.sum()), gradient, norm(gradient), curvature)
