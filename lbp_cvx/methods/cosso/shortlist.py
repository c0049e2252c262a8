"""A pilot fit for a model whose interactions are too many to build."""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np

from lbp_cvx.problems.model import Model
from lbp_cvx.slices.fit import Fit
from lbp_cvx.terms.columns import ListedColumns
from lbp_solvers.arrays import Array
from lbp_solvers.designs.base import EnumerableDesign

_MOST_COLUMNS = 1000  # of interactions in a ridge fit, which builds them all and factors their Hessian at each lambda


def has_too_many_interactions(model: Model) -> bool:
    return model.design.lazy and int(np.count_nonzero(_orders(model) > 1)) > _MOST_COLUMNS


def shortlisted_fit(model: Model, pilot: Callable[[Model], Fit], spreads: Array) -> Fit:
    """``pilot`` on the main effects, and then also on the interactions with the largest gradients at that fit.

    Terms are ranked by the norm of their gradient, with each column's divided by its entry of ``spreads``.
    """
    columns = model.columns
    is_main = _orders(model) == 1
    mains = _fit_on(model, pilot, np.flatnonzero(is_main))
    terms = columns.term_positions(np.arange(columns.size))
    gradient = cast(EnumerableDesign, model.design).correlate(model.response.at(mains.f).gradient)[model.n_free :]
    squares = (gradient.reshape(columns.size, -1) ** 2).sum(axis=1) / spreads**2
    ranked = np.argsort(-np.bincount(terms, np.where(is_main, -1.0, squares)), kind="stable")
    count = np.cumsum(np.bincount(terms)[ranked]).searchsorted(_MOST_COLUMNS, side="right")
    return _fit_on(model, pilot, np.flatnonzero(is_main | np.isin(terms, ranked[: max(count, 1)])))


def _orders(model: Model) -> Array:
    """For each penalised column, the number of main effects in its term."""
    orders = np.zeros(model.columns.size, dtype=np.int64)
    for order, columns in model.columns.by_order().items():
        orders[columns] = order
    return orders


def _fit_on(model: Model, pilot: Callable[[Model], Fit], index: Array) -> Fit:
    """The fit on these penalised columns alone, as a fit of the whole model."""
    columns = model.columns
    count = model.response.n_predictors
    fit = pilot(replace(model, columns=ListedColumns(columns.take(index), columns.values, columns.free.pieces)))
    positions = np.append(np.arange(columns.free.size), columns.free.size + index)
    return replace(
        fit,
        origin=fit.origin.with_model(model),
        index=positions[fit.index // count] * count + fit.index % count,
        solution=None,
    )
