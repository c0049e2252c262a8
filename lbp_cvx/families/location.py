"""Families whose loss is a function of the residual that grows only linearly, so that it needs the residuals' scale."""

from abc import abstractmethod
from dataclasses import replace
from typing import Self

import numpy as np

from lbp_cvx.dictionaries.table import Table
from lbp_cvx.families.base import Residuals, Response
from lbp_cvx.families.rowwise import RowFamily
from lbp_cvx.families.scale import residual_scale
from lbp_solvers.arrays import Array
from lbp_solvers.losses.base import Point


class LocationFamily(RowFamily):
    estimates_scale = True
    merges_rows = False

    @abstractmethod
    def with_scale(self, scale: float, n_rows: float) -> Self:
        """The family for residuals with this robust standard deviation."""

    def scaled(self, response: Response, table: Table) -> Response:
        categorical = [column.levels is not None for column in table.columns]
        scale = residual_scale(table.values, categorical, response.y - response.offset, response.weights)
        return replace(response, family=self.with_scale(scale, response.total))

    def optimism(self, y: Array, f: Array) -> Array:
        return self.point(y, f, np.ones(y.size)).gradient ** 2

    def information(self, response: Response, f: Array) -> Point:
        """Every row is expected to have the mean curvature."""
        point = self.point(response.y, f, response.weights)
        return replace(point, diagonal=response.weights * point.diagonal.sum() / response.total)

    def response_slope(self, response: Response, f: Array) -> Array:
        return response.at(f).diagonal

    def probe_scale(self, y: Array, f: Array) -> float:
        raise ValueError(f"ranGACV is not defined for family={self.name!r}. Use criterion='alo', 'gacv' or 'cv'.")

    def check_mean(self, mean: Array) -> None:
        raise ValueError(f"criterion='ckl' is not defined for family={self.name!r}. Use 'alo' or 'cv'.")

    def least_loss(self, response: Response) -> float:
        return response.at(response.y).value

    def sample(self, rng: np.random.Generator, f: Array, weights: Array, residuals: Residuals) -> Array:
        return np.asarray(f + rng.choice(residuals.values, f.size, p=residuals.shares))
