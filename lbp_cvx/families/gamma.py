"""Positive numbers with variance ``mu^2 / shape``."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import digamma

from lbp_cvx.checks import positive
from lbp_cvx.families.base import Residuals, Response
from lbp_cvx.families.rowwise import LogLinkFamily, LossTerm
from lbp_solvers.arrays import Array

_LARGEST_SHAPE = 1e8


@dataclass(frozen=True)
class Gamma(LogLinkFamily):
    name = "gamma"
    criterion = group_criterion = "gacv"  # every row carries the same information, and "alo" chases the heavy tail
    nonneg_response = True
    shape: float = 1.0

    def __post_init__(self) -> None:
        positive("shape", self.shape)

    def terms(self, y: Any) -> list[LossTerm]:
        return [LossTerm("exp", self.shape * y, scale=-1.0, linear=self.shape)]

    def canonical_slope(self, f: Array) -> Array:
        return self.shape * self.mean(-f)

    def reported_dispersion(self, response: Response, f: Array, df: float) -> float:
        return self.dispersion(response, f, df) / self.shape

    def with_shape(self, response: Response, f: Array, df: float) -> "Gamma":
        """Maximum likelihood, with the deviance raised for the degrees of freedom that the fit used."""
        gaps = np.log(response.y) - f
        n = response.n_observations
        deviance = np.average(np.expm1(gaps) - gaps, weights=response.weights) * n / max(n - df, 1.0)
        deviance = np.clip(deviance, 1 / _LARGEST_SHAPE, _LARGEST_SHAPE)
        return _Estimated(float(brentq(lambda k: np.log(k) - digamma(k) - deviance, 0.4 / deviance, 1.1 / deviance)))

    def probe_scale(self, y: Array, f: Array) -> Array:
        return y

    def check(self, y: Array) -> None:
        self._require(y <= 0, y, "positive", "Use family='tweedie' or 'gaussian' for a response with zeros.")

    def sample(self, rng: np.random.Generator, f: Array, weights: Array, residuals: Residuals) -> Array:
        shape = self.shape * weights
        return np.asarray(rng.gamma(shape, self.mean(f) / shape))


class _Estimated(Gamma):
    """A shape that was given is trusted unless the data are clearly noisier. One that was estimated is not."""

    estimates_scale = True
