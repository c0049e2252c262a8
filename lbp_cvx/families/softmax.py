"""Families in which each row falls in one of several cells."""

from abc import abstractmethod
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.special import expit, xlogy

from lbp_cvx.families.base import Family, Residuals, Response
from lbp_cvx.plugin.internals import KnownLoss, LossRule
from lbp_solvers.arrays import Array
from lbp_solvers.losses.softmax import SoftmaxLoss, chances


class SoftmaxFamily(Family):
    """A row's ``y`` is the row of `cells` that it fell in, and a cell's log odds are that row times the predictors."""

    ratio = "odds_ratio"
    separates = True
    home = "LBPClassifier, COSSOClassifier or LPSClassifier"

    @abstractmethod
    def cells(self, n_predictors: int) -> Array:
        """Zeros and ones, with a row for each cell and a column for each predictor."""

    def probabilities(self, f: Array) -> Array:
        """The probability of each cell, from ``f`` with a column for each predictor."""
        return np.ascontiguousarray(chances(self.cells(f.shape[1]), f)[0].T)

    def mean(self, f: Array) -> Array:
        return self.probabilities(f) @ self.cells(f.shape[1])

    def linked(self, draws: Array) -> Array:
        """The logit of each mean, and its changes by the delta method."""
        cells = self.cells(draws.shape[1])
        probabilities = self.probabilities(draws[..., 0])[:, None, :] + 1e-300
        with_event = probabilities * cells.T
        without_event = probabilities * (1 - cells.T)
        yes = with_event.sum(axis=2, keepdims=True)
        no = without_event.sum(axis=2, keepdims=True)
        jacobian = with_event @ cells / yes - without_event @ cells / no
        return np.concatenate([np.log(yes / no), jacobian @ draws[..., 1:]], axis=2)

    def unlinked(self, values: Array) -> Array:
        return np.asarray(expit(values))

    def shares(self, y: Array) -> Array:
        """The probabilities of the cells at which each row's mean is ``y``."""
        cells = self.cells(y.shape[1])
        extended = np.column_stack([cells, np.ones(len(cells))])
        return np.asarray(np.column_stack([y, np.ones(len(y))]) @ np.linalg.pinv(extended)).round(12)

    def _response(self, shares: Array, weights: Array, offset: Array | None, n_predictors: int) -> Response:
        if offset is not None:
            raise ValueError(
                f"family={self.name!r} has several linear predictors, so it takes no offset. Leave it out."
            )
        y = shares @ self.cells(n_predictors)
        return Response(self, y, weights, np.zeros(y.size))

    def check_mean(self, mean: Array) -> None:
        if self.shares(mean).min() < 0:
            raise ValueError("truth must be the true mean of y, probabilities here, not the true linear predictors.")

    def declare(self, response: Response, y: cp.Parameter, f: cp.Expression) -> cp.Expression:
        parts = self.cells(response.n_predictors), response.weights / response.total
        return KnownLoss(f, y, LossRule(self.name, partial(_fast, *parts), partial(_cones, *parts), (cp.exp, cp.abs)))

    def loss(self, response: Response) -> SoftmaxLoss:
        return SoftmaxLoss(self.cells(response.n_predictors), response.y, response.weights, response.offset)

    def least_loss(self, response: Response) -> float:
        shares = self.shares(response.y).clip(0)
        return float(-response.weights @ xlogy(shares, shares).sum(axis=1))

    def strata(self, response: Response) -> Array:
        """Each row's cell, numbered by its first row, so that the folds do not depend on the cells' names."""
        _, firsts, cells = np.unique(self.shares(response.y).argmax(axis=1), return_index=True, return_inverse=True)
        return np.asarray(firsts[cells])

    def sample(self, rng: np.random.Generator, f: Array, weights: Array, residuals: Residuals) -> Array:
        trials = np.maximum(weights.round(), 1).astype(np.int64)
        probabilities = self.probabilities(f)
        shares = self.shares(residuals.response.y)
        order = np.lexsort((shares.argmax(axis=0), (residuals.shares @ shares).round(9)))  # whatever their names
        counts = rng.multinomial(trials, probabilities[:, order])
        return np.asarray(counts @ self.cells(f.shape[1])[order] / trials[:, None])


def _fast(cells: Array, weights: Array, y: Array, offset: Array, factor: float) -> SoftmaxLoss:
    return SoftmaxLoss(cells, y, factor * weights, offset)


def _cones(cells: Array, weights: Array, f: cp.Expression, y: cp.Expression) -> tuple[cp.Expression, list[Any]]:
    rows = np.flatnonzero(weights)
    table = cp.reshape(f, y.shape, order="C")
    observed = cp.sum(cp.multiply(cp.multiply(np.outer(weights, np.ones(y.shape[1])), y), table))
    return weights[rows] @ cp.log_sum_exp(table[rows] @ cells.T, axis=1) - observed, []
