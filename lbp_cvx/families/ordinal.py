"""Ordered classes under proportional odds: ``P(y <= k) = expit(threshold_k - f)``.

The loss takes the best thresholds for each predictor, as Cox's takes the best baseline. So a model has one predictor
and no intercept, and its curvature allows for the thresholds' being estimated.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import cvxpy as cp
import numpy as np
from scipy.special import expit, log_expit, logit

from lbp_cvx.families.base import Family, Residuals, Response
from lbp_cvx.families.labels import one_column, scale_of
from lbp_cvx.plugin.internals import KnownLoss, LossRule
from lbp_solvers.arrays import Array, inverse_root, norm
from lbp_solvers.designs.blocks import Block
from lbp_solvers.losses.rowwise import RowPoint

_MOST_STEPS = 100  # of Newton's method for the thresholds
_SETTLED = 1e-22  # the Newton decrement, for each row, at which it stops


class Ordinal(Family):
    """``y`` becomes each class's position, from the lowest."""

    name = "ordinal"
    fixes_variance = True
    ratio = "odds_ratio"
    home = "LBPClassifier, COSSOClassifier or LPSClassifier"
    separates = True
    has_intercept = merges_rows = False

    def read(self, y: Any, weights: Array, offset: Array | None) -> Response:
        return super().read(scale_of(y, one_column(y, weights.size))[2], weights, offset)

    def loss(self, response: Response) -> "OrdinalLoss":
        return OrdinalLoss(response.y, response.weights, response.offset)

    def declare(self, response: Response, y: cp.Parameter, f: cp.Expression) -> cp.Expression:
        shares = response.weights / response.total
        rule = LossRule(
            self.name,
            lambda codes, offset, factor: OrdinalLoss(codes, factor * shares, offset),
            partial(_cones, shares, int(response.y.max()) + 1),
            (cp.exp, cp.abs),
        )
        return KnownLoss(f, y, rule)

    def thresholds(self, response: Response, f: Array) -> Array:
        return cast(OrdinalPoint, response.at(f)).thresholds

    def threshold_draws(self, response: Response, f: Array, gains: Callable[[Array], Array]) -> Array:
        """A row for each threshold: a mean and draws that go with the predictor's, and then its own independent draws.

        ``gains(matrix)`` sums the predictor's mean less ``f``, and its draws, over the rows with each column's weights.
        """
        point = cast(OrdinalPoint, response.at(f))
        shared = -point.root @ gains(point.coupling)
        shared[:, 0] += point.thresholds
        if response.has_known_variance:
            return np.hstack([shared, point.root])
        scores = response.independent(point.scores)
        sizes, axes = np.linalg.eigh(scores.T @ scores)
        return np.hstack([shared, point.root @ axes * np.sqrt(sizes.clip(0))])

    def class_logs(self, f: Array, thresholds: Array) -> Array:
        """The log probability of each class, from the lowest."""
        edges = _edges(thresholds)
        f = f[:, None]
        return np.asarray(log_expit(edges[1:] - f) + log_expit(f - edges[:-1]) + np.log(-np.expm1(-np.diff(edges))))

    def sample(self, rng: np.random.Generator, f: Array, weights: Array, residuals: Residuals) -> Array:
        return 1.0 * self.thresholds(residuals.response, f).searchsorted(rng.logistic(f))

    def response_slope(self, response: Response, f: Array) -> Array:
        return np.full(f.size, np.nan)  # a class is no number

    def check_mean(self, mean: Array) -> None:
        raise ValueError("criterion='ckl' needs the true mean of y, which ordered classes do not have. Use 'cv'.")


def _edges(thresholds: Array) -> Array:
    """Class ``k`` lies between entries ``k`` and ``k + 1``."""
    return np.concatenate([[-np.inf], thresholds, [np.inf]])


@dataclass
class OrdinalPoint:
    """``rows`` is the loss at fixed thresholds, and ``scores`` has each row's gradient in those.

    In coordinates in which the thresholds' curvature is the identity, ``coupling`` is the mixed second derivative.
    ``root`` leads from those coordinates to the thresholds.
    """

    rows: RowPoint
    thresholds: Array
    scores: Array
    coupling: Array
    root: Array

    def __post_init__(self) -> None:
        self.value = self.rows.value
        self.gradient = self.rows.gradient
        self.magnitude = self.rows.magnitude
        self.diagonal = self.rows.diagonal

    def _coupled(self, block: Block) -> Array:
        return np.array([block.correlate(np.ascontiguousarray(column)) for column in self.coupling.T])

    def curvature(self, block: Block, *, exact: bool = True) -> Array:
        coupled = self._coupled(block)
        return np.asarray(self.rows.curvature(block) - coupled.T @ coupled)

    def apply(self, columns: Array) -> Array:
        return np.asarray(self.rows.apply(columns) - self.coupling @ (self.coupling.T @ columns))

    def influence(self, block: Block) -> Array:
        return np.asarray(self.rows.influence(block) - self.scores @ self._coupled(block))


class OrdinalLoss:
    """The summed loss at the best thresholds, which `at` finds by Newton's method.

    A row's loss is ``softplus(f - upper) + softplus(lower - f) - log(1 - e^(lower - upper))``, where ``lower`` and
    ``upper`` are the thresholds of its class.
    """

    def __init__(self, y: Array, weights: Array, offset: Array) -> None:
        present = np.unique(y[weights > 0])
        self._codes = present.searchsorted(y).clip(max=present.size - 1)
        self._weights = weights
        self._offset = offset
        self._counts = np.bincount(self._codes, weights)
        self._upper, self._lower = (np.eye(present.size, present.size - 1, -k)[self._codes] for k in (0, 1))

    def _value(self, f: Array, thresholds: Array) -> float:
        if (np.diff(thresholds) <= 0).any():
            return np.inf
        edges = _edges(thresholds)
        logs = log_expit(edges[1:][self._codes] - f) + log_expit(f - edges[self._codes])
        return -float(self._weights @ logs + self._counts @ np.log(-np.expm1(-np.diff(edges))))

    def _point(self, f: Array, thresholds: Array, value: float) -> tuple[OrdinalPoint, Array]:
        """The expansion at these thresholds, and Newton's step for them."""
        edges = _edges(thresholds)
        weights = self._weights
        above = expit(f - edges[1:][self._codes])
        below = expit(edges[self._codes] - f)
        curvatures = [weights * np.maximum(chance * (1 - chance), 1e-13) for chance in (above, below)]
        odds = np.exp(-np.diff(edges)) / -np.expm1(-np.diff(edges))
        gap_slopes = odds[self._codes]
        gaps = np.diff(np.eye(thresholds.size), axis=0)
        scores = (
            self._lower * (weights * (below + gap_slopes))[:, None]
            - self._upper * (weights * (above + gap_slopes))[:, None]
        )
        coupling = -self._upper * curvatures[0][:, None] - self._lower * curvatures[1][:, None]
        hessian = gaps.T * (self._counts * odds * (1 + odds))[1:-1] @ gaps - np.diag(coupling.sum(axis=0))
        root = inverse_root(hessian)
        rows = RowPoint(value, weights * (above - below), norm(weights), -coupling.sum(axis=1))
        point = OrdinalPoint(rows, thresholds, scores @ root, coupling @ root, root)
        return point, -root @ point.scores.sum(axis=0)

    def at(self, predictor: Array) -> OrdinalPoint:
        f = predictor + self._offset
        total = self._counts.sum()
        mean = self._weights @ f / total
        spread = np.sqrt(1 + self._weights @ (f - mean) ** 2 / total * 3 / np.pi**2)
        thresholds = mean + spread * logit(np.cumsum(self._counts)[:-1] / total)
        value = self._value(f, thresholds)
        for _ in range(_MOST_STEPS):
            point, step = self._point(f, thresholds, value)
            if np.sum(point.scores.sum(axis=0) ** 2) <= _SETTLED * total:
                break
            while (trial := self._value(f, thresholds + step)) > value * (1 + 1e-14):
                step /= 2
            thresholds = thresholds + step
            value = trial
        return point


def _cones(shares: Array, n_classes: int, f: cp.Expression, y: cp.Expression) -> tuple[cp.Expression, list[Any]]:
    """Each row has a term for every threshold, weighted by whether it is that of the row's class."""
    thresholds = cp.Variable(n_classes - 1)
    n_rows = shares.size
    of_class = [cp.CallbackParam(partial(_weights_of, shares, y, k), (n_rows,), nonneg=True) for k in range(n_classes)]
    parts = [of_class[k] @ cp.logistic(f - thresholds[k]) for k in range(n_classes - 1)]
    parts += [of_class[k + 1] @ cp.logistic(thresholds[k] - f) for k in range(n_classes - 1)]
    gaps = (cp.log(1 - cp.exp(thresholds[k - 1] - thresholds[k])) for k in range(1, n_classes - 1))
    return sum(parts) - sum(cp.sum(weights) * gap for weights, gap in zip(of_class[1:], gaps, strict=False)), []


def _weights_of(shares: Array, y: cp.Expression, code: int) -> Array:
    return np.asarray(shares * (y.value == code))
