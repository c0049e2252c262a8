"""Counts whose variance is their mean."""

from typing import Any

import numpy as np

from lbp_cvx.families.base import Family, Residuals, Response, is_whole
from lbp_cvx.families.negative_binomial import NegativeBinomial
from lbp_cvx.families.rowwise import LogLinkFamily, LossTerm
from lbp_solvers.arrays import Array

_OVERDISPERSED = 2.0  # below it, Poisson's weights lose less than a second test costs


class Poisson(LogLinkFamily):
    name = "poisson"
    ratio = "rate_ratio"
    canonical = True

    def terms(self, y: Any) -> list[LossTerm]:
        return [LossTerm("exp", linear=-y)]

    def regrouped(self, response: Response) -> Response:
        """Rates with their exposures as weights become counts with an offset."""
        y = response.y
        weights = response.weights
        if not is_whole(y * weights) or (is_whole(y) and is_whole(weights)):
            return response
        return Response(self, (y * weights).round(), np.ones(y.size), response.offset + np.log(weights))

    def working_family(self, dispersion: float) -> Family | None:
        return NegativeBinomial() if dispersion > _OVERDISPERSED else None

    def sample(self, rng: np.random.Generator, f: Array, weights: Array, residuals: Residuals) -> Array:
        return np.asarray(rng.poisson(weights * self.mean(f)) / weights)
