"""Counts with variance ``mu + mu^2 / shape``."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from lbp_cvx.checks import positive
from lbp_cvx.families.base import Residuals
from lbp_cvx.families.rowwise import LogLinkFamily, LossTerm
from lbp_solvers.arrays import Array


@dataclass(frozen=True)
class NegativeBinomial(LogLinkFamily):
    name = "negative_binomial"
    nonneg_response = True
    shape: float = 1.0

    def __post_init__(self) -> None:
        positive("shape", self.shape)

    def terms(self, y: Any) -> list[LossTerm]:
        return [LossTerm("logistic", y + self.shape, shift=-np.log(self.shape), linear=-y)]

    def canonical_slope(self, f: Array) -> Array:
        return np.asarray(expit(np.log(self.shape) - f))

    def probe_scale(self, y: Array, f: Array) -> float:
        return min(1.0, self.shape)  # keeps y + shape positive

    def sample(self, rng: np.random.Generator, f: Array, weights: Array, residuals: Residuals) -> Array:
        return np.asarray(rng.negative_binomial(self.shape * weights, self.canonical_slope(f)) / weights)
