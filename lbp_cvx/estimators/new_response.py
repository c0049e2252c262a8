"""Intervals for the response of a new row: the noise about the mean, and the doubt about the mean itself."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from lbp_cvx import checks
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
    """The prediction, and bounds for the response. ``shift`` is the offset, and ``sizes`` the trials or exposures."""
    noise = _noise_of(model)
    level = checks.positive("level", level, below=1.0)
    size = _read_sizes(model, noise, sizes, len(values))
    family = model.family
    f = (model.function.predictor(values) + shift)[:, 0]
    doubt = _new_level_variance(model, values)
    noise_share = 1.0
    if model.uncertainty:
        doubt += _predictor_variance(model.uncertainty.joint, values)
        noise_share -= noise.leverage
    error = np.sqrt(doubt) if family.signed else np.minimum(np.sqrt(doubt), _MOST_DOUBT)
    as_fitted = f if family.is_binary else f + np.log(size)  # in the fit, an exposure was an offset
    means = np.array([family.mean(f + node * error) * size for node in _NODES])
    variances = np.array([noise.variance(values, as_fitted, mean, size) for mean in means])
    shares = _NODE_WEIGHTS / _NODE_WEIGHTS.sum()
    mean = shares @ means
    moments = Moments(mean, shares @ (noise_share * variances + (means - mean) ** 2), size)
    lower, upper = noise.bounds(moments, level)
    return {"mean": family.mean(f), "lower": lower, "upper": upper}


def _noise_of(model: StoredModel) -> Noise:
    if model.noise is not None:
        return model.noise
    family = model.family
    name = model.metadata.family
    if model.counts is None:
        raise ValueError(
            "kind='response' needs a record of the residuals, which a model saved in formats 1 to 3 lacks. Fit it again."
        )
    if name == "cox":
        remedy = "predict_survival gives the distribution of a new row's time."
    elif family.home or family.is_binary or family.fixes_variance or not model.metadata.predictors:
        remedy = "A new row's class has no interval; its probabilities, from kind='mean', say all there is."
    else:
        remedy = "Fit each response alone."
    raise ValueError(f"kind='response' is for one numeric response, and not for this {name!r} model. {remedy}")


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


def _predictor_variance(joint: Function, values: Array) -> Array:
    chunks = row_chunks(len(values), joint.intercept.size)
    return np.concatenate([np.sum(joint.predictor(values[rows])[:, 1:] ** 2, axis=1) for rows in chunks])


def _new_level_variance(model: StoredModel, values: Array) -> Array:
    """Of the random effects of levels that the fit did not see: the expected square of those of the others."""
    dictionary = (model.uncertainty.joint if model.uncertainty else model.function).dictionary
    by_grouping = defaultdict(list)
    for piece in dictionary.random.values():
        by_grouping[piece.factors[0].variables].append(piece.factors)
    variance = np.zeros(len(values))
    for terms in by_grouping.values():
        lookup = terms[0][0]
        count = len(lookup.anchors)
        is_new = dictionary.factor_at(replace(lookup, mixing=np.ones((count + 2, 1))), values)[:, 0] == 0
        effects = np.array([np.asarray(factors[0].mixing)[2:].ravel() for factors in terms])
        slopes = np.ones((len(terms), len(values)))
        for k, factors in enumerate(terms):
            if factors[1:]:
                slopes[k] = dictionary.factor_at(factors[1].take(np.zeros(1, dtype=int)), values)[:, 0]
        variance += is_new * np.sum(effects @ effects.T @ slopes * slopes, axis=0) / count
    return variance
