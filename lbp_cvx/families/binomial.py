"""Yes/no outcomes, and proportions of them."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from scipy.special import expit, log_expit, logit

from lbp_cvx.families.base import Residuals, Response, clear_overdispersion, is_whole
from lbp_cvx.families.rowwise import ConeFamily, ExplicitFamily, LossTerm
from lbp_cvx.types import CriterionName
from lbp_solvers.arrays import Array
from lbp_solvers.losses.explicit import Derivatives

_SURE = 50.0  # log odds that stand for certainty


class Binomial(ConeFamily):
    """Proportions of events, with the numbers of trials as weights."""

    name = "binomial"
    criterion: ClassVar[CriterionName] = "gacv"
    ratio: ClassVar[str | None] = "odds_ratio"
    separates = True
    signed = False
    is_binary = True
    canonical = True

    def terms(self, y: Any) -> list[LossTerm]:
        return [LossTerm("logistic", linear=-y)]

    def mean(self, f: Array) -> Array:
        return np.asarray(expit(f))

    def log_probabilities(self, f: Array) -> Array:
        return np.asarray(log_expit(np.column_stack([-f, f])))

    def link(self, mean: Array) -> Array:
        return np.asarray(logit(mean).clip(-_SURE, _SURE))

    def regrouped(self, response: Response) -> Response:
        """Trials of one row may be more alike than those of different rows."""
        return response if is_whole(response.y) else replace(response, repeated=False)

    def working_dispersion(self, response: Response, f: Array, df: float) -> float:
        return clear_overdispersion(self.dispersion(response, f, df), response.n_observations - df)

    def optimism(self, y: Array, f: Array) -> Array:
        return y * self.mean(-f)  # the paper's y (y - mu), summed over a row's trials

    def units(self, y: Array, weights: Array) -> list[tuple[Array, Array]]:
        return [(np.ones(y.size), weights * y), (np.zeros(y.size), weights * (1 - y))]

    def check(self, y: Array) -> None:
        self._require(
            (y < 0) | (y > 1), y, "a proportion in [0, 1]", "Pass events / trials, with the trials as weights."
        )
        if not y.any() or (y == 1).all():
            raise ValueError(f"y has only one class: every row is {y[0]:g}. Both outcomes must occur.")

    def check_mean(self, mean: Array) -> None:
        if not 0 <= mean.min() <= mean.max() <= 1:
            raise ValueError("truth must be the true mean of y, a probability here, not the true logit.")

    def sample(self, rng: np.random.Generator, f: Array, weights: Array, residuals: Residuals) -> Array:
        trials = np.maximum(weights.round(), 1).astype(np.int64)
        return np.asarray(rng.binomial(trials, self.mean(f)) / trials)


class Bernoulli(Binomial):
    name = "bernoulli"

    def check(self, y: Array) -> None:
        self._require((y != 0) & (y != 1), y, "0 or 1", "Recode it, or use family='binomial' for proportions.")
        super().check(y)

    def dispersion(self, response: Response, f: Array, df: float) -> float:
        return 1.0  # a single yes or no has no variance but the one that its mean gives


class BinomialLink(ExplicitFamily, Binomial):
    """Proportions of events under another link than the logit."""

    criterion = "alo"
    canonical = False
    ratio: ClassVar[str | None] = None

    @abstractmethod
    def outcome_losses(self, f: Array) -> tuple[Derivatives, Derivatives]:
        """The negative log probability of no event, and that of an event, each with its first two derivatives."""

    def rows(self, y: Array, f: Array) -> Derivatives:
        pairs = zip(*self.outcome_losses(f), strict=True)
        value, gradient, curvature = ((1 - y) * no + y * yes for no, yes in pairs)
        return value, gradient, curvature

    def log_probabilities(self, f: Array) -> Array:
        return -np.column_stack([value for value, _, _ in self.outcome_losses(f)])

    def mean(self, f: Array) -> Array:
        return np.asarray(np.exp(-self.outcome_losses(f)[1][0]))

    def canonical_slope(self, f: Array) -> Array:
        no, yes = self.outcome_losses(f)
        return np.asarray(no[1] - yes[1])

    def probe_scale(self, y: Array, f: Array) -> float:
        raise ValueError(
            f"ranGACV is not defined for family={self.name!r}, whose loss is not convex once y leaves [0, 1]. "
            "Use criterion='alo', 'gacv' or 'cv'."
        )

    def optimism(self, y: Array, f: Array) -> Array:
        return np.asarray(y * np.exp(-self.outcome_losses(f)[0][0]) * self.canonical_slope(f) ** 2)

    def dispersion(self, response: Response, f: Array, df: float) -> float:
        return 1.0 if is_whole(response.y) else super().dispersion(response, f, df)
