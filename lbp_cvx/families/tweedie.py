"""Amounts that may be zero, with variance ``phi mu^power``: a Poisson number of gamma jumps."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from lbp_cvx.families.base import Residuals
from lbp_cvx.families.rowwise import LogLinkFamily, LossTerm
from lbp_solvers.arrays import Array


@dataclass(frozen=True)
class Tweedie(LogLinkFamily):
    name = "tweedie"
    nonneg_response = estimates_scale = True
    power: float = 1.5

    def __post_init__(self) -> None:
        if not isinstance(self.power, Real) or not 1 < self.power < 2:
            raise ValueError(
                f"power must lie between 1 and 2, not {self.power!r}. For those ends, use family='poisson' or 'gamma'."
            )

    def terms(self, y: Any) -> list[LossTerm]:
        p = self.power
        return [LossTerm("exp", y / (p - 1), scale=1 - p), LossTerm("exp", 1 / (2 - p), scale=2 - p)]

    def canonical_slope(self, f: Array) -> Array:
        return self.mean((1 - self.power) * f)

    def probe_scale(self, y: Array, f: Array) -> Array:
        return self.mean(f) * min(1.0, (2 - self.power) / (self.power - 1))  # keeps a zero's loss curved upward

    def sample(self, rng: np.random.Generator, f: Array, weights: Array, residuals: Residuals) -> Array:
        p = self.power
        mean = self.mean(f)
        phi = residuals.shares @ residuals.values**2 / (weights @ mean**p / weights.sum()) / weights
        jumps = rng.poisson(mean ** (2 - p) / (phi * (2 - p)))
        return np.asarray(rng.gamma(jumps * (2 - p) / (p - 1), phi * (p - 1) * mean ** (p - 1)))
