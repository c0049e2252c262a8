"""Counts with variance ``mu + mu^2 / shape``."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import expit, gammaln

from lbp_cvx.checks import positive
from lbp_cvx.families.base import Residuals, Response
from lbp_cvx.families.rowwise import LogLinkFamily, LossTerm
from lbp_solvers.arrays import Array

_SHAPES = (1e-3, 1e4)  # the largest stands for the Poisson
_MOST_ROWS = 50_000


@dataclass(frozen=True)
class NegativeBinomial(LogLinkFamily):
    name = "negative_binomial"
    ratio = "rate_ratio"
    nonneg_response = True
    shape: float = 1.0

    def __post_init__(self) -> None:
        positive("shape", self.shape)

    def terms(self, y: Any) -> list[LossTerm]:
        return [LossTerm("logistic", y + self.shape, shift=-np.log(self.shape), linear=-y)]

    def canonical_slope(self, f: Array) -> Array:
        return np.asarray(expit(np.log(self.shape) - f))

    def with_shape(self, response: Response, f: Array, df: float) -> "NegativeBinomial":
        """Maximum likelihood, with Cox and Reid's allowance for the degrees of freedom that the fit used."""
        rows = slice(None, None, 1 + f.size // _MOST_ROWS)
        y = response.y[rows]
        mean = self.mean(f[rows])
        weights = response.weights[rows]

        def loss(log_shape: float) -> float:
            k = np.exp(log_shape)
            excess = np.log1p(mean / k)
            likelihood = gammaln(y + k) - gammaln(k) - y * log_shape - (y + k) * excess
            return -float(np.average(likelihood + df / (2 * response.total) * excess, weights=weights))

        found = minimize_scalar(loss, bounds=np.log(_SHAPES), method="bounded", options={"xatol": 1e-3})
        return NegativeBinomial(float(np.exp(found.x)))

    def probe_scale(self, y: Array, f: Array) -> float:
        return min(1.0, self.shape)  # keeps y + shape positive

    def sample(self, rng: np.random.Generator, f: Array, weights: Array, residuals: Residuals) -> Array:
        return np.asarray(rng.negative_binomial(self.shape * weights, self.canonical_slope(f)) / weights)
