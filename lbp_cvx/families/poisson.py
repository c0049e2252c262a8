"""Counts whose variance is their mean."""

from typing import Any

import numpy as np

from lbp_cvx.families.base import Residuals, Response, is_whole
from lbp_cvx.families.rowwise import LogLinkFamily, LossTerm
from lbp_solvers.arrays import Array


class Poisson(LogLinkFamily):
    name = "poisson"
    ratio = "rate_ratio"
    canonical = True

    def terms(self, y: Any) -> list[LossTerm]:
        return [LossTerm("exp", linear=-y)]

    def regrouped(self, response: Response) -> Response:
        """Rates with their exposures as weights become counts with an offset."""
        y, weights = response.y, response.weights
        if not is_whole(y * weights) or (is_whole(y) and is_whole(weights)):
            return response
        return Response(self, (y * weights).round(), np.ones(y.size), response.offset + np.log(weights))

    def sample(self, rng: np.random.Generator, f: Array, weights: Array, residuals: Residuals) -> Array:
        return np.asarray(rng.poisson(weights * self.mean(f)) / weights)
