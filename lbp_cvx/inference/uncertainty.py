"""What a fitted model keeps for its intervals: a normal distribution over functions."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import ndtr, ndtri

from lbp_cvx.checks import positive
from lbp_cvx.dictionaries.function import Function
from lbp_cvx.dictionaries.pieces import Dictionary, Piece
from lbp_solvers.arrays import Array
from lbp_solvers.designs.blocks import row_chunks

_ROUNDING = 1e-7
_N_CURVES = 5000  # drawn for a simultaneous band; its level is then right to about half a point


@dataclass(frozen=True)
class Uncertainty:
    """Each function has, for every predictor, a mean and then the effects of independent standard normal draws.

    ``joint`` has the terms of the fit, and as many others as there is room for. Each of the rest is ``apart``.
    What cannot be estimated is not zero on ``aliased``. A survival model has its `baseline_draws`.
    """

    joint: Function
    apart: dict[str, Function] = field(default_factory=dict)
    aliased: Function | None = None
    baseline: Array | None = None

    @property
    def functions(self) -> list[Function]:
        return [self.joint, *self.apart.values(), *filter(None, [self.aliased])]


def random_function(empty: Dictionary, pieces: Sequence[Piece], mean: Array, root: Array) -> Function:
    """The function whose coefficients have this mean and this root of their covariance."""
    dictionary = replace(empty, pieces=tuple(pieces))
    return Function.of(dictionary, np.column_stack([mean, root]).reshape(dictionary.size, -1 if dictionary.size else 1))


def interval(
    estimate: Array, parts: Sequence[Array], level: float, *, debiased: bool = False, simultaneous: bool = False
) -> dict[str, Array]:
    """The ``estimate``, ``lower`` and ``upper`` for a sum of independent random functions' values.

    The central interval is widened to hold the estimate. If ``debiased``, its centre takes the estimate's place, and
    gets a ``p_value`` against zero. A ``simultaneous`` one holds along the first axis, and its p-values allow for that.
    """
    draws, level = [part.reshape(*estimate.shape, -1) for part in parts], positive("level", level, below=1.0)
    centre = sum((own[..., 0] for own in draws), 0 * estimate)
    root = np.concatenate([own[..., 1:] for own in draws], axis=-1)
    error = np.linalg.norm(root, axis=-1)
    unit = np.where(error > 0, error, np.inf)
    half, p_value = ndtri((1 + level) / 2) * error, 2 * ndtr(-np.abs(centre) / unit)
    if simultaneous:
        largest = _largest(root / unit[..., None])
        half = np.maximum(np.quantile(largest, level, axis=0) * error, half)
        rank = np.column_stack([own.searchsorted(z) for own, z in zip(largest.T, (abs(centre) / unit).T, strict=True)])
        p_value = np.clip(1 - rank / (_N_CURVES + 1), p_value, p_value * len(centre))
    if debiased:
        return {"estimate": centre, "lower": centre - half, "upper": centre + half, "p_value": p_value}
    lower, upper = np.minimum(centre - half, estimate), np.maximum(centre + half, estimate)
    return {"estimate": estimate, "lower": lower, "upper": upper}


def _largest(root: Array) -> Array:
    """Sorted draws of the largest standardised error along the first axis, with a column for each predictor."""
    noise = np.random.default_rng(0).standard_normal((root.shape[-1], _N_CURVES))
    each = [np.abs(root[rows] @ noise).max(axis=0) for rows in row_chunks(len(root), root.shape[1] * _N_CURVES)]
    return np.sort(np.max(each, axis=0).T, axis=0)


def unless_aliased(values: Array) -> Array:
    """From values of `Uncertainty.aliased`: zero where there is an estimate, and NaN where there is none."""
    return np.where(np.abs(values) > _ROUNDING, np.nan, 0.0)
