"""Adaptive COSSO: each term is weighted by the inverse size of a smoothing-spline pilot fit."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import prod

import cvxpy as cp
import numpy as np

from lbp_cvx.dictionaries.pieces import Dictionary
from lbp_cvx.dictionaries.sampled import Listed
from lbp_cvx.dictionaries.spline import labelled_dictionary
from lbp_cvx.dictionaries.table import read_table
from lbp_cvx.problems.base import ModelProblem
from lbp_cvx.problems.cosso import cosso_penalty
from lbp_cvx.problems.parts import Parts
from lbp_cvx.selection.importance import term_norms
from lbp_cvx.tuning.slices import Fit
from lbp_solvers.arrays import Array

_POWER = 2.4  # 2 keeps more noise terms; 3 loses weak true ones
_SMALLEST_PILOT = 1e-3  # relative to the largest; bounds the weights
_SOBOLEV_VARIANCE = 1 / 12 + 1 / 360  # the mean of the Sobolev kernel's diagonal over [0, 1]


def smoothing_spline(p: Parts, spreads: Array | float) -> cp.Expression:
    """``lambda0 sum |f_alpha|^2 / theta_alpha``, as in (2.6), with ``theta = 1 / spread^2``."""
    return p.lam("lambda0") * cp.sum_squares(cp.multiply(spreads, p.coef))


def _spreads(dictionary: Dictionary) -> Array:
    """For each column, the root mean diagonal of its term's kernel, relative to a continuous main effect's.

    With equal thetas the pilot would smooth interactions away and leave categorical terms almost free.
    """

    def variance(variable: int) -> float:
        axis = dictionary.axes[variable]
        return _SOBOLEV_VARIANCE if axis.kind == "continuous" else max(axis.heights.size - 1, 1)

    variances = np.array([prod(map(variance, variables)) for variables in dictionary.variables.values()])
    return np.asarray(np.sqrt(variances / _SOBOLEV_VARIANCE)[dictionary.term_of])


def adapted(problem: ModelProblem, tune_pilot: Callable[[ModelProblem], Fit]) -> ModelProblem:
    """The problem with term weights ``1 / |pilot_alpha|_2^2.4``, scaled so that the smallest is 1."""
    norms = term_norms(_pilot(problem, tune_pilot), "l2")
    sizes = np.maximum(norms / norms.max(), _SMALLEST_PILOT) if norms.any() else np.ones(norms.size)
    weights = dict(zip(problem._sampled.terms, sizes**-_POWER, strict=True))
    return problem._variant(penalty=partial(cosso_penalty, term_weights=weights))


def _pilot(problem: ModelProblem, tune_pilot: Callable[[ModelProblem], Fit]) -> Fit:
    sampled = problem._sampled
    spreads = _spreads(sampled.take(np.arange(sampled.size)))
    if sampled.size <= len(sampled.values) or not isinstance(sampled.matrix, np.ndarray):
        pilot = problem._variant(penalty=partial(smoothing_spline, spreads=spreads), constraints=None)
        return tune_pilot(pilot)
    # With more columns than rows, a ridge fit lies in the span of the rows, so it is found there.
    left, singular, right = np.linalg.svd(problem.design / spreads, full_matrices=False)
    table = read_table(left * singular)
    rotated = Listed(labelled_dictionary(table, problem._response.weights, ["all"] * singular.size), table.values)
    pilot = problem._variant(sampled=rotated, penalty=partial(smoothing_spline, spreads=1.0), constraints=None)
    fit = tune_pilot(pilot)
    index, coef = fit.labelled()
    return replace(
        fit, problem=problem, index=1 + np.arange(sampled.size), coef=coef @ right[index] / spreads, solution=None
    )
