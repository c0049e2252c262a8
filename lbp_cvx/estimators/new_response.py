"""Intervals for the response of a new row: the noise about the mean, and the doubt about the mean itself."""

from dataclasses import replace
from typing import Any

import numpy as np

from lbp_cvx import checks
from lbp_cvx.families import Family, family_of
from lbp_cvx.families.base import is_whole
from lbp_cvx.inference.laws import Moments
from lbp_cvx.inference.noise import Noise
from lbp_cvx.saving.stored import StoredModel
from lbp_cvx.terms.function import Function
from lbp_solvers.arrays import Array
from lbp_solvers.designs.blocks import row_chunks

_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_MOST_DOUBT = 2.0  # of a logarithm or a logit; beyond it a mean and a variance no longer describe the mixture


def response_bounds(model: StoredModel, values: Array, shift: Array, level: float, sizes: Any) -> dict[str, Array]:
    """The prediction and bounds for the response, with a column for each response.

    ``shift`` is the offset, and ``sizes`` are the rows' trials or exposures.
    """
    _require_noise(model)
    level = checks.positive("level", level, below=1.0)
    size = _read_sizes(model, model.noises[0], sizes, len(values))
    f = model.function.predictor(values) + shift
    family = model.family if len(model.noises) == 1 else family_of("gaussian")
    doubt = np.zeros(f.shape)
    if model.uncertainty:
        doubt += _predictor_variance(model.uncertainty.joint, values, f.shape[1])
    doubt += _new_level_variance(model, values)[:, None]
    bounds = []
    for noise, predictor, variance in zip(model.noises, f.T, doubt.T, strict=True):
        fit_share = noise.leverage if model.uncertainty else 0.0
        bounds.append(noise.bounds(_mixture(noise, family, values, predictor, variance, size, fit_share), level))
    lower, upper = np.transpose(bounds, (1, 2, 0))
    return {"mean": np.column_stack(list(map(family.mean, f.T))), "lower": lower, "upper": upper}


def _mixture(
    noise: Noise, family: Family, values: Array, f: Array, doubt: Array, size: Array, fit_share: float
) -> Moments:
    """The moments of totals whose predictor has the variance ``doubt``.

    The doubt takes the place of the ``fit_share`` of the residuals' variance, which was that of an average row.
    """
    error = np.sqrt(doubt) if family.signed else np.minimum(np.sqrt(doubt), _MOST_DOUBT)
    as_fitted = f if family.is_binary else f + np.log(size)  # in the fit, an exposure was an offset
    means = np.array([family.mean(f + node * error) * size for node in _NODES])
    shares = _NODE_WEIGHTS / _NODE_WEIGHTS.sum()
    mean = shares @ means
    of_residuals = shares @ np.array([noise.variance(values, as_fitted, at_node, size) for at_node in means])
    variance = (1 - fit_share) * of_residuals + shares @ (means - mean) ** 2
    return Moments(mean, variance, size, np.minimum(of_residuals / variance, 1.0))


def _require_noise(model: StoredModel) -> None:
    if model.noises:
        return
    if model.counts is None:
        raise ValueError(
            "kind='response' needs a record of the residuals, which a model saved in formats 1 to 3 lacks. "
            "Fit it again."
        )
    name = model.metadata.family
    remedy = "A class has no interval. Its probabilities, from predict_proba or kind='mean', describe a new row."
    if name == "cox":
        remedy = "predict_survival and predict_incidence give the distribution of a new row's time."
    raise ValueError(f"kind='response' is for a numeric response, which this {name!r} model lacks. {remedy}")


def _read_sizes(model: StoredModel, noise: Noise, sizes: Any, n_rows: int) -> Array:
    what = "trials" if model.family.is_binary else "exposures"
    if sizes is None:
        if noise.sized:
            raise ValueError(f"This model was fitted with {what}. Pass those of the new rows as sample_weight=.")
        return np.ones(n_rows)
    if not noise.law.whole:
        raise ValueError(
            "sample_weight is for a new row's trials or exposure, and this model has neither. Leave it out."
        )
    size = checks.numbers("sample_weight", np.full(n_rows, sizes) if np.isscalar(sizes) else sizes, n_rows)
    if (size <= 0).any() or (model.family.is_binary and not is_whole(size)):
        raise ValueError(f"sample_weight holds the new rows' {what}. It must be positive, and for trials whole.")
    return size


def _predictor_variance(joint: Function, values: Array, count: int) -> Array:
    """Of each of ``count`` predictors."""
    chunks = (joint.predictor(values[rows]) for rows in row_chunks(len(values), joint.intercept.size))
    return np.concatenate([np.sum(draws.reshape(len(draws), count, -1)[..., 1:] ** 2, axis=2) for draws in chunks])


def _new_level_variance(model: StoredModel, values: Array) -> Array:
    """Of the random effects of the levels that the fit did not see."""
    dictionary = model.function.dictionary
    is_new = np.zeros((len(values), len(dictionary.random)), dtype=bool)
    for k, piece in enumerate(dictionary.random.values()):
        lookup = piece.factors[0]
        of_seen = np.pad(np.ones((len(lookup.anchors), 1)), ((2, 0), (0, 0)))
        is_new[:, k] = dictionary.factor_at(replace(lookup, mixing=of_seen), values)[:, 0] == 0
    if not is_new.any():
        return np.zeros(len(values))
    if model.uncertainty is None or model.uncertainty.spread is None:
        raise ValueError("A new level needs the stored covariance, which this model lacks. Fit it with its tests.")
    return np.asarray(np.sum(is_new * model.uncertainty.spread.predictor(values) ** 2, axis=1))
