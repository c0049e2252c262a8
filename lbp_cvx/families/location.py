"""Families whose loss is a function of the residual that grows only linearly, so that it needs the residuals' scale."""

from abc import abstractmethod
from dataclasses import replace
from typing import Self

import cvxpy as cp
import numpy as np

from lbp_cvx.families.base import Residuals, Response
from lbp_cvx.families.rowwise import ConeFamily, RowFamily
from lbp_cvx.families.scale import residual_scale, tied_rows
from lbp_solvers.arrays import Array
from lbp_solvers.losses.base import Point

# With this many rows in the loss's bend, a row's own curvature counts as much as the mean one. Fewer lose held-out
# accuracy at the 90th percentile of 200 simulated rows.
_ROWS_IN_THE_BEND = 150.0


class LocationFamily(ConeFamily):
    """`terms` is a smooth loss, and `cones` and `exact_loss` state the declared one."""

    declare = RowFamily.declare
    estimates_scale = True
    merges_rows = is_likelihood = False

    @abstractmethod
    def with_scale(self, scale: float, n_rows: float) -> Self:
        """The family for residuals with this robust standard deviation."""

    @abstractmethod
    def cones(self, residuals: cp.Expression) -> cp.Expression:
        """The exact loss of each residual, for CVXPY."""

    def expression(self, y: cp.Expression, f: cp.Expression) -> cp.Expression:
        return self.cones(y - f)

    def held_out(self, response: Response, f: Array, rows: Array) -> float:
        held = replace(response, weights=response.weights * rows)
        return self.exact_loss(held).at(f - response.offset).value / response.total

    def least_loss(self, response: Response) -> float:
        return 0.0

    def scaled(self, response: Response, values: Array, categorical: list[bool]) -> Response:
        scale = residual_scale(values, categorical, response.y - response.offset, response.weights)
        return replace(response, family=self.with_scale(scale, response.total))

    def optimism(self, y: Array, f: Array) -> Array:
        return self.point(y, f, np.ones(y.size)).gradient ** 2

    def information(self, response: Response, f: Array) -> Point:
        """A row's own curvature follows noise that varies, but may be zero. So it is drawn toward the mean one.

        Tied rows keep their own, which is no guide to the density elsewhere.
        """
        point = self.point(response.y, f, response.weights)
        tied = (
            tied_rows(response.y - response.offset, response.weights) if self.is_tied else np.zeros(f.size, dtype=bool)
        )
        telling = self._shows_density(response.y - f) & ~tied
        weights = response.weights * (telling | (not response.weights @ telling))
        own = point.diagonal / np.where(response.weights > 0, response.weights, 1.0)
        mean = weights @ own / weights.sum()
        n_bent = weights @ own / max(own.max(), 1e-300)
        drawn = mean + (own - mean) * telling * n_bent / (n_bent + _ROWS_IN_THE_BEND)
        return replace(point, diagonal=response.weights * np.where(tied, own, drawn))

    def dispersion(self, response: Response, f: Array, df: float) -> float:
        """From about the residuals that the rows would have if each were left out. The fit's own are too bunched."""
        point, n = self.information(response, f), response.n_observations
        slopes = self.point(response.y, f, np.ones(f.size)).gradient
        reach = df / max(point.diagonal.sum(), 1e-300) * response.weights / response.repeats * n / max(n - df, 1.0)
        return super().dispersion(response, f + reach * slopes, 0.0)

    def _shows_density(self, residuals: Array) -> Array:
        return np.ones(residuals.size, dtype=bool)

    def response_slope(self, response: Response, f: Array) -> Array:
        return response.at(f).diagonal

    def probe_scale(self, y: Array, f: Array) -> float:
        raise ValueError(f"ranGACV is not defined for family={self.name!r}. Use criterion='alo', 'gacv' or 'cv'.")

    def check_mean(self, mean: Array) -> None:
        raise ValueError(f"criterion='ckl' is not defined for family={self.name!r}. Use 'alo' or 'cv'.")

    def sample(self, rng: np.random.Generator, f: Array, weights: Array, residuals: Residuals) -> Array:
        return np.asarray(f + rng.choice(residuals.values, f.size, p=residuals.shares))
