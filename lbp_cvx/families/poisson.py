"""Counts whose variance is their mean."""

from typing import Any

import numpy as np

from lbp_cvx.families.base import Residuals
from lbp_cvx.families.rowwise import LogLinkFamily, LossTerm
from lbp_solvers.arrays import Array


class Poisson(LogLinkFamily):
    name = "poisson"

    def terms(self, y: Any) -> list[LossTerm]:
        return [LossTerm("exp", linear=-y)]

    def sample(self, rng: np.random.Generator, f: Array, weights: Array, residuals: Residuals) -> Array:
        return np.asarray(rng.poisson(weights * self.mean(f)) / weights)
