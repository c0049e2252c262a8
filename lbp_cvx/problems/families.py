"""Response families. Each states its loss once, for CVXPY and for NumPy alike."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import cvxpy as cp
import numpy as np
from scipy.special import expit, logit

from lbp_cvx.checks import one_of, positive
from lbp_cvx.plugin.terms import ATOMS
from lbp_solvers.arrays import Array
from lbp_solvers.losses import Kind, RowLoss, RowPoint


class Form(NamedTuple):
    """A row's loss: ``weight * kind(sign * f + shift) + linear * f``."""

    kind: Kind
    weight: Any = 1.0
    sign: float = 1.0
    shift: Any = None
    linear: Any = None


class Noise(NamedTuple):
    """Residuals, and each one's share of the weight."""

    residuals: Array
    shares: Array


class Family(ABC):
    """A loss of the response ``y`` and the linear predictor ``f``. Weights count as repeats of a row."""

    name: ClassVar[str]
    nonneg_response: ClassVar[bool] = False
    """Whether the loss is convex only for a nonnegative response."""
    criterion: ClassVar[str] = "alo"
    """The default score. GACV averages the leverages, which on skewed columns or counts differ too much."""

    @abstractmethod
    def declare(self, y: cp.Expression, f: cp.Expression, weights: Array) -> cp.Expression:
        """The weighted sum of the rows' losses."""

    @abstractmethod
    def point(self, y: Array, f: Array, weights: Array) -> RowPoint:
        """The same sum, with its derivatives."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, f: Array, weights: Array, noise: Noise) -> Array:
        """Means of ``weights > 0`` draws at ``f``. ``noise`` is the fit's, for a family that does not fix it."""

    def value(self, y: Array, f: Array, weights: Array) -> float:
        return self.point(y, f, weights).value

    def price(self, y: Array, f: Array, weights: Array) -> float:
        """What fitting one idle degree of freedom adds to a score: the dispersion over the number of rows."""
        point = self.point(y, f, np.ones(y.size))
        return float(weights @ point.gradient**2 / max(weights @ point.diagonal, 1e-300) / weights.sum())

    def mean(self, f: Array) -> Array:
        return f

    def link(self, mean: float) -> float:
        return mean

    def check(self, y: Array) -> None:  # noqa: B027
        """Refuse a response that this family cannot fit."""

    def check_offset(self, offset: Array) -> None:  # noqa: B027
        """Refuse an offset that cannot be on the scale of the linear predictor."""

    def _require(self, wrong: Array, y: Array, needed: str, remedy: str) -> None:
        if wrong.any():
            raise ValueError(
                f"family={self.name!r} needs y to be {needed}, but {wrong.sum()} rows are outside that range, "
                f"such as {y[wrong][0]:g}. {remedy}"
            )


class Known(Family):
    """An exponential family, whose loss the fast solver knows."""

    @abstractmethod
    def form(self, y: Any) -> Form:
        """The negative log likelihood of a row, less what does not depend on ``f``."""

    def canonical_slope(self, f: Array) -> Array:
        """Derivative of the canonical parameter with respect to ``f``."""
        return np.ones(f.size)

    def optimism(self, y: Array, f: Array) -> Array:
        """What a row adds to the numerator of ACV and GACV."""
        return ((y - self.mean(f)) * self.canonical_slope(f)) ** 2

    def probe_scale(self, y: Array, f: Array) -> Array | float:
        """The unit of ranGACV's perturbation."""
        return 1.0

    def declare(self, y: cp.Expression, f: cp.Expression, weights: Array) -> cp.Expression:
        if not weights.all():  # a cone with no cost would leave conic solvers without a unique point
            rows = np.flatnonzero(weights)
            y, f, weights = y[rows], f[rows], weights[rows]
        form = self.form(y)
        argument = f if form.sign == 1 else -f
        curved = ATOMS[form.kind](argument if form.shift is None else argument + form.shift)
        loss = (weights * form.weight if np.isscalar(form.weight) else cp.multiply(weights, form.weight)) @ curved
        return loss if form.linear is None else loss + cp.multiply(weights, form.linear) @ f

    def loss(self, y: Array, weights: Array, offset: Array | float = 0.0) -> RowLoss:
        """The solver's loss, of a predictor that lacks the offset."""
        form, ones = self.form(y), np.ones(y.size)
        shift = form.sign * offset + (0.0 if form.shift is None else form.shift)
        linear = 0.0 if form.linear is None else form.linear
        return RowLoss(form.kind, weights * form.weight, form.sign * ones, shift * ones, weights * linear)

    def point(self, y: Array, f: Array, weights: Array) -> RowPoint:
        return self.loss(y, weights).at(f)


class Binomial(Known):
    """Proportions of events, with the numbers of trials as weights."""

    name = "binomial"
    criterion = "gacv"

    def form(self, y: Any) -> Form:
        return Form("logistic", linear=-y)

    def mean(self, f: Array) -> Array:
        return np.asarray(expit(f))

    def link(self, mean: float) -> float:
        return float(logit(mean))

    def optimism(self, y: Array, f: Array) -> Array:
        return y * self.mean(-f)  # the paper's y (y - mu), summed over a row's trials

    def check(self, y: Array) -> None:
        self._require(
            (y < 0) | (y > 1), y, "a proportion in [0, 1]", "Pass events / trials, with the trials as weights."
        )
        if not y.any() or (y == 1).all():
            raise ValueError(f"y has only one class: every row is {y[0]:g}. Both outcomes must occur.")

    def sample(self, rng: np.random.Generator, f: Array, weights: Array, noise: Noise) -> Array:
        trials = np.maximum(weights.round(), 1).astype(np.int64)
        return np.asarray(rng.binomial(trials, self.mean(f)) / trials)


class Bernoulli(Binomial):
    name = "bernoulli"

    def check(self, y: Array) -> None:
        self._require((y != 0) & (y != 1), y, "0 or 1", "Recode it, or use family='binomial' for proportions.")
        super().check(y)


class Gaussian(Known):
    name = "gaussian"

    def form(self, y: Any) -> Form:
        return Form("square", 0.5, shift=-y)

    def probe_scale(self, y: Array, f: Array) -> float:
        return 2 * float(np.std(y - f)) or 1.0

    def sample(self, rng: np.random.Generator, f: Array, weights: Array, noise: Noise) -> Array:
        variance = noise.shares @ noise.residuals**2
        return np.asarray(rng.normal(f, np.sqrt(variance / weights)))


class _LogLink(Known):
    def mean(self, f: Array) -> Array:
        return np.asarray(np.exp(f))

    def link(self, mean: float) -> float:
        return float(np.log(mean))

    def check(self, y: Array) -> None:
        self._require(y < 0, y, "zero or more", "Use family='gaussian' for a response of either sign.")
        if not y.any():
            raise ValueError(f"y is zero in every row, so family={self.name!r} has no finite fit.")

    def check_offset(self, offset: Array) -> None:
        if offset.max() > 100:
            raise ValueError(
                f"offset reaches {offset.max():g}, but with family={self.name!r} it is added to the log of the mean. "
                "Pass the log of an exposure."
            )


class Poisson(_LogLink):
    name = "poisson"

    def form(self, y: Any) -> Form:
        return Form("exp", linear=-y)

    def sample(self, rng: np.random.Generator, f: Array, weights: Array, noise: Noise) -> Array:
        return np.asarray(rng.poisson(weights * self.mean(f)) / weights)


@dataclass(frozen=True)
class Gamma(_LogLink):
    """Variance ``mu^2 / shape``."""

    name = "gamma"
    criterion = "gacv"  # every row carries the same information, and "alo" chases the heavy tail
    nonneg_response = True
    shape: float

    def form(self, y: Any) -> Form:
        return Form("exp", self.shape * y, sign=-1.0, linear=self.shape)

    def canonical_slope(self, f: Array) -> Array:
        return self.shape * self.mean(-f)

    def probe_scale(self, y: Array, f: Array) -> Array:
        return y

    def check(self, y: Array) -> None:
        self._require(y <= 0, y, "positive", "Use family='poisson' or 'gaussian' for a response with zeros.")

    def sample(self, rng: np.random.Generator, f: Array, weights: Array, noise: Noise) -> Array:
        shape = self.shape * weights
        return np.asarray(rng.gamma(shape, self.mean(f) / shape))


@dataclass(frozen=True)
class NegativeBinomial(_LogLink):
    """Variance ``mu + mu^2 / shape``."""

    name = "negative_binomial"
    nonneg_response = True
    shape: float

    def form(self, y: Any) -> Form:
        return Form("logistic", y + self.shape, shift=-np.log(self.shape), linear=-y)

    def canonical_slope(self, f: Array) -> Array:
        return np.asarray(expit(np.log(self.shape) - f))

    def probe_scale(self, y: Array, f: Array) -> float:
        return min(1.0, self.shape)  # keeps y + shape positive

    def sample(self, rng: np.random.Generator, f: Array, weights: Array, noise: Noise) -> Array:
        return np.asarray(rng.negative_binomial(self.shape * weights, self.canonical_slope(f)) / weights)


@dataclass(frozen=True)
class OwnLoss(Family):
    """The user's ``loss(y, f)``, which returns a CVXPY expression with one entry a row."""

    name = "custom"
    criterion = "cv"
    function: Callable[[Any, Any], cp.Expression]

    def _rows(self, y: cp.Expression, f: cp.Expression) -> cp.Expression:
        rows = self.function(y, f)
        if getattr(rows, "shape", None) != f.shape:
            raise ValueError(
                "A loss given as family= must return a CVXPY expression with one entry a row; do not sum it."
            )
        return rows

    def _numbers(self, y: Array, f: Array) -> Array:
        return np.asarray(self._rows(cp.Constant(y), cp.Constant(f)).value)

    def declare(self, y: cp.Expression, f: cp.Expression, weights: Array) -> cp.Expression:
        rows = np.flatnonzero(weights)
        return weights[rows] @ self._rows(y[rows], f[rows])

    def value(self, y: Array, f: Array, weights: Array) -> float:
        return float(weights @ self._numbers(y, f))

    def point(self, y: Array, f: Array, weights: Array) -> RowPoint:
        """Derivatives over a wide step, which smooths a kink. They only set the range of a search."""
        step = 0.25 * (float(np.median(np.abs(y - f))) or 1.0)
        low, middle, high = (weights * self._numbers(y, f + shift) for shift in (-step, 0.0, step))
        gradient, curvature = (high - low) / (2 * step), np.maximum(high - 2 * middle + low, 0.0) / step**2
        return RowPoint(float(middle.sum()), gradient, float(np.linalg.norm(gradient)), curvature)

    def sample(self, rng: np.random.Generator, f: Array, weights: Array, noise: Noise) -> Array:
        return np.asarray(f + rng.choice(noise.residuals, f.size, p=noise.shares))


FAMILIES: dict[str, Any] = {f.name: f for f in (Bernoulli, Binomial, Gaussian, Poisson, Gamma, NegativeBinomial)}


def family_of(family: Any, shape: float | None = None) -> Family:
    """The family for the user's ``family`` and ``shape`` arguments."""
    chosen = None if callable(family) else FAMILIES[one_of("family", family, FAMILIES)]
    if chosen in (Gamma, NegativeBinomial):
        shaped: Family = chosen(1.0 if shape is None else positive("shape", shape))
        return shaped
    if shape is not None:
        raise ValueError("shape applies only to family='gamma' and 'negative_binomial'. Leave it out.")
    return OwnLoss(family) if chosen is None else chosen()
