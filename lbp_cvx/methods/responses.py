"""Several numeric responses: the estimate of their noise, and the way from whitened predictors back to their units."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from lbp_cvx.families import MultivariateGaussian
from lbp_cvx.families.base import Response
from lbp_cvx.inference.regression import Regression
from lbp_cvx.inference.uncertainty import Uncertainty
from lbp_cvx.methods.results import R
from lbp_cvx.terms.function import Function
from lbp_solvers.arrays import Array
from lbp_solvers.methods.glm import fit_glm

_MOST_ROUNDS = 4  # the first finds the strong terms and the second the weak ones; terms on the edge may come and go
_SETTLED = 0.025  # change of a standard deviation, by which a 95% interval's coverage moves half a point


def with_fitted_noise(response: Response, fit: Callable[[Response], tuple[Array, float]]) -> Response:
    """Several responses with the covariance that a fit under that covariance leaves; any other response as it is.

    ``fit`` gives the linear predictor and its degrees of freedom.
    """
    for _ in range(_MOST_ROUNDS):
        if not isinstance(family := response.family, MultivariateGaussian):
            break
        fitted = family.with_noise(response, *fit(response))
        response = replace(response, family=fitted)
        ratios = np.linalg.svd(fitted.root @ family.whitening, compute_uv=False)
        if np.abs(ratios - 1).max() <= _SETTLED:
            break
    return response


def with_noise_given(model: Regression, columns: Array) -> Regression:
    """The model for tests that are given only these columns, so that all other effects count as noise."""

    def fit(response: Response) -> tuple[Array, float]:
        return columns @ fit_glm(columns, response.loss).coef, columns.shape[1]

    response = with_fitted_noise(model.response, fit)
    return model if response is model.response else Regression(response)


def in_units(function: Function, response: Response) -> Function:
    """The function, or each of its draws, in the units of the responses if its predictors are whitened."""
    if (to_units := response.family.to_units) is None:
        return function
    each_draw = sparse.eye_array(function.intercept.size // len(to_units))
    mixed = function.mixed(sparse.kron(to_units, each_draw, format="csr"))
    return replace(mixed, goes_on=function.goes_on, n_random=function.n_random)


def coef_in_units(coef: Array, response: Response) -> Array:
    """The same along the first axis of an array, on which a column's coefficients are neighbours."""
    if (to_units := response.family.to_units) is None or not coef.size:
        return coef
    return np.asarray(to_units.T @ coef.reshape(len(coef) // len(to_units), len(to_units), -1)).reshape(coef.shape)


def results_in_units(results: R) -> R:
    """The results with their function and its uncertainty `in_units`. Importances stay in units of the noise."""
    response = results.response
    if (to_units := response.family.to_units) is None:
        return results
    uncertainty = results.uncertainty and _uncertainty_in_units(results.uncertainty, response, to_units)
    return replace(results, function=in_units(results.function, response), uncertainty=uncertainty)


def _uncertainty_in_units(uncertainty: Uncertainty, response: Response, to_units: Array) -> Uncertainty:
    return replace(
        uncertainty,
        joint=in_units(uncertainty.joint, response),
        apart={term: in_units(function, response) for term, function in uncertainty.apart.items()},
        leeways={term: _leeway_in_units(table, to_units) for term, table in uncertainty.leeways.items()},
        of_patterns=uncertainty.of_patterns and _uncertainty_in_units(uncertainty.of_patterns, response, to_units),
    )


def _leeway_in_units(table: Array, to_units: Array) -> Array:
    """Each response may be off by as much as its predictors together can take it."""
    ends = table[:, 1::2, None] * to_units, table[:, 2::2, None] * to_units
    mixed = table.copy()
    mixed[:, 1::2] = np.minimum(*ends).sum(axis=1)
    mixed[:, 2::2] = np.maximum(*ends).sum(axis=1)
    return mixed
