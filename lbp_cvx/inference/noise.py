"""What a fitted regressor keeps of its residuals, and the interval for a new response that comes from it.

A working law, with the row's mean and a fitted variance, turns each left-out residual into a chance. The quantiles of
those chances take the place of the nominal ones, which corrects the law's skew and tails, as in conformal prediction.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from lbp_cvx.data.table import Column
from lbp_cvx.families.base import Response, is_whole
from lbp_cvx.inference.laws import Law, Moments, Positive, law_for
from lbp_cvx.inference.spread import Profile, fit_spread
from lbp_solvers.arrays import Array

PREDICTOR = -1
"""The variable of a profile of the spread along the linear predictor."""
NOMINAL = expit(np.linspace(-10, 10, 161))
"""The levels of the quantiles that are kept."""

_MOST_ROWS = 10_000  # they fix the level of a 95% interval to about a fifth of a point
_MOST_COLUMNS = 100  # that are tried for the spread, those of the model first
_MOST_LEVERAGE = 0.9
_N_PARTS = 20  # in which a tied response is spread over its chances
_JUDGED_LEVEL = 0.95  # of the intervals by which two laws are compared
_TINY = 1e-200


@dataclass(frozen=True)
class Noise:
    """A left-out row's variance is the ``law``'s, times ``scale``, times the exponential of the ``spread``.

    Of that, the share ``leverage`` is the fit's own error. ``quantiles`` are those of the rows' chances, at the levels
    `NOMINAL`. ``sized`` says that the rows had trials or exposures.
    """

    law: Law
    spread: Sequence[Profile]
    scale: float
    leverage: float
    sized: bool
    quantiles: Array

    def variance(self, values: Array, f: Array, mean: Array, size: Array) -> Array:
        logs = sum(p.at(f if p.variable == PREDICTOR else values[:, p.variable])[:, 0] for p in self.spread)
        return np.asarray(self.scale * self.law.variance(mean, size) * np.exp(logs) + _TINY)

    def bounds(self, moments: Moments, level: float) -> tuple[Array, Array]:
        """Of the response, with equal tails. What ties leave unused of one tail, as at zero, goes to the other."""
        law = self.law
        levels = np.r_[0.0, NOMINAL, 1.0]
        quantiles = np.r_[0.0, self.quantiles, 1.0]
        weight = law.correction_weight(moments)

        def bound(at: Array) -> Array:
            chance = weight * np.interp(at, levels, quantiles) + (1 - weight) * law.without_noise(at)
            return law.quantile(chance, moments)

        def level_of(chance: Array) -> Array:
            return np.asarray(weight * np.interp(chance, quantiles, levels) + (1 - weight) * chance)

        below = np.full(weight.size, (1 - level) / 2)
        lower = bound(below)
        if not law.has_ties:
            return lower / moments.size, bound(level + below) / moments.size
        below = np.minimum(below, level_of(law.chances(lower, moments)[0]))
        upper = bound(level + below)
        if law.whole:
            lower = np.maximum(lower, bound(np.maximum(below, level_of(law.chances(upper, moments)[1]) - level)))
        return np.minimum(lower, upper) / moments.size, upper / moments.size


def fit_noise(
    response: Response,
    f: Array,
    df: float,
    values: Array,
    columns: Sequence[Column],
    used: Collection[int],
    *,
    has_exposures: bool,
) -> Noise | None:
    """The noise about the predictor ``f``, which spent ``df`` on the ``used`` columns; None if ``y`` is no number."""
    family = response.family
    if response.y.ndim > 1 or response.fixes_variance or family.home:
        return None
    has_trials = family.is_binary and not response.sampled and bool((response.weights != 1).any())
    has_trials = has_trials and is_whole(response.y * response.weights)
    leverage = min(df / (response.y.size if has_trials else response.total), _MOST_LEVERAGE)
    rows = np.flatnonzero(response.weights)
    if rows.size > _MOST_ROWS:  # at random, as every k-th row of a table in visits may be the same visit
        rows = np.sort(np.random.default_rng(0).choice(rows, _MOST_ROWS, replace=False))
    response = Response(family, response.y[rows], response.weights[rows], response.offset[rows])
    f = f[rows]
    values = values if rows.size == len(values) else values[rows]
    size = response.weights if has_trials else np.ones(rows.size)
    weights = response.weights / size
    total = response.y * size
    mean = family.mean(f) * size
    residuals = total - mean

    law = law_for(response, size, mean, residuals)
    noise = Noise(law, (), 1.0, leverage, has_trials or has_exposures, NOMINAL)
    # Absolute residuals are the steadier, but among ties their size does not go with the standard deviation.
    power = 2 if law.has_ties else 1
    sizes = np.abs(residuals / np.sqrt(noise.variance(values, f, mean, size))) ** power
    precisions = weights * _steadiness(law, mean, size)
    profiles = fit_spread(_variables(values, f, columns, used), sizes, precisions)
    noise = replace(noise, spread=[profile._replace(heights=profile.heights * 2 / power) for profile in profiles])
    variance = noise.variance(values, f, mean, size)
    scale = float(np.average(residuals**2 / variance, weights=precisions))
    moments = Moments(mean, scale * variance + _TINY, size)
    noise = _calibrated(replace(noise, scale=scale / (1 - leverage) ** 2), total, moments, weights)
    if family.signed and (total > 0).all():
        return _for_positive(noise, total, moments, weights)
    return noise


def _calibrated(noise: Noise, total: Array, moments: Moments, weights: Array) -> Noise:
    return replace(noise, quantiles=_quantiles(*noise.law.chances(total, moments), weights, noise.law))


def _for_positive(noise: Noise, y: Array, moments: Moments, weights: Array) -> Noise:
    """The noise under the `Positive` law, if its own reaches below zero and has the worse interval score.

    Noise that adds to the mean suits the one, and noise that multiplies it the other. The score is that of the
    logarithms, so that a few large responses do not decide it.
    """

    def bounds(candidate: Noise) -> tuple[Array, Array]:
        return candidate.bounds(moments, _JUDGED_LEVEL)

    def score(candidate: Noise) -> float:
        lower, upper = np.log(np.maximum(bounds(candidate), y.min()))
        outside = np.abs(np.log(y) - np.clip(np.log(y), lower, upper))
        return float(weights @ (upper - lower + 2 * outside / (1 - _JUDGED_LEVEL)))

    if (bounds(noise)[0] > 0).all():
        return noise
    return min(noise, _calibrated(replace(noise, law=Positive()), y, moments, weights), key=score)


def _steadiness(law: Law, mean: Array, size: Array) -> Array | float:
    """How much a squared residual says of the variance, beside a normal one's: little where events are rare."""
    if not law.whole:
        return 1.0
    return np.asarray(1 / (1 + 0.5 / (law.variance(mean, size) + _TINY)))


def _variables(
    values: Array, f: Array, columns: Sequence[Column], used: Collection[int]
) -> dict[int, tuple[Array, int]]:
    """What the spread may vary with, as `fit_spread` takes it."""
    tried = range(len(columns)) if len(columns) <= _MOST_COLUMNS else list(used)[:_MOST_COLUMNS]
    variables = {j: (values[:, j], len(columns[j].levels or ())) for j in tried if not columns[j].random}
    return {PREDICTOR: (f, 0)} | variables


def _quantiles(below: Array, up_to: Array, weights: Array, law: Law) -> Array:
    """At the levels `NOMINAL`, for a new row: it passes the ``k``-th of ``n`` with a chance of ``1 - k / (n + 1)``."""
    n_parts = _N_PARTS if law.has_ties else 1
    chances = (below[:, None] + np.outer(up_to - below, (np.arange(n_parts) + 0.5) / n_parts)).ravel()
    order = chances.argsort(kind="stable")
    shares = np.repeat(weights / n_parts, n_parts)[order]
    levels = (shares.cumsum() - shares / 2 + 0.5) / (shares.sum() + 1)
    quantiles = np.interp(NOMINAL, np.r_[0.0, levels, 1.0], np.r_[0.0, chances[order], 1.0])
    return np.asarray(quantiles.astype(np.float32), dtype=float)  # further digits say nothing, and fill a saved file
