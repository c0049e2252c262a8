"""What a fitted model keeps for its intervals: a normal distribution over functions."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import ndtri

from lbp_cvx.checks import positive
from lbp_cvx.dictionaries.function import Function
from lbp_cvx.dictionaries.pieces import Dictionary, Piece
from lbp_solvers.arrays import Array

_ROUNDING = 1e-7


@dataclass(frozen=True)
class Uncertainty:
    """Each function has, for every predictor, a mean and then the effects of independent standard normal draws.

    ``joint`` has the terms of the fit, and as many others as there is room for. Each of the rest is ``apart``.
    What cannot be estimated is not zero on ``aliased``.
    """

    joint: Function
    apart: dict[str, Function] = field(default_factory=dict)
    aliased: Function | None = None

    @property
    def functions(self) -> list[Function]:
        return [self.joint, *self.apart.values(), *filter(None, [self.aliased])]


def random_function(empty: Dictionary, pieces: Sequence[Piece], mean: Array, root: Array) -> Function:
    """The function whose coefficients have this mean and this root of their covariance."""
    dictionary = replace(empty, pieces=tuple(pieces))
    return Function.of(dictionary, np.column_stack([mean, root]).reshape(dictionary.size, -1 if dictionary.size else 1))


def interval(estimate: Array, parts: Sequence[Array], level: float) -> tuple[Array, Array]:
    """The central interval of a sum of independent random functions' values, widened to hold the estimate."""
    draws = [part.reshape(*estimate.shape, -1) for part in parts]
    centre = sum((own[..., 0] for own in draws), np.zeros(estimate.shape))
    variance = sum((own[..., 1:] ** 2).sum(axis=-1) for own in draws)
    half = ndtri((1 + positive("level", level, below=1.0)) / 2) * np.sqrt(variance)
    return np.minimum(centre - half, estimate), np.maximum(centre + half, estimate)


def unless_aliased(values: Array) -> Array:
    """From values of `Uncertainty.aliased`: zero where there is an estimate, and NaN where there is none."""
    return np.where(np.abs(values) > _ROUNDING, np.nan, 0.0)
