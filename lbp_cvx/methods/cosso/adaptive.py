"""Adaptive COSSO: each term is weighted by the inverse size of a smoothing-spline pilot fit."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import prod

import cvxpy as cp
import numpy as np

from lbp_cvx.methods.cosso.shortlist import has_too_many_interactions, shortlisted_fit
from lbp_cvx.problems.cosso import cosso_penalty
from lbp_cvx.problems.model import Model
from lbp_cvx.problems.parts import Parts
from lbp_cvx.slices.fit import Fit, term_norms
from lbp_cvx.terms.columns import Columns, ListedColumns
from lbp_cvx.terms.kernels import SOBOLEV_VARIANCE
from lbp_cvx.terms.layout import Layout
from lbp_cvx.terms.pieces import Dictionary, Factor, Piece
from lbp_solvers.arrays import Array

_POWER = 2.4  # 2 keeps more noise terms; 3 loses weak true ones
_SMALLEST_PILOT = 1e-3  # relative to the largest; bounds the weights


def smoothing_spline(p: Parts, spreads: Array | float) -> cp.Expression:
    """``lambda0 sum |f_alpha|^2 / theta_alpha``, as in (2.6), with ``theta = 1 / spread^2``."""
    return p.lam("lambda0") * cp.sum_squares(cp.multiply(spreads, p.coef))


def _spreads(columns: Columns, layout: Layout) -> Array:
    """For each column, the root mean diagonal of its term's kernel, relative to a continuous main effect's.

    With equal thetas the pilot would smooth interactions away and leave categorical terms almost free.
    """
    dictionary = columns.take(np.arange(columns.size))
    mains = layout.mains
    terms = map(layout.key, dictionary.variables.values())
    variances = np.array([prod(mains[j].variance for j in term) for term in terms])
    return np.asarray(np.sqrt(variances / SOBOLEV_VARIANCE)[dictionary.term_of])


def adapted(model: Model, layout: Layout, tune_pilot: Callable[[Model], Fit]) -> Model:
    """The model with term weights ``1 / |pilot_alpha|_2^2.4``, scaled so that the smallest is 1."""
    pilot = partial(_pilot, layout=layout, tune_pilot=tune_pilot)
    columns = model.columns
    if has_too_many_interactions(model):
        pilot = partial(shortlisted_fit, pilot=pilot, spreads=_spreads(columns, layout))
    norms = term_norms(pilot(model), "l2")
    sizes = np.maximum(norms / norms.max(), _SMALLEST_PILOT) if norms.any() else np.ones(norms.size)
    weights = dict(zip(model.columns.terms, sizes**-_POWER, strict=True))
    return replace(model, penalty=partial(cosso_penalty, term_weights=weights))


def _pilot(model: Model, layout: Layout, tune_pilot: Callable[[Model], Fit]) -> Fit:
    """The tuned smoothing spline on the model's columns, without its constraints."""
    columns = model.columns
    spreads = _spreads(columns, layout)
    if columns.size > len(columns.values) and isinstance(columns.matrix, np.ndarray):
        return _wide_pilot(model, columns.matrix, spreads, tune_pilot)
    ridge = partial(smoothing_spline, spreads=np.repeat(spreads, model.response.n_predictors))
    return tune_pilot(replace(model, penalty=ridge, constraints=None))


def _wide_pilot(model: Model, matrix: Array, spreads: Array, tune_pilot: Callable[[Model], Fit]) -> Fit:
    """The same fit for more columns than rows. It lies in the span of the rows, so it is found in the SVD's axes."""
    columns = model.columns
    count = model.response.n_predictors
    n_free = columns.free.size
    left, singular, right = np.linalg.svd(matrix[:, n_free:] / spreads, full_matrices=False)
    # The principal components are declared as further variables of the table.
    width = columns.values.shape[1]
    pieces = tuple(Piece("all", "span", (Factor(width + j, "raw", np.zeros(1)),)) for j in range(singular.size))
    span = Dictionary(columns.free.axes + columns.free.axes[:1] * singular.size, pieces, {})
    rotated = ListedColumns(span, np.hstack([columns.values, left * singular]), columns.free.pieces)
    fit = tune_pilot(Model(rotated, model.response, partial(smoothing_spline, spreads=1.0)))
    rotated_coef = np.bincount(fit.index, fit.coef, (n_free + singular.size) * count).reshape(-1, count)
    coef = np.vstack([rotated_coef[:n_free], right.T @ rotated_coef[n_free:] / spreads[:, None]]).ravel()
    return replace(fit, origin=fit.origin.with_model(model), index=np.arange(coef.size), coef=coef, solution=None)
