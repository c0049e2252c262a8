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
"""Of the residuals' scale: a narrower bend holds too few rows to steer by, and counts as a kink."""


def steadied(response: Response, point: Point, f: Array, bend: float, n_columns: int) -> Point:
    """The loss around a fit of so many columns, with the curvature that new rows would show if the bend is narrow.

    Such a bend holds few rows but those that the fit passes through. The others' scale gives the density there.
    """
    sizes = np.sort(np.abs(response.y - f)[response.weights > 0])
    if bend >= NARROWEST * np.median(sizes) / ndtri(0.75):
        return point
    others = sizes[min(n_columns, int(np.count_nonzero(sizes <= bend))) :]
    scale = np.median(others) / ndtri(0.75) * np.sqrt(sizes.size / others.size)
    slope = np.abs(point.gradient).sum() / response.total
    return replace(cast(RowPoint, point), diagonal=response.weights * 2 * slope / (np.sqrt(2 * np.pi) * scale))


class LocationFamily(RowFamily):
    """`loss` is a smooth loss with a bend that holds enough rows to steer by. `exact_loss` is the declared one."""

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
        point = self.information(response, f)
        n = response.n_observations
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
