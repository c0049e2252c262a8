"""Families whose loss is a function of the residual that grows only linearly, so that it needs the residuals' scale."""

from abc import abstractmethod
from dataclasses import replace
from typing import Self, cast

import cvxpy as cp
import numpy as np
from scipy.special import ndtri

from lbp_cvx.families.base import Residuals, Response
from lbp_cvx.families.rowwise import ConeFamily, RowFamily
from lbp_cvx.families.scale import residual_scale, tied_rows
from lbp_solvers.arrays import Array
from lbp_solvers.losses.base import Point
from lbp_solvers.losses.rowwise import RowPoint

# With this many rows in the loss's bend, a row's own curvature counts as much as the mean one. Fewer lose held-out
# accuracy at the 90th percentile of 200 simulated rows.
_ROWS_IN_THE_BEND = 150.0

NARROWEST = 0.25
"""Of the residuals' scale: a narrower bend holds too few rows to estimate the curvature, and counts as a kink."""


def steadied(response: Response, point: Point, f: Array, bend: float, n_columns: int) -> Point:
    """``point``, with the curvature that new rows would show if the loss's ``bend`` is narrow.

    Such a bend holds hardly any rows but those that the fit passes through, at most ``n_columns``. So the density of
    the residuals at zero is estimated from the scale of the others, as if they were normal.
    """
    sizes = np.sort(np.abs(response.y - f)[response.weights > 0])
    if bend >= NARROWEST * np.median(sizes) / ndtri(0.75):
        return point
    others = sizes[min(n_columns, int(np.count_nonzero(sizes <= bend))) :]
    scale = np.median(others) / ndtri(0.75) * np.sqrt(sizes.size / others.size)
    slope = np.abs(point.gradient).sum() / response.total
    return replace(cast(RowPoint, point), diagonal=response.weights * 2 * slope / (np.sqrt(2 * np.pi) * scale))


class LocationFamily(RowFamily):
    """`loss` is a smooth loss with a bend that holds enough rows for a curvature. `exact_loss` is the declared one."""

    estimates_scale = True
    merges_rows = is_likelihood = False

    @abstractmethod
    def with_scale(self, scale: float, n_rows: float) -> Self:
        """The family for residuals with this robust standard deviation."""

    def held_out(self, response: Response, f: Array, rows: Array) -> float:
        held = replace(response, weights=response.weights * rows)
        return self.exact_loss(held).at(f - response.offset).value / response.total

    def scaled(self, response: Response, values: Array, categorical: list[bool]) -> Response:
        scale = residual_scale(values, categorical, response.y - response.offset, response.weights)
        return replace(response, family=self.with_scale(scale, response.total))

    def optimism(self, y: Array, f: Array) -> Array:
        return self.point(y, f, np.ones(y.size)).gradient ** 2

    def information(self, response: Response, f: Array) -> Point:
        """The loss around ``f``, with each row's curvature shrunk toward the mean one.

        The observed curvature follows noise that varies, but may be zero. Tied rows keep theirs, which is no guide to
        the density elsewhere.
        """
        point = self.point(response.y, f, response.weights)
        tied = np.zeros(f.size, dtype=bool)
        if self.is_tied:
            tied = tied_rows(response.y - response.offset, response.weights)
        informative = self._shows_density(response.y - f) & ~tied
        weights = response.weights * informative if response.weights @ informative else response.weights
        observed = point.diagonal / np.where(response.weights > 0, response.weights, 1.0)
        mean = weights @ observed / weights.sum()
        n_in_bend = weights @ observed / max(observed.max(), 1e-300)
        shrunk = mean + (observed - mean) * informative * n_in_bend / (n_in_bend + _ROWS_IN_THE_BEND)
        return replace(point, diagonal=response.weights * np.where(tied, observed, shrunk))

    def dispersion(self, response: Response, f: Array, df: float) -> float:
        """From approximate leave-one-out residuals, because the fit's residuals crowd around zero."""
        point = self.information(response, f)
        n = response.n_observations
        slopes = self.point(response.y, f, np.ones(f.size)).gradient
        step_length = (
            df / max(point.diagonal.sum(), 1e-300) * response.weights / response.repeats * n / max(n - df, 1.0)
        )
        return super().dispersion(response, f + step_length * slopes, 0.0)

    def _shows_density(self, residuals: Array) -> Array:
        return np.ones(residuals.size, dtype=bool)

    def response_slope(self, response: Response, f: Array) -> Array:
        return response.at(f).diagonal

    def probe_scale(self, y: Array, f: Array) -> float:
        raise ValueError(f"ranGACV is not defined for family={self.name!r}. Use criterion='alo', 'gacv' or 'cv'.")

    def check_mean(self, mean: Array) -> None:
        raise ValueError(f"criterion='ckl' is not defined for family={self.name!r}. Use 'alo' or 'cv'.")


class ConeLocationFamily(LocationFamily, ConeFamily):
    """`terms` is the smooth loss, and `cones` the declared one."""

    declare = RowFamily.declare

    @abstractmethod
    def cones(self, residuals: cp.Expression) -> cp.Expression:
        """The exact loss of each residual, for CVXPY."""

    def expression(self, y: cp.Expression, f: cp.Expression) -> cp.Expression:
        return self.cones(y - f)

    def least_loss(self, response: Response) -> float:
        return 0.0

    def sample(self, rng: np.random.Generator, f: Array, weights: Array, residuals: Residuals) -> Array:
        return np.asarray(f + rng.choice(residuals.values, f.size, p=residuals.shares))
