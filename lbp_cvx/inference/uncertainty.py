"""What a fitted model keeps for its intervals: a normal distribution over functions."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import stdtr, stdtrit

from lbp_cvx.checks import positive
from lbp_cvx.inference.selection import Selection
from lbp_cvx.terms.function import Function
from lbp_cvx.terms.pieces import Dictionary, Piece
from lbp_solvers.arrays import Array
from lbp_solvers.designs.blocks import row_chunks

_ROUNDING = 1e-7
_N_CURVES = 5000  # drawn for a simultaneous band; its level is then right to about half a point


@dataclass(frozen=True)
class Uncertainty:
    """Each function has, for every predictor, a mean and then the effects of independent standard normal draws.

    ``joint`` has the terms of the fit, and as many others as there is room for. Each of the rest is ``apart``.
    What cannot be estimated is not zero on ``aliased``. A survival model has its `baseline_draws`.
    The draws are Student's with ``df`` degrees of freedom, which are finite where groups show their spread.
    """

    joint: Function
    apart: dict[str, Function] = field(default_factory=dict)
    aliased: Function | None = None
    baseline: Array | None = None
    df: float = np.inf
    leeways: dict[str, Array] = field(default_factory=dict)
    """Those of `leeway.leeways`, for simultaneous bands."""
    selection: Selection | None = None
    """How a search kept the terms of ``joint``, whose mean already allows for it."""

    @property
    def functions(self) -> list[Function]:
        return [self.joint, *self.apart.values(), *filter(None, [self.aliased])]

    def interval(self, estimate: Array, parts: Sequence[Array], level: float, **options: Any) -> dict[str, Array]:
        """`interval`, where the first part has values of ``joint``."""
        return interval(estimate, parts, level, self.df, selection=self.selection, **options)


def with_room(root: Array, count: int) -> Array:
    """With the last draws of a random `Function` of so many predictors."""
    return np.pad(root, ((0, 0), (0, count)))


def random_function(empty: Dictionary, pieces: Sequence[Piece], count: int, mean: Array, root: Array) -> Function:
    """The function of ``count`` predictors whose coefficients have this mean and this root of their covariance."""
    dictionary = replace(empty, pieces=tuple(pieces))
    draws = np.column_stack([mean, with_room(root, count)])
    function = Function.of(dictionary, draws.reshape(dictionary.size, count * draws.shape[1]))
    return replace(function, n_random=count)


def interval(
    estimate: Array,
    parts: Sequence[Array],
    level: float,
    df: float,
    *,
    debiased: bool = False,
    simultaneous: bool = False,
    leeway: tuple[Array, Array] | None = None,
    selection: Selection | None = None,
) -> dict[str, Array]:
    """The ``estimate``, ``lower`` and ``upper`` for a sum of independent random functions' values.

    The central interval is widened to hold the estimate. If ``debiased``, its centre takes the estimate's place, and
    gets a ``p_value`` against zero. A ``simultaneous`` one holds along the first axis, and its p-values allow for that.
    It also holds the pointwise intervals of any centre that is within its ``leeway``, below and above.
    A ``selection`` is of the first part's draws.
    """
    level = positive("level", level, below=1.0)
    draws = [part.reshape(*estimate.shape, part.size // max(estimate.size, 1) or 1) for part in parts]
    centre = sum((own[..., 0] for own in draws), 0 * estimate)
    root = np.concatenate([own[..., 1:] for own in draws], axis=-1)
    error = np.linalg.norm(root, axis=-1)
    unit = np.where(error > 0, error, np.inf)
    quantile = stdtrit(min(df, 1e15), (1 + level) / 2)
    down, up = (selection.distance_down(way * root, quantile) if selection else quantile * error for way in (1, -1))
    lower = centre - down
    upper = centre + up
    z = selection.z_values(centre, root) if selection and debiased else np.abs(centre) / unit
    p_value = 2 * stdtr(df, -z)
    if simultaneous:
        largest = _largest(root / unit[..., None], df)
        (below, above) = leeway or (0.0, 0.0)
        wide = np.quantile(largest, level, axis=0) * error
        lower = np.minimum(lower + below, centre - wide)
        upper = np.maximum(upper + above, centre + wide)
        rank = np.column_stack([own.searchsorted(z) for own, z in zip(largest.T, (abs(centre) / unit).T, strict=True)])
        nearest = 2 * stdtr(df, -np.abs(np.clip(0, centre + below, centre + above)) / unit)
        p_value = np.maximum(np.minimum(1 - rank / (_N_CURVES + 1), p_value * len(centre)), nearest)
    if debiased:
        return {"estimate": centre, "lower": lower, "upper": upper, "p_value": p_value}
    return {"estimate": estimate, "lower": np.minimum(lower, estimate), "upper": np.maximum(upper, estimate)}


def _largest(root: Array, df: float) -> Array:
    """Sorted draws of the largest standardised error along the first axis, with a column for each predictor."""
    noise = (rng := np.random.default_rng(0)).standard_normal((root.shape[-1], _N_CURVES))
    noise /= np.sqrt(rng.chisquare(df, _N_CURVES) / df) if df < np.inf else 1.0
    each = [np.abs(root[rows] @ noise).max(axis=0) for rows in row_chunks(len(root), root.shape[1] * _N_CURVES)]
    return np.sort(np.max(each, axis=0).T, axis=0)


def given_zero(values: Array) -> Array:
    """The map of means and draws that conditions them on these random values, one a row, being zero."""
    values = values / (np.linalg.norm(values[:, 1:], axis=1, keepdims=True) + 1e-300)
    inverse = np.linalg.pinv(values[:, 1:], _ROUNDING)
    return np.asarray(np.eye(values.shape[1]) - np.pad(inverse @ values, ((1, 0), (0, 0))))


def unless_aliased(values: Array) -> Array:
    """From values of `Uncertainty.aliased`: zero where there is an estimate, and NaN where there is none."""
    return np.where(np.abs(values) > _ROUNDING, np.nan, 0.0)
