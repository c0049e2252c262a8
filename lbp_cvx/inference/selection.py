"""Estimates and intervals of coefficients that were kept because their z passed a hurdle.

A kept z is normal about its true value, with the part between the hurdles cut out. Inverting that law gives an estimate
that is too high as often as too low. Just past the hurdle it says next to nothing, so the limits also stay within an
interval that holds for all candidates at once (after Andrews, Kitagawa and McCloskey 2024).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from lbp_solvers.arrays import Array

_SIMULTANEOUS_SHARE = 0.2  # of an interval's chance to miss: at 95% it is the 1% that the search allows for noise
_BELOW = np.linspace(0.0, 12.0, 601)  # standard errors under the observed z, at which the law is inverted
_FARTHEST = 40.0  # standard errors, beyond which a p-value underflows
_BISECTIONS = 40


class Hurdle(NamedTuple):
    """Some ``columns`` were kept, from so many candidates, as their ``chi_square`` was above ``least``."""

    columns: Array
    chi_square: float
    least: float
    n_candidates: float


@dataclass(frozen=True)
class Selection:
    """A row for each kept effect. ``directions`` gives its z as a sum of a fit's independent normal draws.

    ``tests`` has that z, the z and the hurdle of the test that kept the effect, and the number of candidates.
    """

    directions: Array
    tests: Array

    @classmethod
    def of(cls, hurdles: Sequence[Hurdle], coef: Array, root: Array) -> "Selection":
        """``root`` is that of the covariance. An effect of several columns is taken along its estimate."""
        directions = []
        tests = []
        for columns, chi_square, least, n_candidates in hurdles:
            draws = np.linalg.lstsq(root[columns], coef[columns], rcond=1e-9)[0]
            if 0 < (z := np.linalg.norm(draws)) < 1e100:
                directions.append(draws / z)
                # Where rows separate, the later digits of a test depend on where the solver stopped.
                tests.append((z, np.sqrt(max(round(chi_square, 2), least)), np.sqrt(least), n_candidates))
        return cls(np.reshape(directions, (len(tests), root.shape[1])), np.array(tests).reshape(-1, 4))

    def __reduce__(self) -> tuple[type, tuple[Array, Array]]:
        return Selection, (self.directions, self.tests)  # without the cached tables, which outweigh a model

    @cached_property
    def _laws(self) -> list[tuple[Array, Array]]:
        return [_inverted(*test) for test in self.tests]

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.pinv(self.directions, 1e-6)

    @cached_property
    def _biases(self) -> Array:
        """At most half of each z. Only an effect that is hardly ever found would need more."""
        return np.minimum([np.interp(0.0, *law) for law in self._laws], self.tests[:, 0] / 2)

    @cached_property
    def shift(self) -> Array:
        """The draws that take the bias away. Effects that move each other share that work, lest they overshoot."""
        together = (self.directions @ self.directions.T).clip(0) @ self._biases
        return np.asarray(-(self._biases**2 / np.maximum(together, 1e-300)) @ self.directions)

    def distance_down(self, root: Array, quantile: Array | float) -> Array:
        """From estimates to their lower limits, where ``quantile`` standard errors would do without selection.

        ``root`` has each estimate's loadings on the draws, along its last axis. An estimate is a sum of the kept z
        and of a rest, whose distances are joined as their variances are (Zou and Donner 2008). Away from zero, the
        limit of a kept z is the plain one. What the other z have shifted an estimate by counts as an error too.
        """
        joint, others = np.split(root, [self.directions.shape[1]], axis=-1)
        weights = joint @ self._inverse
        quantile = np.broadcast_to(quantile, root.shape[:-1])[..., None]
        below = np.concatenate([np.interp(quantile, *law) for law in self._laws], axis=-1)
        distances = np.where(weights > 0, (below - self._biases).clip(0), quantile + self._biases)
        errors = quantile * joint + (weights * (distances - quantile)) @ self.directions
        borrowed = joint @ self.shift + weights @ self._biases
        return np.asarray(np.sqrt(np.sum(errors**2, axis=-1) + np.sum((quantile * others) ** 2, axis=-1) + borrowed**2))

    def z_values(self, centre: Array, root: Array) -> Array:
        """The quantile at which each estimate's interval just reaches zero."""
        root = root * np.sign(centre)[..., None]
        low = np.zeros(centre.shape)
        high = np.minimum(np.abs(centre) / (np.linalg.norm(root, axis=-1) + 1e-300), 1e100)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            reaches = self.distance_down(root, middle) >= np.abs(centre)
            low = np.where(reaches, low, middle)
            high = np.where(reaches, middle, high)
        return np.where(centre == 0, 0.0, high)


def _inverted(z: float, tested: float, hurdle: float, n_candidates: float) -> tuple[Array, Array]:
    """Rising normal quantiles, and how far below ``z`` the lower confidence limit lies at each.

    The test's scale is brought to that of ``z`` in proportion, but no effect is nearer to its hurdle than
    the test had it.
    """
    scale = z / tested
    threshold = max(min(scale * hurdle, z - (tested - hurdle)), 0.0)
    below = np.unique(np.concatenate([_BELOW, np.abs(z - _BELOW), z + _BELOW, [z + _FARTHEST]]))
    truth = z - below
    kept = np.logaddexp(log_ndtr(truth - threshold), log_ndtr(-truth - threshold))
    conditional = -ndtri_exp((log_ndtr(-below) - kept).clip(max=-1e-300))
    simultaneous = -ndtri_exp((log_ndtr(-below / scale) + np.log(n_candidates / _SIMULTANEOUS_SHARE)).clip(max=-1e-300))
    quantiles = np.where(simultaneous > 0, np.maximum(conditional, simultaneous), conditional)
    return np.maximum.accumulate(np.minimum(quantiles, below)), below
