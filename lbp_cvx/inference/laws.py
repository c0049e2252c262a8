"""Working distributions of a response, each with a given mean and variance, for numbers, amounts and shares.

None has to be right. It only makes rows of different means comparable, so that their residuals can be pooled.
All are of a row's total: its response times its ``size``, which is its trials or its exposure, or else 1.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import betainc, betaincinv, gammainc, gammaincinv, ndtri, stdtr, stdtrit

from lbp_cvx.families.base import Response, is_whole
from lbp_solvers.arrays import Array

_TAIL_DF = 4.0  # of Student's t, whose tail stands in beyond the largest residual
_LEAST_TAIL = 1e-12  # keeps the quantiles of an unbounded response finite
_TINY = 1e-100


class Moments(NamedTuple):
    """``noise_share`` is the part of the variance that is like the residuals', and not doubt about the mean."""

    mean: Array
    variance: Array
    size: Array
    noise_share: Array | float = 1.0


@dataclass(frozen=True)
class Law(ABC):
    """``shape`` is the parameter of `variance`. A ``whole`` total is a draw from the distribution, rounded."""

    name: ClassVar[str]
    shape: float = 0.0
    whole: bool = False

    @property
    def has_ties(self) -> bool:
        return self.whole

    @abstractmethod
    def variance(self, mean: Array, size: Array) -> Array:
        """How the variance goes with the mean, unless the residuals show otherwise."""

    @abstractmethod
    def _cdf(self, total: Array, moments: Moments) -> Array: ...

    @abstractmethod
    def _quantile(self, chance: Array, moments: Moments) -> Array: ...

    def chances(self, total: Array, moments: Moments) -> tuple[Array, Array]:
        """The chance of less than this total, and that of no more."""
        half = self.whole / 2
        below = self._cdf(total - half, moments)
        return np.where(self.has_ties & (total <= 0), 0.0, below), self._cdf(total + half, moments)

    def quantile(self, chance: Array, moments: Moments) -> Array:
        """The least total that is not exceeded with this chance."""
        total = self._quantile(chance, moments)
        return total.round() if self.whole else total

    def correction_weight(self, moments: Moments) -> Array:
        """How far the residuals correct the law: by their share in the kurtosis, as the doubt has no skew."""
        return np.ones(moments.mean.size) * moments.noise_share**2

    def without_noise(self, level: Array) -> Array:
        """The chance that gives the quantile at this level, if only the doubt about the mean spreads the total."""
        return level


class Number(Law):
    """Of either sign: Student's t."""

    name = "number"

    def variance(self, mean: Array, size: Array) -> Array:
        return np.ones(mean.size)

    def without_noise(self, level: Array) -> Array:
        return np.asarray(stdtr(_TAIL_DF, ndtri(level)))

    def _cdf(self, total: Array, moments: Moments) -> Array:
        return np.asarray(stdtr(_TAIL_DF, (total - moments.mean) / np.sqrt(moments.variance)))

    def _quantile(self, chance: Array, moments: Moments) -> Array:
        deviate = stdtrit(_TAIL_DF, np.clip(chance, _LEAST_TAIL, 1 - _LEAST_TAIL))
        return np.asarray(moments.mean + deviate * np.sqrt(moments.variance))


class Positive(Number):
    """A `Number` on the scale of logarithms, with the location and scale of the lognormal that has these moments.

    A fit under the identity link can give a mean near zero or below it, so the mean is at least the noise's standard
    deviation. The residuals' correction undoes that on average, and so always counts in full.
    """

    name = "positive"

    def correction_weight(self, moments: Moments) -> Array:
        return np.ones(moments.mean.size)

    def _of_logarithm(self, moments: Moments) -> Moments:
        mean = np.maximum(moments.mean, np.sqrt(moments.noise_share * moments.variance))
        variance = np.log1p(moments.variance / mean**2)
        return Moments(np.log(mean) - variance / 2, variance, moments.size)

    def _cdf(self, total: Array, moments: Moments) -> Array:
        return super()._cdf(np.log(total), self._of_logarithm(moments))

    def _quantile(self, chance: Array, moments: Moments) -> Array:
        with np.errstate(over="ignore"):
            return np.asarray(np.exp(super()._quantile(chance, self._of_logarithm(moments))))


class Amount(Law):
    """A gamma. ``shape`` is Tweedie's power; below 2 there are zeros too, as often as in that distribution."""

    name = "amount"

    @property
    def has_ties(self) -> bool:
        return self.whole or self.shape < 2

    def variance(self, mean: Array, size: Array) -> Array:
        return np.asarray(mean**self.shape)

    def _chance_of_any(self, moments: Moments) -> Array | float:
        if self.shape >= 2:
            return 1.0
        return np.asarray(-np.expm1(-(moments.mean**2) / moments.variance / (2 - self.shape)) + _TINY)

    def _gamma(self, moments: Moments) -> tuple[Array | float, Array, Array]:
        """The chance of a positive total, and the shape and scale of its gamma."""
        positive = self._chance_of_any(moments)
        mean = (moments.mean + _TINY) / positive
        scale = np.maximum(moments.variance / (moments.mean + _TINY) - (1 - positive) * mean, _LEAST_TAIL * mean)
        return positive, mean / scale, scale

    def _cdf(self, total: Array, moments: Moments) -> Array:
        positive, shape, scale = self._gamma(moments)
        return np.asarray(1 - positive + positive * gammainc(shape, np.maximum(total, 0.0) / scale))

    def _quantile(self, chance: Array, moments: Moments) -> Array:
        positive, shape, scale = self._gamma(moments)
        return np.asarray(scale * gammaincinv(shape, np.clip(1 - (1 - chance) / positive, 0.0, 1 - _LEAST_TAIL)))


class Count(Amount):
    """A rounded gamma with the variance of a negative binomial, whose own shape is one over ``shape``."""

    name = "count"

    def variance(self, mean: Array, size: Array) -> Array:
        return np.asarray(mean + self.shape * mean**2)

    def _chance_of_any(self, moments: Moments) -> float:
        return 1.0


class Share(Law):
    """A beta, times the size. ``shape`` is the correlation between two trials of one row."""

    name = "share"

    def variance(self, mean: Array, size: Array) -> Array:
        return np.asarray(mean * (1 - mean / size) * (1 + (size - 1) * self.shape))

    def _beta(self, moments: Moments) -> tuple[Array, Array]:
        share = np.clip(moments.mean / moments.size, _LEAST_TAIL, 1 - _LEAST_TAIL)
        # No share varies more than a yes or no does, which is the limit of a beta without concentration.
        concentration = np.clip(share * (1 - share) * moments.size**2 / moments.variance - 1, 1e-3, 1 / _LEAST_TAIL)
        return share * concentration, (1 - share) * concentration

    def _cdf(self, total: Array, moments: Moments) -> Array:
        return np.asarray(betainc(*self._beta(moments), np.clip(total / moments.size, 0.0, 1.0)))

    def _quantile(self, chance: Array, moments: Moments) -> Array:
        return np.asarray(moments.size * betaincinv(*self._beta(moments), chance))


LAWS: dict[str, type[Law]] = {law.name: law for law in (Number, Positive, Amount, Count, Share)}


def law_for(response: Response, size: Array, mean: Array, residuals: Array) -> Law:
    """The law for the values that this response takes, with a shape from the residuals of its totals."""
    family = response.family
    is_counted = is_whole(response.y * size)
    weights = response.weights / size
    if family.is_binary:
        binomial = Share().variance(mean, size)
        excess = weights @ (residuals**2 - binomial) / (weights @ (binomial * (size - 1)) + _TINY)
        return Share(float(np.clip(excess, 0.0, 1.0)), is_counted)
    if family.signed:
        return Number()
    if is_counted and family.ratio == "rate_ratio":
        weights = weights / (1 + mean) ** 2  # or else the few largest counts would decide it
        return Count(float(max(weights @ (residuals**2 - mean) / (weights @ mean**2 + _TINY), 0.0)), whole=True)
    return Amount(2.0 if response.y.all() else float(getattr(family, "power", 1.5)))
