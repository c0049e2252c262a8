"""Yes/no outcomes and proportions, whose chance is the normal distribution function of the predictor."""

import numpy as np
from scipy.special import log_ndtr, ndtri

from lbp_cvx.families.binomial import BinomialLink
from lbp_solvers.arrays import Array
from lbp_solvers.losses.explicit import Derivatives


class Probit(BinomialLink):
    name = "probit"

    def outcome_losses(self, f: Array) -> tuple[Derivatives, Derivatives]:
        return _outcome_loss(-1.0, f), _outcome_loss(1.0, f)

    def link(self, mean: Array) -> Array:
        return np.asarray(ndtri(mean).clip(-10, 10))


def _outcome_loss(sign: float, f: Array) -> Derivatives:
    """``-log Phi(sign * f)`` and its first two derivatives, by the inverse Mills ratio."""
    z = sign * f
    value = -log_ndtr(z)
    mills = np.exp(value - z**2 / 2) / np.sqrt(2 * np.pi)
    return value, -sign * mills, (mills * (z + mills)).clip(0, 1)
