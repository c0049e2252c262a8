"""Yes/no outcomes and proportions under the complementary log-log link: an event under the hazard ``e^f``."""

import numpy as np

from lbp_cvx.families.binomial import BinomialLink
from lbp_solvers.arrays import Array
from lbp_solvers.losses.explicit import Derivatives

_LARGEST = 300.0  # of the predictor: a line search rejects such a point, and the cap only keeps it finite


class CLogLog(BinomialLink):
    name = "cloglog"
    ratio = "hazard_ratio"

    def outcome_losses(self, f: Array) -> tuple[Derivatives, Derivatives]:
        hazard = np.exp(np.clip(f, -_LARGEST, _LARGEST))
        chance = -np.expm1(-hazard)
        slope = hazard * np.exp(-hazard) / chance
        return (hazard, hazard, hazard), (-np.log(chance), -slope, (slope * (hazard / chance - 1)).clip(0))

    def link(self, mean: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(-np.log1p(-mean)).clip(-50, 4))
