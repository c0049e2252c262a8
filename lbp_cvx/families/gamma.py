"""Positive numbers with variance ``mu^2 / shape``."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lbp_cvx.checks import positive
from lbp_cvx.families.base import Residuals
from lbp_cvx.families.rowwise import LogLinkFamily, LossTerm
from lbp_solvers.arrays import Array


@dataclass(frozen=True)
class Gamma(LogLinkFamily):
    name = "gamma"
    criterion = group_criterion = "gacv"  # every row carries the same information, and "alo" chases the heavy tail
    nonneg_response = estimates_scale = True
    shape: float = 1.0

    def __post_init__(self) -> None:
        positive("shape", self.shape)

    def terms(self, y: Any) -> list[LossTerm]:
        return [LossTerm("exp", self.shape * y, scale=-1.0, linear=self.shape)]

    def canonical_slope(self, f: Array) -> Array:
        return self.shape * self.mean(-f)

    def probe_scale(self, y: Array, f: Array) -> Array:
        return y

    def check(self, y: Array) -> None:
        self._require(y <= 0, y, "positive", "Use family='tweedie' or 'gaussian' for a response with zeros.")

    def sample(self, rng: np.random.Generator, f: Array, weights: Array, residuals: Residuals) -> Array:
        shape = self.shape * weights
        return np.asarray(rng.gamma(shape, self.mean(f) / shape))
