"""Any numbers, by least squares."""

from typing import Any

import numpy as np

from lbp_cvx.families.base import Residuals
from lbp_cvx.families.rowwise import ConeFamily, LossTerm
from lbp_solvers.arrays import Array


class Gaussian(ConeFamily):
    name = "gaussian"
    estimates_scale = canonical = True

    def terms(self, y: Any) -> list[LossTerm]:
        return [LossTerm("square", 0.5, shift=-y)]

    def probe_scale(self, y: Array, f: Array) -> float:
        return 2 * float(np.std(y - f)) or 1.0

    def sample(self, rng: np.random.Generator, f: Array, weights: Array, residuals: Residuals) -> Array:
        return np.asarray(rng.normal(f, np.sqrt(residuals.shares @ residuals.values**2 / weights)))
